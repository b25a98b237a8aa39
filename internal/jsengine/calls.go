package jsengine

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"strings"
	"unsafe"

	"modernc.org/libc"
	lib "modernc.org/libquickjs"
)

// Values that a call into QuickJS still has are not released by defer: a panic leaves
// the engine in no state to run.

const valueSize = unsafe.Sizeof(lib.TJSValue{})

// Compile returns the bytecode of a script, which any engine can Run.
func (e *Engine) Compile(script string) (bytecode []byte, err error) {
	err = e.guard(func() error {
		function := e.compile("<eval>", script, lib.MJS_EVAL_TYPE_GLOBAL)
		if err := e.thrown(function); err != nil {
			return err
		}
		length := e.tls.Alloc(int(valueSize))
		defer e.tls.Free(int(valueSize))
		written := lib.XJS_WriteObject(e.tls, e.context, length, function, lib.MJS_WRITE_OBJ_BYTECODE)
		if written == 0 {
			return errors.New("the script has no bytecode")
		}
		defer lib.Xjs_free(e.tls, e.context, written)
		bytecode = bytes.Clone(bytesAt(written, *word(length)))
		return nil
	})
	return bytecode, err
}

// Run runs what Compile returned.
func (e *Engine) Run(bytecode []byte) error {
	return e.guard(func() error {
		copied := e.cString(string(bytecode))
		defer e.heap.free(copied)
		function := lib.XJS_ReadObject(e.tls, e.context, copied, lib.Tsize_t(len(bytecode)), lib.MJS_READ_OBJ_BYTECODE)
		if err := e.thrown(function); err != nil {
			return err
		}
		result := lib.XJS_EvalFunction(e.tls, e.context, function)
		return e.thrown(result)
	})
}

// SetModule names the one module that code may import.
func (e *Engine) SetModule(name, code string) { e.moduleName, e.moduleCode = name, code }

// Call calls the function that an expression gives, and returns its result as a string.
func (e *Engine) Call(expression string, args ...string) (result string, err error) {
	err = e.guard(func() error {
		lookup := e.compile("<eval>", expression, lib.MJS_EVAL_TYPE_GLOBAL)
		if err := e.thrown(lookup); err != nil {
			return err
		}
		function := lib.XJS_EvalFunction(e.tls, e.context, lookup)
		if err := e.thrown(function); err != nil {
			return err
		}
		result, err = e.call(function, args)
		e.release(function)
		return err
	})
	return result, err
}

func (e *Engine) call(function lib.TJSValue, args []string) (string, error) {
	size := (len(args) + 1) * int(valueSize)
	argv := e.tls.Alloc(size)
	defer e.tls.Free(size)
	values := unsafe.Slice((*lib.TJSValue)(pointer(argv)), len(args))
	for i, arg := range args {
		copied := e.cString(arg)
		values[i] = lib.XJS_NewStringLen(e.tls, e.context, copied, lib.Tsize_t(len(arg)))
		e.heap.free(copied)
		if err := e.thrown(values[i]); err != nil {
			return "", err
		}
	}
	result := lib.XJS_Call(e.tls, e.context, function, lib.TJSValue{Ftag: lib.EJS_TAG_UNDEFINED}, int32(len(args)), argv)
	for _, v := range values {
		e.release(v)
	}
	if err := e.thrown(result); err != nil {
		return "", err
	}
	return e.takeText(result)
}

// RunJobs runs the reactions of promises until none is left, and returns the first failure.
func (e *Engine) RunJobs() error {
	return e.guard(func() (err error) {
		context := e.tls.Alloc(int(valueSize))
		defer e.tls.Free(int(valueSize))
		for {
			switch ran := lib.XJS_ExecutePendingJob(e.tls, e.runtime, context); {
			case ran == 0:
				return err
			case ran < 0:
				err = cmp.Or(err, e.takeException())
			}
		}
	})
}

// loadModule returns 0 once it has thrown.
func (e *Engine) loadModule(_ *libc.TLS, _, cName, _ uintptr) uintptr {
	if name := libc.GoString(cName); name != e.moduleName {
		e.throw(fmt.Sprintf("a pattern cannot import %q", name))
		return 0
	}
	module := e.compile(e.moduleName, e.moduleCode, lib.MJS_EVAL_TYPE_MODULE)
	if isException(module) {
		return 0
	}
	defer e.release(module) // the context holds on to it
	return *(*uintptr)(unsafe.Pointer(&module.Fu))
}

func (e *Engine) compile(name, code string, kind int32) lib.TJSValue {
	both := e.cString(name + "\x00" + code)
	defer e.heap.free(both)
	return lib.XJS_Eval(e.tls, e.context, both+uintptr(len(name))+1, lib.Tsize_t(len(code)), both, kind|lib.MJS_EVAL_FLAG_COMPILE_ONLY)
}

// cString copies s to the heap.
func (e *Engine) cString(s string) uintptr {
	size := uintptr(len(s)) + 1
	block := e.heap.alloc(size)
	copied := bytesAt(block, size)
	copied[copy(copied, s)] = 0
	return block
}

func (e *Engine) release(v lib.TJSValue) { lib.XFreeValue(e.tls, e.context, v) }

func (e *Engine) takeText(v lib.TJSValue) (string, error) {
	length := e.tls.Alloc(int(valueSize))
	defer e.tls.Free(int(valueSize))
	text := lib.XJS_ToCStringLen2(e.tls, e.context, length, v, 0)
	if text == 0 {
		return "", errors.New("the value has no text")
	}
	defer e.release(v)
	defer lib.XJS_FreeCString(e.tls, e.context, text)
	return string(bytesAt(text, *word(length))), nil
}

func (e *Engine) throw(message string) {
	format := e.cString(strings.ReplaceAll(message, "%", "%%"))
	defer e.heap.free(format)
	lib.XJS_ThrowTypeError(e.tls, e.context, format, 0)
}

func isException(v lib.TJSValue) bool { return v.Ftag == lib.EJS_TAG_EXCEPTION }

// thrown returns the exception that v stands for, if any.
func (e *Engine) thrown(v lib.TJSValue) error {
	if !isException(v) {
		return nil
	}
	return e.takeException()
}

func (e *Engine) takeException() error {
	text, err := e.takeText(lib.XJS_GetException(e.tls, e.context))
	return cmp.Or(err, errors.New(text))
}
