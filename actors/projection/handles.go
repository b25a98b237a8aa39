package projection

import (
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/machine/cellcache"
	"github.com/fabricfs/fabricfs/internal/machine/cellplan"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
)

// releaseGrace is how long a restart waits for the kernel to send a release again.
const releaseGrace = 2 * time.Second

// handle is where an open file points. The handle actor has what is read and written through it.
type handle struct {
	vfs.Handle[*node]
	cellplan.Position
	opener uint32
	opened messages.Stamp
	// request is the kernel's ID of the open, and process the one that served it.
	request uint64
	process int
	// user has opened it, which decides what it shows of .status and .errors.
	user    uint32
	created bool
	// tainted is set if a write may have failed without the handle's knowledge.
	tainted bool
	// served is the modification time of the revision being read.
	served      int64
	handleCache `ledger:"-"`
}

// handleCache is the part of a handle that a restart does without.
type handleCache struct {
	// attached is set once the handle actor holds something for the handle.
	attached bool
	// announced is set once this incarnation has sent a writer's Attach.
	announced bool
	// saved is the modification time that the handle's last commit left.
	saved time.Time
	// last is the newest revision that the handle has had, which it keeps if its file goes.
	last layout.Entry
}

type pieceHandles struct {
	all     map[*handle]struct{}
	writers int
}

// displaced is a handle whose value a commit may have taken from under its node.
type displaced struct {
	handle *handle
	by     fabric.OpID
}

type releaseOverdue struct {
	messages.OnCleanupLane
	handle *handle
}

func (p *Projection) recoverHandles() {
	for _, h := range p.Handles {
		h.attached, h.Node.Fence = true, 0 // the lock actor sends the fences again
		// Within a process, an open whose Attach was not sent was not answered either.
		h.announced = h.process == p.Process || h.tainted
		p.index(h)
		if h.Released {
			p.After(releaseGrace, &releaseOverdue{handle: h})
		}
	}
}

// releaseOverdue ends a handle whose release was answered, or lost, just before a crash.
func (p *Projection) releaseOverdue(h *handle) {
	if p.Handles[h.ID] == h {
		p.Retry(&messages.Release{Slot: p.Slots.Open(messages.OpRelease, messages.Origin{}, nil), On: messages.On{Handle: h.ID}})
	}
}

// TaintWriters bars the open handles from committing, before any actor runs. It
// is for a kernel that fails the requests in flight at a crash: a truncation
// whose write was among them would otherwise be committed alone.
func TaintWriters(l *ledger.Ledger) {
	p := New(actors.Env{Ledger: l}, vfs.Config{}, Config{})
	p.Load()
	for _, h := range p.Handles {
		if h.Flags.Write {
			h.tainted = true
			p.SaveHandle(h)
		}
	}
}

func (p *Projection) index(h *handle) {
	piece := p.byPiece[h.At.Piece]
	if piece == nil {
		piece = &pieceHandles{all: map[*handle]struct{}{}}
		p.byPiece[h.At.Piece] = piece
	}
	piece.all[h] = struct{}{}
	if h.Flags.Write {
		piece.writers++
	}
}

func (p *Projection) unindex(h *handle) {
	piece := p.byPiece[h.At.Piece]
	delete(piece.all, h)
	if len(piece.all) == 0 {
		delete(p.byPiece, h.At.Piece)
	} else if h.Flags.Write {
		piece.writers--
	}
}

func (p *Projection) handlesIn(piece fabric.PieceID) map[*handle]struct{} {
	if open := p.byPiece[piece]; open != nil {
		return open.all
	}
	return nil
}

func (p *Projection) isBeingWritten(piece fabric.PieceID) bool {
	open := p.byPiece[piece]
	return open != nil && open.writers > 0
}

// moveHandles moves those of a cell along with a change, once, before the cache takes it.
func (p *Projection) moveHandles(change fabric.Change) {
	for h := range p.handlesIn(change.Piece) {
		o, concerned := h.OutcomeOf(change)
		if !concerned {
			continue
		}
		if o.Changed && h.Flags.Write {
			heard, written := p.stampsOf(change)
			if !o.Overwritten {
				written = 0
			}
			h.Stamp(heard, written)
		}
		if o.Gone || o.Above || o.Overwritten {
			p.keepLast(h, change)
		}
		if o.Gone || o.Above || !slices.Equal(o.Path, h.At.Path) {
			p.displaced = append(p.displaced, displaced{h, change.Op})
		}
		h.At.Path, h.Gone, h.Version = o.Path, o.Gone, change.Seq
		p.SaveHandle(h)
	}
}

// stampsOf returns when a change was heard of and, as far as is known, when its
// bytes were written. For a handle of this mount, that is the time of its last write.
func (p *Projection) stampsOf(change fabric.Change) (heard, written messages.Stamp) {
	pl, now := p.planner.PlanOf(change.Op), p.Now()
	_, timed := routed.StoreOf(p.Backend, change.Space).(fabric.Newest)
	switch {
	case pl != nil && pl.Edited != 0:
		return pl.Edited, pl.Edited
	case pl == nil && !timed:
		return now, 0 // a server's changes have the time at which they arrive
	}
	return now, now - messages.Stamp(max(0, time.Since(change.Time)))
}

func (p *Projection) keepLast(h *handle, change fabric.Change) {
	if it := p.cache.Peek(cellcache.CellKey(change.Ref())); it != nil && it.Cell.Version == change.Previous {
		if entry, err := layout.Stat(p.cache, h.At); err == nil && entry.Kind == layout.File {
			h.last = entry
		}
	}
}

// stampAll is for changes to a cell or, given no piece, to all, of which nothing is known.
func (p *Projection) stampAll(cell fabric.CellRef) {
	for _, h := range p.Handles {
		if h.Flags.Write && (cell.Piece == "" || h.At.Ref() == cell) {
			h.Stamp(p.Now(), 0)
			p.SaveHandle(h)
		}
	}
}

// retireDisplaced takes a node's name away once a descriptor on it is no longer
// on the value under that name. The next lookup then makes another node.
func (p *Projection) retireDisplaced() {
	p.displaced = slices.DeleteFunc(p.displaced, func(d displaced) bool {
		if pl := p.planner.PlanOf(d.by); pl != nil && !pl.Decided() {
			return false // its own rename may yet move the node
		}
		h, n := d.handle, d.handle.Node
		if n.retired || n.kind != layout.File || p.Handles[h.ID] != h {
			return true
		}
		at := n.Location()
		entry, err := layout.Stat(p.cache, at)
		if h.Gone || !slices.Equal(at.Path, h.At.Path) || isMissing(err) || err == nil && entry.Kind != layout.File {
			p.invalidateAttr(n)
			p.invalidateEntry(n)
			p.retire(n)
			p.Stale.Awaited = true
		}
		return true
	})
}
