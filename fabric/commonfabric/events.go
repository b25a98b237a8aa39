package commonfabric

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/memory"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// The intervals between polls of an event that the server has not handled yet.
const minEventPoll, maxEventPoll = 2 * time.Millisecond, 100 * time.Millisecond

// event is a handler's call: an entry in the log of its stream, which the server marks once it has run.
type event struct {
	id      string
	log     key
	piece   fabric.PieceID
	handler string
}

func errNoExecution() error {
	return fmt.Errorf("%w: this server does not run handlers; start it with EXPERIMENTAL_SERVER_EXECUTION=true, or use `cf call`", fabric.ErrUnsupported)
}

func (s *space) invoke(ctx context.Context, c fabric.Commit, a *attempt) ([]fabric.Change, error) {
	e := &event{id: "evt:fabricfs:" + c.ID.String(), piece: c.Invoke.Piece, handler: c.Invoke.Handler}
	before := s.backend.feed.head()
	if err := s.withConnection(ctx, func() error { return s.sendEvent(ctx, e, c.Invoke.Event, a) }); err != nil {
		return nil, err
	}
	failure, err := s.awaitEvent(ctx, e)
	if err != nil { // not wrapped: the event has been sent
		return nil, fmt.Errorf("the server has the event, and has not said that it is handled: %s", err.Error())
	} else if failure != nil {
		return nil, failure
	}
	return s.backend.feed.pieceChanges(s.Name, e.piece, before), nil
}

func (s *space) sendEvent(ctx context.Context, e *event, payload *fabric.Value, a *attempt) error {
	if err := cmp.Or(memory.CheckNumbers(payload), memory.CheckKeys(nil, payload)); err != nil {
		return err
	}
	var (
		stream place
		marker *fabric.Value
	)
	if _, err := s.read(ctx, func(r *readPass) { stream, marker = r.resolve(valueOf(key{ID: documentID(e.piece)}).child(e.handler)) }); err != nil {
		return notApplied(err)
	} else if !isStream(marker) {
		return fmt.Errorf("%w: the piece no longer has the handler", fabric.ErrStale)
	} else if stream.Scope != "" {
		return fmt.Errorf("%w: the handler belongs to one %s", fabric.ErrUnsupported, stream.Scope)
	}
	target := object(member("id", fabric.NewString(stream.ID)), member("path", pathValue(stream.path[1:])))
	e.log = key{ID: "of:stream-events:" + memory.HashText(with(target, fabric.Path{"scope"}, fabric.NewString("space")))}
	if _, err := s.read(ctx, func(r *readPass) { r.document(e.log) }); err != nil {
		return notApplied(err)
	}
	s.events++
	entry := object(member("eventId", fabric.NewString(e.id)), member("stream", target), member("payload", payload),
		member("firedAt", memory.Object("clientSeq", memory.Number(s.events))))
	a.event = e
	err := s.send(ctx, a, memory.Commit{
		Operations:   []memory.Operation{{Key: e.log, Op: "patch", Patches: []memory.Patch{{Op: "append", Path: "/value/entries", Values: memory.Wire(fabric.NewArray(entry))}}}},
		EventAppends: []memory.EventAppend{{ID: e.log.ID, EventID: e.id}},
	})
	switch refusal, _ := errors.AsType[*memory.Refusal](err); {
	case err == nil:
		s.backend.execution.Store(new(ExecutionOn))
	case refusal == nil:
	case refusal.Name == memory.Protocol && strings.Contains(refusal.Message, "SERVER_EXECUTION"):
		s.backend.execution.Store(new(ExecutionOff))
		return errNoExecution()
	case refusal.Name == memory.Conflict:
		return fmt.Errorf("%w: %w", fabric.ErrRejected, refusal)
	}
	return err
}

// awaitEvent waits until the server has handled an event, and shows its effect.
func (s *space) awaitEvent(ctx context.Context, e *event) (failure, err error) {
	for pause := minEventPoll; ; pause = min(2*pause, maxEventPoll) {
		handled := false
		err = s.withConnection(ctx, func() error {
			var entry *fabric.Value
			_, err := s.read(ctx, func(r *readPass) {
				for _, logged := range r.peek(valueOf(e.log).child("entries")).All() {
					if text(logged.Get("eventId")) == e.id {
						entry = defined(logged)
					}
				}
			})
			if handled = entry.Get("consequenced").Equal(fabric.NewBool(true)) || entry.Get("status") != nil; !handled || err != nil {
				return err
			}
			// The mark and the effect are of one commit, and may be of different frames.
			v, err := s.loadView(ctx, e.piece)
			if err == nil {
				failure = e.failure(entry, v)
				err = s.session.Fetch(ctx, slices.Collect(maps.Keys(v.uses)))
			}
			if err == nil {
				_, err = s.refresh(ctx, nil)
			}
			return err
		})
		if handled && err == nil {
			return failure, nil
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, errors.Join(err, ctx.Err())
		}
	}
}

func (e *event) failure(entry *fabric.Value, v *view) error {
	summary, detail := fmt.Sprintf("handler %q failed on the server", e.handler), text(entry.Get("error"))
	if text(entry.Get("status")) == "dropped" {
		summary, detail = fmt.Sprintf("the server dropped the call of handler %q", e.handler), text(entry.Get("reason"))
	} else if entry.Get("error") == nil {
		return nil
	}
	thrown := &layout.PatternError{Piece: e.piece, Source: v.cells[fabric.Source].Version, Summary: summary + "; see .src/error.log", Detail: fmt.Sprintf("%s: %.1000s", summary, detail)}
	return rejected{thrown}
}

// settleEvent does not wait for a handler that may never run: no write would be admitted meanwhile.
func (s *space) settleEvent(ctx context.Context, e *event) (succeeded bool, err error) {
	timeout := time.Second
	if deadline, ok := ctx.Deadline(); ok {
		timeout = time.Until(deadline) / 2
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	failure, err := s.awaitEvent(ctx, e)
	if err != nil {
		return false, memory.ErrNoReceipt
	}
	return failure == nil, nil
}
