package messages

import (
	"io/fs"
	"time"

	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// Reply is the successful answer to a request.
type Reply interface{ reply() }

// The replies.
type (
	// Done is success without data.
	Done struct{}
	// Data is bytes.
	Data []byte
	// Attr describes a file.
	Attr struct {
		Inode   uint64
		Mode    fs.FileMode
		Size    int
		ModTime time.Time
		// Volatile forbids the kernel to cache the attributes.
		Volatile bool
		// Posix is set for an ordinary file.
		Posix *Posix
	}
	// Entry gives the kernel one more reference to a node.
	Entry struct {
		Node NodeID
		Attr Attr
		// Volatile forbids the kernel to cache the name.
		Volatile bool
		// First is set if the kernel has never had the node.
		First    bool
		Location layout.Location
	}
	// Opened names a new handle.
	Opened struct {
		Handle HandleID
		// PagesValid is set if what the kernel has cached of an ordinary file is current.
		PagesValid bool
		// ListingLasts lets the kernel cache a directory's entries.
		ListingLasts bool
		// Lockable is set if the file has had locks, which even a reader's close drops.
		Lockable bool
	}
	// Created is a new file, open.
	Created struct {
		Entry  Entry
		Handle HandleID
	}
	// Entries is a page of a listing.
	Entries []DirEntry
	// Position is an offset in a file.
	Position int64
	// Capacity is that of the disk behind the store, or of a quota. Reserved is the
	// bytes that a quota has left and the disk lacks. Inodes is zero if they have no limit.
	Capacity struct{ Total, Free, Reserved, Inodes, FreeInodes uint64 }
)

// Posix is the attributes that only ordinary files have.
type Posix struct {
	// Mode is as in stat(2). It replaces that of the Attr.
	Mode, Links, UID, GID, Device uint32
	Stored                        int64
	// Born is zero if it is not known.
	Accessed, Changed, Born time.Time
}

// DirEntry is one name of a listing.
type DirEntry struct {
	Name  string
	Inode uint64
	// Type is the type bits of the mode.
	Type uint32
	// Next is the offset of the entry after this one.
	Next int
	// Node, if set, is the answer to the name's lookup.
	Node *Entry
}

// NodeWireSize is that of a struct fuse_entry_out.
const NodeWireSize = 128

// WireSize returns the bytes that the entry takes in a reply to the kernel.
func (e DirEntry) WireSize() int { return 24 + (len(e.Name)+7)&^7 }

func (Done) reply()     {}
func (Data) reply()     {}
func (Attr) reply()     {}
func (Entry) reply()    {}
func (Opened) reply()   {}
func (Created) reply()  {}
func (Entries) reply()  {}
func (Position) reply() {}
func (Capacity) reply() {}

// Invalidation lists the cached items that the kernel must drop.
type Invalidation struct {
	Attrs   []StaleNode
	Entries []Name
	// Pages are ordinary files whose content has changed.
	Pages []NodeID
	// Awaited asks that the entries too be gone before the work counts as
	// done. It must not be set by a request that locks a directory.
	Awaited bool
	// Strict is Awaited without a limit on the wait, and covers what was asked before too.
	Strict bool
}

// StaleNode is a node with outdated attributes, and its name.
type StaleNode struct {
	Node NodeID
	Name Name
}

// KernelCache is the kernel's cache of names and attributes.
type KernelCache interface {
	// Invalidate never blocks. It returns true if the work is done already,
	// and otherwise calls done, unless that is nil, from another goroutine.
	Invalidate(stale Invalidation, done func()) bool
}
