package commonfabric

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/memory"
)

// OpenSpace implements fabric.Open.
func (b *Backend) OpenSpace(ctx context.Context, name string) error {
	s, err := b.space(ctx, name)
	if err == nil && s.refusal.Load() != nil {
		return *s.refusal.Load()
	}
	return err
}

// space also caches a refused space, so that the server is not asked again.
func (b *Backend) space(ctx context.Context, name string) (*space, error) {
	b.mu.Lock()
	s, full := b.spaces[name], len(b.spaces) >= maxSpaces
	b.mu.Unlock()
	named := fabric.Space{Name: name, DID: name}
	switch {
	case s != nil:
		return s, nil
	case name == "" || name[0] == '.':
		return nil, fabric.ErrNotFound
	case full:
		return nil, fmt.Errorf("%w: a mount connects at most %d spaces", fabric.ErrNotFound, maxSpaces)
	case !strings.HasPrefix(name, "did:key:"):
		named = fabric.NewSpace(name)
	}
	s = newSpace(b, named)
	if err := s.connect(ctx); err != nil && s.refusal.Load() == nil {
		return nil, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.spaces[name] != nil || b.lifetime.Err() != nil {
		s.stopDisconnectReport()
		s.session.Disconnect(memory.ErrNotSent)
		return cmp.Or(b.spaces[name], s), b.lifetime.Err()
	}
	b.spaces[name] = s
	b.running.Go(func() { s.follow(b.lifetime) })
	b.feed.add([]fabric.Change{{Kind: fabric.SpaceCreated, Time: time.Now(), Space: name}})
	return s, nil
}

func (b *Backend) all() []*space {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.SortedFunc(maps.Values(b.spaces), func(x, y *space) int { return cmp.Compare(x.Name, y.Name) })
}

// reportDisconnect marks the feed as broken, which makes the gateway probe,
// unless there is a new connection already.
func (b *Backend) reportDisconnect(s *space, cause error) {
	_ = s.withLock(b.lifetime, func() error {
		if !s.session.Connected() && s.refusal.Load() == nil {
			b.feed.setBroken(s.Name, fmt.Errorf("the connection for %s is lost: %w", s.Name, cause))
		}
		return nil
	})
}

func (b *Backend) withSpace(ctx context.Context, name string, work func(*space) error) error {
	s, err := b.space(ctx, name)
	if err != nil {
		return err
	}
	return s.withConnection(ctx, func() error { return work(s) })
}

// Spaces implements fabric.Backend with the connected spaces: a server does not list its spaces.
func (b *Backend) Spaces(context.Context) (spaces []fabric.Space, _ error) {
	for _, s := range b.all() {
		if s.refusal.Load() == nil {
			spaces = append(spaces, s.Space)
		}
	}
	return spaces, nil
}
