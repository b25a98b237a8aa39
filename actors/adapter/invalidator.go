package adapter

import (
	"errors"
	"sync"
	"time"

	"bazil.org/fuse"

	"github.com/fabricfs/fabricfs/messages"
)

const (
	// inlineLimit is how many attributes are dropped by the caller itself.
	inlineLimit = 64
	// entryTimeout bounds how long a reply waits for names to be dropped, since a request that
	// locks their directory may be waiting for that reply. It has to outlast the pauses of a busy host.
	entryTimeout = 250 * time.Millisecond
)

// Invalidator makes the kernel drop what it has cached.
//
// Dropping attributes takes no lock that a request can hold, so it can come
// before a reply. Dropping a name locks its directory, and so waits for every
// request in it, as dropping a page waits for its read: those have a worker of
// their own, which no reply depends on.
type Invalidator struct {
	conn    *fuse.Conn
	attrs   *backlog[messages.StaleNode]
	entries *backlog[staleName]
}

type staleName struct {
	messages.Name
	// node, if set, has its attributes dropped afterwards.
	node messages.NodeID
	// pages has the node's content dropped too, and stands in for the name.
	pages bool
}

var _ messages.KernelCache = (*Invalidator)(nil)

func newInvalidator(conn *fuse.Conn, aside func(func())) *Invalidator {
	v := &Invalidator{conn: conn}
	v.attrs, v.entries = &backlog[messages.StaleNode]{do: v.dropAttr}, &backlog[staleName]{do: v.dropName, aside: aside}
	return v
}

// Invalidate implements messages.KernelCache.
func (v *Invalidator) Invalidate(stale messages.Invalidation, done func()) bool {
	names := make([]staleName, len(stale.Entries))
	for i, name := range stale.Entries {
		names[i].Name = name
	}
	for _, node := range stale.Pages {
		names = append(names, staleName{node: node, pages: true})
	}
	awaited := done != nil && (stale.Awaited || stale.Strict && (len(names) > 0 || !v.entries.idle() || !v.attrs.idle()))
	if !awaited && len(stale.Attrs) <= inlineLimit && v.attrs.idle() {
		for _, node := range stale.Attrs {
			v.dropAttr(node)
		}
		v.entries.add(names, nil)
		return true
	}
	if !awaited {
		v.attrs.add(stale.Attrs, done)
		v.entries.add(names, nil)
		return false
	}
	v.attrs.add(stale.Attrs, func() {
		once := sync.OnceFunc(done)
		if !stale.Strict {
			time.AfterFunc(entryTimeout, once)
		}
		v.entries.add(names, once)
	})
	return false
}

func (v *Invalidator) dropAttr(stale messages.StaleNode) {
	err := v.conn.InvalidateNode(fuse.NodeID(stale.Node), -1, 0)
	if errors.Is(err, fuse.ErrNotCached) && stale.Name.Parent != 0 {
		// The reply that gave the kernel this node may still be on its way to
		// the caller, with the old attributes. Dropping any name beside it waits
		// for that, and no file can have this one.
		v.entries.add([]staleName{{Name: messages.Name{Parent: stale.Name.Parent, Name: "/"}, node: stale.Node}}, nil)
	}
}

// dropName ignores errors: they say that nothing was cached, or that the mount
// is gone.
func (v *Invalidator) dropName(stale staleName) {
	if stale.pages {
		_ = v.conn.InvalidateNode(fuse.NodeID(stale.node), 0, 0)
		return
	}
	_ = v.conn.InvalidateEntry(fuse.NodeID(stale.Parent), stale.Name.Name)
	if stale.node != 0 {
		_ = v.conn.InvalidateNode(fuse.NodeID(stale.node), -1, 0)
	}
}

// Close drops the backlog and waits for the workers. One may be waiting for a
// request, so the Reader must still be reading.
func (v *Invalidator) Close() {
	v.attrs.close()
	v.entries.close()
}
