package commonfabric

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/memory"
)

// keptAttempts is how many commits with a known outcome are remembered.
const keptAttempts = 4096

// attempt is one call of Commit.
type attempt struct {
	id    fabric.OpID
	space *space
	// ended is closed when the call has returned, with err.
	ended chan struct{}
	err   error
	// An ID that is reusable may be tried again, unless its outcome was asked for. The lock of all attempts guards both.
	reusable, asked bool

	// The rest is guarded by the space's lock. Sent is set while the server may
	// have applied the commit of this ticket.
	sent, landed bool
	ticket       memory.Ticket
	touched      []key
	event        *event
}

// attempts is in memory, since a session and its token are.
type attempts struct {
	mu     sync.Mutex
	byID   map[fabric.OpID]*attempt
	oldest []fabric.OpID
}

func (all *attempts) begin(id fabric.OpID, s *space) (*attempt, error) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if earlier, used := all.byID[id]; used && (earlier == nil || !earlier.reusable || earlier.asked) {
		return nil, fmt.Errorf("%w: the operation is already settled", fabric.ErrRejected)
	}
	all.byID[id] = &attempt{id: id, space: s, ended: make(chan struct{})}
	return all.byID[id], nil
}

func (all *attempts) end(a *attempt, err error) {
	all.mu.Lock()
	a.err, a.reusable = err, fabric.NothingApplied(err)
	all.mu.Unlock()
	close(a.ended)
	if err == nil || fabric.NothingApplied(err) {
		all.markEvictable(a.id)
	}
}

func (all *attempts) markEvictable(id fabric.OpID) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.oldest = append(all.oldest, id)
	if len(all.oldest) > keptAttempts {
		delete(all.byID, all.oldest[0])
		all.oldest = all.oldest[1:]
	}
}

// find blocks later use of an ID that it does not know.
func (all *attempts) find(id fabric.OpID) *attempt {
	all.mu.Lock()
	a, known := all.byID[id]
	all.byID[id] = a
	if a != nil {
		a.asked = true
	}
	all.mu.Unlock()
	if !known {
		all.markEvictable(id)
	}
	return a
}

// Settle implements fabric.Receipts, for the commits of this Backend. Those of an
// earlier process went with its session, and are ErrCompacted.
func (b *Backend) Settle(ctx context.Context, id fabric.OpID) (receipt fabric.Receipt, err error) {
	a := b.attempts.find(id)
	if a == nil {
		return receipt, fabric.ErrCompacted
	}
	select {
	case <-a.ended:
	case <-ctx.Done():
		return receipt, ctx.Err()
	}
	if a.err == nil || fabric.NothingApplied(a.err) {
		return fabric.Receipt{Committed: a.err == nil, Seq: b.feed.head()}, nil
	}
	s := a.space
	err = s.withConnection(ctx, func() (err error) {
		if a.sent && !a.landed {
			a.landed, err = s.session.Landed(ctx, a.ticket)
			if err != nil {
				return err
			}
			a.sent = a.landed
		}
		receipt.Committed = a.landed
		if a.landed {
			if err = s.session.Fetch(ctx, a.touched); err == nil {
				_, err = s.refresh(ctx, nil)
			}
		}
		return err
	})
	if err == nil && receipt.Committed && a.event != nil {
		receipt.Committed, err = s.settleEvent(ctx, a.event)
	}
	if errors.Is(err, memory.ErrNoReceipt) || s.refusal.Load() != nil {
		err = fabric.ErrCompacted
	}
	receipt.Seq = b.feed.head()
	if err == nil || errors.Is(err, fabric.ErrCompacted) {
		b.attempts.markEvictable(id)
	}
	return receipt, err
}
