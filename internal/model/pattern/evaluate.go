package pattern

import (
	"context"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// Plan returns the commit for a mutation: its own edits, a handler's effect, and
// the result that follows. That commit fails if the input or the source changes
// before it lands.
func (e *Evaluator) Plan(ctx context.Context, ev layout.Evaluation) (fabric.Commit, error) {
	defer e.begin(ctx)()
	commit, err := ev.Plan()
	if err != nil {
		return commit, err
	}
	if call, ok := ev.Planner.(layout.Invoke); ok && layout.PatternIn(ev.Source.Value).Remote() {
		event, err := e.event(layout.PatternIn(ev.Source.Value), layout.Step{Role: layout.Handler, Key: call.Name}, call.Payload)
		commit.Space, commit.Invoke = ev.Source.Ref.Space, &fabric.Invocation{Piece: ev.Source.Ref.Piece, Handler: call.Name, Event: event}
		return commit, withPiece(e.wrapFailure(err, fmt.Sprintf("handler %q", call.Name), false), ev.Source)
	}
	if len(commit.Create) == 0 {
		if commit, err = e.planEdits(ev, commit); err != nil || ev.Left == nil {
			return commit, err
		}
		left := &Evaluator{Natives: e.Natives, TimeLimit: e.TimeLimit, Supply: e.Supply}
		return left.Plan(ctx, layout.Evaluation{Planner: layout.Ready(commit), Live: *ev.Left})
	}
	commit.Create = slices.Clone(commit.Create)
	for i := range commit.Create {
		if piece := &commit.Create[i]; piece.Source != nil && err == nil {
			piece.Source, piece.Result, err = e.install(layout.PatternIn(piece.Source).Code(), piece.Input)
		}
	}
	return commit, err
}

// take removes the edit of a cell from a commit, and returns it as one that
// depends on all of the cell.
func take(commit *fabric.Commit, cell fabric.Cell) fabric.Edit {
	edit := layout.Unchanged(cell)
	if i := slices.IndexFunc(commit.Edits, func(e fabric.Edit) bool { return e.Base.Ref == cell.Ref }); i >= 0 {
		edit.Patches = commit.Edits[i].Patches
		commit.Edits = slices.Delete(commit.Edits, i, i+1)
	}
	return edit
}

func (e *Evaluator) planEdits(ev layout.Evaluation, commit fabric.Commit) (fabric.Commit, error) {
	commit.Space = ev.Source.Ref.Space
	source, input, result := take(&commit, ev.Source), take(&commit, ev.Input), layout.Unchanged(ev.Result)
	pattern := layout.PatternIn(ev.Source.Value)
	var err error
	if call, ok := ev.Planner.(layout.Invoke); ok {
		input.Patches, err = e.invoke(pattern, call, ev.Input.Value)
	}
	var after, computed *fabric.Value
	if err == nil {
		after, _, err = ev.Input.Value.Apply(input.Patches, ev.Input.Value.ModTime(nil))
	}
	switch {
	case err != nil:
	case len(source.Patches) > 0:
		var installed *fabric.Value
		installed, computed, err = e.install(layout.PatternIn(source.Patches[0].Value).Code(), after)
		source.Patches, result.Patches = replacement(ev.Source.Value, installed), replacement(ev.Result.Value, computed)
	case len(input.Patches) > 0:
		computed, err = e.compute(pattern, after, false)
		result.Patches = fabric.Diff(nil, ev.Result.Value, computed)
	}
	commit.Edits = append(commit.Edits, source, input, result)
	return commit, withPiece(err, ev.Source)
}

func replacement(from, to *fabric.Value) []fabric.Patch {
	if from.Equal(to) {
		return nil
	}
	return []fabric.Patch{{Op: fabric.Set, Value: to}}
}

func (e *Evaluator) compute(pattern layout.Pattern, input *fabric.Value, newSource bool) (*fabric.Value, error) {
	var computed *fabric.Value
	if pattern.Computes() {
		err := e.load(pattern.Code())
		if err == nil {
			computed, err = e.program.result(input)
		}
		if err == nil && computed.Kind() != fabric.Object && computed.Kind() != fabric.Null {
			err = &fault{name: "TypeError", message: "result must return an object", constant: true}
		}
		if err != nil {
			return nil, e.wrapFailure(err, "computing the result", newSource)
		}
	}
	return pattern.Result(input, computed), nil
}

// call checks a payload, and has the code ready for it.
func (e *Evaluator) call(pattern layout.Pattern, step layout.Step, payload []byte) (*fabric.Value, error) {
	event, err := e.event(pattern, step, payload)
	if err != nil {
		return nil, err
	}
	return event, e.load(pattern.Code())
}

func (e *Evaluator) event(pattern layout.Pattern, step layout.Step, payload []byte) (*fabric.Value, error) {
	schema := pattern.Schema(step.Role, step.Key)
	if schema == nil {
		return nil, fmt.Errorf("%w: the source no longer has it", fabric.ErrStale)
	}
	event, err := layout.Event(payload, schema)
	if err != nil {
		return nil, err
	}
	event = withDefaults(event, schema)
	return event, e.Schemas.validate(e.ctx, pattern, step, event)
}

func (e *Evaluator) invoke(pattern layout.Pattern, call layout.Invoke, input *fabric.Value) ([]fabric.Patch, error) {
	event, err := e.call(pattern, layout.Step{Role: layout.Handler, Key: call.Name}, call.Payload)
	var after *fabric.Value
	if err == nil {
		after, err = e.program.handle(call.Name, input, event)
	}
	if err != nil {
		return nil, e.wrapFailure(err, fmt.Sprintf("handler %q", call.Name), false)
	}
	return fabric.Diff(nil, input, after), nil
}

// Tool runs a tool, which changes nothing.
func (e *Evaluator) Tool(ctx context.Context, live layout.Live, name string, arguments []byte) (*fabric.Value, error) {
	defer e.begin(ctx)()
	value, err := e.call(layout.PatternIn(live.Source.Value), layout.Step{Role: layout.Tool, Key: name}, arguments)
	if err == nil {
		value, err = e.program.tool(name, live.Input.Value, value)
	}
	return value, withPiece(e.wrapFailure(err, fmt.Sprintf("tool %q", name), false), live.Source)
}
