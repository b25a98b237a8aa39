// Package snapshots is the actor for each space's .snapshots/, a read-only tree
// with a directory for each snapshot of that space.
//
// Owns: the nodes and handles of that tree.
//
// Receives: the kernel's requests about them.
//
// Sends: LockFile to the lock actor.
//
// A restart finds all that it owns in the ledger. A node has its snapshot's digest,
// so it goes on showing that when a tag moves.
package snapshots

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
)

// Config is what every incarnation is given.
type Config struct {
	CFC     cfc.Policy
	Program string
}

// file is a directory of tags, one of a snapshot's ordinary files, or anything else in it.
type file struct {
	space string
	// tags is the start of the names in a directory that is no snapshot.
	tags string

	digest  string
	created int64

	ino fabric.Ino

	role            layout.Role
	piece           fabric.PieceID
	cell            fabric.CellName
	pointer         string
	throughEntities bool
}

type source struct {
	Config
	backend fabric.Backend
	cache   *cellCache
}

var _ vfs.Annotated[file] = source{}

// New returns an incarnation of the actor.
func New(env actors.Env, shared vfs.Config, cfg Config) actor.Actor {
	tree := vfs.NewReadOnly[file](env, shared, messages.SnapshotTree, source{cfg, env.Backend, newCellCache()})
	tree.Owned = true
	return tree
}

// store is called only in a mount whose stores have snapshots.
func (s source) store(space string) fabric.Snapshots {
	store, _ := routed.StoreOf(s.backend, space).(fabric.Snapshots)
	return store
}

func (s source) view(f file) fabric.SpaceView {
	of := fabric.Snapshot{Space: f.space, Created: time.Unix(0, f.created)}
	copy(of.Digest[:], f.digest)
	return s.store(f.space).ViewSnapshot(of)
}

func (source) Top(space string) file { return file{space: space} }

func (s source) Stat(ctx context.Context, f file) (info vfs.Info, err error) {
	switch {
	case f.digest == "":
		return vfs.Info{Mode: unix.S_IFDIR | 0o555, Modified: time.Now(), Volatile: true}, nil
	case f.ino == 0:
		return s.statInPieces(ctx, f)
	}
	err = s.view(f).ViewFiles(ctx, f.space, func(v fabric.FileView) error {
		n, err := v.Inode(f.ino)
		info = vfs.Info{Mode: n.Mode, Size: n.Size, Modified: n.Modified, Inode: &n}
		return err
	})
	return info, err
}

func (s source) Lookup(ctx context.Context, dir file, name string) (file, error) {
	switch {
	case dir.digest == "":
		return s.resolve(ctx, dir, name)
	case dir.role == layout.SpaceDir && name == layout.FilesDir.FixedName():
		dir.role, dir.ino = layout.FilesDir, fabric.RootIno
		return dir, nil
	case dir.ino == 0:
		return s.lookupInPieces(ctx, dir, name)
	}
	found := dir
	err := s.view(dir).ViewFiles(ctx, dir.space, func(v fabric.FileView) error {
		n, err := v.Lookup(fabric.Link{Dir: dir.ino, Name: name})
		found.ino = n.Ino
		return err
	})
	return found, err
}

// resolve finds a snapshot of the space, or else a directory of its tags.
func (s source) resolve(ctx context.Context, dir file, name string) (file, error) {
	found, err := s.store(dir.space).FindSnapshot(ctx, dir.space, dir.tags+name)
	if err == nil {
		return file{space: dir.space, digest: string(found.Digest[:]), created: found.Created.UnixNano(), role: layout.SpaceDir}, nil
	} else if !errors.Is(err, fabric.ErrNotFound) && !errors.Is(err, fabric.ErrInvalid) {
		return dir, err
	}
	dir.tags += name + "/"
	names, err := s.names(ctx, dir)
	if err == nil && len(names) == 0 {
		err = fabric.ErrNotFound
	}
	return dir, err
}

// names returns the digests and the next parts of tags in a directory of those.
func (s source) names(ctx context.Context, dir file) (names []string, err error) {
	all, err := s.store(dir.space).Snapshots(ctx, dir.space)
	for _, snapshot := range all {
		for _, ref := range append(snapshot.Tags, snapshot.Digest.String()) {
			if rest, isBelow := strings.CutPrefix(ref, dir.tags); isBelow {
				name, _, _ := strings.Cut(rest, "/")
				names = append(names, name)
			}
		}
	}
	return names, err
}

func (s source) List(ctx context.Context, dir file, after int, add func(vfs.Child) bool) error {
	switch {
	case dir.digest == "":
		return s.listRefs(ctx, dir, after, add)
	case dir.ino == 0:
		return s.listInPieces(ctx, dir, after, add)
	}
	const page = 128
	var entries []fabric.FileEntry
	err := s.view(dir).ViewFiles(ctx, dir.space, func(v fabric.FileView) (err error) {
		entries, err = v.List(dir.ino, uint64(after), page)
		return err
	})
	for _, e := range entries {
		if !add(vfs.Child{Name: e.Name, Mode: e.Type, Position: int(e.Cookie)}) {
			break
		}
	}
	return err
}

// listRefs places each name by its hash, since they come and go during a listing.
func (s source) listRefs(ctx context.Context, dir file, after int, add func(vfs.Child) bool) error {
	names, err := s.names(ctx, dir)
	children := make([]vfs.Child, len(names))
	for i, name := range names {
		children[i] = vfs.Child{Name: name, Mode: unix.S_IFDIR, Position: int(filetree.Cookie(name))}
	}
	slices.SortFunc(children, func(a, b vfs.Child) int { return cmp.Compare(a.Position, b.Position) })
	for _, child := range slices.Compact(children) {
		if child.Position > after && !add(child) {
			break
		}
	}
	return err
}

func (s source) Read(ctx context.Context, f file, into []byte, offset int64) error {
	if f.ino == 0 {
		entry, err := layout.Stat(s.cells(ctx, f), f.location())
		copy(into, entry.Content.Range(int(offset), len(into)))
		return err
	}
	return s.view(f).ViewFiles(ctx, f.space, func(v fabric.FileView) error {
		n, err := v.Inode(f.ino)
		if err != nil || n.Target != "" {
			copy(into, n.Target)
			return err
		}
		return v.ReadAt(f.ino, into, offset)
	})
}
