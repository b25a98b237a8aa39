package prepares

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/messages"
)

// Bounds on the state.
const (
	maxRecords     = 1024
	maxRecordBytes = 4 << 20
	maxGrants      = 1024
	maxUsedIDs     = 1024
)

// status is a state of a record.
type status string

// A record passes the first four, and ends. The others last until it is replaced or expires.
const (
	pending      status = "pending-prepare"
	applied      status = "mutation-applied"
	ready        status = "ready-for-exact-recomputation"
	finalized    status = "finalized-pending-cleanup"
	commitFailed status = "runner-commit-failed"
	stale        status = "stale-generation"
	malformed    status = "malformed-prepare"
)

func (s status) spent() bool { return s == commitFailed || s == stale || s == malformed }

// owner is what uses a record: a request of the kernel, or a handle.
type owner struct {
	Request uint64            `json:"request,omitempty"`
	Handle  messages.HandleID `json:"handle,omitempty"`
}

func ownerOf(m *messages.Mutation) owner { return owner{m.Origin.Unique, m.Writer()} }

func (o owner) is(other owner) bool {
	return o.Request != 0 && o.Request == other.Request || o.Handle != 0 && o.Handle == other.Handle
}

// record is one prepare. Its key is the inode, the operation, the name and
// whether it is trusted, so that a workload cannot displace a trusted one.
type record struct {
	Status status `json:"status"`
	messages.Place
	Trusted    bool      `json:"trusted"`
	ID         string    `json:"operationId,omitempty"`
	Payload    cfc.JSON  `json:"payload,omitempty"`
	Owner      owner     `json:"owner,omitzero"`
	Diagnostic string    `json:"diagnostic,omitempty"`
	CreatedAt  time.Time `json:"createdAt"`
	UpdatedAt  time.Time `json:"updatedAt"`

	// prepare is the payload, parsed. That of a malformed record is empty.
	prepare *cfc.Prepare
}

func (r *record) hasKey(inode uint64, op cfc.Operation, name string, trusted bool) bool {
	return r.Inode == inode && r.prepare.Operation == op && r.prepare.Name == name && r.Trusted == trusted
}

func (w *Machine) setStatus(r *record, s status, diagnostic string) {
	r.Status, r.Diagnostic, r.UpdatedAt = s, diagnostic, w.now
}

// usedID is the same for every declaration of a prepare that names its own ID.
func (r *record) usedID() string {
	if r.prepare.ID == "" {
		return ""
	}
	return fmt.Sprintf("%t %d %s %s", r.Trusted, r.Inode, r.prepare.Operation, r.prepare.ID)
}

// grant is an open handle's right to commit.
type grant struct {
	Owner  owner     `json:"owner"`
	Inode  uint64    `json:"ino,string"`
	Since  time.Time `json:"since"`
	Writes bool      `json:"writes"`
	// Generation is what the handle's first commit must find, and empty after it.
	Generation string `json:"generation,omitempty"`
	// Overlay holds the label of all that the handle writes.
	Overlay cfc.Overlay `json:"overlay"`
}

// State is what the state file holds.
type State struct {
	mount      uint64
	records    []*record
	quarantine quarantine
	grants     []*grant
	used       []string
}

// drop ends records, with what they hold in quarantine, and reports whether there were any.
func (w *Machine) drop(match func(*record) bool) bool {
	before := len(w.records)
	w.records = slices.DeleteFunc(w.records, func(r *record) bool {
		if !match(r) {
			return false
		}
		w.abort(r)
		return true
	})
	return len(w.records) != before
}

func (w *Machine) declare(m *messages.Declare) {
	var (
		added   *record
		refusal error
	)
	switch {
	case m.Remove:
		w.drop(func(r *record) bool { return r.Inode == m.Place.Inode && r.Trusted == m.Trusted })
	case m.Attribute == cfc.PrepareAttribute:
		added, refusal = w.prepare(m)
	default:
		var end cfc.Finalize
		if end, refusal = cfc.ParseFinalize(m.Value); refusal == nil {
			w.drop(func(r *record) bool {
				return r.Inode == m.Place.Inode && r.Trusted == m.Trusted && r.prepare.Operation == end.Operation && r.ID == cmp.Or(end.ID, r.ID)
			})
		}
	}
	w.save(declaration{m, added, refusal})
}

type declaration struct {
	request *messages.Declare
	added   *record
	refusal error
}

func (d declaration) saved(w *Machine, err error) {
	if err != nil {
		w.drop(func(r *record) bool { return r == d.added })
	}
	if err = cmp.Or(d.refusal, err); err != nil {
		w.Fail(d.request, messages.Weighted(err, messages.Provisional)) // no write is lost yet
	} else {
		w.Answer(d.request, messages.Done{})
	}
}

func (w *Machine) prepare(m *messages.Declare) (*record, error) {
	r := &record{Status: pending, Place: m.Place, Trusted: m.Trusted, CreatedAt: w.now, UpdatedAt: w.now}
	prepare, refusal := cfc.ParsePrepare(m.Value)
	r.prepare = prepare
	if refusal != nil {
		r.prepare, r.Status, r.Diagnostic = &cfc.Prepare{}, malformed, refusal.Error()
		w.diagnose(m.Slot, refusal)
	} else {
		r.ID, r.Payload = cmp.Or(prepare.ID, uuid.NewString()), prepare.Text
	}
	w.drop(func(old *record) bool { return old.hasKey(r.Inode, r.prepare.Operation, r.prepare.Name, r.Trusted) })
	if !w.makeRoom(r) {
		return nil, cmp.Or(refusal, fmt.Errorf("%w: too many prepares are waiting; use or remove some", fabric.ErrFull))
	}
	w.records = append(w.records, r)
	if r.prepare.Operation.Creates() {
		w.quarantine = append(w.quarantine, creationOf(r))
	}
	return r, refusal
}

// makeRoom drops the oldest records that are spent, and then those not trusted.
func (w *Machine) makeRoom(added *record) bool {
	for {
		bytes := len(added.Payload)
		for _, r := range w.records {
			bytes += len(r.Payload)
		}
		if len(w.records) < maxRecords && bytes <= maxRecordBytes {
			return true
		}
		i := slices.IndexFunc(w.records, func(r *record) bool { return r.Status.spent() })
		if i < 0 {
			i = slices.IndexFunc(w.records, func(r *record) bool { return !r.Trusted && r.Status == pending })
		}
		if i < 0 {
			return false
		}
		oldest := w.records[i]
		w.drop(func(r *record) bool { return r == oldest })
	}
}
