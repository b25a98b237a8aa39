// Command libfusepromise is the C library for providers of promised files. Build it with -buildmode=c-shared.
//
// api.c has the exported functions, this file converts their arguments, and package client does the work.
package main

/*
#cgo CFLAGS: -I${SRCDIR}/include
#cgo LDFLAGS: ${SRCDIR}/exports.ld.a
#include <stdlib.h>
#include <fuse-promise/fuse-promise.h>

fp_status_t call_read(uintptr_t provider, fp_provider_read_fn read, uintptr_t user_data, fp_read_request_t request, fp_read_response_t *response);
fp_status_t call_progress(fp_materialize_progress_fn report, uintptr_t user_data, fp_materialize_progress_t progress);
*/
import "C"

import (
	"bytes"
	"errors"
	"math"
	"runtime/cgo"
	"unsafe"

	"github.com/fabricfs/fabricfs/cmd/libfusepromise/internal/client"
	"github.com/fabricfs/fabricfs/fusegw/promise"
)

const (
	// A read's buffer is followed by room that takes an overrun in place of the heap. That begins with a pattern, which shows one.
	overrunRoom = 1 << 20
	pattern     = "\xa5the end of the read's buffer\x5a"
)

func main() {}

func status(err error) C.fp_status_t { return C.fp_status_t(client.StatusOf(err)) }

func valueOf[Value any](handle C.uintptr_t) *Value {
	value, _ := cgo.Handle(handle).Value().(*Value) // each kind of handle has a C type of its own
	return value
}

func give[Value any](out *C.uintptr_t, value *Value, err error) C.fp_status_t {
	if err == nil {
		*out = C.uintptr_t(cgo.NewHandle(value))
	}
	return status(err)
}

//export release
func release(handle C.uintptr_t) { cgo.Handle(handle).Delete() }

//export openContext
func openContext(dir, mountVariable, dirVariable *C.char, out *C.uintptr_t) C.fp_status_t {
	if dir != nil && *dir == 0 {
		return C.FP_ERR_INVALID_ARGUMENT
	}
	c, err := client.Open(C.GoString(dir), C.GoString(mountVariable), C.GoString(dirVariable))
	return give(out, c, err)
}

//export registerProvider
func registerProvider(context C.uintptr_t, read C.fp_provider_read_fn, userData C.uintptr_t, out *C.uintptr_t) C.fp_status_t {
	var self C.uintptr_t // set before anything can be committed, and so read
	p, err := valueOf[client.Context](context).Register(func(r client.Request, into []byte) (int, error) {
		request := C.fp_read_request_t{
			promise_id: C.CString(r.Promise), node_id: C.CString(r.Node), relative_path: C.CString(r.Path), offset: C.uint64_t(r.Offset), length: C.size_t(len(into)),
		}
		memory := C.calloc(1, C.size_t(len(into)+overrunRoom))
		defer func() {
			for _, allocated := range []unsafe.Pointer{memory, unsafe.Pointer(request.promise_id), unsafe.Pointer(request.node_id), unsafe.Pointer(request.relative_path)} {
				C.free(allocated)
			}
		}()
		if memory == nil {
			return 0, errors.New("the provider is out of memory")
		}
		buffer := unsafe.Slice((*byte)(memory), len(into)+len(pattern))
		copy(buffer[len(into):], pattern)
		response := C.fp_read_response_t{buffer: (*C.uint8_t)(memory), buffer_len: request.length}
		failure := C.call_read(self, read, userData, request, &response) //nolint:gocritic // it finds fault with what cgo makes of the call
		if failure != C.FP_OK {
			return 0, errors.New("the callback returned: " + C.GoString(C.fp_status_string(failure)))
		} else if response.bytes_written > request.length || !bytes.HasSuffix(buffer, []byte(pattern)) {
			return 0, errors.New("the callback overran its buffer")
		}
		return copy(into, buffer[:response.bytes_written]), nil
	})
	result := give(out, p, err)
	self = *out
	return result
}

//export unregisterProvider
func unregisterProvider(provider C.uintptr_t, fromCallback C.int) {
	valueOf[client.Provider](provider).Unregister(fromCallback != 0)
	release(provider)
}

//export newBuilder
func newBuilder(context, provider C.uintptr_t, out *C.uintptr_t) C.fp_status_t {
	b, err := valueOf[client.Context](context).NewBuilder(valueOf[client.Provider](provider))
	return give(out, b, err)
}

//export addNode
func addNode(builder C.uintptr_t, path *C.char, attr C.fp_node_attr_t, id *C.char, isDir C.int) C.fp_status_t {
	return status(valueOf[client.Builder](builder).Add(client.Node{
		Path: C.GoString(path), ID: C.GoString(id), IsDir: isDir != 0, Mode: uint32(attr.mode), Size: uint64(attr.size), Modified: int64(attr.mtime_nsec),
	}))
}

//export commit
func commit(builder C.uintptr_t, out *C.char, room C.size_t) C.fp_status_t {
	path, err := valueOf[client.Builder](builder).Commit(int(min(room-1, math.MaxInt32)))
	copy(unsafe.Slice((*byte)(unsafe.Pointer(out)), len(path)+1), path+"\x00")
	return status(err)
}

//export materialize
func materialize(context C.uintptr_t, path, target *C.char, policy C.fp_conflict_policy_t, report C.fp_materialize_progress_fn, userData C.uintptr_t) C.fp_status_t {
	return status(valueOf[client.Context](context).Materialize(C.GoString(path), C.GoString(target), uint32(policy), func(p promise.Progress) client.Status {
		if report == nil {
			return client.OK
		}
		progress := C.fp_materialize_progress_t{
			entries_done: C.uint64_t(p.Done.Entries()), entries_total: C.uint64_t(p.Total.Entries()),
			bytes_written: C.uint64_t(p.Done.Bytes), bytes_total: C.uint64_t(p.Total.Bytes),
			files_written: C.uint64_t(p.Done.Files), files_total: C.uint64_t(p.Total.Files),
			directories_created: C.uint64_t(p.Done.Dirs), directories_total: C.uint64_t(p.Total.Dirs),
			target_path: C.CString(p.Target),
		}
		defer C.free(unsafe.Pointer(progress.target_path))
		return client.Status(C.call_progress(report, userData, progress))
	}))
}
