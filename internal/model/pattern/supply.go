package pattern

import (
	"context"
	_ "embed" // for the harness
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/fabricfs/fabricfs/internal/jsengine"
)

//go:embed harness.js
var harness string

const (
	maxSpares = 4
	// Only code that loads this quickly is loaded ahead, outside any request.
	quickLoad = 10 * time.Millisecond
)

// Supply makes sandboxes. Making, loading and freeing one costs more than a small
// handler, so Restock does that between evaluations.
// The zero value works; Close it.
type Supply struct {
	engines jsengine.Pool

	mu       sync.Mutex // guards the rest
	bytecode []byte     // of the harness
	spares   []*sandbox // oldest first
	used     []*sandbox
	closed   bool
}

// take returns a sandbox in which the code has been loaded, and nothing else run.
func (s *Supply) take(ctx context.Context, code string) (*sandbox, error) {
	s.mu.Lock()
	var spare *sandbox
	if i := slices.IndexFunc(s.spares, func(each *sandbox) bool { return each.quickCode == code }); i >= 0 {
		spare = s.spares[i]
		s.spares = slices.Delete(s.spares, i, i+1)
	}
	s.mu.Unlock()
	if spare != nil {
		spare.ctx = ctx
		return spare, nil
	}
	return s.load(ctx, code)
}

func (s *Supply) load(ctx context.Context, code string) (*sandbox, error) {
	fresh, err := s.make()
	if err != nil {
		return nil, err
	}
	start := time.Now()
	if err := fresh.load(ctx, code); err != nil {
		s.release(fresh)
		return nil, err
	}
	if time.Since(start) < quickLoad {
		fresh.quickCode = code
	}
	return fresh, nil
}

func (s *Supply) make() (*sandbox, error) {
	engine, err := s.engines.New(MemoryLimit)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	if s.bytecode == nil {
		s.bytecode, err = engine.Compile(harness)
	}
	bytecode := s.bytecode
	s.mu.Unlock()
	if err == nil {
		err = engine.Run(bytecode)
	}
	if err != nil {
		return nil, errors.Join(err, engine.Close())
	}
	return &sandbox{engine: engine, supply: s}, nil
}

// release takes back a used sandbox, which never runs again.
func (s *Supply) release(used *sandbox) {
	s.mu.Lock()
	s.used = append(s.used, used)
	closed := s.closed
	s.mu.Unlock()
	if closed {
		s.freeUsed()
	}
}

// freeUsed frees memory that the garbage collector does not know of. It returns
// the code of the last sandbox, if that is worth loading ahead.
func (s *Supply) freeUsed() (code string) {
	s.mu.Lock()
	used := s.used
	s.used = nil
	s.mu.Unlock()
	for _, each := range used {
		code, _ = each.quickCode, each.engine.Close() // closing only frees memory
	}
	return code
}

// Restock frees the sandboxes that have been used, and makes one for the next
// evaluation of the same code.
func (s *Supply) Restock() {
	code := s.freeUsed()
	if code == "" {
		return
	}
	defer s.freeUsed()
	ctx, cancel := context.WithTimeout(context.Background(), 2*quickLoad)
	defer cancel()
	fresh, err := s.load(ctx, code)
	if err != nil {
		return // the next evaluation reports it, if it matters
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.spares = append(s.spares, fresh)
	if s.closed || len(s.spares) > maxSpares {
		s.used, s.spares = append(s.used, s.spares[0]), s.spares[1:]
	}
}

// Close frees the sandboxes, and those still in use as they come back.
func (s *Supply) Close() {
	s.mu.Lock()
	s.closed, s.used, s.spares = true, append(s.used, s.spares...), nil
	s.mu.Unlock()
	s.engines.Close()
	s.freeUsed()
}
