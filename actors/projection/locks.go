package projection

import (
	"crypto/sha256"
	"fmt"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// lock names the file for the lock actor. The handle actor passes it on once the file's bytes are committed.
func (p *Projection) lock(m *messages.Lock) error {
	takes := m.Action != messages.LockDrop && m.Action != messages.LockRelease
	if opened := p.pins.byHandle[m.Handle]; takes && opened == nil {
		return fabric.ErrStale
	} else if takes && opened.lockLost {
		return fabric.ErrSessionLost
	} else if takes && m.Action != messages.LockTest {
		p.pins.book.Field(opened.record, servedField).Store(0) // the handle actor lets go of that revision
	}
	resolved := &messages.LockFile{Lock: m, Key: messages.LocalLockKey(m.Node)}
	if n := p.nodes.byID[m.Node]; n != nil {
		n.lockable = true
		if at := n.location(); at.Piece != "" {
			// Every mount has a value at the same path, whatever its names for the piece and for elements.
			digest := sha256.Sum256(fmt.Appendf(nil, "%d %s %s", at.Role, at.Cell, at.Path.Pointer()))
			resolved.Key = messages.NewLockKey(at.Space, fmt.Sprintf("pieces/%s/%x", at.Piece, digest[:16]))
		}
	}
	p.links.Send(messages.Handles, resolved)
	return nil
}

func (p *Projection) granted(m *messages.Granted) {
	if m.Stage(messages.Done{}, nil) {
		p.deliver(m.Slot)
	}
}

func (p *Projection) fence(m *messages.Fence) {
	delete(p.fences, m.Node)
	if n := p.nodes.byID[m.Node]; n != nil && m.Locked {
		n.lockable, p.fences[m.Node] = true, m.Session
	}
}

func (p *Projection) locksLost(m *messages.LocksLost) {
	delete(p.fences, m.Node)
	if n := p.nodes.byID[m.Node]; n != nil {
		for _, opened := range n.pins {
			opened.lockLost = true
			p.pins.save(opened)
		}
	}
	p.links.Send(messages.Handles, m)
}

func (p *Projection) checkHandle(m *messages.CheckHandle) {
	if opened := p.pins.byHandle[m.Handle]; opened == nil || opened.released {
		p.links.Send(messages.Locks, (*messages.Closed)(m))
	}
}

// catchUp sends a request round by the connection actor. The caller has marked it as having been there.
func (p *Projection) catchUp(m messages.Request, space string, always bool) error {
	p.links.Send(messages.Connection, &messages.CatchUp{Request: m, To: messages.Projection, Space: space, Always: always})
	return errPutAside
}

// deliver sends a staged answer once the kernel has dropped the attributes that are outdated.
func (p *Projection) deliver(slot *messages.Slot) {
	stale := p.stale
	p.stale, stale.Awaited = messages.Invalidation{}, false
	if p.Kernel.Invalidate(stale, slot.Deliver) {
		slot.Deliver()
	}
}
