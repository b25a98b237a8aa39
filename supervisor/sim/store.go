package sim

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// The paths of the input of the store's one piece, and of its files.
const (
	Input = "home/pieces/p/input"
	Files = "home/files"
)

// Store is a backend in memory, with the space home and its piece p. It takes
// edits of cells and operations on files, and ignores contexts, as a server may.
type Store struct {
	mu       sync.Mutex // guards the rest
	down     bool
	piece    fabric.Piece
	cells    map[fabric.CellName]fabric.Cell
	records  records
	chunks   chunks
	feed     []fabric.Change
	receipts map[fabric.OpID]fabric.Receipt
	// changed is closed when the feed grows.
	changed chan struct{}
	views   atomic.Int64
	delay   atomic.Pointer[delay]
	fleet
}

var _ interface {
	fabric.Backend
	fabric.Receipts
	fabric.Newest
	fabric.Files
	fabric.Fleet
	fabric.Locks
} = (*Store)(nil)

// NewStore returns one whose piece has empty cells.
func NewStore() *Store {
	s := &Store{
		piece: fabric.Piece{ID: "p1", Name: "p", Modified: time.Now()}, cells: map[fabric.CellName]fabric.Cell{}, records: records{}, chunks: chunks{},
		receipts: map[fabric.OpID]fabric.Receipt{}, changed: make(chan struct{}),
		fleet: fleet{sessions: map[string]int64{}, claims: map[claimKey]*claim{}},
	}
	for _, name := range fabric.CellNames() {
		value, _, _ := fabric.NewObject().Apply([]fabric.Patch{{Op: fabric.Set, Value: fabric.NewObject()}}, time.Now()) // which dates it
		s.cells[name] = fabric.Cell{Ref: fabric.CellRef{Space: fabric.HomeSpace, Piece: s.piece.ID, Name: name}, Value: value}
	}
	return s
}

// SetDown makes every call fail, or work again.
func (s *Store) SetDown(down bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.down = down
}

// delay holds one commit on its way to the store, and the calls to Settle behind it.
type delay struct {
	taken           atomic.Bool
	resumed, landed chan struct{}
}

// DelayCommit holds the next commit back until resume is called. Later ones pass it.
func (s *Store) DelayCommit() (resume func()) {
	d := &delay{resumed: make(chan struct{}), landed: make(chan struct{})}
	s.delay.Store(d)
	return func() { close(d.resumed) }
}

// Value returns a cell of the piece.
func (s *Store) Value(name fabric.CellName) *fabric.Value {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.cells[name].Value
}

// Damage replaces the piece's input without a word to the feed.
func (s *Store) Damage(value *fabric.Value) {
	s.mu.Lock()
	defer s.mu.Unlock()
	cell := s.cells[fabric.Input]
	cell.Value, _, _ = cell.Value.Apply([]fabric.Patch{{Op: fabric.Set, Value: value}}, time.Now())
	s.cells[fabric.Input] = cell
}

// locked makes a call unless the store is down.
func locked[Result any](s *Store, call func() (Result, error)) (none Result, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.down {
		return none, fabric.ErrUnavailable
	}
	return call()
}

func (s *Store) notify() {
	close(s.changed)
	s.changed = make(chan struct{})
}

// Spaces implements fabric.Backend.
func (s *Store) Spaces(context.Context) ([]fabric.Space, error) {
	return locked(s, func() ([]fabric.Space, error) { return []fabric.Space{{Name: fabric.HomeSpace}}, nil })
}

// Pieces implements fabric.Backend.
func (s *Store) Pieces(context.Context, string) ([]fabric.Piece, error) {
	return locked(s, func() ([]fabric.Piece, error) { return []fabric.Piece{s.piece}, nil })
}

// Piece implements fabric.Backend.
func (s *Store) Piece(_ context.Context, key fabric.PieceKey) (fabric.Piece, error) {
	return locked(s, func() (fabric.Piece, error) {
		if key.ID != s.piece.ID && key.Name != s.piece.Name {
			return fabric.Piece{}, fabric.ErrNotFound
		}
		return s.piece, nil
	})
}

// Cell implements fabric.Backend.
func (s *Store) Cell(_ context.Context, ref fabric.CellRef) (fabric.Cell, error) {
	return locked(s, func() (fabric.Cell, error) { return s.cells[ref.Name], nil })
}

// Commit implements fabric.Backend.
func (s *Store) Commit(_ context.Context, c fabric.Commit) ([]fabric.Change, error) {
	if d := s.delay.Load(); d != nil && d.taken.CompareAndSwap(false, true) {
		<-d.resumed
		defer close(d.landed)
	}
	return locked(s, func() ([]fabric.Change, error) {
		if _, known := s.receipts[c.ID]; known {
			return nil, fabric.ErrRejected
		} else if c.Fence.Number != 0 && s.sessions[c.Fence.Gateway] != c.Fence.Number {
			return nil, fabric.ErrSessionLost
		}
		var missed, made []fabric.Change
		cells, files := maps.Clone(s.cells), maps.Clone(s.records)
		add := func(change fabric.Change) fabric.Seq {
			change.Seq, change.Op = fabric.Seq(len(s.feed)+len(made)+1), c.ID
			made = append(made, change)
			return change.Seq
		}
		for _, edit := range c.Edits {
			since := slices.DeleteFunc(slices.Clone(s.feed[edit.Base.Version:]), func(change fabric.Change) bool { return change.Ref() != edit.Base.Ref })
			_, value, change, err := edit.Rebase(since, time.Now())
			if missed = append(missed, since...); err != nil {
				return nil, err
			} else if len(change.Patches) > 0 {
				cells[change.Cell] = fabric.Cell{Ref: edit.Base.Ref, Version: add(change), Value: value}
			}
		}
		if c.File != nil {
			change, err := filetree.New(files, nil, s.chunks).Apply(c.File, time.Now(), fabric.RootIno+fabric.Ino(len(s.feed)+1))
			if err != nil {
				return nil, err
			} else if len(change.Inodes) > 0 {
				add(fabric.Change{Kind: fabric.FilesChanged, Space: c.Space, Time: time.Now(), Files: change})
			}
		}
		s.cells, s.records, s.feed = cells, files, append(s.feed, made...)
		s.receipts[c.ID] = fabric.Receipt{Committed: true, Seq: fabric.Seq(len(s.feed))}
		s.notify()
		return append(missed, made...), nil
	})
}

// Settle implements fabric.Receipts.
func (s *Store) Settle(_ context.Context, id fabric.OpID) (fabric.Receipt, error) {
	if d := s.delay.Load(); d != nil {
		<-d.landed
	}
	return locked(s, func() (fabric.Receipt, error) {
		receipt := s.receipts[id]
		s.receipts[id] = receipt // which bars a commit that has not landed
		return receipt, nil
	})
}

// Head implements fabric.Backend.
func (s *Store) Head(context.Context) (fabric.Seq, error) {
	return locked(s, func() (fabric.Seq, error) { return fabric.Seq(len(s.feed)), nil })
}

// Newest implements fabric.Newest.
func (s *Store) Newest(ctx context.Context) (fabric.Seq, error) { return s.Head(ctx) }

// NewestAtMost implements fabric.Newest.
func (*Store) NewestAtMost() (fabric.Seq, bool) { return 0, false }

// Changes implements fabric.Backend.
func (s *Store) Changes(ctx context.Context, after fabric.Seq) ([]fabric.Change, error) {
	for {
		changed := s.ClaimsChanged()
		changes, err := locked(s, func() ([]fabric.Change, error) { return slices.Clone(s.feed[after:]), nil })
		if len(changes) > 0 || err != nil {
			return changes, err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// Ping implements fabric.Backend.
func (s *Store) Ping(ctx context.Context) error {
	_, err := s.Head(ctx)
	return err
}

// Close implements fabric.Backend.
func (*Store) Close() error { return nil }

// Views counts the calls of ViewFiles.
func (s *Store) Views() int64 { return s.views.Load() }

// ViewFiles implements fabric.Files.
func (s *Store) ViewFiles(_ context.Context, _ string, read func(fabric.FileView) error) error {
	s.views.Add(1)
	_ = read(filetree.New(unreadable{}, nil, nil)) // as a store may, before it tries again
	_, err := locked(s, func() (struct{}, error) { return struct{}{}, read(filetree.New(s.records, nil, s.chunks)) })
	return err
}
