package adapter

import (
	"sync"
	"sync/atomic"
)

// backlog is a worker with a set of things to do. Being a set bounds it by the
// number of nodes, however fast changes come.
type backlog[T comparable] struct {
	do     func(T)
	aside  func(func()) // runs the work, if set
	closed atomic.Bool

	mu      sync.Mutex // guards the rest
	pending map[T]struct{}
	done    []func()
	working bool
	worker  sync.WaitGroup
}

func (b *backlog[T]) idle() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return !b.working
}

// add has done called after these items and all earlier ones.
func (b *backlog[T]) add(items []T, done func()) {
	if len(items) == 0 && done == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed.Load() {
		if done != nil {
			go done()
		}
		return
	}
	if b.pending == nil {
		b.pending = make(map[T]struct{}, len(items))
	}
	for _, item := range items {
		b.pending[item] = struct{}{}
	}
	if done != nil {
		b.done = append(b.done, done)
	}
	if !b.working {
		b.working = true
		b.worker.Go(b.work)
	}
}

func (b *backlog[T]) work() {
	for {
		b.mu.Lock()
		items, done := b.pending, b.done
		b.pending, b.done = nil, nil
		b.working = len(items)+len(done) > 0
		working := b.working
		b.mu.Unlock()
		if !working {
			return
		}
		batch := func() {
			for item := range items {
				if b.closed.Load() {
					return
				}
				b.do(item)
			}
		}
		if b.aside != nil {
			b.aside(batch)
		} else {
			batch()
		}
		for _, f := range done {
			f()
		}
	}
}

func (b *backlog[T]) close() {
	b.mu.Lock()
	b.closed.Store(true)
	b.mu.Unlock()
	b.worker.Wait()
}
