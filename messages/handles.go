package messages

import "github.com/fabricfs/fabricfs/internal/model/layout"

// AckMode says which call waits for a write's commit.
type AckMode string

// The modes.
const (
	// AckClose commits at close and fsync.
	AckClose AckMode = "close"
	// AckWrite commits in every write that leaves a valid value.
	AckWrite AckMode = "write"
	// AckLocal answers close before the commit.
	AckLocal AckMode = "local"
)

// OpenFile is what the handle actor needs to know of a handle.
type OpenFile struct {
	Handle HandleID
	Node   NodeID
	// Opener is the thread that opened it.
	Opener uint32
	Path   string // for diagnostics; set if the handle can write
	Flags  OpenFlags
	Format layout.Format
	// Shard is that of the store with the file.
	Shard int
	// Created is set if the file is new, and has had no commit yet.
	Created bool
}

// Descriptor is an open handle as the projection knows it.
type Descriptor struct {
	Handle HandleID
	Opener uint32
	// Used is when it was opened, and Changed as in Refreshed.
	Used, Changed Stamp
	// Size is that of the revision that it would take.
	Size int
}

// From the projection, which knows where a handle points, to the handle actor,
// which knows what was read and written through it.
type (
	// Attach announces a handle that can write, before the kernel hears of it.
	Attach struct {
		Repeated
		File OpenFile
		// Opened is when its truncation counts from.
		Opened Stamp
		// Size is the file's at that time.
		Size int
	}
	// Stat is a Getattr of a node whose descriptors may not all read its newest revision.
	Stat struct {
		*Getattr
		Attr        Attr
		Descriptors []Descriptor
	}
	// Detach says that a handle is closed.
	Detach struct {
		OnCleanupLane
		Handle HandleID
	}
	// Retarget says that a rename gave a writer another file.
	Retarget struct {
		OnCleanupLane
		File OpenFile
	}
	// Refreshed answers Refresh.
	Refreshed struct {
		HandleRequest
		Extend  bool
		File    OpenFile
		Attr    Attr
		Content layout.Content
		// Bytes is all of Content, once a worker has rendered it.
		Bytes []byte
		// Own is set if the handle's last commit made this revision.
		Own bool
		// Changed is when someone last changed the file, if that was since it was opened.
		Changed Stamp
		// For a directory.
		Listing     layout.Listing
		ParentInode uint64
	}
)

// From the handle actor to the projection.
type (
	// Refresh asks for the newest revision behind a request's handle.
	Refresh struct {
		HandleRequest
		// Extend is set for a read past the end of the revision in hand.
		Extend bool
	}
	// Save gets Done, or the Attr that an ftruncate needs, once a handle's bytes are committed.
	Save struct {
		*Slot
		Handle HandleID
		Text   []byte
		Append bool
		// Replace, with Append, empties the file first, as was asked at Emptied.
		Replace bool
		Emptied Stamp
		// Edited is when the handle last changed the bytes. They are not committed over
		// a value that was written later, nor is a Truncation after any later change.
		Edited     Stamp
		Truncation bool
		// Discard undoes the creation of the handle's file, instead.
		Discard bool
		// Lost asks only for the outcome of this request in an earlier process.
		Lost bool
		// Early says that the writer has been answered already.
		Early bool
	}
)

// WriteRefused tells the handle actor of a failed write, wherever it failed.
type WriteRefused struct {
	OnCleanupLane
	Handle HandleID
	Err    error
}

// Handover asks the handle actor to put its buffers in the ledger, for the
// process that comes next.
type Handover struct{ *Slot }
