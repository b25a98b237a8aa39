package vfs

import (
	"cmp"
	"context"
	"errors"
	"path"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// ReadOnly is the actor of a tree that shows a Source. A restart finds its nodes and handles in the ledger.
type ReadOnly[K comparable] struct {
	*Core[*SourceNode[K], *SourceHandle[K]]
	// Refusal is the error for a change.
	Refusal error
	// InActor has the source called in the actor, for one that never blocks.
	InActor bool
	// Uncached sends every read to the source.
	Uncached bool
	// Owned is set if a directory may have an Inode, so that each lookup has to be permitted.
	Owned bool

	source Source[K]
	// names has the newest node of each name. That of a top directory has no parent, and is its space.
	names map[messages.Name]*SourceNode[K]
}

// SourceNode is a node of a ReadOnly.
type SourceNode[K comparable] struct {
	Node[*SourceHandle[K]]
	place[K]
	name  messages.Name
	isDir bool
}

// place is all that a worker needs of a node.
type place[K comparable] struct {
	Key                K
	inode, parentInode uint64
}

// SourceHandle is a handle of a ReadOnly.
type SourceHandle[K comparable] struct{ Handle[*SourceNode[K]] }

// found is a worker's result, for a request that adds a node or a handle.
type found[K comparable] struct {
	messages.OnCleanupLane
	request messages.Request
	key     K
	info    Info
	err     error
}

// NewReadOnly returns an incarnation of a tree's actor.
func NewReadOnly[K comparable](env actors.Env, cfg Config, id messages.Tree, source Source[K]) *ReadOnly[K] {
	t := &ReadOnly[K]{Refusal: messages.ErrImmutable, source: source, names: map[messages.Name]*SourceNode[K]{}}
	t.Core = New(env, cfg, id, Tree[*SourceNode[K], *SourceHandle[K]](t))
	return t
}

// ExtendWith has the core call a tree that embeds this one, and replaces some of its methods.
func (t *ReadOnly[K]) ExtendWith(tree Tree[*SourceNode[K], *SourceHandle[K]]) { t.tree = tree }

// ShowAtRoot makes the mount's root its top directory. The projection then passes it the lookups and opens there.
func (t *ReadOnly[K]) ShowAtRoot() {
	t.AddRoot(&SourceNode[K]{place: place[K]{t.source.Top(""), layout.RootInode, layout.RootInode}, isDir: true})
}

// Recover implements Tree.
func (t *ReadOnly[K]) Recover() {
	for _, n := range t.Nodes {
		if other := t.names[n.name]; other == nil || other.ID < n.ID {
			t.names[n.name] = n
		}
	}
}

// TopName returns a name in the top directory as the kernel has it, and false if it cannot have it.
func (t *ReadOnly[K]) TopName(space, name string) (messages.Name, bool) {
	if top := t.names[messages.Name{Name: space}]; top != nil {
		return messages.Name{Parent: top.ID, Name: name}, true
	}
	return messages.Name{}, false
}

// ServeNode implements Tree.
func (t *ReadOnly[K]) ServeNode(request messages.NodeRequest, n *SourceNode[K]) (messages.Reply, error) {
	switch m := request.(type) {
	case *messages.Lookup, *messages.Open:
		return t.find(m, n.Key)
	case *messages.Getattr, *messages.Access, *messages.Readlink, *messages.Getxattr, *messages.Listxattr:
		return t.answerFromSource(m, n.place)
	case *messages.LockFile:
		return nil, t.Pass(messages.Locks, m)
	}
	return nil, t.Refusal
}

// ServeHandle implements Tree.
func (t *ReadOnly[K]) ServeHandle(request messages.HandleRequest, h *SourceHandle[K]) (messages.Reply, error) {
	switch m := request.(type) {
	case *messages.Read, *messages.Readdir, *messages.Seek, *messages.Fstat:
		return t.answerFromSource(m, h.Node.place)
	case *messages.Release:
		t.Close(h)
		return messages.Done{}, nil
	case *messages.Flush:
		return messages.Done{}, nil
	}
	return nil, t.Refusal
}

// Serve implements Tree.
func (t *ReadOnly[K]) Serve(message messages.Message) (messages.Reply, error) {
	switch m := message.(type) {
	case *messages.Enter:
		return t.find(m, t.source.Top(m.Space))
	case *found[K]:
		if reply, err := t.add(m); err != nil {
			m.request.Token().Fail(err)
		} else {
			t.answer(m.request, reply)
		}
	}
	return nil, t.Refusal
}

func (t *ReadOnly[K]) answerFromSource(m messages.Request, file place[K]) (messages.Reply, error) {
	if t.InActor {
		return t.query(context.Background(), m, file)
	}
	t.CallStore(time.Until(m.Token().Deadline()), func(ctx context.Context) messages.Message {
		// After a crash the request is delivered again, and the cancelled call must not answer it.
		if reply, err := t.query(ctx, m, file); !errors.Is(ctx.Err(), context.Canceled) {
			m.Token().Finish(reply, err)
		}
		return nil
	})
	return nil, ErrParked
}

// find describes the file with a key or, for a Lookup, its child.
func (t *ReadOnly[K]) find(m messages.Request, key K) (messages.Reply, error) {
	find := func(ctx context.Context) *found[K] {
		f := &found[K]{request: m, key: key}
		if lookup, isLookup := m.(*messages.Lookup); isLookup {
			f.key, f.err = t.lookup(ctx, lookup, key)
		}
		if f.err == nil {
			f.info, f.err = t.source.Stat(ctx, f.key)
		}
		return f
	}
	if t.InActor {
		return t.add(find(context.Background()))
	}
	t.CallStore(time.Until(m.Token().Deadline()), func(ctx context.Context) messages.Message { return find(ctx) })
	return nil, ErrParked
}

func (t *ReadOnly[K]) lookup(ctx context.Context, m *messages.Lookup, dir K) (K, error) {
	if t.Owned && m.Origin.UID != 0 {
		info, err := t.source.Stat(ctx, dir)
		if err = cmp.Or(err, t.permit(m, info, unix.X_OK)); err != nil {
			return dir, err
		}
	}
	return t.source.Lookup(ctx, dir, m.Name.Name)
}

func (t *ReadOnly[K]) add(f *found[K]) (messages.Reply, error) {
	if f.err != nil {
		return nil, f.err
	}
	switch m := f.request.(type) {
	case *messages.Enter:
		return t.entry(messages.Name{Name: m.Space}, place[K]{f.key, t.id.TopInode(m.Space), t.id.ParentInode(m.Space)}, f.info), nil
	case *messages.Lookup:
		if dir := t.Nodes[m.Parent]; dir != nil {
			entry := t.entry(m.Name, place[K]{f.key, childInode(dir.inode, m.Name.Name, f.info.Mode), dir.inode}, f.info)
			entry.Volatile = f.info.Volatile
			return entry, nil
		}
	case *messages.Open:
		if err := t.permit(m, f.info, Wants(m.Flags.Read && !m.Execute, m.Flags.Write, m.Execute)); err != nil {
			return nil, err
		} else if n := t.Nodes[m.Node]; n != nil {
			opened := t.AddHandle(&SourceHandle[K]{}, n)
			opened.PagesValid = !t.Uncached && !n.isDir && !f.info.Volatile
			return opened, nil
		}
	}
	return nil, fabric.ErrStale
}

func (t *ReadOnly[K]) entry(name messages.Name, at place[K], info Info) messages.Entry {
	n := t.names[name]
	if n == nil || n.place != at {
		n = &SourceNode[K]{place: at, name: name, isDir: kindOf(info.Mode) == layout.Dir}
		t.AddNode(n)
		t.names[name] = n
	}
	return n.Entry(info.attr(n.inode), layout.Location{Role: t.id.Info().Top.Role})
}

// Path implements Tree.
func (t *ReadOnly[K]) Path(n *SourceNode[K]) string {
	if n.ID == messages.RootNode {
		return ""
	} else if parent := t.Nodes[n.name.Parent]; parent != nil {
		return path.Join(t.Path(parent), n.name.Name)
	} else if n.name.Parent != 0 || n.name.Name == "" {
		return path.Join(t.id.Info().Top.Key, n.name.Name)
	}
	return path.Join(layout.Escape(n.name.Name), t.id.Info().Top.Key)
}

// Space implements Tree.
func (*ReadOnly[K]) Space(*SourceNode[K]) (string, bool) { return "", false }

// Evict implements Tree. Directories stay: one may be a working directory or a mount point.
func (*ReadOnly[K]) Evict(n *SourceNode[K]) []messages.Name {
	if n.isDir {
		return nil
	}
	return []messages.Name{n.name}
}

// Drop implements Tree.
func (t *ReadOnly[K]) Drop(n *SourceNode[K]) bool {
	if t.names[n.name] == n {
		delete(t.names, n.name)
	}
	return true
}

// Close implements Tree.
func (t *ReadOnly[K]) Close(h *SourceHandle[K]) { t.RemoveHandle(h) }
