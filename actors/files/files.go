// Package files is the actor for the ordinary files under each space's files/.
// To the coordinator it is what the projection is for cells.
//
// It receives the kernel's requests about those files, Prepare and Project for
// its own mutations, FilesChanged and RecheckFiles. Its state is the nodes that the kernel
// knows, their open handles, and the edits that are not committed yet, which all
// handles of a file share. Content is cached by the kernel alone.
//
// All of that state is in the ledger, the edits too, so neither a restart nor
// the death of the process loses a write. A restart reads each node from the
// store again, and asks for the receipt of a commit that was under way.
package files

import (
	"context"
	"errors"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Config is what every life of the actor is given.
type Config struct {
	Backend  fabric.Backend
	Ledger   *ledger.Ledger
	Recorder *observability.Recorder
	Kernel   messages.KernelCache
	Slots    *messages.Slots
	ReadOnly bool
	Ack      messages.AckMode
	CFC      cfc.Mode
	// KernelChecks is set if the kernel enforces the files' modes. If not, only
	// the mount's user gets in, who is also in Groups.
	KernelChecks bool
	Groups       []int
	// Owner is the user who, besides root, may scan.
	Owner uint32
	// BufferBudget is the memory for edits, in bytes. NodeBudget is the number
	// of nodes past which the kernel is made to forget files.
	BufferBudget, NodeBudget int
}

// Actor is one life of the files actor.
type Actor struct {
	Config
	links  messages.Links
	book   *ledger.Book
	online bool

	nodes   map[messages.NodeID]*node
	inodes  map[address]*node
	names   map[messages.Name]*node
	handles map[messages.HandleID]*handle
	// nextPrune is the number of nodes below which pruning is not tried again.
	nextPrune int

	// dirty holds the nodes that have edits, and buffered weighs those.
	dirty    map[*node]struct{}
	buffered int
	// held holds the orphans that are open.
	held    map[*node]struct{}
	ticking bool

	// outdated holds the nodes to be read again. Heard counts the feed's
	// batches, positions has each space's last change in them, and gapAt is when it last lost some.
	outdated map[*node]struct{}
	// behind has them until they have been, each with the count of marks when it was last outdated.
	behind    map[*node]uint64
	marks     uint64
	reloading bool
	heard     uint64
	positions map[string]fabric.Seq
	gapAt     time.Time

	retries map[uint32]retry
	// parked holds the requests that wait for a worker or a commit.
	parked map[messages.Request]struct{}
	// stale gathers what the current message outdates in the kernel.
	stale     messages.Invalidation
	published observability.Files
}

// New returns a life of the actor.
func New(cfg Config, links messages.Links) *Actor {
	return &Actor{
		Config: cfg, links: links, online: true, positions: map[string]fabric.Seq{},
		nodes: map[messages.NodeID]*node{}, inodes: map[address]*node{}, names: map[messages.Name]*node{},
		handles: map[messages.HandleID]*handle{}, parked: map[messages.Request]struct{}{},
		dirty: map[*node]struct{}{}, held: map[*node]struct{}{}, outdated: map[*node]struct{}{}, behind: map[*node]uint64{},
		retries: map[uint32]retry{},
	}
}

// Receive implements actor.Actor.
func (a *Actor) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		a.recover()
	case *actor.Restarting:
		for request := range a.parked {
			a.links.Send(messages.Files, request)
		}
		return
	case *actor.Stopping:
		for request := range a.parked {
			request.Token().Fail(messages.ErrClosing)
		}
		return
	case messages.Next:
		m()
	case *verdict:
		a.verdict(m)
	case *messages.Forget:
		a.forget(m)
	case *messages.Prepare:
		a.prepare(m.Mutation)
	case *messages.Project:
		a.project(m)
	case *messages.FilesChanged:
		a.changed(m)
	case *messages.RecheckFiles:
		a.recheck(m)
	case *messages.StateChanged:
		a.online = m.State == messages.Online
	case *messages.Fence:
		a.fence(m)
	case *messages.LocksLost:
		a.locksLost(m)
	case *messages.CheckHandle:
		a.checkHandle(m)
	case *messages.Release:
		a.release(m)
	case messages.Request:
		a.serve(m)
	default:
		return
	}
	a.reload()
	a.invalidate(nil)
	a.publish()
}

// errParked is the outcome of a request that waits, and is seen to later.
const errParked messages.Error = "parked"

func (a *Actor) serve(m messages.Request) { a.attempt(m, func() error { return a.try(m) }) }

func (a *Actor) attempt(m messages.Request, step func() error) {
	if delete(a.parked, m); !m.Token().Advance(messages.Validating) {
		return
	}
	if err := step(); errors.Is(err, errParked) {
		a.parked[m] = struct{}{}
	} else if err != nil {
		m.Token().Fail(err)
	}
}

func (a *Actor) try(request messages.Request) error {
	switch m := request.(type) {
	case *messages.EnterFiles:
		return a.enter(m)
	case *messages.Lookup:
		return a.lookup(m)
	case *messages.Getattr:
		return a.getattr(m, m.Node)
	case *messages.Measure:
		return a.getattr(m, m.Node)
	case *messages.Access:
		return a.access(m)
	case *messages.Readlink:
		return a.readlink(m)
	case *messages.Getxattr:
		return a.getxattr(m)
	case *messages.Listxattr:
		return a.listxattr(m)
	case *messages.Open:
		return a.open(m)
	case *messages.Sync:
		return a.sync(m, func() { a.links.Send(messages.Projection, m) })
	case *messages.SaveFiles:
		return a.saveFiles(m)
	case *messages.Lock:
		return a.lock(m)
	case *messages.Granted:
		return a.granted(m)
	case messages.HandleRequest:
		return a.tryHandle(m)
	}
	return a.submit(request)
}

func (a *Actor) tryHandle(request messages.HandleRequest) error {
	h := a.handles[request.Target()]
	if h == nil {
		return fabric.ErrStale
	}
	if h.lockLost() {
		return messages.Weighted(h.failure, messages.Quiet)
	}
	h.notePagesDropped()
	if _, err := a.current(request, h.node.id); err != nil {
		return err
	}
	switch m := request.(type) {
	case *messages.Read:
		a.read(h.node, m)
	case *messages.Readdir:
		a.readdir(h.node, m)
	case *messages.Seek:
		return a.seek(h.node, m)
	case *messages.Write:
		return a.write(h, m)
	case *messages.Allocate:
		return a.edit(h, m, true, m.Edits...)
	case *messages.Flush:
		return a.flush(h, m)
	default:
		return messages.ErrUnsupported
	}
	return nil
}

// after runs next in this life of the actor, once a delay is over.
func (a *Actor) after(delay time.Duration, next func()) {
	a.links.Go(func(ctx context.Context) messages.Message {
		select {
		case <-time.After(delay):
			return messages.Next(next)
		case <-ctx.Done():
			return nil
		}
	})
}

func (a *Actor) publish() {
	if now := (observability.Files{Nodes: len(a.nodes), Open: len(a.handles), BufferBytes: a.buffered}); now != a.published {
		a.published = now
		a.Recorder.Update(func(s *observability.Status) { s.Files = now })
	}
}
