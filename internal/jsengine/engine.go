// Package jsengine runs QuickJS so that it can be stopped anywhere.
//
// QuickJS looks for an interrupt between instructions, but not in the loops of its
// built-in functions, some of which can run for hours. So each engine has a heap
// of its own, and Stop takes away all access to it. The engine faults at its next
// step, whatever it is doing; Go turns the fault into a panic, which unwinds the
// engine; and the heap is thrown away whole, so its state does not matter.
package jsengine

import (
	"errors"
	"runtime/debug"
	"unsafe"

	"modernc.org/libc"
	lib "modernc.org/libquickjs"
)

// Either of these errors is the end of an engine: every later call gives ErrStopped.
var (
	ErrStopped  = errors.New("the engine was stopped")
	ErrNoMemory = errors.New("out of memory")
)

// Engine has the language's built-ins and nothing else. Only Stop is safe for concurrent use.
type Engine struct {
	heap             *heap
	tls              *libc.TLS
	runtime, context uintptr
	// callbacks keeps alive the functions that QuickJS has the addresses of.
	callbacks []any

	moduleName, moduleCode string
}

// New returns an engine that may use this many bytes. Close it.
func (p *Pool) New(memoryLimit int) (*Engine, error) {
	e := &Engine{heap: newHeap(p, memoryLimit), tls: libc.NewTLS()}
	if err := e.guard(e.start); err != nil {
		return nil, errors.Join(err, e.Close())
	}
	return e, nil
}

// callback returns a function as QuickJS takes it.
func callback[F any](e *Engine, f F) uintptr {
	e.callbacks = append(e.callbacks, f)
	return *(*uintptr)(unsafe.Pointer(&f))
}

func (e *Engine) start() error {
	h := e.heap
	allocator := h.alloc(unsafe.Sizeof(lib.TJSMallocFunctions{}))
	*(*lib.TJSMallocFunctions)(pointer(allocator)) = lib.TJSMallocFunctions{
		Fjs_malloc: callback(e, func(_ *libc.TLS, state uintptr, size lib.Tsize_t) uintptr {
			defer e.reportUse(state)
			return h.alloc(uintptr(size))
		}),
		Fjs_free: callback(e, func(_ *libc.TLS, state, block uintptr) {
			defer e.reportUse(state)
			h.free(block)
		}),
		Fjs_realloc: callback(e, func(_ *libc.TLS, state, block uintptr, size lib.Tsize_t) uintptr {
			defer e.reportUse(state)
			return h.realloc(block, uintptr(size))
		}),
		Fjs_malloc_usable_size: callback(e, func(_ *libc.TLS, block uintptr) lib.Tsize_t { return lib.Tsize_t(capacityOf(block)) }),
	}
	e.runtime = lib.XJS_NewRuntime2(e.tls, allocator, 0)
	lib.XJS_SetMaxStackSize(e.tls, e.runtime, lib.MaxStackSlots)
	lib.XJS_SetCanBlock(e.tls, e.runtime, 0) // a sleeping engine would not fault
	lib.XJS_SetModuleLoaderFunc(e.tls, e.runtime, 0, callback(e, e.loadModule), 0)
	e.context = lib.XJS_NewContext(e.tls, e.runtime)
	return nil
}

// reportUse updates the figure by which QuickJS decides when to collect cycles.
func (e *Engine) reportUse(state uintptr) {
	(*lib.TJSMallocState)(pointer(state)).Fmalloc_size = lib.Tsize_t(e.heap.used)
}

// guard runs code that uses the heap.
func (e *Engine) guard(run func() error) (err error) {
	if e.heap.isRevoked() {
		return ErrStopped
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		switch cause := recover(); {
		case e.heap.isRevoked():
			err = ErrStopped
		case cause == any(ErrNoMemory):
			e.Stop()
			err = ErrNoMemory
		case cause != nil:
			panic(cause)
		}
	}()
	return run()
}

// Stop ends the call in progress, for good. It may be called at any time, also after Close.
func (e *Engine) Stop() { e.heap.revoke() }

// Close frees the engine's memory, which the garbage collector does not know of.
func (e *Engine) Close() error {
	e.tls.Close()
	return e.heap.close()
}
