package filetree

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
)

// Apply carries out an operation. If that is fabric.MakesFile, the file gets the number
// fresh. After an error, the store must undo what was written.
func (t *Tree) Apply(op fabric.FileOp, now time.Time, fresh fabric.Ino) (*fabric.FileChange, error) {
	t.now = time.Unix(0, now.UnixNano())
	var err error
	switch op := op.(type) {
	case fabric.MakeFile:
		err = t.make(op, fresh)
	case fabric.LinkFile:
		err = t.link(op)
	case fabric.RemoveFile:
		err = t.remove(op)
	case fabric.MoveFile:
		err = t.move(op, fresh)
	case fabric.ChangeFile:
		err = t.update(op.Ino, func(n *fabric.Inode) error { return t.changeAttrs(n, op) })
	case fabric.SetXattr:
		err = t.update(op.Ino, func(n *fabric.Inode) error { return setXattr(n, op) })
	case fabric.EditFile:
		err = t.update(op.Ino, func(n *fabric.Inode) error {
			if err := t.edit(n, op); err != nil || op.Then == nil {
				return err
			}
			n.Changed = t.now
			return t.changeAttrs(n, *op.Then)
		})
	case fabric.KeepFile:
		t.keepOrphan(op)
	default:
		err = fmt.Errorf("%w: unknown file operation %T", fabric.ErrInvalid, op)
	}
	if err = t.firstError(err); err == nil && len(t.change.Inodes) > 0 {
		t.events = eventsOf(op, t.change.Inodes)
	}
	return &t.change, err
}

// save stores a file that has been copied up, as part of the change.
func (t *Tree) save(n *fabric.Inode) {
	put := t.putInode
	if n.Version == 0 && n.Ino != fabric.RootIno {
		put = t.putNewInode
	}
	n.Version++
	put(n.Ino, n)
	t.change.Inodes = append(t.change.Inodes, *n)
}

func (t *Tree) update(ino fabric.Ino, change func(*fabric.Inode) error) error {
	n := t.inode(ino)
	if n == nil {
		return fabric.ErrStale
	}
	t.copyUp(n)
	before := n.Changed
	if err := change(n); err != nil {
		return err
	}
	if !n.Changed.After(before) {
		n.Changed = t.now
	}
	t.save(n)
	return nil
}

// edit dates the change at the last write, as stat has shown it since. If the
// commit moved that time, git would see a file change that nobody has touched.
func (t *Tree) edit(n *fabric.Inode, op fabric.EditFile) error {
	if op.IfContent != nil && *op.IfContent != n.Content {
		return nil
	}
	if len(op.Edits) > 0 {
		n.Changed = op.Edits[len(op.Edits)-1].Time
	}
	return t.editRegular(n, op.Edits)
}

func (t *Tree) editRegular(n *fabric.Inode, edits []fabric.FileEdit) error {
	switch typeOf(n) {
	case unix.S_IFREG:
		dropXattr(n, fabric.CapabilityXattr)
		return t.editBytes(n, edits)
	case unix.S_IFDIR:
		return fabric.ErrIsDir
	}
	return fmt.Errorf("%w: only a regular file has bytes", fabric.ErrInvalid)
}

func (t *Tree) changeAttrs(n *fabric.Inode, op fabric.ChangeFile) error {
	if op.Size != nil {
		if err := t.editRegular(n, []fabric.FileEdit{{Kind: fabric.Resize, Offset: *op.Size, Time: t.now}}); err != nil {
			return err
		}
	}
	if op.Demote && !n.IsDir() {
		n.Mode = fabric.Demoted(n.Mode)
	}
	if (op.UID != nil || op.GID != nil) && !n.IsDir() {
		dropXattr(n, fabric.CapabilityXattr)
	}
	if op.Mode != nil {
		n.Mode = typeOf(n) | *op.Mode&0o7777
	}
	assign(&n.UID, op.UID)
	assign(&n.GID, op.GID)
	assign(&n.Accessed, op.Accessed)
	assign(&n.Modified, op.Modified)
	return nil
}

func assign[Field any](field, value *Field) {
	if value != nil {
		*field = *value
	}
}

// scheduleReap schedules an orphan's collection.
func (t *Tree) scheduleReap(n *fabric.Inode, after time.Duration) {
	n.KeptUntil, n.Leased = t.now.Add(after), after > fabric.FileGrace
	if t.err == nil {
		t.recordError(t.writeTarget().Expire(n.Ino, n.KeptUntil))
	}
}

func (t *Tree) keepOrphan(op fabric.KeepFile) {
	if n := t.inode(op.Ino); n != nil && n.Orphaned() {
		t.copyUp(n)
		t.scheduleReap(n, op.For)
		t.save(n)
	}
}

// Reap removes an orphan that has expired. It drops at most budget records, and
// returns how many. If it used the budget up, it is to be called again.
func (t *Tree) Reap(ino fabric.Ino, budget int) (int, error) {
	dropped := 0
	if n := t.inode(ino); n != nil && n.Orphaned() {
		t.putInode(ino, nil) // first, so that nobody reads half a file
	} else if n != nil {
		return 1, t.firstError(t.writeTarget().Expire(ino, time.Time{}))
	}
	for r := range t.extents(t.writeTarget(), ino, 0, allChunks) {
		t.dropExtent(t.writeTarget(), r)
		dropped++
		if dropped == budget {
			return dropped, t.err
		}
	}
	if t.err != nil {
		return 0, t.err
	}
	return dropped + 1, t.writeTarget().Expire(ino, time.Time{})
}
