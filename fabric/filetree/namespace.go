package filetree

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
)

func checkName(name string) error {
	switch {
	case len(name) > fabric.MaxFileName:
		return fabric.ErrNameTooLong
	case name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
		return fmt.Errorf("%w: %q is no file name", fabric.ErrInvalid, name)
	}
	return nil
}

// resolveName returns the directory of a name, and the file that has it, if any.
func (t *Tree) resolveName(name fabric.Link) (dir, file *fabric.Inode, err error) {
	if err := checkName(name.Name); err != nil {
		return nil, nil, err
	}
	switch dir = t.inode(name.Dir); {
	case dir == nil || dir.Orphaned():
		return nil, nil, fabric.ErrNotFound
	case !dir.IsDir():
		return nil, nil, fabric.ErrNotDir
	}
	return dir, t.named(name), nil
}

// attach and detach take a file and a directory that have been copied up.
func (t *Tree) attach(n, dir *fabric.Inode, name string) {
	link := fabric.Link{Dir: dir.Ino, Name: name}
	t.put(entryKey(link), encodeEntry(n))
	n.Links = append(n.Links, link)
	if n.IsDir() {
		dir.Subdirs++
	}
	t.touch(n, dir, link)
}

func (t *Tree) detach(n, dir *fabric.Inode, name string) {
	link := fabric.Link{Dir: dir.Ino, Name: name}
	t.put(entryKey(link), nil)
	n.Links = slices.DeleteFunc(n.Links, func(l fabric.Link) bool { return l == link })
	if n.IsDir() {
		dir.Subdirs = max(dir.Subdirs-1, 0) // a layer has not counted those that the base added
	}
	t.touch(n, dir, link)
}

func (t *Tree) touch(n, dir *fabric.Inode, name fabric.Link) {
	n.Changed, dir.Changed, dir.Modified = t.now, t.now, t.now
	if !slices.Contains(t.change.Names, name) {
		t.change.Names = append(t.change.Names, name)
	}
}

// updateInodes changes the names of some files and directories. A nil one is skipped.
func (t *Tree) updateInodes(change func(), inodes ...*fabric.Inode) {
	inodes = slices.Compact(slices.DeleteFunc(inodes, func(n *fabric.Inode) bool { return n == nil }))
	for _, n := range inodes {
		t.copyUp(n)
	}
	change()
	for _, n := range inodes {
		t.save(n)
	}
}

// newInode returns a file with what it takes from its directory.
func (t *Tree) newInode(op fabric.MakeFile, ino fabric.Ino, dir *fabric.Inode) *fabric.Inode {
	n := &fabric.Inode{
		Ino: ino, Mode: op.Mode, UID: op.UID, GID: op.GID, Device: op.Device, Target: op.Target, Size: int64(len(op.Target)),
		Accessed: t.now, Modified: t.now, Changed: t.now, Born: t.now,
	}
	if dir.Mode&unix.S_ISGID != 0 {
		n.GID = dir.GID
		if n.IsDir() {
			n.Mode |= unix.S_ISGID
		}
	}
	inheritACL(n, dir, op.Masked)
	return n
}

func (t *Tree) make(op fabric.MakeFile, ino fabric.Ino) error {
	dir, taken, err := t.resolveName(fabric.Link{Dir: op.At.Dir, Name: cmp.Or(op.At.Name, "unnamed")})
	if err != nil {
		return err
	}
	n := t.newInode(op, ino, dir)
	switch {
	case op.At.Name == "":
		t.scheduleReap(n, fabric.FileLease)
		t.save(n)
	case taken != nil && op.Shared:
		return fabric.ErrRaced
	case taken != nil:
		return fabric.ErrExists
	default:
		t.updateInodes(func() { t.attach(n, dir, op.At.Name) }, n, dir)
	}
	return nil
}

func (t *Tree) link(op fabric.LinkFile) error {
	dir, taken, err := t.resolveName(op.At)
	n := t.inode(op.Ino)
	switch {
	case err != nil:
		return err
	case n == nil:
		return fabric.ErrNotFound
	case taken != nil:
		return fabric.ErrExists
	case n.IsDir():
		return fabric.ErrNotPermitted
	case len(n.Links) >= fabric.MaxLinks:
		return fabric.ErrTooManyLinks
	}
	t.updateInodes(func() {
		n.KeptUntil, n.Leased = time.Time{}, false // Reap finds it named, and leaves it
		t.attach(n, dir, op.At.Name)
	}, n, dir)
	return nil
}

// removable checks that a file can be replaced by a directory, or by a non-directory.
func (t *Tree) removable(n *fabric.Inode, asDir bool) error {
	switch {
	case n.IsDir() && !asDir:
		return fabric.ErrIsDir
	case !n.IsDir() && asDir:
		return fabric.ErrNotDir
	case asDir:
		for range t.entries(n.Ino, 0, 16) {
			return fabric.ErrNotEmpty
		}
	}
	return nil
}

// sticks reports whether a sticky directory keeps a file from a user. Either may be nil.
func sticks(n, dir *fabric.Inode, user *uint32) bool {
	owns := func(n *fabric.Inode) bool { return n.UID == *user || n.UID == fabric.NoOwner }
	return n != nil && user != nil && dir.Mode&unix.S_ISVTX != 0 && !owns(n) && !owns(dir)
}

func errSticky() error {
	return fmt.Errorf("%w: the directory is sticky, and the file is another user's", fabric.ErrNotPermitted)
}

func (t *Tree) unlink(n, dir *fabric.Inode, name string, open bool) {
	t.detach(n, dir, name)
	switch {
	case !n.Orphaned():
	case open:
		t.scheduleReap(n, fabric.FileLease)
	default:
		t.scheduleReap(n, fabric.FileGrace)
	}
}

func (t *Tree) remove(op fabric.RemoveFile) error {
	dir, n, err := t.resolveName(op.At)
	if n == nil {
		return cmp.Or(err, error(fabric.ErrNotFound))
	}
	if sticks(n, dir, op.By) {
		return errSticky()
	} else if err := t.removable(n, op.Dir); err != nil {
		return err
	}
	t.updateInodes(func() { t.unlink(n, dir, op.At.Name, op.Open) }, n, dir)
	return nil
}

// within reports whether dir is top or lies below it. The kernel has checked
// that, but another mount may have moved things since.
func (t *Tree) within(dir, top *fabric.Inode) bool {
	for top.IsDir() && dir != nil && len(dir.Links) > 0 {
		if dir.Ino == top.Ino {
			return true
		}
		dir = t.inode(dir.Links[0].Dir)
	}
	return false
}

func (t *Tree) move(op fabric.MoveFile, fresh fabric.Ino) error {
	from, n, err := t.resolveName(op.From)
	if n == nil {
		return cmp.Or(err, error(fabric.ErrNotFound))
	}
	to, other, err := t.resolveName(op.To)
	switch {
	case err != nil:
		return err
	case op.Whiteout && (op.Exchange || fresh == 0):
		return fmt.Errorf("%w: this rename cannot leave a whiteout", fabric.ErrInvalid)
	case other == nil && op.Exchange:
		return fabric.ErrNotFound
	case other != nil && op.NoReplace:
		return fabric.ErrExists
	case other != nil && other.Ino == n.Ino:
		return nil
	case t.within(to, n) || op.Exchange && t.within(from, other):
		return fmt.Errorf("%w: a directory cannot move into itself", fabric.ErrInvalid)
	case sticks(n, from, op.By) || sticks(other, to, op.By):
		return errSticky()
	case other != nil && !op.Exchange:
		if err := t.removable(other, n.IsDir()); err != nil {
			return err
		}
	}
	if to.Ino == from.Ino {
		to = from
	}
	var whiteout *fabric.Inode
	if op.Whiteout {
		whiteout = t.newInode(fabric.MakeFile{Mode: unix.S_IFCHR, UID: op.UID, GID: op.GID}, fresh, from)
	}
	t.updateInodes(func() {
		t.detach(n, from, op.From.Name)
		switch {
		case op.Exchange:
			t.detach(other, to, op.To.Name)
			t.attach(other, from, op.From.Name)
		case other != nil:
			t.unlink(other, to, op.To.Name, op.Open)
		}
		t.attach(n, to, op.To.Name)
		if whiteout != nil {
			t.attach(whiteout, from, op.From.Name)
		}
	}, n, other, whiteout, from, to)
	return nil
}
