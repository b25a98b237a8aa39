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

// Trail notes which requests a process has read and not answered, for kernels
// that cannot deliver them again. It belongs to the goroutine that reads.
type Trail struct {
	book    *ledger.Book
	open    []openRequest
	sweepAt int
}

type openRequest struct {
	record   ledger.Ref
	answered func() bool
}

// TakeOver deals with the requests that an earlier process left unanswered, and
// returns the Trail that this process has to keep, if any. Nobody else may be
// reading the device.
//
// The kernel delivers them again if it can. Otherwise they fail with EIO.
func (d *Device) TakeOver(book *ledger.Book) (*Trail, error) {
	if d.CanResend {
		if err := d.sendHeader(0, notifyResend); err != nil {
			return nil, fmt.Errorf("ask the kernel to resend requests: %w", err)
		}
		return nil, nil //nolint:nilnil // a nil Trail is valid
	}
	// The kernel refuses an answer to what is answered, or not yet read.
	fail := func(unique uint64) { _ = d.sendHeader(unique, -int32(unix.EIO)) }
	for ref, data := range book.All() {
		record := ledger.Record(data)
		fail(record.NextWord())
		book.Delete(ref)
	}
	last := book.Counter(lastSeenWord).Load()
	for unique := max(last, idStep); unique < last+unseenMargin; unique += idStep {
		fail(unique)
	}
	return &Trail{book: book}, nil
}

// Saw notes a request that has just been read.
func (t *Trail) Saw(unique uint64) {
	if t != nil && unique%idStep == 0 { // an interrupt borrows the ID of an older request, plus one
		t.book.Counter(lastSeenWord).Store(unique)
	}
}

// Opened notes a request that will be answered later.
func (t *Trail) Opened(unique uint64, answered func() bool) {
	if len(t.open) >= t.sweepAt {
		t.open = slices.DeleteFunc(t.open, func(r openRequest) bool {
			done := r.answered()
			if done {
				t.book.Delete(r.record)
			}
			return done
		})
		t.sweepAt = 2*len(t.open) + 64
	}
	t.open = append(t.open, openRequest{t.book.Put(ledger.Record{}.Word(unique)), answered})
}
