// Package vfs is the core under every tree of the mount: cells, files/ and promises.
//
// It keeps the nodes that the kernel holds and the open handles, in the ledger, and
// reads them back after a restart. It finds each request's node or handle, makes
// an open wait for other mounts' commits, counts the references that a reply gives
// the kernel, does a tree's part in locks, and tells the kernel what to drop.
//
// A tree's actor embeds a Core, and implements Tree. One that only reads needs
// just a Source, for ReadOnly.
package vfs

import (
	"errors"
	"fmt"
	"slices"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// ErrParked is the outcome of a request that has been passed on, or waits for Retry.
const ErrParked messages.Error = "parked"

// Tree is what differs between trees. The core sends the reply or the error that
// a Serve method returns, unless that is ErrParked.
type Tree[N, H any] interface {
	// Recover is called at each start, once the nodes and handles are back.
	Recover()
	ServeNode(m messages.NodeRequest, n N) (messages.Reply, error)
	ServeHandle(m messages.HandleRequest, h H) (messages.Reply, error)
	// Serve takes all other messages.
	Serve(m messages.Message) (messages.Reply, error)

	// Path is from the mount's root, for diagnostics.
	Path(n N) string
	// Space returns the node's, and false if no other mount can change the node.
	Space(n N) (string, bool)
	// Evict returns the names under which the kernel is to forget a file, if it may.
	Evict(n N) []messages.Name
	// Drop removes an unused node from the tree's own indexes, or reports false to keep it.
	Drop(n N) bool
	// Close ends a handle whose open was answered too late.
	Close(h H)
}

// Config is what all trees are given.
type Config struct {
	ReadOnly bool
	// Owner has the files that have no owner of their own. Besides root, that user and Mounter may scan and sync the mount.
	Owner, Mounter uint32
	// GroupWrites is set if the members of Group stand in for the owner. The kernel checks who those are.
	GroupWrites bool
	// KernelChecks is set if the kernel enforces the files' modes. If not, only
	// the mount's user gets in, who is in Group and Groups.
	KernelChecks bool
	Group        uint32
	Groups       []int
	// NodeBudget is the number of nodes past which the kernel is made to forget files.
	NodeBudget int
}

// Core is the shared state of one incarnation of a tree's actor.
type Core[N NodeOf[H], H HandleOf[N]] struct {
	actors.Env
	Config
	*Permissions
	// Section has room for the tree's own tables, and for its counters from FirstCounter on.
	Section *ledger.Section
	// Nodes and Handles are changed only by the core's methods.
	Nodes   map[messages.NodeID]N
	Handles map[messages.HandleID]H
	// Loaded has the nodes from the ledger until Recover returns. They lie in memory in this order, so it is the fastest to go through.
	Loaded []N
	// Connection is the latest event, or nil.
	Connection *messages.StateChanged
	// Stale gathers what the present message outdates in the kernel.
	Stale messages.Invalidation

	id          messages.Tree
	tree        Tree[N, H]
	nodeTable   ledger.Table[N]
	handleTable ledger.Table[H]
	// nextEviction is the number of nodes below which eviction is not tried again.
	nextEviction int
	retries      map[uint32]retry
	strangers    strangers
}

// New returns the core of a tree.
func New[N NodeOf[H], H HandleOf[N]](env actors.Env, cfg Config, id messages.Tree, tree Tree[N, H]) *Core[N, H] {
	return &Core[N, H]{
		Env: env, Config: cfg, id: id, tree: tree,
		Nodes: map[messages.NodeID]N{}, Handles: map[messages.HandleID]H{}, retries: map[uint32]retry{},
	}
}

// Receive implements actor.Actor.
func (c *Core[N, H]) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		c.Permissions = NewPermissions(c.Proc, c.Config)
		c.Load()
		c.tree.Recover()
		c.Loaded = nil
	case messages.Message:
		c.Retry(m)
	default:
		return
	}
	c.Invalidate()
}

// Retry serves a message, for the first time or again.
func (c *Core[N, H]) Retry(m messages.Message) {
	request, isRequest := m.(messages.Request)
	if isRequest && m.Lane() == messages.Regular && !request.Token().Advance(messages.Validating) {
		return
	}
	switch reply, err := c.serve(m); {
	case !isRequest || errors.Is(err, ErrParked):
	case err != nil:
		request.Token().Fail(err)
	default:
		c.answer(request, reply)
	}
}

func (c *Core[N, H]) serve(message messages.Message) (messages.Reply, error) {
	switch m := message.(type) {
	case *messages.Lock:
		return c.lock(m)
	case messages.NodeRequest:
		return c.serveNode(m)
	case messages.HandleRequest:
		return c.serveHandle(m)
	case *messages.Forget:
		for _, f := range m.Nodes {
			if n, known := c.Nodes[f.Node]; known {
				c.Forget(n, f.Lookups)
			}
		}
	case *messages.Fence:
		c.fence(m)
	case *messages.LocksLost:
		c.locksLost(m)
	case *messages.CheckHandle:
		c.checkHandle(m)
	case *messages.StateChanged:
		c.Connection = m
	}
	return c.tree.Serve(message)
}

func (c *Core[N, H]) serveNode(request messages.NodeRequest) (messages.Reply, error) {
	n, known := c.Nodes[request.Target()]
	if !known {
		return nil, fabric.ErrStale
	}
	if slot := request.Token(); slot.Span != nil || slot.Op.Mutates() {
		slot.Describe(c.tree.Path(n))
	}
	var err error
	switch m := request.(type) {
	case *messages.Statfs:
		space, _ := c.tree.Space(n)
		return m.Room.Of(space), nil
	case *messages.Open:
		err = c.CatchUp(m, n, m.Flags.Truncate) // what came before a truncation must not be taken for later
	case *messages.Readlink:
		err = c.CatchUp(m, n, false) // an open's path may lead through the link
	}
	if err != nil {
		return nil, err
	}
	return c.tree.ServeNode(request, n)
}

func (c *Core[N, H]) serveHandle(request messages.HandleRequest) (messages.Reply, error) {
	h, known := c.Handles[request.Through()]
	if _, releases := request.(*messages.Release); releases && !known {
		return messages.Done{}, nil
	} else if !known {
		return nil, fabric.ErrStale
	}
	if slot := request.Token(); slot.Span != nil {
		slot.Describe(c.tree.Path(h.handle().Node))
	}
	return c.tree.ServeHandle(request, h)
}

// Online reports whether a space's store takes writes. Outside the spaces, one store that does is enough.
func (c *Core[N, H]) Online(space string) bool {
	if space == "" && c.Connection != nil && slices.Contains(c.Connection.Shards, messages.Online) {
		return true
	}
	return c.Connection.Of(c.Shard(space)) == messages.Online
}

// WriteRefusal returns why nothing can be written to a space now, or nil.
func (c *Core[N, H]) WriteRefusal(space string) error {
	switch {
	case c.ReadOnly:
		return messages.ErrReadOnly
	case !c.Online(space):
		return messages.ErrDisconnected
	}
	return nil
}

// IsOwner reports whether a request comes from root or the mount's owner.
func (c *Core[N, H]) IsOwner(m messages.Request) bool { return c.Trusts(m.Token().Origin.UID) }

// Trusts reports whether a user counts as the mount's owner.
func (c Config) Trusts(user uint32) bool {
	return user == 0 || user == c.Owner || user == c.Mounter || c.GroupWrites
}

// Scan passes the reading of messages.ScanAttribute to the audit actor.
func (c *Core[N, H]) Scan(m *messages.Getxattr, at layout.Location) error {
	if !c.IsOwner(m) {
		return fmt.Errorf("%w: only the mount's owner can scan it", layout.ErrDenied)
	}
	m.SetLimit(c.Slots.Deadlines.Fsync)
	return c.Pass(messages.Audit, &messages.Scan{Slot: m.Slot, At: at})
}

// Submit hands a mutation to the coordinator. Even a refusal goes that way: the
// request may be one that an earlier process has committed.
func (c *Core[N, H]) Submit(m *messages.Mutation) error {
	m.Slot, m.Tree = m.Request.Token(), c.id
	return c.Pass(messages.Mutations, m)
}

// Pass leaves a request to another actor, and returns ErrParked.
func (c *Core[N, H]) Pass(to messages.Actor, m messages.Request) error {
	c.Send(to, m)
	return ErrParked
}
