package connection

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/machine/connstate"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// position is how much of a shard's feed the projection has applied. After a
// crash the rest is sent again, since open files have to follow every change.
type position struct {
	ledger.Row
	shard int
	seq   fabric.Seq
}

// feed is that of one shard of the store.
type feed struct {
	saved   *position
	shard   int
	backend fabric.Backend
	machine *connstate.Machine
	// position is how much the other actors have been sent.
	position fabric.Seq
	// target is the position to catch up with while reconciling.
	target fabric.Seq
	// call is the one under way. It is nil while the projection applies the last batch.
	call *batch
	stop context.CancelFunc
	// polling is set while the feed is broken.
	*polling
	// polled is as far as polls have brought the projection.
	polled fabric.Seq
	// committed is as far as the mount's own commits have, with no other in between.
	committed fabric.Seq
	waiting
}

func (f *feed) reached() fabric.Seq { return max(f.position, f.polled) }

// StartAt sets the positions of the shards' feeds for a new mount, before any actor runs.
func StartAt(l *ledger.Ledger, heads []fabric.Seq) {
	table := ledger.OpenTable[*position](l.Open(ledger.Connection))
	for shard, head := range heads {
		table.Save(&position{shard: shard, seq: head})
	}
}

func (a *Actor) openFeeds() {
	shards := routed.Shards(a.Backend)
	a.positions, a.feeds = ledger.OpenTable[*position](a.section), make([]*feed, len(shards))
	for _, p := range a.positions.Load() {
		a.feeds[p.shard] = &feed{saved: p, shard: p.shard, backend: shards[p.shard], position: p.seq, stop: func() {}, machine: connstate.New(a.Slots.Deadlines.Probe)}
		a.feeds[p.shard].machine.Shard = p.shard
	}
}

// batch is what one call to the feed brought.
type batch struct {
	messages.OnCleanupLane
	feed     *feed
	changes  []fabric.Change
	position fabric.Seq
	gap      bool
	err      error
}

// startFeed replaces the call under way, which may hang on a dead connection.
func (a *Actor) startFeed(f *feed) {
	f.stop()
	stopped, stop := context.WithCancel(context.Background())
	b := &batch{feed: f, position: f.position}
	f.call, f.stop = b, stop
	a.Go(func(ctx context.Context) messages.Message {
		defer stop()
		defer context.AfterFunc(ctx, stop)()
		b.fill(stopped, f.backend)
		if stopped.Err() != nil {
			return nil
		}
		return b
	})
}

func (a *Actor) applied(f *feed, position fabric.Seq) {
	if f.call == nil && position == f.position {
		f.saved.seq = position
		a.positions.Save(f.saved)
		a.startFeed(f)
	}
}

func (b *batch) fill(ctx context.Context, backend fabric.Backend) {
	b.changes, b.err = backend.Changes(ctx, b.position)
	b.gap = errors.Is(b.err, fabric.ErrCompacted)
	if b.gap {
		b.position, b.err = backend.Head(ctx)
	} else if len(b.changes) > 0 {
		b.position = b.changes[len(b.changes)-1].Seq
	}
}

func (a *Actor) forward(b *batch) {
	f := b.feed
	if f.call != b {
		return
	}
	if b.err != nil {
		a.feedFailed(f, fmt.Errorf("change feed: %w", b.err))
		return
	}
	changes := slices.DeleteFunc(b.changes, func(c fabric.Change) bool { return routed.ShardOf(a.Backend, c.Space) != f.shard })
	files := slices.DeleteFunc(slices.Clone(changes), func(c fabric.Change) bool { return c.Kind != fabric.FilesChanged })
	a.Send(messages.Projection, &messages.Changed{Changes: changes, Shard: f.shard, Position: b.position, Gap: b.gap})
	if len(files) > 0 || b.gap {
		a.Send(messages.Files, &messages.FilesChanged{Changes: files, Gap: b.gap})
	}
	if b.gap {
		f.polled, f.committed = 0, 0
		a.Recorder.Update(func(s *observability.Status) { s.Fleet.Resyncs++ })
	}
	f.call, f.position = nil, b.position
	a.feedMoved(f)
}

func (a *Actor) feedMoved(f *feed) {
	a.passShown(f)
	f.machine.FeedsMoved(f.reached() >= f.target)
}
