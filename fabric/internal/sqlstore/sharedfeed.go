package sqlstore

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

const (
	// everyLayer stands for a view whose feed hides nothing.
	everyLayer LayerID = -1 << 63
	// The shared feed keeps its newest changes for the followers that are between two calls.
	tailChanges = 1024
	tailBytes   = 2 * batchBytes
	// hiddenWait is how long a follower is left alone while only other spaces change.
	hiddenWait = 2 * time.Second
	// rereadAfter ends a read that may hang on a dead connection.
	rereadAfter = 15 * time.Second
	// resetPause keeps the followers from resetting the connections one after another.
	resetPause = 2 * time.Second
)

// sharedFeed reads the feed once for all views from ForSpace, and wakes only those that a change concerns.
type sharedFeed struct {
	// reader is the view that it reads through.
	reader *Store

	mu      sync.Mutex // guards the rest
	running bool
	// tail has all changes after start, up to position.
	tail            []logged
	start, position fabric.Seq
	followers       map[*follower]struct{}
	resetAt         time.Time
}

// follower is a call of Changes.
type follower struct {
	part
	after   fabric.Seq
	changes []fabric.Change
	err     error
	// wake has room for one.
	wake chan struct{}
	// eager is set if it is to hear of any change.
	eager bool
}

// ForSpace implements fabric.Shared.
func (s *Store) ForSpace(space string) fabric.Backend {
	return &Store{shared: s.shared, follows: space, close: func() error { return nil }}
}

// sharesFeed is false for a layer on the base, since only a query can tell which changes that shows.
func (s *Store) sharesFeed() bool { return s.follows != "" && (s.layer == base || s.under != nil) }

// want has the feed come up to a position without delay.
func (s *Store) want(position fabric.Seq) {
	s.wanted.raise(position)
	if s.sharesFeed() {
		s.feed.reader.wanted.raise(position)
	}
}

// follow reports false if the caller has to read for itself, since it is too far behind, or ahead.
func (h *sharedFeed) follow(ctx context.Context, s *Store, after fabric.Seq) (_ []fabric.Change, served bool, _ error) {
	f := &follower{part: part{s.layer, s.follows}, after: after, wake: make(chan struct{}, 1)}
	if !h.join(f) {
		return nil, false, nil
	}
	defer h.leave(f)
	patience := time.NewTicker(hiddenWait)
	defer patience.Stop()
	for overdue := false; ; {
		wanted, raised := s.wanted.next()
		changes, isAhead, err := h.take(f, overdue || wanted > after)
		if errors.Is(err, fabric.ErrCompacted) || isAhead && overdue {
			return nil, false, nil
		} else if err != nil || len(changes) > 0 {
			return changes, true, err
		}
		overdue = false
		select {
		case <-f.wake:
		case <-raised:
		case <-patience.C:
			overdue = true
		case <-ctx.Done():
			return nil, true, ctx.Err()
		}
	}
}

func (h *sharedFeed) join(f *follower) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.running {
		h.running, h.tail, h.start, h.position = true, nil, f.after, f.after
		go h.run(f.after)
	}
	if f.after < h.start {
		return false
	}
	h.followers[f] = struct{}{}
	f.add(h.tail)
	return true
}

func (h *sharedFeed) leave(f *follower) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.followers, f)
}

func (f *follower) add(batch []logged) {
	for i := range batch {
		if l := &batch[i]; l.Seq > f.after && l.layer == f.layer && l.Space == f.space {
			f.changes = append(f.changes, l.Change)
		}
	}
}

// take returns what a follower is due, if anything.
func (h *sharedFeed) take(f *follower, eager bool) (changes []fabric.Change, isAhead bool, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	f.eager, changes = eager, slices.Clip(f.changes)
	if f.err != nil {
		return nil, false, f.err
	}
	if reached := h.position; reached > f.after && (len(changes) == 0 && eager || len(changes) > 0 && changes[len(changes)-1].Seq < reached) {
		changes = append(changes, fabric.Change{Kind: fabric.Hidden, Seq: reached})
	}
	return changes, h.position < f.after, nil
}

// run ends at the first error, as when the store is closed. The next follower starts it again.
func (h *sharedFeed) run(position fabric.Seq) {
	for {
		ctx, cancel := context.WithTimeout(context.Background(), rereadAfter)
		batch, err := h.reader.awaitChanges(ctx, position)
		expired := ctx.Err() != nil
		cancel()
		if err != nil && expired {
			continue
		}
		if position = h.deliver(batch, err); err != nil {
			return
		}
	}
}

func (h *sharedFeed) deliver(batch []logged, err error) fabric.Seq {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.running = err == nil; h.running {
		h.tail, h.position = append(h.tail, batch...), batch[len(batch)-1].Seq
		h.trim()
	}
	for f := range h.followers {
		f.add(batch)
		if f.err = err; err != nil {
			delete(h.followers, f)
		}
		if err != nil || f.eager || len(f.changes) > 0 {
			select {
			case f.wake <- struct{}{}:
			default:
			}
		}
	}
	return h.position
}

func (h *sharedFeed) trim() {
	kept, bytes := 0, 0
	for ; kept < min(len(h.tail), tailChanges) && bytes <= tailBytes; kept++ {
		bytes += h.tail[len(h.tail)-1-kept].size
	}
	if dropped := len(h.tail) - kept; dropped > 0 {
		h.start = h.tail[dropped-1].Seq
		clear(h.tail[:dropped])
		h.tail = h.tail[dropped:]
	}
}

// mayReset reports whether a follower is the first in a while to ask for that.
func (h *sharedFeed) mayReset() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if time.Since(h.resetAt) < resetPause {
		return false
	}
	h.resetAt = time.Now()
	return true
}
