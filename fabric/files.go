package fabric

import (
	"context"
	"time"

	"golang.org/x/sys/unix"
)

// Files is the optional ability of a Backend to hold a tree of ordinary files
// in each space. Such a backend also applies Commit.File. Package filetree has
// all that this takes beyond ordered records and chunks.
type Files interface {
	// ViewFiles calls read on one consistent state of a space's files. It may
	// call it again, and only the last call counts.
	ViewFiles(ctx context.Context, space string, read func(FileView) error) error
}

// FileView is one state of a space's files. A deleted inode gives ErrStale.
type FileView interface {
	Inode(ino Ino) (Inode, error)
	// Lookup returns the file that has a name, or ErrNotFound.
	Lookup(name Link) (Inode, error)
	// List returns up to limit entries of a directory, in the order of their
	// cookies, starting after one.
	List(dir Ino, after uint64, limit int) ([]FileEntry, error)
	// ReadAt fills p from an offset. Holes, and all past the end, are zeros.
	ReadAt(ino Ino, p []byte, offset int64) error
	// Seek returns the first offset, from one on, that is in a hole or that
	// is not. It fails with ErrPastEnd if there is none.
	Seek(ino Ino, offset int64, hole bool) (int64, error)
	// Path returns a name's path from the root.
	Path(name Link) (string, error)
}

// Limits of files.
const (
	MaxFileName = 255
	MaxFileSize = 1 << 53
	MaxLinks    = 32000
	// MaxXattrs bounds the bytes in the names and values of one file's attributes.
	MaxXattrs = 128 << 10
)

// How long a file outlives its last name.
const (
	// FileGrace gives every mount that has it open the time to say so.
	FileGrace = 10 * time.Second
	// FileLease is for one that is open. The mount renews it.
	FileLease = 10 * time.Minute
)

// Ino identifies a file for as long as it exists, and is never used again.
type Ino uint64

// RootIno is a space's top directory, which always exists.
const RootIno Ino = 1

// NoOwner owns the top directory until it is given away. A mount shows its own user.
const NoOwner = ^uint32(0)

// Link is a name in a directory.
type Link struct {
	Dir  Ino
	Name string
}

// Xattr is an extended attribute.
type Xattr struct{ Name, Value string }

// CapabilityXattr holds a program's capabilities. A change to its bytes or its owner removes that.
const CapabilityXattr = "security.capability"

// Inode is all of a file but its content.
type Inode struct {
	Ino Ino
	// Version rises with every change, and Content with each commit to the bytes.
	Version, Content uint64
	// Mode is as in stat(2), with the type.
	Mode, UID, GID, Device uint32
	// Stored is the part of Size that is not in holes.
	Size, Stored                int64
	Accessed, Modified, Changed time.Time
	// Links are its names. Without any, it is collected after KeptUntil.
	Links     []Link
	KeptUntil time.Time
	// Subdirs counts the directories in a directory; Target is a symlink's.
	Subdirs int
	Target  string
	// Xattrs include the ACLs. In an access ACL, Mode overrides the three entries that it stands for.
	Xattrs []Xattr
	// Born is when it was made, or zero if that was not recorded.
	Born time.Time
	// Leased is set while a mount has it open without a name.
	Leased bool
}

// Xattr returns the value of an extended attribute, if the file has it.
func (n *Inode) Xattr(name string) (value string, exists bool) {
	for _, x := range n.Xattrs {
		if x.Name == name {
			return x.Value, true
		}
	}
	return "", false
}

// IsDir reports whether the file is a directory.
func (n *Inode) IsDir() bool { return n.Mode&unix.S_IFMT == unix.S_IFDIR }

// Orphaned reports whether the file has lost its last name.
func (n *Inode) Orphaned() bool { return len(n.Links) == 0 && n.Ino != RootIno }

// FileEntry is one name of a listing.
type FileEntry struct {
	Name string
	Ino  Ino
	// Type is the type bits of the mode.
	Type uint32
	// Cookie follows from the name alone, so a listing can go on from it whatever has changed.
	Cookie uint64
}

// FirstCookie is the least that an entry has.
const FirstCookie = 3

// FileChange is what a Change of the kind FilesChanged did.
type FileChange struct {
	// Inodes are the files that changed, the operation's own first. In the feed
	// they have only Ino and Version.
	Inodes []Inode
	// Names were added, removed or given to another file.
	Names []Link
}
