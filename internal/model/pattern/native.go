package pattern

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
)

const nativeMark = "// Go pattern: "

// NativeSource returns the source that gives a piece the Go pattern of this name.
func NativeSource(name string) string { return nativeMark + name + "\n" }

// Native is a pattern written in Go. Package fusegw describes its parts.
type Native struct {
	Expose          []string
	Result          func(ctx context.Context, input *fabric.Value) (*fabric.Value, error)
	Handlers, Tools map[string]Callable
}

// Callable is a handler or a tool.
type Callable struct {
	Schema string
	Run    func(ctx context.Context, input, argument *fabric.Value) (*fabric.Value, error)
}

type nativeProgram struct {
	Native
	ctx context.Context
}

func (nativeProgram) close() {}

func (n nativeProgram) describe() (*fabric.Value, error) {
	var exposed []*fabric.Value
	for _, key := range n.Expose {
		exposed = append(exposed, fabric.NewString(key))
	}
	members := []fabric.Member{{Key: "computes", Value: fabric.NewBool(n.Result != nil)}, {Key: "expose", Value: fabric.NewArray(exposed...)}}
	for kind, callables := range map[string]map[string]Callable{"handlers": n.Handlers, "tools": n.Tools} {
		var schemas []fabric.Member
		for _, name := range slices.Sorted(maps.Keys(callables)) {
			schema, err := fabric.Parse([]byte(cmp.Or(callables[name].Schema, "{}")))
			if err != nil {
				return nil, badExport("the schema of %q is not valid: %v", name, err)
			}
			schemas = append(schemas, fabric.Member{Key: name, Value: schema})
		}
		members = append(members, fabric.Member{Key: kind, Value: fabric.NewObject(schemas...)})
	}
	return fabric.NewObject(members...), nil
}

func (n nativeProgram) handle(name string, input, event *fabric.Value) (*fabric.Value, error) {
	return n.run(input, func() (*fabric.Value, error) { return n.Handlers[name].Run(n.ctx, input, event) })
}

func (n nativeProgram) tool(name string, input, arguments *fabric.Value) (*fabric.Value, error) {
	return n.run(fabric.NewNull(), func() (*fabric.Value, error) { return n.Tools[name].Run(n.ctx, input, arguments) })
}

func (n nativeProgram) result(input *fabric.Value) (*fabric.Value, error) {
	return n.run(fabric.NewNull(), func() (*fabric.Value, error) { return n.Result(n.ctx, input) })
}

// run confines a panic or a hang to the one request. A nil result becomes otherwise.
func (n nativeProgram) run(otherwise *fabric.Value, call func() (*fabric.Value, error)) (*fabric.Value, error) {
	var (
		value *fabric.Value
		err   error
	)
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer func() {
			if cause := recover(); cause != nil {
				err = fmt.Errorf("panic: %v", cause)
			}
		}()
		value, err = call()
	}()
	select {
	case <-n.ctx.Done():
		return nil, n.ctx.Err()
	case <-done:
	}
	if err != nil {
		return nil, &fault{name: "Error", message: err.Error()}
	}
	return cmp.Or(value, otherwise), nil
}
