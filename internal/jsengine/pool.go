package jsengine

import (
	"sync"

	"golang.org/x/sys/unix"
)

// maxPooled bounds the slabs that a pool keeps.
const maxPooled = 4

// Pool passes the first slab of a closed engine on to a new one: touching fresh pages
// would add a quarter to a short run. The zero value works; Close it.
type Pool struct {
	mu     sync.Mutex // guards the rest
	slabs  []uintptr
	closed bool
}

// take returns 0 if there is none.
func (p *Pool) take() (slab uintptr) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if last := len(p.slabs) - 1; last >= 0 {
		slab, p.slabs = p.slabs[last], p.slabs[:last]
	}
	return slab
}

// put reports whether the pool has taken the slab over.
func (p *Pool) put(slab uintptr) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || len(p.slabs) == maxPooled {
		return false
	}
	p.slabs = append(p.slabs, slab)
	return true
}

// Close frees the pool's memory. It still makes engines afterwards, but keeps nothing of them.
func (p *Pool) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, slab := range p.slabs {
		_ = unix.MunmapPtr(pointer(slab), slabSize) // a whole mapping, so it cannot be refused
	}
	p.slabs, p.closed = nil, true
}
