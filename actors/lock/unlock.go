package lock

import (
	"math"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/locktable"
	"github.com/fabricfs/fabricfs/messages"
)

func (a *Actor) drop(f *file, m *messages.Lock) {
	m.Advance(messages.Running) // no signal ends it now
	var rest locktable.Table
	if m.Action == messages.LockRelease {
		rest = slices.DeleteFunc(slices.Clone(f.held), func(h locktable.Held) bool { return h.Closing && h.Handle == uint64(m.Handle) })
	} else {
		rest = f.held.Without(m.Owner, m.Range)
	}
	if slices.Equal(rest, f.held) {
		answerAll([]*messages.Lock{m})
		return
	}
	a.setHeld(f, rest, true)
	f.dropped = append(f.dropped, m)
}

// flush passes a close on. If the process has locks of fcntl on the file, it
// loses them once that has its verdict.
func (a *Actor) flush(m *messages.Flush) {
	all, to := fabric.Lock{End: math.MaxInt64}, messages.Owner(m)
	if f := a.locked[m.Node]; f == nil || len(f.held.Within(m.Owner, all)) == 0 {
		a.links.Send(to, m)
		return
	}
	inner, links := *m, a.links
	inner.Slot = a.Slots.Open(m.Op, m.Origin, func(_ messages.Reply, err error) {
		unlock := &messages.Lock{Slot: m.Slot, Action: messages.LockDrop, Node: m.Node, Handle: m.Handle, Owner: m.Owner, Range: all, Verdict: err}
		links.Post(m.Node.Owner(), unlock)
	})
	m.Advance(messages.Running)
	a.links.Send(to, &inner)
}

// closed marks the locks of a released handle, which go once the file's bytes are committed.
// All handles of a promised file have one ID, so a flock goes by its owner.
func (a *Actor) closed(m *messages.Closed) {
	f := a.locked[m.Node]
	if f == nil {
		return
	}
	held := slices.Clone(f.held)
	for i, h := range held {
		if h.Handle == uint64(m.Handle) && (!h.Flock || h.Owner == m.Owner) {
			held[i].Closing = true
		}
	}
	if !slices.Equal(held, f.held) {
		a.setHeld(f, held, false)
		a.release(m.Node, m.Handle)
	}
}

// release is tried again if it does not get through, since nobody else would.
func (a *Actor) release(node messages.NodeID, handle messages.HandleID) {
	slots, links := a.Slots, a.links
	var attempt func() *messages.Lock
	attempt = func() *messages.Lock {
		slot := slots.Open(messages.OpLock, messages.Origin{}, func(_ messages.Reply, err error) {
			if messages.Lost(err) {
				links.Post(node.Owner(), attempt())
			}
		})
		return &messages.Lock{Slot: slot, Action: messages.LockRelease, Node: node, Handle: handle}
	}
	a.links.Send(node.Owner(), attempt())
}
