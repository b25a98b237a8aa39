package fusegw

import (
	"context"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/pattern"
)

// Pattern is a pattern written in Go. Each part is optional.
//
// Its functions run again if another writer commits first, and only one run is
// committed, so their side effects must be safe to repeat. They should return
// when their context ends.
type Pattern struct {
	// Expose lists the keys of the input that show in the result.
	Expose []string
	// Result returns the computed keys, as an object.
	Result func(ctx context.Context, input *fabric.Value) (*fabric.Value, error)
	// Handlers return the new input, or nil to leave it, and Tools return their output.
	Handlers, Tools map[string]Callable
}

// Callable is a handler or a tool.
type Callable struct {
	// Schema is the JSON Schema that the argument has been checked against. Empty
	// admits anything.
	Schema string
	Run    func(ctx context.Context, input, argument *fabric.Value) (*fabric.Value, error)
}

// GoSource returns the source that gives a piece one of Options.Patterns.
func GoSource(name string) string { return pattern.NativeSource(name) }

func natives(patterns map[string]Pattern) map[string]pattern.Native {
	callables := func(given map[string]Callable) map[string]pattern.Callable {
		all := map[string]pattern.Callable{}
		for name, c := range given {
			all[name] = pattern.Callable(c)
		}
		return all
	}
	all := map[string]pattern.Native{}
	for name, p := range patterns {
		all[name] = pattern.Native{Expose: p.Expose, Result: p.Result, Handlers: callables(p.Handlers), Tools: callables(p.Tools)}
	}
	return all
}
