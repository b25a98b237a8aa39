// Package files is the actor for the ordinary files under each space's files/.
// The kernel caches their content, and the actor only what it has read ahead.
//
// Owns: the nodes and handles of that tree, and each file's uncommitted edits.
//
// Receives: the kernel's requests about them; Prepare and Project for its own
// mutations; FilesChanged; Room; RecheckFiles; and Sync and SaveFiles.
//
// Sends: Mutation, Prepared and Projected to the coordinator, LockFile to the lock
// actor, and Repaired to the audit actor. It passes a Sync to the projection,
// and SaveFiles to the coordinator.
//
// All that it owns is in the ledger, so neither a restart nor the death of the
// process loses a write. A restart reads each node from the store again, and asks
// for the receipt of a commit that was under way.
package files

import (
	"sync"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Config is what every incarnation is given.
type Config struct {
	Ack messages.AckMode
	CFC cfc.Mode
	// BufferBudget is the memory for edits, in bytes.
	BufferBudget int
	// Lower has the spaces whose files are the lower side of a workspace, and so never change.
	Lower []string
	// Snapshots is set if the mount shows nothing else, so that no file changes.
	Snapshots bool
}

// Actor is one incarnation of the files actor.
type Actor struct {
	*vfs.Core[*node, *handle]
	cfg    Config
	inodes map[address]*node
	names  map[messages.Name]*node

	editTable ledger.Table[*editRecord]
	edits     map[uint64]*editRecord
	// dirty holds the nodes that have edits, and buffered weighs those.
	dirty    map[*node]struct{}
	buffered int
	// orphans holds the files that are open and have no name.
	orphans map[*node]struct{}
	ticking bool
	// room has the bytes that each space's quota is thought to have left.
	room map[string]int64

	// streams has the files that are being read in order, and keptEntries counts those in the handles' listings.
	streams       *simplelru.LRU[*node, *stream]
	keptEntries   int
	windowBuffers sync.Pool
	newDirs       *simplelru.LRU[address, *newDir]
	// recent has the nodes that were used last.
	recent *simplelru.LRU[*node, struct{}]

	feed
	// waited is what the request in hand has waited for, if it is being served again.
	waited    horizon
	published observability.Files
}

// horizon keeps a request from waiting for what came after it: for edits past a
// number, or for nodes that were marked as behind after a count.
type horizon struct{ edit, mark uint64 }

var _ vfs.Tree[*node, *handle] = (*Actor)(nil)

// New returns an incarnation of the actor.
func New(env actors.Env, shared vfs.Config, cfg Config) *Actor {
	a := &Actor{
		cfg: cfg, inodes: map[address]*node{}, names: map[messages.Name]*node{},
		edits: map[uint64]*editRecord{}, dirty: map[*node]struct{}{}, orphans: map[*node]struct{}{},
		feed: feed{positions: map[string]fabric.Seq{}, toReload: map[*node]struct{}{}, behind: map[*node]uint64{}},
	}
	// NewLRU refuses only a size below one.
	a.streams, _ = simplelru.NewLRU[*node, *stream](maxStreams, nil)
	a.newDirs, _ = simplelru.NewLRU[address, *newDir](maxNewDirs, nil)
	a.recent, _ = simplelru.NewLRU[*node, struct{}](maxRecent, nil)
	a.Core = vfs.New[*node, *handle](env, shared, messages.FileTree, a)
	return a
}

// Receive implements actor.Actor.
func (a *Actor) Receive(ctx actor.Context) {
	switch ctx.Message().(type) {
	case *actor.Restarting, *actor.Stopping, *actor.Stopped:
		return
	}
	a.Core.Receive(ctx)
	a.reload()
	if now := (observability.Files{Nodes: len(a.Nodes), Open: len(a.Handles), BufferBytes: a.buffered}); now != a.published {
		a.published = now
		a.Recorder.Update(func(s *observability.Status) { s.Files = now })
	}
}

// resume serves a request again.
func (a *Actor) resume(m messages.Request, waited horizon) {
	outer := a.waited
	a.waited = waited
	a.Retry(m)
	a.waited = outer
}

// ServeNode implements vfs.Tree.
func (a *Actor) ServeNode(request messages.NodeRequest, n *node) (messages.Reply, error) {
	a.recent.Add(n, struct{}{})
	// These work whatever is wrong with the store.
	switch m := request.(type) {
	case *messages.LockFile:
		return nil, a.lock(m, n)
	case *messages.Granted:
		return messages.Done{}, a.granted(m, n)
	case *messages.Getxattr:
		if m.Name == messages.ScanAttribute {
			return nil, a.Scan(m, n.location())
		}
	}
	if err := a.needInode(request, n); err != nil {
		return nil, err
	}
	switch m := request.(type) {
	case *messages.Lookup:
		return nil, a.lookup(m, n)
	case *foundAbsent:
		return nil, a.foundAbsent(m, n)
	case *lookedUp:
		return a.lookedUp(m, n)
	case *messages.Getattr:
		return n.attr(), nil
	case *messages.Access:
		return messages.Done{}, a.access(m, n)
	case *messages.Readlink:
		return messages.Data(n.inode.Target), a.checkPath(m, n)
	case *messages.Getxattr:
		return a.getxattr(m, n)
	case *messages.Listxattr:
		return listxattr(n), nil
	case *messages.Open:
		return a.open(m, n)
	}
	return nil, a.submit(request, n)
}

// ServeHandle implements vfs.Tree.
func (a *Actor) ServeHandle(request messages.HandleRequest, h *handle) (messages.Reply, error) {
	h.notePagesDropped()
	a.recent.Add(h.Node, struct{}{})
	if _, releases := request.(*messages.Release); releases {
		a.Close(h)
		return messages.Done{}, nil
	} else if h.LockLost {
		return nil, messages.Weighted(fabric.ErrSessionLost, messages.Quiet)
	} else if m, flushes := request.(*messages.Flush); flushes {
		// It reads nothing first: a close that failed for that would leave edits that are committed later.
		return messages.Done{}, a.flush(m, h)
	} else if err := a.needInode(request, h.Node); err != nil {
		return nil, err
	}
	switch m := request.(type) {
	case *messages.Fstat:
		return h.Node.attr(), nil
	case *messages.Read:
		return a.read(m, h.Node)
	case *windowAwaited:
		return a.readWindows(m.Read, h.Node, m.stream)
	case *messages.Readdir:
		return a.readdir(m, h)
	case *entriesRead:
		return a.entriesRead(m, h)
	case *listed:
		return a.listed(m, h.Node)
	case *messages.Seek:
		return nil, a.seek(m, h.Node)
	case *messages.Write:
		return messages.Done{}, a.write(m, h)
	case *messages.Allocate:
		return messages.Done{}, a.allocate(m, h)
	case *messages.CopyRange:
		return messages.Done{}, a.copyRange(m, h)
	}
	return nil, messages.ErrUnsupported
}

// Serve implements vfs.Tree.
func (a *Actor) Serve(message messages.Message) (messages.Reply, error) {
	switch m := message.(type) {
	case *messages.Enter:
		return a.enter(m)
	case *entered:
		return a.entered(m), nil
	case *messages.Sync:
		if err := a.awaitAllCommits(m); err != nil {
			return nil, err
		}
		return nil, a.Pass(messages.Projection, m)
	case *messages.SaveFiles:
		for n := range a.dirty {
			if !a.Online(n.space) {
				return nil, messages.ErrDisconnected // a commit would lose the edits
			}
		}
		if err := a.awaitAllCommits(m); err != nil {
			return nil, err
		}
		return nil, a.Pass(messages.Mutations, m)
	case *messages.WriteRefused:
		if h := a.Handles[m.Handle]; h != nil {
			a.invalidatePages(h.Node) // the kernel has copied the refused bytes into its page
		}
	case *messages.LocksLost:
		a.locksLost(a.Nodes[m.Node])
	case *messages.Prepare:
		a.prepare(m.Mutation)
	case *messages.Project:
		a.project(m)
	case *outcomeRead:
		a.outcomeRead(m)
	case *commitResult:
		a.commitResult(m)
	case *settleDue:
		a.settle(m)
	case *settled:
		a.settled(m)
	case *messages.Room:
		a.setRoom(m)
	case *tick:
		a.tick()
	case *messages.FilesChanged:
		a.changed(m)
	case *inodesRead:
		a.inodesRead(m)
	case *inodeSeen:
		if n := a.Nodes[m.node]; n != nil && n.inode != nil && n.log == nil && !a.Online(n.space) {
			a.update(n, m.inode)
		}
	case *windowRead:
		a.windowRead(m)
	case *reloadDue:
		a.reloading = false
	case *messages.RecheckFiles:
		a.recheck(m)
	case *rechecked:
		a.repair(m)
	}
	return nil, messages.ErrUnsupported
}
