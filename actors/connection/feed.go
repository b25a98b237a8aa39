package connection

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// applyPatience is how long the feed waits for the projection to take a batch.
// One that never does has crashed, and has no cache left to update.
const applyPatience = time.Second

// feed is that of one shard of the store.
type feed struct {
	shard    int
	backend  fabric.Backend
	position fabric.Seq
	record   ledger.Ref
	// target is the position to catch up with, once the actor is settled.
	target fabric.Seq
	worker int // numbers its workers
	stop   context.CancelFunc
	// polling is set while the feed is broken.
	*polling
	// polled is as far as polls have brought the projection.
	polled fabric.Seq
	// committed is as far as the mount's own commits have, with no other in between.
	committed fabric.Seq
	waiting
}

func (f *feed) reached() fabric.Seq { return max(f.position, f.polled) }

// A feed's record is its position, and then its shard.
const positionField = 0

// StartAt sets the positions of the shards' feeds for a new mount, before any actor runs.
func StartAt(l *ledger.Ledger, heads []fabric.Seq) {
	book := l.Open(ledger.Connection)
	for shard, head := range heads {
		book.Put(ledger.Record{}.Word(uint64(head)).Word(uint64(shard)))
	}
}

func (a *Actor) openFeeds() {
	for shard, backend := range routed.Shards(a.Backend) {
		a.feeds = append(a.feeds, &feed{shard: shard, backend: backend, stop: func() {}})
	}
	for ref, data := range a.book.All() {
		r := ledger.Record(data)
		position, f := fabric.Seq(r.NextWord()), a.feeds[r.NextWord()]
		f.position, f.record = position, ref
	}
}

func (a *Actor) positions() (positions []fabric.Seq) {
	for _, f := range a.feeds {
		positions = append(positions, f.reached())
	}
	return positions
}

// batch is what one call to the feed brought.
type batch struct {
	messages.OnCleanupLane
	feed     *feed
	worker   int
	changes  []fabric.Change
	position fabric.Seq
	gap      bool
	err      error
}

func (a *Actor) startFeeds() {
	for _, f := range a.feeds {
		a.startFeed(f)
	}
}

// startFeed replaces the feed's worker, which may hang on a dead connection.
func (a *Actor) startFeed(f *feed) {
	f.stop()
	f.worker++
	a.fetch(f, nil)
}

// fetch gets the next batch once the projection has applied the last.
func (a *Actor) fetch(f *feed, applied <-chan struct{}) {
	stopped, stop := context.WithCancel(context.Background())
	f.stop = stop
	b := &batch{feed: f, worker: f.worker, position: f.position}
	a.links.Go(func(ctx context.Context) messages.Message {
		defer stop()
		defer context.AfterFunc(ctx, stop)()
		if applied != nil {
			select {
			case <-applied:
			case <-stopped.Done():
			case <-time.After(applyPatience):
			}
		}
		if b.fill(stopped, f.backend); stopped.Err() != nil {
			return nil
		}
		return b
	})
}

func (b *batch) fill(ctx context.Context, backend fabric.Backend) {
	b.changes, b.err = backend.Changes(ctx, b.position)
	if b.gap = errors.Is(b.err, fabric.ErrCompacted); b.gap {
		b.position, b.err = backend.Head(ctx)
	} else if len(b.changes) > 0 {
		b.position = b.changes[len(b.changes)-1].Seq
	}
}

func (a *Actor) forward(b *batch) {
	f := b.feed
	if b.worker != f.worker {
		return
	}
	if b.err != nil {
		a.feedFailed(f, fmt.Errorf("change feed: %w", b.err))
		return
	}
	changes := slices.DeleteFunc(b.changes, func(c fabric.Change) bool { return routed.ShardOf(a.Backend, c.Space) != f.shard })
	applied := make(chan struct{})
	a.links.Send(messages.Projection, &messages.Changed{Changes: changes, Shard: f.shard, Position: b.position, Gap: b.gap, Applied: applied})
	files := slices.DeleteFunc(slices.Clone(changes), func(c fabric.Change) bool { return c.Kind != fabric.FilesChanged })
	if len(files) > 0 || b.gap {
		a.links.Send(messages.Files, &messages.FilesChanged{Changes: files, Gap: b.gap})
	}
	if f.position = b.position; b.gap {
		f.polled, f.committed = 0, 0
		a.Recorder.Update(func(s *observability.Status) { s.Fleet.Resyncs++ })
	}
	a.book.Field(f.record, positionField).Store(uint64(f.position))
	a.fetch(f, applied)
	a.passShown(f)
	a.catchUp()
}
