package messages

import (
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// Place is a file as the writeback actor names it, in terms that outlast a mount.
type Place struct {
	Inode           uint64          `json:"ino,string"`
	At              layout.Location `json:"at"`
	ThroughEntities bool            `json:"throughEntities,omitempty"`
}

// Need lists the claims that a request must be authorised for.
type Need struct {
	// Claims has two for a rename, and one otherwise.
	Claims []cfc.Claim
	// HasText is set if a handle commits bytes, and not a truncation alone.
	HasText bool
}

// From the projection to the writeback actor, and back.
type (
	// Annotate gets Data: one of a file's CFC attributes.
	Annotate struct {
		*Slot
		Node      *cfc.Node
		Inode     uint64
		Attribute string
	}
	// Declare gets Done once a prepare, a finalize or their removal is on disk.
	Declare struct {
		*Setxattr
		Place   Place
		Trusted bool
		// Attribute is the name without its prefix.
		Attribute string
	}
	// Permit is an open for writing. It goes to the writeback actor, and comes
	// back as Permitted or not at all.
	Permit struct {
		*Open
		Need   Need
		Handle HandleID
	}
	// Permitted is an open that may go ahead, with the handle that it was granted.
	Permitted struct {
		*Open
		Handle HandleID
	}
	// Inspect asks what is at a place now or, if Handle is set, whether that is open.
	Inspect struct {
		OnCleanupLane
		Place  Place
		Handle HandleID
	}
	// Inspected answers Inspect.
	Inspected struct {
		OnCleanupLane
		Inspect *Inspect
		Node    *cfc.Node
		Open    bool
		Err     error
	}
)

// Lane implements Message. It keeps the open ahead of a later Inspect.
func (*Permitted) Lane() Lane { return Cleanup }

// Between the coordinator and the writeback actor.
type (
	// Authorize asks that a mutation be matched with its prepares, and use them up.
	Authorize struct {
		OnCleanupLane
		Mutation *Mutation
		Need     Need
	}
	// Authorized answers Authorize.
	Authorized struct {
		OnCleanupLane
		Mutation *Mutation
		Question *Authorize
		Marks    cfc.Marks
		Checked  *cfc.Scope
		Err      error
	}
	// Landed says that the store has a mutation.
	Landed struct {
		OnCleanupLane
		Mutation *Mutation
	}
	// Finalize says that the tree shows it, and asks that its records be ended.
	Finalize struct {
		OnCleanupLane
		Mutation *Mutation
	}
	// Finalized answers Finalize.
	Finalized struct {
		OnCleanupLane
		Mutation *Mutation
	}
)

// Writer returns the handle whose bytes the mutation commits, or zero.
func (m *Mutation) Writer() HandleID {
	switch r := m.Request.(type) {
	case *Save:
		return r.Handle
	case *Rename:
		if r.Buffer != nil {
			return r.Writer
		}
	}
	return 0
}
