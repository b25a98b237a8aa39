package projection

import (
	"errors"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// barrier is a commit that its writer is not waiting for. Requests for the file
// wait instead, so that the writer's next command sees it.
type barrier struct {
	pin *pin
	// slot is answered when the commit is over.
	slot *messages.Slot
	// final is set for a release, which ends the pin.
	final bool
	// strict holds up the file itself to the end. Anything else is held up
	// only until patience runs out.
	strict   bool
	patience time.Time
	waiters  []messages.Message
	watched  bool
}

// barrierCheck says that a barrier's waiters may be able to go on.
type barrierCheck struct {
	messages.OnCleanupLane
	barrier *barrier
}

type barriers struct {
	byPiece map[fabric.PieceID][]*barrier
	// round holds every barrier, in the order in which they are looked at.
	round []*barrier
}

func (bs *barriers) raise(b *barrier, patience time.Duration) {
	if bs.byPiece == nil {
		bs.byPiece = map[fabric.PieceID][]*barrier{}
	}
	b.patience = time.Now().Add(patience)
	bs.byPiece[b.pin.at.Piece], bs.round = append(bs.byPiece[b.pin.at.Piece], b), append(bs.round, b)
}

func (bs *barriers) waiting() (waiters []messages.Message) {
	for _, b := range bs.round {
		waiters = append(waiters, b.waiters...)
	}
	return waiters
}

// sweepBarriers clears a few barriers away with each message. Most are over in
// microseconds with nobody waiting, and are not worth a message of their own.
func (p *Projection) sweepBarriers() {
	const perMessage = 4
	bs := &p.barriers
	for range min(len(bs.round), perMessage) {
		b := bs.round[0]
		if bs.round = bs.round[1:]; !b.slot.Decided() || len(b.waiters) > 0 {
			bs.round = append(bs.round, b)
			continue
		}
		piece := b.pin.at.Piece
		if bs.byPiece[piece] = slices.DeleteFunc(bs.byPiece[piece], func(other *barrier) bool { return other == b }); len(bs.byPiece[piece]) == 0 {
			delete(bs.byPiece, piece)
		}
		if b.final && !crashed(b.slot) {
			p.unpin(b.pin)
		}
	}
}

// repeatReleases gives a restarted handle actor those it has not answered.
func (p *Projection) repeatReleases() {
	for _, b := range p.barriers.round {
		if b.final && !b.slot.Decided() {
			p.links.Send(messages.Handles, &messages.Release{Slot: b.slot, On: messages.On{Handle: b.pin.handle}})
		}
	}
}

// crashed reports a release that the adapter is going to send again.
func crashed(release *messages.Slot) bool { return errors.Is(release.Err(), messages.ErrCrashed) }

// passBarriers puts a request aside if it has to wait for a commit.
func (p *Projection) passBarriers(m messages.Message, at layout.Location) error {
	if _, isRequest := m.(messages.Request); !isRequest {
		return nil
	}
	for _, b := range p.barriers.byPiece[at.Piece] {
		if b.holds(m, at) && p.watch(b) {
			b.waiters = await(b.waiters, m)
			return errPutAside
		}
	}
	return nil
}

func (b *barrier) holds(m messages.Message, at layout.Location) bool {
	target := b.pin.at
	if b.slot.Decided() || at.Role == layout.Handler {
		return false
	}
	// A live piece's result follows from its input, and shows some of its keys.
	derived := at.Cell == fabric.Result && (target.Cell == fabric.Input || target.Role == layout.Handler)
	above := (at.Cell == target.Cell || derived) && target.Path.HasPrefix(at.Path)
	itself := above && len(at.Path) == len(target.Path)
	if itself && b.strict && (!derived || b.pin.node.location().Cell == fabric.Result) {
		return true
	}
	_, reads := m.(*messages.Refresh) // of a directory above, only the listing can differ
	return (itself || (above || derived) && (reads || at.Role == layout.View || at.Role == layout.Document)) && time.Now().Before(b.patience)
}

// watch arranges for the barrier's waiters to be served again. It reports false
// if the commit is over already.
func (p *Projection) watch(b *barrier) bool {
	if !b.watched {
		check := func() { p.links.Post(messages.Projection, &barrierCheck{barrier: b}) }
		if b.watched = b.slot.OnReply(func(error) { check() }); b.watched {
			time.AfterFunc(time.Until(b.patience), check)
		}
	}
	return b.watched
}

func (p *Projection) recheck(b *barrier) {
	if !slices.Contains(p.barriers.byPiece[b.pin.at.Piece], b) {
		return // it belongs to an earlier life
	}
	waiters := b.waiters
	b.waiters = nil
	for _, m := range waiters {
		p.serve(m)
	}
}
