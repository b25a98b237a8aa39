// Package pattern runs the code of live pieces: JavaScript in a sandbox, or Go
// that an embedder has registered. It turns a mutation into the commit that also
// holds the recomputed result, and keeps no state that a commit depends on.
package pattern

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// Limits of one evaluation.
const (
	DefaultTimeLimit = 5 * time.Second
	MemoryLimit      = 256 << 20
)

// program is a pattern's code, ready for one evaluation.
type program interface {
	// describe returns what the code exports, in the form of a source cell.
	describe() (*fabric.Value, error)
	// handle returns the new input.
	handle(name string, input, event *fabric.Value) (*fabric.Value, error)
	tool(name string, input, arguments *fabric.Value) (*fabric.Value, error)
	result(input *fabric.Value) (*fabric.Value, error)
	close()
}

// Evaluator makes one evaluation. The zero value works.
type Evaluator struct {
	Natives map[string]Native
	// TimeLimit bounds all of the evaluation. Zero is DefaultTimeLimit.
	TimeLimit time.Duration
	// Supply, if set, has to be restocked afterwards.
	Supply *Supply
	// Schemas, if set, saves compiling them. Nobody else may be using it.
	Schemas *Schemas

	ctx     context.Context
	code    string
	program program
}

// begin starts the clock. Defer what it returns.
func (e *Evaluator) begin(ctx context.Context) (end func()) {
	if e.TimeLimit == 0 {
		e.TimeLimit = DefaultTimeLimit
	}
	if e.Schemas == nil {
		e.Schemas = &Schemas{}
	}
	if e.Supply == nil {
		e.Supply = &Supply{}
		e.Supply.Close() // so that it frees each at once
	}
	var cancel context.CancelFunc
	e.ctx, cancel = context.WithTimeout(ctx, e.TimeLimit)
	return func() {
		cancel()
		e.unload()
	}
}

func (e *Evaluator) unload() {
	if e.program != nil {
		e.program.close()
		e.program = nil
	}
}

// load starts the code, unless it runs already.
func (e *Evaluator) load(code string) error {
	if e.program != nil && e.code == code {
		return nil
	}
	e.unload()
	e.code = code
	if name, isNative := strings.CutPrefix(strings.TrimSpace(code), nativeMark); isNative {
		native, registered := e.Natives[name]
		if !registered {
			return &fault{name: "Error", message: fmt.Sprintf("this gateway has no Go pattern %q", name), constant: true}
		}
		e.program = nativeProgram{native, e.ctx}
		return nil
	}
	sandbox, err := e.Supply.take(e.ctx, code)
	if err != nil {
		return err
	}
	e.program = sandbox
	return nil
}

// fault is a failure of the code itself.
type fault struct {
	name, message string
	// place is a line of main.js, and trace the stack.
	place, trace string
	// constant says that the message cannot hold a value.
	constant bool
}

func (f *fault) Error() string { return f.name + ": " + f.message }

// wrapFailure describes a failure of the code during the step named by doing.
// Invalid says that the written data caused it.
func (e *Evaluator) wrapFailure(err error, doing string, invalid bool) error {
	f, isFault := errors.AsType[*fault](err)
	switch {
	case err == nil:
		return nil
	case errors.Is(e.ctx.Err(), context.DeadlineExceeded):
		f = &fault{name: "Error", message: fmt.Sprintf("it ran for longer than %s", e.TimeLimit), constant: true}
	case !isFault:
		return err
	}
	where := ""
	if f.place != "" {
		where = " at " + f.place
	}
	detail := fmt.Sprintf("%s failed%s: %s", doing, where, f)
	summary := fmt.Sprintf("%s failed%s; see .src/error.log", doing, where)
	// A message that is a literal in the source reveals nothing about the data.
	if f.constant || len(f.message) < 200 && f.message != "" && strings.Contains(e.code, f.message) {
		summary = fmt.Sprintf("%s failed%s: %s", doing, where, f.message)
	}
	return &layout.PatternError{Summary: summary, Detail: strings.TrimSpace(detail + "\n" + f.trace), Invalid: invalid}
}

// withPiece names the piece that a pattern's error is about.
func withPiece(err error, source fabric.Cell) error {
	if failure, ok := errors.AsType[*layout.PatternError](err); ok {
		failure.Piece, failure.Source = source.Ref.Piece, source.Version
	}
	return err
}
