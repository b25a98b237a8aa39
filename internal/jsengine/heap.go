package jsengine

import (
	"cmp"
	"errors"
	"math/bits"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// header precedes each block, and holds its capacity. Its size keeps blocks aligned.
	header = 16
	// Blocks up to maxSmall are cut from slabs, and larger ones are mapped one by one.
	maxSmall = 128 << 10
	slabSize = 1 << 20
	// classes is the number of capacities up to maxSmall: four for each doubling from 64 on.
	classes = 45
)

// heap is all the memory of one engine, in mappings that nothing else uses. It
// can therefore be taken away from a running engine, and freed without the
// engine's help. Only revoke and isRevoked may be called while the engine runs.
type heap struct {
	pool        *Pool
	first       uintptr // the first slab
	limit, used uintptr
	next, end   uintptr          // what is left of the newest slab
	freed       [classes]uintptr // lists, linked through each block's first word

	mu       sync.Mutex // guards the rest, and is never held while a mapping is read or written
	mappings map[uintptr]uintptr
	mapped   uintptr
	revoked  bool
}

func newHeap(pool *Pool, limit int) *heap {
	h := &heap{pool: pool, first: pool.take(), limit: uintptr(limit), mappings: map[uintptr]uintptr{}}
	if h.first != 0 {
		h.mappings[h.first], h.mapped = slabSize, slabSize
		h.next, h.end = h.first, h.first+slabSize
	}
	return h
}

// pointer is for an address outside Go's heap.
func pointer(address uintptr) unsafe.Pointer { return unsafe.Add(nil, address) }

func word(address uintptr) *uintptr { return (*uintptr)(pointer(address)) }

func bytesAt(address, length uintptr) []byte { return unsafe.Slice((*byte)(pointer(address)), length) }

// sizeClass rounds a small size up.
func sizeClass(size uintptr) (class int, capacity uintptr) {
	size = max(size, 64) - 1
	shift := bits.Len(uint(size)) - 3
	steps := size>>shift + 1
	return 4*shift + int(steps) - 20, steps << shift
}

func capacityOf(block uintptr) uintptr {
	if block == 0 {
		return 0
	}
	return *word(block - header)
}

// need unwinds the engine unless it can have what it asks for. QuickJS would take
// a refusal, but some of its built-in functions then run on to their end.
func need(available bool) {
	if !available {
		panic(ErrNoMemory)
	}
}

func (h *heap) alloc(size uintptr) uintptr {
	need(size <= h.limit && h.used+size <= h.limit)
	var start uintptr
	if size > maxSmall {
		start = h.remap(0, header+size)
	} else {
		start, size = h.allocSmall(size)
	}
	*word(start) = size
	h.used += size
	return start + header
}

func (h *heap) allocSmall(size uintptr) (start, capacity uintptr) {
	class, capacity := sizeClass(size)
	if block := h.freed[class]; block != 0 {
		h.freed[class] = *word(block)
		return block - header, capacity
	}
	if h.end-h.next < header+capacity {
		h.next = h.remap(0, slabSize)
		h.first, h.end = cmp.Or(h.first, h.next), h.next+slabSize
	}
	start = h.next
	h.next += header + capacity
	return start, capacity
}

func (h *heap) free(block uintptr) {
	capacity := capacityOf(block)
	h.used -= capacity
	switch {
	case capacity > maxSmall:
		h.mu.Lock()
		defer h.mu.Unlock()
		_ = h.unmap(block - header) // if that fails, close tries again
	case capacity > 0:
		class, _ := sizeClass(capacity)
		*word(block), h.freed[class] = h.freed[class], block
	}
}

func (h *heap) realloc(block, size uintptr) uintptr {
	capacity := capacityOf(block)
	switch {
	case size == 0:
		h.free(block)
		return 0
	case size <= capacity && size > capacity/2:
		return block
	case size <= maxSmall || capacity <= maxSmall:
		moved := h.alloc(size)
		if block != 0 {
			copy(bytesAt(moved, size), bytesAt(block, capacity))
			h.free(block)
		}
		return moved
	}
	need(size <= h.limit && h.used-capacity+size <= h.limit)
	start := h.remap(block-header, header+size)
	*word(start) = size
	h.used += size - capacity
	return start + header
}

// remap gives the mapping at old another length, or makes one if old is 0.
func (h *heap) remap(old, length uintptr) uintptr {
	h.mu.Lock()
	defer h.mu.Unlock()
	growth := length - h.mappings[old]
	// Freed small blocks stay mapped, and serve only their own size.
	need(!h.revoked && h.mapped+growth <= h.limit+h.limit/2)
	var (
		start unsafe.Pointer
		err   error
	)
	if old == 0 {
		start, err = unix.MmapPtr(-1, 0, nil, length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	} else {
		start, err = unix.MremapPtr(pointer(old), h.mappings[old], nil, length, unix.MREMAP_MAYMOVE)
	}
	need(err == nil)
	delete(h.mappings, old)
	h.mappings[uintptr(start)] = length
	h.mapped += growth
	return uintptr(start)
}

// unmap needs mu.
func (h *heap) unmap(start uintptr) error {
	if err := unix.MunmapPtr(pointer(start), h.mappings[start]); err != nil {
		return err
	}
	h.mapped -= h.mappings[start]
	delete(h.mappings, start)
	return nil
}

// revoke makes every further use of the heap fault.
func (h *heap) revoke() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.revoked = true
	for start, length := range h.mappings {
		// This fails only if the process has run out of mappings, and then nothing else could be done.
		_ = unix.Mprotect(bytesAt(start, length), unix.PROT_NONE)
	}
}

func (h *heap) isRevoked() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.revoked
}

func (h *heap) close() (err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.revoked && h.first != 0 && h.pool.put(h.first) {
		delete(h.mappings, h.first)
		h.mapped -= slabSize
	}
	h.revoked = true
	for start := range h.mappings {
		err = errors.Join(err, h.unmap(start))
	}
	return err
}
