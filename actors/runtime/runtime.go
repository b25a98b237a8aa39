// Package runtime is the actor that runs patterns. It lends each evaluation a
// worker and a fresh sandbox, runs a piece's evaluations one at a time, and
// takes the pieces in turn, so that a runaway pattern holds up its own piece and
// one worker.
//
// Owns: the queues, spare sandboxes, and compiled schemas.
//
// Receives: Evaluate and CallTool.
//
// Sends: Planned to the coordinator, and a tool's output to the handle actor.
//
// A restart stops the workers and begins empty. A tool is called again, and the
// coordinator asks again, except that a handler's call fails.
package runtime

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine/keyqueue"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/pattern"
	"github.com/fabricfs/fabricfs/messages"
)

const (
	// MaxWorkers bounds the evaluations that run at once, and so their memory.
	MaxWorkers = 4
	// maxSchemas bounds the pieces whose compiled schemas are kept.
	maxSchemas = 64
)

// Config is what every incarnation is given.
type Config struct {
	Natives   map[string]pattern.Native
	TimeLimit time.Duration
}

// Runtime is one incarnation of the actor.
type Runtime struct {
	actors.Env
	Config
	queues  *keyqueue.Queues[fabric.PieceID, *job]
	schemas map[fabric.PieceID]*pattern.Schemas
	supply  *pattern.Supply
}

// job is one evaluation: that of a mutation, or else of a tool.
type job struct {
	piece    fabric.PieceID
	slot     *messages.Slot
	mutation *messages.Evaluate
	tool     *messages.CallTool
}

// finished is a worker's result.
type finished struct {
	messages.OnCleanupLane
	job     *job
	schemas *pattern.Schemas
	to      messages.Actor
	answer  messages.Message
}

// New returns an incarnation of the actor.
func New(env actors.Env, cfg Config) *Runtime {
	return &Runtime{
		Env: env, Config: cfg, supply: &pattern.Supply{}, schemas: map[fabric.PieceID]*pattern.Schemas{},
		queues: keyqueue.New[fabric.PieceID, *job](keyqueue.Limits[fabric.PieceID]{Active: MaxWorkers}),
	}
}

// Receive implements actor.Actor.
func (r *Runtime) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *messages.Evaluate:
		r.add(&job{piece: m.Mutation.Cell.Piece, slot: m.Mutation.Slot, mutation: m})
	case *messages.CallTool:
		r.add(&job{piece: m.Live.Source.Ref.Piece, slot: m.Token(), tool: m})
	case *finished:
		r.finish(m)
	case *actor.Restarting, *actor.Stopping:
		r.supply.Close()
	}
}

func (r *Runtime) add(j *job) {
	j.slot.Advance(messages.Queued)
	r.queues.Push(j.piece, j)
	r.dispatch()
}

func (r *Runtime) dispatch() {
	for j, found := r.queues.Next(); found; j, found = r.queues.Next() {
		if j.slot.Decided() {
			r.queues.Remove(j)
		} else {
			r.start(j)
		}
	}
}

func (r *Runtime) start(j *job) {
	evaluator := &pattern.Evaluator{Natives: r.Natives, TimeLimit: r.TimeLimit, Schemas: r.schemas[j.piece], Supply: r.supply}
	delete(r.schemas, j.piece)
	j.slot.Event("evaluating")
	r.Go(func(ctx context.Context) messages.Message {
		// Not a deadline, which would be taken for the pattern's own limit.
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		if !j.slot.OnReply(func(error) { cancel() }) {
			cancel()
		}
		result := &finished{job: j}
		if j.tool != nil {
			result.to, result.answer = messages.Handles, r.callTool(ctx, evaluator, j.tool)
		} else {
			commit, err := evaluator.Plan(ctx, j.mutation.Evaluation)
			result.to, result.answer = messages.Mutations, &messages.Planned{Mutation: j.mutation.Mutation, Commit: commit, Err: err}
		}
		result.schemas = evaluator.Schemas
		return result
	})
}

// callTool is for a worker. It gives a failure as content too, since an errno could not say what it was.
func (r *Runtime) callTool(ctx context.Context, e *pattern.Evaluator, m *messages.CallTool) *messages.Refreshed {
	value, err := e.Tool(ctx, m.Live, m.Tool, m.Arguments)
	outcome := fabric.NewObject(fabric.Member{Key: "value", Value: cmp.Or(value, fabric.NewNull())})
	if err != nil {
		r.Recorder.NoteSourceError(err)
		cause := err.Error()
		if failure, ok := errors.AsType[*layout.PatternError](err); ok {
			cause = failure.Detail
		}
		outcome = fabric.NewObject(fabric.Member{Key: "error", Value: fabric.NewString(cause)})
	}
	read := *m.Refreshed
	read.Content = layout.TextContent(outcome.String())
	return &read
}

func (r *Runtime) finish(m *finished) {
	r.Send(m.to, m.answer)
	if len(r.schemas) >= maxSchemas {
		clear(r.schemas)
	}
	r.schemas[m.job.piece] = m.schemas
	r.queues.Remove(m.job)
	r.dispatch()
	// This uses the time that the commit takes.
	r.Go(func(context.Context) messages.Message {
		r.supply.Restock()
		return nil
	})
}
