package connection

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// applyPatience is how long the feed waits for the projection to take a batch.
// One that never does has crashed, and has no cache left to update.
const applyPatience = time.Second

// batch is what one call to the feed brought.
type batch struct {
	messages.OnCleanupLane
	feed     int
	changes  []fabric.Change
	position fabric.Seq
	gap      bool
	err      error
}

// startFeed replaces the feed's worker, which may hang on a dead connection.
func (a *Actor) startFeed() {
	a.stopFeed()
	a.feed++
	a.fetch(nil)
}

// fetch gets the next batch once the projection has applied the last.
func (a *Actor) fetch(applied <-chan struct{}) {
	stopped, stop := context.WithCancel(context.Background())
	a.stopFeed = stop
	b := &batch{feed: a.feed, position: a.position}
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
		if b.fill(stopped, a.Backend); stopped.Err() != nil {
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
	if b.feed != a.feed {
		return
	}
	if b.err != nil {
		cause := fmt.Errorf("change feed: %w", b.err)
		if a.state == messages.Online {
			a.enter(messages.Suspect, cause)
		}
		a.retry(cause)
		return
	}
	applied := make(chan struct{})
	a.links.Send(messages.Projection, &messages.Changed{Changes: b.changes, Position: b.position, Gap: b.gap, Applied: applied})
	files := slices.DeleteFunc(slices.Clone(b.changes), func(c fabric.Change) bool { return c.Kind != fabric.FilesChanged })
	if len(files) > 0 || b.gap {
		a.links.Send(messages.Files, &messages.FilesChanged{Changes: files, Gap: b.gap})
	}
	a.position = b.position
	a.book.Counter(positionCounter).Store(uint64(a.position))
	a.fetch(applied)
	a.catchUp()
}
