// Package runtime is the actor that runs patterns. It lends each evaluation a
// worker and a fresh sandbox, runs a piece's evaluations one at a time, and
// takes the pieces in turn, so that a runaway pattern holds up its own piece and
// one worker.
//
// It receives Evaluate and CallTool. Its state is the queues, spare sandboxes,
// and compiled schemas. A restart stops the workers and begins empty: the
// coordinator asks again, except that a handler's call fails, and a tool's call
// is passed on.
package runtime

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/pattern"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const (
	// MaxWorkers bounds the evaluations that run at once, and so their memory.
	MaxWorkers = 4
	// maxSchemas bounds the pieces whose compiled schemas are kept.
	maxSchemas = 64
)

// Config is what every life of the actor is given.
type Config struct {
	Recorder  *observability.Recorder
	Natives   map[string]pattern.Native
	TimeLimit time.Duration
}

// Runtime is one life of the actor.
type Runtime struct {
	Config
	links messages.Links

	// lines has an entry for each piece with a job running or waiting.
	lines map[fabric.PieceID][]*job
	// ready lists the pieces that wait only for a worker.
	ready   []fabric.PieceID
	running int
	schemas map[fabric.PieceID]*pattern.Schemas
	supply  *pattern.Supply
}

// job is one evaluation.
type job struct {
	piece   fabric.PieceID
	slot    *messages.Slot
	request messages.Message
	// run returns the answer, and whom it is for.
	run func(context.Context, *pattern.Evaluator) (messages.Actor, messages.Message)
}

// finished is a worker's result.
type finished struct {
	messages.OnCleanupLane
	job     *job
	schemas *pattern.Schemas
	to      messages.Actor
	answer  messages.Message
}

// New returns a life of the actor.
func New(cfg Config, links messages.Links) *Runtime {
	return &Runtime{
		Config: cfg, links: links, supply: &pattern.Supply{},
		lines: map[fabric.PieceID][]*job{}, schemas: map[fabric.PieceID]*pattern.Schemas{},
	}
}

// Receive implements actor.Actor.
func (r *Runtime) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *messages.Evaluate:
		r.add(&job{piece: m.Mutation.Cell.Piece, slot: m.Mutation.Slot, request: m, run: planner(m)})
	case *messages.CallTool:
		r.add(&job{piece: m.Live.Source.Ref.Piece, slot: m.Token(), request: m, run: r.caller(m)})
	case *finished:
		r.finish(m)
	case *actor.Restarting:
		r.supply.Close()
		r.handOver()
	case *actor.Stopping:
		r.supply.Close()
	}
}

func planner(m *messages.Evaluate) func(context.Context, *pattern.Evaluator) (messages.Actor, messages.Message) {
	return func(ctx context.Context, e *pattern.Evaluator) (messages.Actor, messages.Message) {
		commit, err := e.Plan(ctx, m.Evaluation)
		return messages.Mutations, &messages.Planned{Mutation: m.Mutation, Commit: commit, Err: err}
	}
}

// caller answers with a failure too, since an errno could not say what it was.
func (r *Runtime) caller(m *messages.CallTool) func(context.Context, *pattern.Evaluator) (messages.Actor, messages.Message) {
	recorder := r.Recorder
	return func(ctx context.Context, e *pattern.Evaluator) (messages.Actor, messages.Message) {
		value, err := e.Tool(ctx, m.Live, m.Tool, m.Arguments)
		outcome := fabric.NewObject(fabric.Member{Key: "value", Value: cmp.Or(value, fabric.NewNull())})
		if err != nil {
			recorder.NoteSourceError(err)
			cause := err.Error()
			if failure, ok := errors.AsType[*layout.PatternError](err); ok {
				cause = failure.Detail
			}
			outcome = fabric.NewObject(fabric.Member{Key: "error", Value: fabric.NewString(cause)})
		}
		read := *m.Refreshed
		read.Content = layout.TextContent(outcome.String())
		return messages.Handles, &read
	}
}

func (r *Runtime) add(j *job) {
	j.slot.Advance(messages.Queued)
	if r.lines[j.piece] = append(r.lines[j.piece], j); len(r.lines[j.piece]) == 1 {
		r.ready = append(r.ready, j.piece)
	}
	r.dispatch()
}

func (r *Runtime) dispatch() {
	for r.running < MaxWorkers && len(r.ready) > 0 {
		piece := r.ready[0]
		r.ready = r.ready[1:]
		if r.lines[piece] = slices.DeleteFunc(r.lines[piece], func(j *job) bool { return j.slot.Decided() }); len(r.lines[piece]) == 0 {
			delete(r.lines, piece)
			continue
		}
		r.running++
		r.start(r.lines[piece][0])
	}
}

func (r *Runtime) start(j *job) {
	evaluator := &pattern.Evaluator{Natives: r.Natives, TimeLimit: r.TimeLimit, Schemas: r.schemas[j.piece], Supply: r.supply}
	delete(r.schemas, j.piece)
	j.slot.Event("evaluating")
	r.links.Go(func(life context.Context) messages.Message {
		// Not a deadline, which would be taken for the pattern's own limit.
		ctx, cancel := context.WithCancel(life)
		defer cancel()
		if !j.slot.OnReply(func(error) { cancel() }) {
			cancel()
		}
		result := &finished{job: j}
		result.to, result.answer = j.run(ctx, evaluator)
		result.schemas = evaluator.Schemas
		return result
	})
}

func (r *Runtime) finish(m *finished) {
	r.links.Send(m.to, m.answer)
	piece := m.job.piece
	if len(r.schemas) >= maxSchemas {
		clear(r.schemas)
	}
	r.schemas[piece] = m.schemas
	r.running--
	if r.lines[piece] = r.lines[piece][1:]; len(r.lines[piece]) > 0 {
		r.ready = append(r.ready, piece)
	} else {
		delete(r.lines, piece)
	}
	r.dispatch()
	// This uses the time that the commit takes.
	supply := r.supply
	r.links.Go(func(context.Context) messages.Message {
		supply.Restock()
		return nil
	})
}

func (r *Runtime) handOver() {
	for _, line := range r.lines {
		for _, j := range line {
			if call, ok := j.request.(*messages.CallTool); ok {
				r.links.Send(messages.Runtime, call)
			}
		}
	}
}
