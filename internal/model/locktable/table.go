// Package locktable is the advisory locks on one file, by the rules of flock(2)
// and fcntl(2). It keeps no state and does no I/O.
package locktable

import (
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
)

// Held is a lock with its owner.
type Held struct {
	fabric.Lock
	Owner uint64
	PID   int32
	// Node and Handle are what it was taken through.
	Node   uint64
	Handle uint64
	// Closing is set from the release of its handle until the file's bytes are committed.
	Closing bool
}

// Table is a file's locks. Those of one owner do not overlap. No method changes it.
type Table []Held

// Blockers returns the locks of other owners that conflict with a lock.
func (t Table) Blockers(want Held) (found []Held) {
	for _, held := range t {
		if held.Owner != want.Owner && held.Conflicts(want.Lock) {
			found = append(found, held)
		}
	}
	return found
}

// Within returns an owner's locks within a range.
func (t Table) Within(owner uint64, span fabric.Lock) (found Table) {
	for _, held := range t {
		if held.Owner == owner && held.Overlaps(span) {
			held.Start, held.End = max(held.Start, span.Start), min(held.End, span.End)
			found = append(found, held)
		}
	}
	return found
}

// Without returns the table with nothing of a range held by an owner.
func (t Table) Without(owner uint64, span fabric.Lock) (rest Table) {
	for _, held := range t {
		if held.Owner != owner || !held.Overlaps(span) {
			rest = append(rest, held)
			continue
		}
		if before := held; held.Start < span.Start {
			before.End = span.Start - 1
			rest = append(rest, before)
		}
		if after := held; held.End > span.End {
			after.Start = span.End + 1
			rest = append(rest, after)
		}
	}
	return rest
}

// With returns the table with a lock added, in place of what its owner had of that range.
func (t Table) With(lock Held) Table {
	var rest Table
	for _, held := range t.Without(lock.Owner, lock.Lock) {
		alike := held.Owner == lock.Owner && held.Handle == lock.Handle && held.Flock == lock.Flock && held.Exclusive == lock.Exclusive
		if alike && (held.End == lock.Start-1 || held.Start-1 == lock.End) {
			lock.Start, lock.End = min(lock.Start, held.Start), max(lock.End, held.End)
		} else {
			rest = append(rest, held)
		}
	}
	return append(rest, lock)
}

// Downgrades reports whether adding a lock would let others take locks that they cannot take now.
func (t Table) Downgrades(lock Held) bool {
	return !lock.Exclusive && slices.ContainsFunc(t.Within(lock.Owner, lock.Lock), func(held Held) bool { return held.Exclusive })
}

// Locks returns the locks without their owners.
func (t Table) Locks() (locks []fabric.Lock) {
	for _, held := range t {
		locks = append(locks, held.Lock)
	}
	return locks
}
