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
	handle *handle
	// slot is answered when the commit is over.
	slot *messages.Slot
	// final is set for a release, which ends the handle.
	final bool
	// strict holds up the file itself to the end. Anything else is held up
	// only until it expires.
	strict  bool
	expires time.Time
	waiters []messages.Message
	watched bool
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

func (bs *barriers) raise(b *barrier, limit time.Duration) {
	if bs.byPiece == nil {
		bs.byPiece = map[fabric.PieceID][]*barrier{}
	}
	b.expires = time.Now().Add(limit)
	bs.byPiece[b.handle.At.Piece], bs.round = append(bs.byPiece[b.handle.At.Piece], b), append(bs.round, b)
}

// sweepBarriers clears a few barriers away with each message. Most are over in
// microseconds with nobody waiting, and are not worth a message of their own.
func (p *Projection) sweepBarriers() {
	const perMessage = 4
	bs := &p.barriers
	for range min(len(bs.round), perMessage) {
		b := bs.round[0]
		bs.round = bs.round[1:]
		if !b.slot.Decided() || len(b.waiters) > 0 {
			bs.round = append(bs.round, b)
			continue
		}
		piece := b.handle.At.Piece
		bs.byPiece[piece] = slices.DeleteFunc(bs.byPiece[piece], func(other *barrier) bool { return other == b })
		if len(bs.byPiece[piece]) == 0 {
			delete(bs.byPiece, piece)
		}
		if b.final && !crashed(b.slot) {
			p.Close(b.handle)
		}
	}
}

// repeatReleases has the next incarnation raise the barriers of releases again.
func (p *Projection) repeatReleases() {
	for _, b := range p.barriers.round {
		if b.final && !crashed(b.slot) {
			p.Send(messages.Projection, &messages.Release{Slot: b.slot, On: messages.On{Handle: b.handle.ID}})
		}
	}
}

// crashed reports a release that the adapter is going to send again.
func crashed(release *messages.Slot) bool { return errors.Is(release.Err(), messages.ErrCrashed) }

// passBarriers parks a request if it has to wait for a commit.
func (p *Projection) passBarriers(m messages.Message, at layout.Location) error {
	if _, isRequest := m.(messages.Request); !isRequest {
		return nil
	}
	for _, b := range p.barriers.byPiece[at.Piece] {
		if b.holds(m, at) && p.watch(b) {
			b.waiters = messages.AppendWaiter(b.waiters, m)
			return park(m)
		}
	}
	return nil
}

func (b *barrier) holds(m messages.Message, at layout.Location) bool {
	target := b.handle.At
	if b.slot.Decided() || at.Role == layout.Handler {
		return false
	}
	// A live piece's result follows from its input, and shows some of its keys.
	derived := at.Cell == fabric.Result && (target.Cell == fabric.Input || target.Role == layout.Handler)
	above := (at.Cell == target.Cell || derived) && target.Path.HasPrefix(at.Path)
	itself := above && len(at.Path) == len(target.Path)
	if itself && b.strict && (!derived || b.handle.Node.Location().Cell == fabric.Result) {
		return true
	}
	_, reads := m.(*messages.Refresh) // of a directory above, only the listing can differ
	return (itself || (above || derived) && (reads || at.Role == layout.View || at.Role == layout.Document)) && time.Now().Before(b.expires)
}

// watch arranges for the barrier's waiters to be served again. It reports false
// if the commit is over already.
func (p *Projection) watch(b *barrier) bool {
	if !b.watched {
		check := &barrierCheck{barrier: b}
		b.watched = b.slot.OnReply(func(error) { p.After(0, check) })
		if b.watched {
			p.After(time.Until(b.expires), check)
		}
	}
	return b.watched
}

func (p *Projection) checkBarrier(b *barrier) {
	waiters := b.waiters
	b.waiters = nil
	for _, m := range waiters {
		p.Retry(m)
	}
}
