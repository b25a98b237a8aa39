package fusemount

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/ledger"
)

const (
	// idStep is the distance between the IDs of two requests.
	idStep = 2
	// unseenMargin covers the requests that a process read just before it died.
	// IDs are skipped for requests that are never delivered.
	unseenMargin = 1 << 14
	lastSeenWord = 0
)

// RequestLog notes which requests a process has read and not answered, for kernels
// that cannot deliver them again. It belongs to the goroutine that reads.
type RequestLog struct {
	section *ledger.Section
	table   ledger.Table[*openRequest]
	open    []*openRequest
	pruneAt int
}

type openRequest struct {
	ledger.Row
	unique   uint64
	answered func() bool `ledger:"-"`
}

// TakeOver deals with the requests that an earlier process left unanswered, and
// returns the RequestLog that this process has to keep, if any. Nobody else may be
// reading the device.
//
// The kernel delivers them again if it can. Otherwise they fail with EIO.
func (d *Device) TakeOver(section *ledger.Section) (*RequestLog, error) {
	if d.CanResend {
		if err := d.sendHeader(0, notifyResend); err != nil {
			return nil, fmt.Errorf("ask the kernel to resend requests: %w", err)
		}
		return nil, nil //nolint:nilnil // a nil RequestLog is valid
	}
	// The kernel refuses an answer to a request that is answered already, or not yet read.
	fail := func(unique uint64) { _ = d.sendHeader(unique, -int32(unix.EIO)) }
	table := ledger.OpenTable[*openRequest](section)
	for _, request := range table.Load() {
		fail(request.unique)
		table.Delete(request)
	}
	last := section.Counter(lastSeenWord).Load()
	for unique := max(last, idStep); unique < last+unseenMargin; unique += idStep {
		fail(unique)
	}
	return &RequestLog{section: section, table: table}, nil
}

// Saw notes a request that has just been read.
func (t *RequestLog) Saw(unique uint64) {
	if t != nil && unique%idStep == 0 { // an interrupt borrows the ID of an older request, plus one
		t.section.Counter(lastSeenWord).Store(unique)
	}
}

// Opened notes a request that will be answered later.
func (t *RequestLog) Opened(unique uint64, answered func() bool) {
	if len(t.open) >= t.pruneAt {
		t.open = slices.DeleteFunc(t.open, func(r *openRequest) bool {
			done := r.answered()
			if done {
				t.table.Delete(r)
			}
			return done
		})
		t.pruneAt = 2*len(t.open) + 64
	}
	request := &openRequest{unique: unique, answered: answered}
	t.table.Save(request)
	t.open = append(t.open, request)
}
