package openfile

import (
	"slices"

	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// recheckLimit is the most that is checked again from its start inside the
// actor. A larger buffer written out of order is checked by its commit.
const recheckLimit = 1 << 20

// buffer is the bytes of a writer: the whole file or, for an appender, what it
// has yet to append.
type buffer struct {
	data []byte
	// shared is how much of data a commit may still be reading.
	shared int
	// checker has seen data[:checked]. It is nil after a write out of order.
	checker *layout.Checker
	checked int
}

// capacityFor returns the capacity that holding size bytes will take.
func (b *buffer) capacityFor(size int) int {
	if size <= cap(b.data) {
		return cap(b.data)
	}
	return max(size, cap(b.data)+min(cap(b.data), 4<<20))
}

// reshape sets the length, and makes the bytes from offset on safe to change.
func (b *buffer) reshape(size, offset int) {
	if old := len(b.data); size > cap(b.data) || min(offset, old) < b.shared {
		b.data, b.shared = append(make([]byte, 0, b.capacityFor(size)), b.data[:min(size, old)]...)[:size], 0
	} else {
		b.data = b.data[:size]
		clear(b.data[min(old, size):])
	}
	if min(offset, size) < b.checked {
		b.checker = nil
	}
}

// admit checks bytes that are about to be written, as far as is possible now.
func (b *buffer) admit(offset int, p []byte) error {
	if b.checker == nil || offset != b.checked {
		return nil
	}
	return b.checker.Feed(p)
}

// writeAt takes bytes that have been admitted.
func (b *buffer) writeAt(offset int, p []byte) {
	b.reshape(max(len(b.data), offset+len(p)), offset)
	copy(b.data[offset:], p)
	if offset == b.checked {
		b.checked += len(p)
	}
}

// consume drops the bytes that an appender has committed.
func (b *buffer) consume(n int) {
	b.data, b.shared, b.checked = slices.Clone(b.data[n:]), 0, max(0, b.checked-n)
}

// share returns the bytes, which then never change.
func (b *buffer) share() []byte {
	b.shared = max(b.shared, len(b.data))
	return slices.Clip(b.data)
}

// restartCheck is for bytes that are all to be checked by a new checker.
func (b *buffer) restartCheck(checker *layout.Checker) {
	b.checker, b.checked = checker, 0
}

// recheck has a new checker catch up with the bytes, if they are few and pass.
func (b *buffer) recheck(checker *layout.Checker) {
	if len(b.data) <= recheckLimit && checker.Feed(b.data) == nil {
		b.checker, b.checked = checker, len(b.data)
	}
}

// validity reports whether it is known if the bytes can be committed and, if
// so, why not.
func (b *buffer) validity(newChecker func() *layout.Checker) (known bool, err error) {
	checker := b.checker
	if checker == nil || b.checked != len(b.data) {
		if len(b.data) > recheckLimit {
			return false, nil
		}
		checker = newChecker()
		if err := checker.Feed(b.data); err != nil {
			return true, err
		}
	}
	return true, checker.Finish()
}
