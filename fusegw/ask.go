package fusegw

import (
	"context"
	"os"
	"time"

	"github.com/fabricfs/fabricfs/messages"
)

// ask sends a request as the kernel would, and waits for its reply.
func ask[Reply messages.Reply](ctx context.Context, e *engine, op messages.Op, request func(*messages.Slot) messages.Request) (Reply, error) {
	return askActor[Reply](ctx, e, messages.Adapter, op, request)
}

func askActor[Reply messages.Reply](
	ctx context.Context, e *engine, to messages.Actor, op messages.Op, request func(*messages.Slot) messages.Request,
) (Reply, error) {
	type answer struct {
		reply Reply
		err   error
	}
	answered := make(chan answer, 1)
	slot := e.slots.Open(op, messages.Origin{UID: uint32(os.Getuid()), GID: uint32(os.Getgid())}, func(reply messages.Reply, err error) {
		typed, _ := reply.(Reply)
		answered <- answer{typed, err}
	})
	e.tree.Post(to, request(slot))
	// A mutation that has started runs until it has a result.
	defer context.AfterFunc(ctx, slot.Interrupt)()
	a := <-answered
	return a.reply, a.err
}

// sync waits for the writes that are buffered or in flight, and if asked for a workspace's checkpoint.
func (e *engine) sync(ctx context.Context, checkpoint bool) error {
	done := make(chan error, 1)
	slot := e.slots.Open(messages.OpSync, messages.Origin{}, func(_ messages.Reply, err error) { done <- err })
	e.tree.Post(messages.Adapter, &messages.Sync{Slot: slot, Checkpoint: checkpoint})
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		slot.Fail(ctx.Err())
		return <-done
	}
}

// awaitIdle waits until no request is in flight but those that wait for a
// lock, and reports whether that happened in time.
func (e *engine) awaitIdle(ctx context.Context) bool {
	for {
		if _, inFlight := e.recorder.RequestProgress(); inFlight <= uint64(e.recorder.Status().Locks.Waiting) {
			return true
		}
		select {
		case <-ctx.Done():
			return false
		case <-time.After(time.Millisecond):
		}
	}
}
