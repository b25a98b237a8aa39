package fusegw

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// fileInfo is an fs.FileInfo.
type fileInfo struct {
	name string
	attr messages.Attr
}

func (i fileInfo) Name() string { return i.name }

func (i fileInfo) Size() int64 { return int64(i.attr.Size) }

func (i fileInfo) ModTime() time.Time { return i.attr.ModTime }

func (i fileInfo) IsDir() bool { return i.attr.Mode.IsDir() }

func (fileInfo) Sys() any { return nil }

func (i fileInfo) Mode() fs.FileMode {
	if i.attr.Posix == nil {
		return i.attr.Mode
	}
	bits := i.attr.Posix.Mode
	mode := fs.FileMode(bits).Perm() | map[uint32]fs.FileMode{
		unix.S_IFDIR: fs.ModeDir, unix.S_IFLNK: fs.ModeSymlink, unix.S_IFIFO: fs.ModeNamedPipe, unix.S_IFSOCK: fs.ModeSocket,
		unix.S_IFBLK: fs.ModeDevice, unix.S_IFCHR: fs.ModeDevice | fs.ModeCharDevice,
	}[bits&unix.S_IFMT]
	for bit, flag := range map[uint32]fs.FileMode{unix.S_ISUID: fs.ModeSetuid, unix.S_ISGID: fs.ModeSetgid, unix.S_ISVTX: fs.ModeSticky} {
		if bits&bit != 0 {
			mode |= flag
		}
	}
	return mode
}

// walkTo is walk for a path that has to exist.
func (c *Client) walkTo(ctx context.Context, name string) (*walk, error) {
	w, err := c.walk(ctx, name)
	if err == nil && len(w.missing) > 0 {
		err = w.notFound()
	}
	return w, err
}

// walkToName goes to a path's directory, and returns its last name, which it does not follow.
func (c *Client) walkToName(ctx context.Context, name string) (*walk, messages.Name, error) {
	dir, last := path.Split(strings.TrimRight(name, "/"))
	w, err := c.walkTo(ctx, dir)
	if err == nil && (last == "" || last == "." || last == "..") {
		err = fmt.Errorf("%w: the path does not end in a name", fabric.ErrInvalid)
	} else if err == nil && !w.last().Attr.Mode.IsDir() {
		err = fabric.ErrNotDir
	}
	return w, messages.Name{Parent: w.last().Node, Name: last}, err
}

// Stat describes a file. It follows symlinks.
func (c *Client) Stat(ctx context.Context, name string) (fs.FileInfo, error) {
	w, err := c.walkTo(ctx, name)
	defer w.end()
	if err != nil {
		return nil, failedAt(name, err)
	}
	return fileInfo{path.Base(name), w.last().Attr}, nil
}

// lstat also returns a symlink's target.
func (c *Client) lstat(ctx context.Context, name string) (info fileInfo, target string, err error) {
	w, at, err := c.walkToName(ctx, name)
	defer w.end()
	var entry messages.Entry
	if err == nil {
		entry, target, err = w.lookup(ctx, at)
	}
	return fileInfo{at.Name, entry.Attr}, target, failedAt(name, err)
}

// List describes the entries of a directory, sorted by name. It follows none of them that is a symlink.
func (c *Client) List(ctx context.Context, name string) ([]fs.FileInfo, error) {
	w, err := c.walkTo(ctx, name)
	defer w.end()
	var infos []fs.FileInfo
	if err == nil {
		infos, err = w.list(ctx)
	}
	return infos, failedAt(name, err)
}

func (w *walk) list(ctx context.Context) (infos []fs.FileInfo, err error) {
	if !w.last().Attr.Mode.IsDir() {
		return nil, fabric.ErrNotDir
	}
	on, err := w.client.open(ctx, w.last().Node, messages.OpenFlags{Read: true})
	if err != nil {
		return nil, err
	}
	defer w.client.release(on)
	for offset := messages.Dots; ; {
		page, err := ask[messages.Entries](ctx, w.client.engine, messages.OpReaddir, func(s *messages.Slot) messages.Request {
			return &messages.Readdir{Slot: s, On: on, Offset: offset, Size: 64 << 10}
		})
		if err != nil || len(page) == 0 {
			slices.SortFunc(infos, func(a, b fs.FileInfo) int { return cmp.Compare(a.Name(), b.Name()) })
			return infos, err
		}
		for _, listed := range page {
			if entry, _, err := w.lookup(ctx, messages.Name{Parent: w.last().Node, Name: listed.Name}); err == nil {
				infos = append(infos, fileInfo{listed.Name, entry.Attr})
			} else if !errors.Is(err, fabric.ErrNotFound) {
				return nil, err
			}
			offset = listed.Next
		}
	}
}

// Remove is unlink, or rmdir for a directory.
func (c *Client) Remove(ctx context.Context, name string) error {
	w, at, err := c.walkToName(ctx, name)
	defer w.end()
	var entry messages.Entry
	if err == nil {
		entry, _, err = w.lookup(ctx, at)
	}
	if err == nil {
		op := map[bool]messages.Op{false: messages.OpUnlink, true: messages.OpRmdir}[entry.Attr.Mode.IsDir()]
		_, err = ask[messages.Done](ctx, c.engine, op, func(s *messages.Slot) messages.Request {
			return &messages.Remove{Slot: s, Name: at, Dir: entry.Attr.Mode.IsDir()}
		})
	}
	return failedAt(name, err)
}

// Rename moves a file in one commit, and replaces what has the new name.
func (c *Client) Rename(ctx context.Context, from, to string) error {
	source, old, err := c.walkToName(ctx, from)
	defer source.end()
	var moved messages.Entry
	if err == nil {
		moved, _, err = source.lookup(ctx, old)
	}
	if err != nil {
		return failedAt(from, err)
	}
	target, name, err := c.walkToName(ctx, to)
	defer target.end()
	if err == nil {
		err = target.checkRename(ctx, source, moved, name)
	}
	if err == nil {
		_, err = ask[messages.Done](ctx, c.engine, messages.OpRename, func(s *messages.Slot) messages.Request {
			return &messages.Rename{Slot: s, From: old, To: name}
		})
	}
	return failedAt(to, err)
}

// checkRename refuses what the kernel would.
func (w *walk) checkRename(ctx context.Context, source *walk, moved messages.Entry, to messages.Name) error {
	if tree := to.Parent.Tree(); tree != source.last().Node.Tree() || tree != moved.Node.Tree() {
		return layout.ErrCrossCell
	} else if slices.ContainsFunc(w.entries, func(dir messages.Entry) bool { return dir.Node == moved.Node }) {
		return fmt.Errorf("%w: a directory cannot move into itself", fabric.ErrInvalid)
	}
	switch replaced, _, err := w.lookup(ctx, to); {
	case errors.Is(err, fabric.ErrNotFound):
		return nil
	case err != nil || replaced.Attr.Mode.IsDir() == moved.Attr.Mode.IsDir():
		return err
	case moved.Attr.Mode.IsDir():
		return fabric.ErrNotDir
	default:
		return fabric.ErrIsDir
	}
}
