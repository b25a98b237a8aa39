package messages

import (
	"cmp"
	"maps"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
)

// Room is a measurement of what the store can still take. The adapter sends it to the actors that buffer writes, and nobody changes it.
type Room struct {
	OnCleanupLane
	Disk Capacity
	// Quotas has those that bind the mount, by space. Covers is set if every space that it shows has one.
	Quotas map[string]fabric.Quota
	Covers bool
}

// UnknownCapacity is shown for a store whose disk cannot be measured.
func UnknownCapacity() Capacity { return Capacity{Total: 1 << 40, Free: 1 << 40} }

// List returns the quotas in the order of their spaces.
func (r *Room) List() []fabric.Quota {
	return slices.SortedFunc(maps.Values(r.Quotas), func(a, b fabric.Quota) int { return cmp.Compare(a.Space, b.Space) })
}

// Of returns what df shows for a space or, given none, for the mount's root.
func (r *Room) Of(space string) Capacity {
	var limit, free fabric.Usage
	limitsBytes, limitsInodes := true, true
	for name, q := range r.Quotas {
		if name == space || space == "" && r.Covers {
			limitsBytes, limitsInodes = limitsBytes && q.Limit.Bytes > 0, limitsInodes && q.Limit.Inodes > 0
			limit, free = limit.Plus(q.Limit), free.Plus(fabric.Usage{Bytes: min(q.Free().Bytes, q.Limit.Bytes), Inodes: min(q.Free().Inodes, q.Limit.Inodes)})
		}
	}
	shown := r.Disk
	if limitsBytes && limit.Bytes > 0 {
		shown.Total, shown.Free = uint64(limit.Bytes), min(uint64(free.Bytes), r.Disk.Free)
		shown.Reserved = uint64(free.Bytes) - shown.Free
	}
	if limitsInodes && limit.Inodes > 0 {
		shown.Inodes, shown.FreeInodes = uint64(limit.Inodes), uint64(free.Inodes)
	}
	return shown
}
