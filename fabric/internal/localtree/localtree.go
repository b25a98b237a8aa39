// Package localtree reads a directory on a local disk into the objects of a snapshot:
// a plain one for put, or the upper directory of a kernel overlay for a checkpoint.
//
// The tree may change meanwhile, and may be a sandbox's. So no symlink is followed,
// and no device is opened.
package localtree

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
)

const (
	// maxPasses bounds how often a tree is walked because it has changed under the walk.
	maxPasses = 3
	// maxEdits bounds the entries of one directory that are held at a time.
	maxEdits = 16 << 10
)

// Options say how a directory is read.
type Options struct {
	// Marks is the prefix of an overlay's attributes, and empty for a plain directory.
	Marks string
	// Lower is the overlay's lower side.
	Lower merkle.Root
	// UID and GID are the reader's. Unless that is root, they own every file that is new.
	UID, GID uint32
	// ShownOwner is the user and group that the overlay shows for a lower file that has none.
	ShownOwner [2]uint32
	// GroupWrites is that of a fabric.Workspace.
	GroupWrites bool
	// Index, if not nil, is from an earlier reading. It is used up.
	Index Index
	// OnFile is called before each file that is read, and after each chunk.
	OnFile func(fabric.Stored)
}

// Result is a tree that has been read.
type Result struct {
	// Root has the pieces of Lower.
	Root merkle.Root
	// Index is valid for as long as the store has Root.
	Index Index
	fabric.Stored
	// Writing has the paths of the files that may be torn.
	Writing []string
}

// walk is one pass over a tree.
type walk struct {
	Options
	ctx   context.Context
	graph *merkle.Graph
	top   string
	start instant
	Result
	// changed is set if a name has changed since the start, so that a file that was moved may have been missed.
	changed bool
	links   hardLinks
}

// Read returns the files that a directory shows. If the error is a *fs.PathError, the fault is the directory's.
func Read(ctx context.Context, g *merkle.Graph, dir string, opts Options) (result Result, err error) {
	for range maxPasses {
		w := &walk{Options: opts, ctx: ctx, graph: g, top: dir, start: awaitTick(), Result: Result{Root: opts.Lower, Index: Index{}, Stored: result.Stored}}
		if err := cmp.Or(w.run(), g.Err()); err != nil {
			return result, err
		}
		// An overlay's files that are being written are left to the next checkpoint.
		if result, opts.Index = w.Result, w.Result.Index; !w.changed && (opts.Marks != "" || len(w.Writing) == 0) {
			break
		}
	}
	return result, nil
}

func (w *walk) run() (err error) {
	w.Root.Files, _, err = w.readDir(list(unix.AT_FDCWD, w.top, 0, nil), place{lower: w.Lower.Files})
	if err == nil {
		w.Root.Links = w.graph.PutHardLinks(w.links.groups(w.graph.HardLinks(w.Lower)))
	}
	return err
}

// place is a name in the tree.
type place struct {
	name, path string
	// lower is the entry that the lower side has for it, at lowerPath if it is a directory.
	lower     merkle.Entry
	lowerPath string
	// parent is set for a directory below the top.
	parent *place
}

func join(dir, name string) string {
	if dir == "" {
		return name
	}
	return dir + "/" + name
}

func (w *walk) failed(at place, err error) error {
	if _, named := errors.AsType[*fs.PathError](err); named || err == nil || w.ctx.Err() != nil {
		return cmp.Or(w.ctx.Err(), err)
	}
	return &fs.PathError{Op: "read", Path: filepath.Join(w.top, at.path), Err: err}
}

// isGone is true of the errors for a name that was removed, or given to another type of file, since it was listed.
func isGone(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP)
}

// directory is one that is being read.
type directory struct {
	fd int
	place
	subdirs subdirs
	// before is what the index had, and now what it will have.
	before, now *indexedDir
	edits       map[string]merkle.Entry
}

// readDir returns a directory's entry, and its stamp.
func (w *walk) readDir(l *listing, at place) (merkle.Entry, stamp, error) {
	defer l.close()
	if err := cmp.Or(w.ctx.Err(), l.err); err != nil {
		return merkle.Entry{}, 0, w.failed(at, err)
	}
	fd, stat, names := l.fd(), l.stat, l.names
	n, marks, err := w.describe(fd, &stat, openXattrs)
	if err != nil {
		return merkle.Entry{}, 0, w.failed(at, err)
	}
	d := &directory{fd: fd, place: w.lowerSide(at, marks), before: w.Options.Index.take(idOf(&stat)), edits: map[string]merkle.Entry{}}
	d.subdirs.parent, d.subdirs.index = l, w.Options.Index
	defer d.subdirs.close()
	lower := d.lower.Children()
	if d.before == nil || d.before.Lower != lower.Hash {
		d.before = &indexedDir{Lower: lower.Hash, Children: lower}
	}
	d.now = &indexedDir{Lower: lower.Hash, Children: d.before.Children, Listed: w.stampOf(&stat), Names: make(indexedNames, 0, len(names))}
	for i, name := range names {
		if err := w.readChild(d, name, l.status(i)); err != nil {
			return merkle.Entry{}, 0, err
		}
	}
	slices.SortFunc(d.now.Names, func(a, b indexedName) int { return strings.Compare(a.Name, b.Name) })
	for i, old := range d.before.Names {
		if _, stays := d.now.find(old.Name, i); !stays {
			w.edit(d, old.Name, w.graph.Child(lower, old.Name))
		}
	}
	d.now.Children = w.graph.Edit(d.now.Children, d.edits)
	w.Result.Index[idOf(&stat)] = d.now
	if isDir(d.lower) && w.Lower.Links != (merkle.Hash{}) {
		w.links.noteMerged(d)
	}
	own := w.stampOf(&stat).with(d.now.Children.Hash)
	err = unix.Fstat(fd, &stat)
	w.changed = w.changed || w.start.precedes(stat.Ctim)
	w.setOwner(n, d.lower)
	return merkle.NewEntry(at.name, n, d.now.Children), own, w.failed(at, err)
}

func (w *walk) edit(d *directory, name string, entry merkle.Entry) {
	d.edits[name] = entry
	if len(d.edits) == maxEdits {
		d.now.Children, d.edits = w.graph.Edit(d.now.Children, d.edits), map[string]merkle.Entry{}
	}
}

// child returns the place of a name, which takes a read from the store.
func (w *walk) child(d *directory, name string) place {
	lower := w.graph.Child(d.lower.Children(), name)
	return place{name, join(d.path, name), lower, join(d.lowerPath, name), &d.place}
}

// readChild leaves a name out of the index if it is gone.
func (w *walk) readChild(d *directory, name string, found status) error {
	var entry merkle.Entry
	stat, err := found.Stat_t, found.err
	now := w.stampOf(&stat)
	before, _ := d.before.find(name, len(d.now.Names))
	switch {
	case err != nil || w.isWhiteout(&stat):
	case stat.Mode&unix.S_IFMT == unix.S_IFDIR:
		entry, now, err = w.readDir(d.subdirs.take(name), w.child(d, name))
	case stat.Nlink > 1:
		entry, now, err = w.readLinked(d, name, &stat, before)
	case !now.matches(before):
		entry, now, err = w.readFile(d, name)
	}
	if isGone(err) && w.graph.Err() == nil {
		w.changed, d.now.Listed = true, 0
		return nil
	} else if failure := w.graph.Err(); failure != nil {
		return failure // which is the store's, not this file's
	} else if err != nil {
		return w.failed(place{path: join(d.path, name)}, err)
	}
	d.now.Names = append(d.now.Names, indexedName{name, now})
	if !now.matches(before) {
		w.count(1, 0)
		w.edit(d, name, entry)
	}
	return nil
}

func (w *walk) count(files, bytes int64) {
	w.Files, w.Bytes = w.Files+files, w.Bytes+bytes
	if w.OnFile != nil {
		w.OnFile(w.Stored)
	}
}

// Count returns how many names a tree has, for a progress bar.
func Count(ctx context.Context, dir string) (names int64) {
	_ = fs.WalkDir(os.DirFS(dir), ".", func(string, fs.DirEntry, error) error { // Read reports what cannot be read
		names++
		return ctx.Err()
	})
	return max(names-1, 0)
}

func errNotStored(what string) error {
	return fmt.Errorf("%w: files/ cannot hold %s", fabric.ErrInvalid, what)
}
