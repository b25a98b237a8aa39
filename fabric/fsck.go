package fabric

import "context"

// Fsck is the optional ability of a Backend to check all that it stores, while that is in use.
type Fsck interface {
	// Fsck reports each piece of damage. With repair, it first mends what can be
	// derived from the rest, and reports that too. An error says that it could not finish.
	Fsck(ctx context.Context, repair bool, report func(Damage)) (Checked, error)
}

// ErrDamaged reports stored data that cannot be read.
const ErrDamaged Error = "the store is damaged; run fabricfs fsck"

// Damage is one finding of Fsck.
type Damage struct {
	// Path is as in a mount, and empty for damage to the store's own bookkeeping.
	Path string `json:"path,omitempty"`
	// Layer is set for damage in a scratch layer.
	Layer   string `json:"layer,omitempty"`
	Problem string `json:"problem"`
	// Repair says what a repair does, and what that loses. It is empty if there is none.
	Repair   string `json:"repair,omitempty"`
	Repaired bool   `json:"repaired"`
}

// Checked counts what Fsck has read.
type Checked struct {
	Pieces int64 `json:"pieces"`
	Files  int64 `json:"files"`
	Chunks int64 `json:"chunks"`
	Bytes  int64 `json:"bytes"`
}
