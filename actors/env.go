// Package actors has what all actors are given. Each actor is a package below
// this one, and knows the others only through messages.
//
// An actor is a shell. It passes each message to the rules in internal/model and
// internal/machine, and carries out what they decide, through its Env. It never
// blocks. If it crashes, the requests that it has neither answered nor sent on
// are delivered again, so it need not pass them to its next incarnation.
package actors

import (
	"context"
	"fmt"
	"io/fs"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Env is an actor's whole outside world, which a simulator can replace.
type Env struct {
	// Links is set for each incarnation.
	messages.Links
	Backend  fabric.Backend
	Ledger   *ledger.Ledger
	Recorder *observability.Recorder
	Slots    *messages.Slots
	Kernel   messages.KernelCache
	// Proc is /proc.
	Proc fs.FS
	// Gateway is the mount's ID in its fleet, and Process that of the serving process.
	Gateway string
	Process int
}

// CallStore is Go with a time limit.
func (e *Env) CallStore(limit time.Duration, call func(context.Context) messages.Message) {
	e.Go(func(ctx context.Context) messages.Message {
		ctx, cancel := context.WithTimeout(ctx, limit)
		defer cancel()
		return call(ctx)
	})
}

// Shard returns the index of the store that has a space. It is zero unless spaces are routed.
func (e *Env) Shard(space string) int { return routed.ShardOf(e.Backend, space) }

const errSlowRead messages.Error = "a read from the store is overdue"

// ProbeIfSlow has the connection actor probe the store, unless the timer is stopped in time.
func (e *Env) ProbeIfSlow(space string, limit time.Duration) messages.Timer {
	return time.AfterFunc(limit, func() { e.Post(messages.Connection, &messages.Trouble{Space: space, Err: errSlowRead, Doubtful: true}) })
}

// ReadFailed has the connection actor probe the store, and returns the error for the read's callers.
func (e *Env) ReadFailed(space string, cause error) error {
	err := StoreError(cause)
	e.Post(messages.Connection, &messages.Trouble{Space: space, Err: err, Doubtful: true})
	return err
}

// StoreError does not wrap its cause: whatever the store said, the caller's input is not at fault.
func StoreError(cause error) error { return fmt.Errorf("read from the store: %s", cause.Error()) }

// OwnSlot opens a slot for work on a file that no caller waits for. Its failure goes to .errors.
func (e *Env) OwnSlot(op messages.Op, origin messages.Origin, path string) *messages.Slot {
	slot := e.Slots.Open(op, origin, nil)
	slot.Describe(path)
	return slot
}

// Receipt settles a commit. It is for a worker, and is ErrCompacted if the store cannot tell.
func (e *Env) Receipt(ctx context.Context, space string, id fabric.OpID) (fabric.Receipt, error) {
	receipts, ok := routed.StoreOf(e.Backend, space).(fabric.Receipts)
	if !ok {
		return fabric.Receipt{}, fabric.ErrCompacted
	}
	ctx, cancel := context.WithTimeout(ctx, e.Slots.Deadlines.Probe)
	defer cancel()
	return receipts.Settle(ctx, id)
}

// Do carries out one of the effects that all machines have.
func (e *Env) Do(effect machine.Effect) {
	switch effect := effect.(type) {
	case machine.Reply:
		effect.Slot.Finish(effect.Reply, effect.Err)
	case machine.Send:
		e.Send(effect.To, effect.Message)
	case machine.Timer:
		e.After(effect.Delay, effect.Message)
	default:
		panic(fmt.Sprintf("no actor carries out the effect %T", effect))
	}
}
