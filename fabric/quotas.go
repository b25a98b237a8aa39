package fabric

import "context"

// Quotas is the optional ability of a Backend to bound what a space, or a scratch layer in it, holds.
// A commit that would pass a limit fails with ErrQuota. One that only removes never does.
type Quotas interface {
	// SetQuota replaces both limits. Neither the space nor the layer need exist yet, and the usage may be above the limits.
	SetQuota(ctx context.Context, q Quota) (Quota, error)
	// RemoveQuota fails with ErrNotFound if there is none. A layer's also ends with the layer.
	RemoveQuota(ctx context.Context, space, layer string) error
	// Quotas lists those of some spaces or, given none, of all. A Backend that shows a layer has only that layer's.
	Quotas(ctx context.Context, spaces ...string) ([]Quota, error)
}

// ErrQuota promises, like the errors beside ErrFull, that nothing was applied.
const ErrQuota Error = "quota exceeded"

// MaxQuota is the highest limit.
const MaxQuota = 1 << 60

// Quota is the limits of a space or, if it names one, of what a layer adds to that space.
type Quota struct {
	Space string `json:"space"`
	Layer string `json:"layer,omitempty"`
	// Limit has zero where there is none.
	Limit Usage `json:"limit"`
	// Used is filled in by the store. A layer's is negative if it has removed more than it has added.
	Used Usage `json:"used"`
}

// Free returns what can still be added, which is MaxQuota where there is no limit.
func (q Quota) Free() Usage {
	free := func(limit, used int64) int64 {
		if limit == 0 {
			return MaxQuota
		}
		return max(limit-used, 0)
	}
	return Usage{free(q.Limit.Bytes, q.Used.Bytes), free(q.Limit.Inodes, q.Used.Inodes)}
}

// Usage is an amount of what quotas count.
type Usage struct {
	// Bytes are those of cells as compact JSON, and of files' content, link targets and extended attributes. Holes are left out.
	Bytes int64 `json:"bytes"`
	// Inodes are files of any type, and pieces.
	Inodes int64 `json:"inodes"`
}

// Plus returns the sum.
func (u Usage) Plus(other Usage) Usage { return Usage{u.Bytes + other.Bytes, u.Inodes + other.Inodes} }

// Minus returns the difference.
func (u Usage) Minus(other Usage) Usage { return Usage{u.Bytes - other.Bytes, u.Inodes - other.Inodes} }

// Usage returns what a file counts for. One without a name counts only while it is open. The inode may be nil.
func (n *Inode) Usage() (u Usage) {
	if n == nil || n.Orphaned() && !n.Leased {
		return u
	}
	u.Bytes = n.Stored + int64(len(n.Target))
	for _, x := range n.Xattrs {
		u.Bytes += int64(len(x.Name) + len(x.Value))
	}
	if n.Ino != RootIno {
		u.Inodes = 1
	}
	return u
}

// CellUsage returns what a cell with a value counts for. Every cell of a piece holds {} at first, for nothing.
func CellUsage(v *Value) Usage {
	if v == nil || v.Kind() == Object && v.Len() == 0 {
		return Usage{}
	}
	return Usage{Bytes: int64(v.Size())}
}
