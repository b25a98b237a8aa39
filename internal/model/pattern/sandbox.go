package pattern

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/jsengine"
)

const moduleName = "main.js"

// sandbox is a JavaScript engine for one evaluation. Since none is used twice,
// nothing that code leaves in a variable can reach the next call. It has the
// language's built-ins and no more: no files, network, environment or timers.
type sandbox struct {
	engine *jsengine.Engine
	supply *Supply
	// quickCode is the code loaded, if that was quick.
	quickCode string
	ctx       context.Context
}

func (s *sandbox) close() { s.supply.release(s) }

func (s *sandbox) load(ctx context.Context, code string) error {
	s.ctx = ctx
	s.engine.SetModule(moduleName, code)
	_, err := s.step("load", "", nil, nil)
	if f, ok := errors.AsType[*fault](err); ok {
		f.constant = true // it has seen no data yet
	}
	return err
}

func (s *sandbox) describe() (*fabric.Value, error) {
	exports, err := s.step("describe", "", nil, nil)
	if f, ok := errors.AsType[*fault](err); ok {
		f.constant = true
	}
	return exports, err
}

func (s *sandbox) handle(name string, input, event *fabric.Value) (*fabric.Value, error) {
	return s.step("handle", name, input, event)
}

func (s *sandbox) tool(name string, input, arguments *fabric.Value) (*fabric.Value, error) {
	return s.step("tool", name, input, arguments)
}

func (s *sandbox) result(input *fabric.Value) (*fabric.Value, error) {
	return s.step("result", "", input, nil)
}

func asJSON(v *fabric.Value) string {
	if v == nil {
		return "null"
	}
	return v.String()
}

func (s *sandbox) step(step, name string, input, argument *fabric.Value) (*fabric.Value, error) {
	disarm := context.AfterFunc(s.ctx, s.engine.Stop)
	_, err := s.engine.Call("fabricfs.start", step, name, asJSON(input), asJSON(argument), asJSON(spellings(input, argument)))
	if err == nil {
		err = s.engine.RunJobs()
	}
	var answer string
	if err == nil {
		answer, err = s.engine.Call("fabricfs.finish")
	}
	switch {
	case !disarm() || s.ctx.Err() != nil:
		return nil, s.ctx.Err()
	case errors.Is(err, jsengine.ErrNoMemory):
		return nil, &fault{name: "InternalError", message: err.Error(), constant: true}
	case err != nil:
		return nil, &fault{name: "Error", message: err.Error()}
	}
	outcome, err := fabric.Parse([]byte(answer))
	switch thrown := outcome.Get("error"); {
	case errors.Is(err, fabric.ErrTooLarge):
		return nil, fmt.Errorf("%w: what the pattern returned does not fit in a cell", fabric.ErrTooLarge)
	case thrown.Get("message") != nil:
		return nil, faultOf(thrown)
	case outcome.Get("value") == nil:
		return nil, &fault{name: "TypeError", message: "what it returned is not JSON", constant: true}
	}
	return outcome.Get("value"), nil
}

func faultOf(thrown *fabric.Value) *fault {
	text := func(key string) string {
		if v := thrown.Get(key); v != nil {
			return v.Text()
		}
		return ""
	}
	f := &fault{name: text("name"), message: text("message")}
	f.constant = f.name == "InternalError" && (f.message == "out of memory" || f.message == "stack overflow")
	frames := slices.DeleteFunc(slices.Collect(strings.Lines(text("stack"))), func(line string) bool { return !strings.Contains(line, moduleName) })
	f.trace = strings.Join(slices.Compact(frames), "") // a recursion shows once
	f.place = regexp.MustCompile(`main\.js:\d{1,7}(:\d{1,7})?`).FindString(f.trace)
	return f
}
