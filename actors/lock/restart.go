package lock

import (
	"maps"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/locktable"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// record writes a file's locks to the ledger. Its serial tells the newer of two that a crash has left.
func (a *Actor) record(f *file) {
	if len(f.held) == 0 {
		a.book.Delete(f.record)
		f.record = 0
		return
	}
	var session int64
	if f.shard != nil {
		session = f.shard.session
	}
	r := make(ledger.Record, 0, 256).Word(a.book.Counter(0).Add(1)).Word(uint64(session)).Text(f.key.Space).Text(f.key.File)
	for _, h := range f.held {
		r = r.Word(uint64(h.Start)).Word(uint64(h.End)).Word(h.Owner).Word(uint64(h.PID)).Word(h.Node).Word(h.Handle).Word(ledger.Bits(h.Flock, h.Exclusive))
	}
	f.record = a.book.Replace(f.record, r)
}

func readHeld(r ledger.Record) (held locktable.Table) {
	for len(r) > 0 {
		h := locktable.Held{
			Lock:  fabric.Lock{Start: int64(r.NextWord()), End: int64(r.NextWord())},
			Owner: r.NextWord(), PID: int32(r.NextWord()), Node: r.NextWord(), Handle: r.NextWord(),
		}
		ledger.Unpack(r.NextWord(), &h.Flock, &h.Exclusive)
		held = append(held, h)
	}
	return held
}

func (a *Actor) recover() {
	a.book = a.Ledger.Open(ledger.Locks)
	a.published = a.Recorder.Status().Locks
	a.status = observability.Locks{Recalls: a.published.Recalls, Lost: a.published.Lost}
	serials := map[*file]uint64{}
	for ref, data := range a.book.All() {
		r := ledger.Record(data)
		serial, session := r.NextWord(), int64(r.NextWord())
		f := a.fileOf(0, messages.LockKey{Space: r.NextText(), File: r.NextText()})
		if serial < serials[f] {
			a.book.Delete(ref)
			continue
		}
		a.book.Delete(f.record)
		f.record, f.held, serials[f] = ref, readHeld(r), serial
		if f.shard != nil {
			// Nothing is granted before the store has confirmed the session, which it has this long to do.
			f.claim, f.shard.session, f.shard.lapses = excess, session, time.Now().Add(2*a.Slots.Deadlines.Probe)
		}
	}
	for _, f := range a.files {
		for _, h := range f.held {
			a.locked[messages.NodeID(h.Node)] = f
		}
		a.advance(f)
	}
	for _, owner := range [...]messages.Actor{messages.Adapter, messages.Projection, messages.Files, messages.Promises} {
		a.restarted(owner)
	}
	if a.book.Counter(0).Load() > 0 {
		for _, s := range a.shards {
			a.watch(s) // for the leases on files without locks
		}
	}
}

// restarted tells an actor of its locked nodes again, and asks for the closes that may have been missed.
func (a *Actor) restarted(owner messages.Actor) {
	if owner == messages.Adapter {
		a.links.Send(owner, &messages.LockedNodes{Nodes: slices.Collect(maps.Keys(a.locked))})
	}
	for node, f := range a.locked {
		if node.Owner() != owner {
			continue
		}
		a.fence(node)
		for _, h := range f.held {
			if h.Node == uint64(node) {
				a.links.Send(owner, &messages.CheckHandle{Node: node, Handle: messages.HandleID(h.Handle), Owner: h.Owner})
			}
		}
	}
}
