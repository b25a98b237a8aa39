package messages

import "github.com/fabricfs/fabricfs/fabric"

// Each request holds copies of its arguments, and its comment names the type of its reply.

// NodeRequest is a request about a node, or about a name in one.
type NodeRequest interface {
	Request
	Target() NodeID
}

// At is embedded in a request about a node.
type At struct{ Node NodeID }

// Target implements NodeRequest.
func (a At) Target() NodeID { return a.Node }

// Name is an entry of a directory, and is embedded in a request about one.
type Name struct {
	Parent NodeID
	Name   string
}

// Target implements NodeRequest.
func (n Name) Target() NodeID { return n.Parent }

// HandleRequest is a request about an open file.
type HandleRequest interface {
	Request
	Through() HandleID
}

// On is embedded in every HandleRequest.
type On struct{ Handle HandleID }

// Through implements HandleRequest.
func (o On) Through() HandleID { return o.Handle }

// OpenFlags are the flags of open(2) that matter here.
type OpenFlags struct {
	Write, Truncate, Append, Sync, Exclusive bool
	// Read and Demote, which clears the set-ID bits, are for ordinary files.
	Read, Demote bool
}

// Requests that read a tree.
type (
	// Enter gets the Entry of a tree's top directory. The projection turns a Lookup into it.
	Enter struct {
		*Slot
		Space string
	}
	// Lookup gets an Entry.
	Lookup struct {
		*Slot
		Name
		// IntentKnown is set once it is known to be no part of an unlink and create.
		IntentKnown bool
	}
	// Getattr gets an Attr.
	Getattr struct {
		*Slot
		At
	}
	// Access gets Done.
	Access struct {
		*Slot
		At
		Read, Write, Execute bool
	}
	// Readlink gets Data.
	Readlink struct {
		*Slot
		At
	}
	// Getxattr gets Data.
	Getxattr struct {
		*Slot
		At
		Name string
	}
	// Listxattr gets Data: names, each ending in NUL.
	Listxattr struct {
		*Slot
		At
	}
	// Open gets an Opened, for a file or a directory.
	Open struct {
		*Slot
		At
		Flags OpenFlags
		// Execute is set if an ordinary file is to be run.
		Execute bool
	}
	// Statfs gets a Capacity. The adapter fills in Room for the node's tree.
	Statfs struct {
		*Slot
		At
		Room *Room
	}
)

// Requests that change a tree. One that is Posix gets those of files.go instead of Setattr, Truncate, Create, Mkdir and Symlink.
type (
	// Setxattr gets Done. In a cell, the name is under a CFC prefix.
	Setxattr struct {
		*Slot
		At
		Name                          string
		Value                         []byte
		Remove, OnlyNew, OnlyExisting bool
		// DropSetGID is set with an ACL whose caller the kernel knows to be outside the file's group.
		DropSetGID bool
	}
	// Setattr gets an Attr. It stands for chmod, chown and utimes.
	Setattr struct {
		*Slot
		At
		// Fields are what it changes, as metadata labels name them. Unknown is
		// set if it changes something else too.
		Fields  []string
		Unknown bool
	}
	// Truncate gets an Attr. It is for a file that is not open.
	Truncate struct {
		*Slot
		At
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
		Text string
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
		// NoReplace, Exchange and Whiteout are for ordinary files.
		NoReplace, Exchange, Whiteout bool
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
	// Sync gets Done once the writes buffered or in flight have their results.
	// It passes the files actor, the projection, the handle actor and the coordinator.
	Sync struct {
		*Slot
		// Checkpoint has a workspace make one first.
		Checkpoint bool
	}
)

// Target implements NodeRequest.
func (r *Rename) Target() NodeID { return r.From.Parent }

// Requests about an open file.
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
		// WithNodes lets the entries have nodes. Each then takes NodeWireSize more, with or without one.
		WithNodes bool
	}
	// Seek gets a Position. It is lseek for data or a hole.
	Seek struct {
		*Slot
		On
		Offset int64
		Hole   bool
	}
	// Fstat gets an Attr with the size as this handle sees it.
	Fstat struct {
		*Slot
		On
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
		Size int
	}
	// Flush gets Done. Its slot's Op tells close from fsync.
	Flush struct {
		*Slot
		On
		// A close has its node, and the owner of the locks that it drops.
		Node  NodeID
		Owner uint64
	}
	// Release gets Done once the handle has nothing more to commit.
	Release struct {
		*Slot
		On
		Node NodeID
	}
)

// Lane implements Message.
func (*Release) Lane() Lane { return Cleanup }

// InDense answers for a file of some size that has no holes.
func (m *Seek) InDense(size int64) (Reply, error) {
	switch {
	case m.Offset < 0 || m.Offset >= size:
		return nil, fabric.ErrPastEnd
	case m.Hole:
		return Position(size), nil
	}
	return Position(m.Offset), nil
}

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
