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
	// releaseDistance is how far, in IDs, a release is taken to follow its descriptor's flush.
	releaseDistance = 64 * idStep
)

// RequestLog notes which requests a process has read and not answered, for kernels
// that cannot deliver them again. It belongs to the goroutine that reads.
type RequestLog struct {
	section *ledger.Section
	table   ledger.Table[*openRequest]
	open    []*openRequest
	pruneAt int

	// Released has the files whose release an earlier process may have left undone. The kernel sends none again.
	Released []OpenFile
	// MaybeReleased is set if that process died with a request that it had no time to note. It has the files that had just been flushed.
	MaybeReleased []OpenFile
}

// OpenFile is a handle, with its node.
type OpenFile struct{ Node, Handle uint64 }

// Closing is a request's part in the close of a file.
type Closing struct {
	OpenFile
	// Last tells a release from a flush.
	Last bool
}

type openRequest struct {
	ledger.Row
	unique   uint64
	closing  Closing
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
	return recoverLog(section, func(unique uint64) bool { return d.sendHeader(unique, -int32(unix.EIO)) == nil }), nil
}

// recoverLog calls fail for each request that may be open. That reports whether it was.
func recoverLog(section *ledger.Section, fail func(unique uint64) bool) *RequestLog {
	log := &RequestLog{section: section, table: ledger.OpenTable[*openRequest](section)}
	last, requests := section.Counter(lastSeenWord).Load(), log.table.Load()
	for _, request := range requests {
		fail(request.unique)
	}
	lostUnseen := false
	for unique := max(last, idStep); unique < last+unseenMargin; unique += idStep {
		lostUnseen = fail(unique) || lostUnseen
	}
	for _, request := range requests {
		switch c := request.closing; {
		case c.Last:
			log.Released = append(log.Released, c.OpenFile)
		case c.Handle != 0 && lostUnseen && request.unique+releaseDistance >= last:
			log.MaybeReleased = append(log.MaybeReleased, c.OpenFile)
		}
		// A close is kept for the next process, in case this one dies before it has dealt with it.
		request.answered = func() bool { return true }
		log.open = append(log.open, request)
	}
	log.pruneAt = len(log.open) + 64
	return log
}

// Saw notes a request that has just been read.
func (t *RequestLog) Saw(unique uint64) {
	if t != nil && unique%idStep == 0 { // an interrupt borrows the ID of an older request, plus one
		t.section.Counter(lastSeenWord).Store(unique)
	}
}

// Opened notes a request that will be answered later.
func (t *RequestLog) Opened(unique uint64, closing Closing, answered func() bool) {
	if len(t.open) >= t.pruneAt {
		t.open = slices.DeleteFunc(t.open, func(r *openRequest) bool {
			done := r.answered() && (r.closing.Handle == 0 || r.unique+releaseDistance < unique)
			if done {
				t.table.Delete(r)
			}
			return done
		})
		t.pruneAt = 2*len(t.open) + 64
	}
	request := &openRequest{unique: unique, closing: closing, answered: answered}
	t.table.Save(request)
	t.open = append(t.open, request)
}
