package supervisor

import (
	"context"
	"sync"
)

// maxIdle is how many goroutines stay for more work. A new one would have to
// grow its stack again, which takes a tenth of a small commit's processor time.
const maxIdle = 4

// workers counts goroutines, and starts no more once it is waited for.
type workers struct {
	mu     sync.Mutex // guards closed and idle
	closed bool
	// idle has the one that worked last at its end.
	idle  []chan func()
	group sync.WaitGroup
}

func (w *workers) start(work func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch last := len(w.idle) - 1; {
	case w.closed:
	case last >= 0:
		w.idle[last] <- work
		w.idle = w.idle[:last]
	default:
		w.group.Go(func() {
			for more := make(chan func(), 1); work != nil; work = w.next(more) {
				work()
			}
		})
	}
}

// next returns nil if the goroutine is not needed.
func (w *workers) next(more chan func()) func() {
	w.mu.Lock()
	if w.closed || len(w.idle) >= maxIdle {
		w.mu.Unlock()
		return nil
	}
	w.idle = append(w.idle, more)
	w.mu.Unlock()
	return <-more
}

func (w *workers) wait(ctx context.Context) error {
	w.mu.Lock()
	for _, more := range w.idle {
		close(more)
	}
	w.closed, w.idle = true, nil
	w.mu.Unlock()
	done := make(chan struct{})
	go func() {
		w.group.Wait()
		close(done)
	}()
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
