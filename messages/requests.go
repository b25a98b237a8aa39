package messages

import "github.com/fabricfs/fabricfs/fabric"

// NodeID is the kernel's name for a file. It is never used for another.
type NodeID uint64

// RootNode is the root of the mount.
const RootNode NodeID = 1

// HandleID is the kernel's name for an open file. It is never used for another.
type HandleID uint64

// Name is an entry of a directory.
type Name struct {
	Parent NodeID
	Name   string
}

// OpenFlags are the flags of open(2) that matter here.
type OpenFlags struct {
	Write, Truncate, Append, Sync, Exclusive bool
	// Read and Demote, which clears the set-ID bits, are for ordinary files.
	Read, Demote bool
}

// Requests for the projection, each with the type of its reply. They hold
// copies of their arguments.
type (
	// Lookup gets an Entry.
	Lookup struct {
		*Slot
		Name
		// CaughtUp is set once the request has been through CatchUp, as a miss has to.
		CaughtUp bool
		// Judged is set once it is known to be no part of a replacement.
		Judged bool
	}
	// Getattr gets an Attr.
	Getattr struct {
		*Slot
		Node NodeID
	}
	// Access gets Done.
	Access struct {
		*Slot
		Node                 NodeID
		Read, Write, Execute bool
	}
	// Readlink gets Data.
	Readlink struct {
		*Slot
		Node NodeID
		// CaughtUp is as in Open, whose path may lead through the link.
		CaughtUp bool
	}
	// Getxattr gets Data.
	Getxattr struct {
		*Slot
		Node NodeID
		Name string
	}
	// Listxattr gets Data: names, each ending in NUL.
	Listxattr struct {
		*Slot
		Node NodeID
	}
	// Setxattr gets Done. In a cell, the name is under a CFC prefix.
	Setxattr struct {
		*Slot
		Node                          NodeID
		Name                          string
		Value                         []byte
		Remove, OnlyNew, OnlyExisting bool
	}
	// Open gets an Opened, for a file or a directory.
	Open struct {
		*Slot
		Node  NodeID
		Flags OpenFlags
		// CaughtUp is set once the request has been through CatchUp.
		CaughtUp bool
	}
	// Setattr gets an Attr. It stands for chmod, chown and utimes.
	Setattr struct {
		*Slot
		Node NodeID
		// Fields are what it changes, as metadata labels name them. Unknown is
		// set if it changes something else too.
		Fields  []string
		Unknown bool
	}
	// Truncate gets an Attr. It is for a file that is not open.
	Truncate struct {
		*Slot
		Node NodeID
		Size int
	}
	// Create gets a Created.
	Create struct {
		*Slot
		Name
		Flags OpenFlags
	}
	// Mkdir gets an Entry.
	Mkdir struct {
		*Slot
		Name
	}
	// Symlink gets an Entry.
	Symlink struct {
		*Slot
		Name
		Target string
	}
	// Remove gets Done.
	Remove struct {
		*Slot
		Name
		Dir bool
	}
	// Rename gets Done.
	Rename struct {
		*Slot
		From, To Name
		// NoReplace and Exchange are for ordinary files.
		NoReplace, Exchange bool
		// Writers are the open handles of the file, and Writer the one whose Buffer
		// the rename carries. Asked says that the handle actor has been consulted.
		Writers []HandleID
		Writer  HandleID
		Asked   bool
		Buffer  *[]byte
	}
	// Put gets Done. It creates or replaces a file in one commit, for callers
	// that have no kernel between them and the tree.
	Put struct {
		*Slot
		Name
		Text []byte
	}
	// Apply gets Done. It makes a commit that edits no cell.
	Apply struct {
		*Slot
		Commit fabric.Commit
	}
	// Sync gets Done once the writes buffered or in flight have their
	// verdicts. It passes the files, the projection, the handles and the coordinator.
	Sync struct{ *Slot }
)

// HandleRequest is a request about an open file.
type HandleRequest interface {
	Request
	Target() HandleID
}

// On is embedded in every HandleRequest.
type On struct{ Handle HandleID }

// Target implements HandleRequest.
func (o On) Target() HandleID { return o.Handle }

// Requests for the handle actor.
type (
	// Read gets Data.
	Read struct {
		*Slot
		On
		Offset, Size int
	}
	// Readdir gets Entries that take up at most Size bytes.
	Readdir struct {
		*Slot
		On
		Offset, Size int
	}
	// Write gets Done.
	Write struct {
		*Slot
		On
		Offset int
		Data   []byte
		// Append and Sync are the flags as of this write. Demote is for ordinary files.
		Append, Sync, Demote bool
	}
	// Resize gets an Attr. It is ftruncate.
	Resize struct {
		*Slot
		On
		Node NodeID
		Size int
	}
	// Measure gets an Attr with the size as this handle sees it.
	Measure struct {
		*Slot
		On
		Node NodeID
	}
	// Flush gets Done. Its slot tells close from fsync.
	Flush struct {
		*Slot
		On
		// A close has its node, and the owner of the locks that it drops.
		Node  NodeID
		Owner uint64
	}
)

// Release gets Done once the handle has nothing more to commit. It passes the
// projection on its way, so that the requests behind it can wait for that.
type Release struct {
	*Slot
	On
	// Node and Owner are as in Closed.
	Node  NodeID
	Owner uint64
}

// Lane implements Message.
func (*Release) Lane() Lane { return Cleanup }

// Statfs gets a Capacity from the adapter.
type Statfs struct{ *Slot }

// Notices from the kernel, which get no reply.
type (
	// Forget drops references to nodes.
	Forget struct {
		OnCleanupLane
		Nodes []Forgotten
	}
	// Interrupt says that the caller of a request got a signal.
	Interrupt struct {
		OnCleanupLane
		Unique uint64
	}
)

// Forgotten is a number of references to a node.
type Forgotten struct {
	Node    NodeID
	Lookups uint64
}
