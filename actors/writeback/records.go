package writeback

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

func (r *record) enter(s status, diagnostic string) {
	r.Status, r.Diagnostic, r.UpdatedAt = s, diagnostic, time.Now()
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

// state is what the file holds.
type state struct {
	mount      uint64
	records    []*record
	quarantine quarantine
	grants     []*grant
	used       []string
}

// drop ends records, with what they hold in quarantine, and reports whether there were any.
func (a *Actor) drop(match func(*record) bool) bool {
	before := len(a.records)
	a.records = slices.DeleteFunc(a.records, func(r *record) bool {
		if !match(r) {
			return false
		}
		a.abort(r)
		return true
	})
	return len(a.records) != before
}

func (a *Actor) declare(m *messages.Declare) {
	a.take(m)
	var (
		added   *record
		refusal error
	)
	switch {
	case m.Remove:
		a.drop(func(r *record) bool { return r.Inode == m.Place.Inode && r.Trusted == m.Trusted })
	case m.Attribute == cfc.PrepareAttribute:
		added, refusal = a.prepare(m)
	default:
		var end cfc.Finalize
		if end, refusal = cfc.ParseFinalize(m.Value); refusal == nil {
			a.drop(func(r *record) bool {
				return r.Inode == m.Place.Inode && r.Trusted == m.Trusted && r.prepare.Operation == end.Operation && r.ID == cmp.Or(end.ID, r.ID)
			})
		}
	}
	a.save(func(err error) {
		if err != nil && a.drop(func(r *record) bool { return r == added }) {
			a.publish()
		}
		if err = cmp.Or(refusal, err); err != nil {
			m.Fail(messages.Weighted(err, messages.Provisional)) // no write is lost yet
		} else {
			m.Answer(messages.Done{})
		}
	})
}

func (a *Actor) prepare(m *messages.Declare) (*record, error) {
	now := time.Now()
	r := &record{Status: pending, Place: m.Place, Trusted: m.Trusted, CreatedAt: now, UpdatedAt: now}
	prepare, refusal := cfc.ParsePrepare(m.Value)
	if r.prepare = prepare; refusal != nil {
		r.prepare, r.Status, r.Diagnostic = &cfc.Prepare{}, malformed, refusal.Error()
		a.diagnose(m.Slot, refusal)
	} else {
		r.ID, r.Payload = cmp.Or(prepare.ID, uuid.NewString()), prepare.Text
	}
	a.drop(func(old *record) bool { return old.hasKey(r.Inode, r.prepare.Operation, r.prepare.Name, r.Trusted) })
	if !a.makeRoom(r) {
		return nil, cmp.Or(refusal, fmt.Errorf("%w: too many prepares are waiting; use or remove some", fabric.ErrFull))
	}
	if a.records = append(a.records, r); r.prepare.Operation.Creates() {
		a.quarantine = append(a.quarantine, creationOf(r))
	}
	return r, refusal
}

// makeRoom drops the oldest records that are spent, and then those not trusted.
func (a *Actor) makeRoom(added *record) bool {
	for {
		bytes := len(added.Payload)
		for _, r := range a.records {
			bytes += len(r.Payload)
		}
		if len(a.records) < maxRecords && bytes <= maxRecordBytes {
			return true
		}
		i := slices.IndexFunc(a.records, func(r *record) bool { return r.Status.spent() })
		if i < 0 {
			i = slices.IndexFunc(a.records, func(r *record) bool { return !r.Trusted && r.Status == pending })
		}
		if i < 0 {
			return false
		}
		oldest := a.records[i]
		a.drop(func(r *record) bool { return r == oldest })
	}
}
