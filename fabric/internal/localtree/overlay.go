package localtree

import (
	"strings"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
)

// The kernel's Documentation/filesystems/overlayfs.rst defines these. A workspace is
// mounted without metacopy and index, so an upper file is always whole.

// marks is what an overlay has noted on a directory.
type marks struct {
	// opaque hides the lower directory.
	opaque bool
	// redirect is the lower directory of one that was renamed: a path from the top, or a name in the parent's.
	redirect string
}

func isDir(e merkle.Entry) bool { return e.Mode&unix.S_IFMT == unix.S_IFDIR }

func (w *walk) isWhiteout(stat *unix.Stat_t) bool {
	return w.Marks != "" && stat.Mode&unix.S_IFMT == unix.S_IFCHR && stat.Rdev == 0
}

// lowerSide returns a directory's place with the lower directory that it is merged with, if any.
func (w *walk) lowerSide(at place, m marks) place {
	switch path, absolute := strings.CutPrefix(m.redirect, "/"); {
	case at.parent == nil:
		return at
	case m.opaque:
		at.lower = merkle.Entry{}
	case absolute:
		at.lower, at.lowerPath = w.graph.At(w.Lower.Files, path), path
	case path != "":
		at.lower, at.lowerPath = w.graph.Child(at.parent.lower.Children(), path), join(at.parent.lowerPath, path)
	}
	if !isDir(at.lower) {
		at.lower = merkle.Entry{}
	}
	return at
}

// setOwner keeps the owner of a lower file that has only been shown as the reader's.
func (w *walk) setOwner(n *fabric.Inode, lower merkle.Entry) {
	if w.Marks == "" && w.UID != 0 && (n.UID != w.UID || n.GID != w.GID) {
		n.UID, n.GID, n.Mode = w.UID, w.GID, fabric.Demoted(n.Mode)
	}
	if w.Marks == "" || lower.Mode&unix.S_IFMT != n.Mode&unix.S_IFMT {
		return
	}
	if group := w.ShownOwner[1]; w.GroupWrites && lower.GID != group && n.GID == group && n.Mode == fabric.SharedWithGroup(lower.Mode) {
		n.GID, n.Mode = lower.GID, lower.Mode
	}
	onlyShown := func(id, stored, readers, owners uint32) bool {
		return stored == fabric.NoOwner && id == owners || w.UID != 0 && id == readers
	}
	if onlyShown(n.UID, lower.UID, w.UID, w.ShownOwner[0]) && n.Mode&unix.S_ISUID == lower.Mode&unix.S_ISUID {
		n.UID = lower.UID
	}
	if onlyShown(n.GID, lower.GID, w.GID, w.ShownOwner[1]) && n.Mode&unix.S_ISGID == lower.Mode&unix.S_ISGID {
		n.GID = lower.GID
	}
}
