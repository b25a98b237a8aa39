package messages

import "github.com/fabricfs/fabricfs/fabric"

// Requests that only a Posix tree gets.
type (
	// MakeFile gets an Entry or, if it has Open, a Created. Its name is empty for O_TMPFILE.
	MakeFile struct {
		*Slot
		Name
		// Mode still has the bits of Umask.
		Mode, Umask, Device uint32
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
		// Touch is set if its times are the present, which any writer may set.
		Touch bool
	}
	// Allocate gets Done. It is fallocate.
	Allocate struct {
		*Slot
		On
		Edits []fabric.FileEdit
		// Length bytes from Offset on are to have room. Free is the store's, which the adapter fills in.
		Offset, Length int64
		Free           uint64
	}
	// CopyRange gets Done once all is copied. It is copy_file_range, and on ErrUnsupported the kernel reads and writes instead.
	CopyRange struct {
		*Slot
		On
		From                       HandleID
		FromOffset, Offset, Length int64
	}
)

// FilesChanged gives the files actor its part of the change feed.
type FilesChanged struct {
	OnCleanupLane
	Changes []fabric.Change
	// Gap says that changes were missed.
	Gap bool
}
