package messages

import "github.com/fabricfs/fabricfs/fabric"

// Requests that only a Posix tree gets.
type (
	// MakeFile gets an Entry or, if it has Open, a Created. Its name is empty for O_TMPFILE.
	MakeFile struct {
		*Slot
		Name
		Mode, Device uint32
		// Text is a symlink's target.
		Text string
		Open *OpenFlags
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
		At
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
)

// FilesChanged gives the files actor its part of the change feed.
type FilesChanged struct {
	OnCleanupLane
	Changes []fabric.Change
	// Gap says that changes were missed.
	Gap bool
}
