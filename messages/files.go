package messages

import (
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// filesBit is set in the IDs of the nodes and handles under a space's files/.
const filesBit = 1 << 63

// FileNode returns the ID of the files actor's n-th node.
func FileNode(n uint64) NodeID { return NodeID(n | filesBit) }

// FileHandle returns the ID of the files actor's n-th handle.
func FileHandle(n uint64) HandleID { return HandleID(n | filesBit) }

// InFiles reports whether the node is the files actor's.
func (id NodeID) InFiles() bool { return id&filesBit != 0 }

// InFiles reports whether the handle is the files actor's.
func (id HandleID) InFiles() bool { return id&filesBit != 0 }

// Requests that only the files actor takes. It also takes most of the others.
type (
	// EnterFiles gets the Entry of a space's files/. The projection makes it of a Lookup.
	EnterFiles struct {
		*Slot
		Space string
	}
	// MakeFile gets an Entry or, if it has Open, a Created. Its name is empty for O_TMPFILE.
	MakeFile struct {
		*Slot
		Name
		Mode, Device uint32
		Target       string
		Open         *OpenFlags
	}
	// Link gets an Entry.
	Link struct {
		*Slot
		Name
		Node NodeID
	}
	// ChangeFile gets an Attr. The actor fills in the change's Ino.
	ChangeFile struct {
		*Slot
		Node   NodeID
		Change fabric.ChangeFile
		// Opened is set if it comes through a descriptor.
		Opened bool
	}
	// Allocate gets Done. It is fallocate.
	Allocate struct {
		*Slot
		On
		Edits []fabric.FileEdit
	}
	// Seek gets a Position. It is lseek for data or a hole.
	Seek struct {
		*Slot
		On
		Offset int64
		Hole   bool
	}
)

// Position is an offset in a file.
type Position int64

func (Position) reply() {}

// Posix is the attributes that only ordinary files have.
type Posix struct {
	// Mode is as in stat(2). It replaces that of the Attr.
	Mode, Links, UID, GID, Device uint32
	Stored                        int64
	Accessed, Changed             time.Time
}

// FilesChanged gives the files actor its part of the change feed.
type FilesChanged struct {
	OnCleanupLane
	Changes []fabric.Change
	// Gap says that changes were missed.
	Gap bool
}
