package commonfabric

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// feedLength is the least number of changes that are kept.
const feedLength = 4096

// feed numbers the changes that one Backend has seen. The server's own numbers are
// per space and per document, and a cell is made of several documents.
type feed struct {
	mu sync.Mutex
	// changes follow the position floor.
	floor   fabric.Seq
	changes []fabric.Change
	// broken has the cause for each space whose changes are not arriving.
	broken map[string]error
	// updated is closed and replaced on every update.
	updated chan struct{}
}

// newFeed starts at the time, so that the position of an earlier process is below its floor.
func newFeed() *feed {
	return &feed{floor: fabric.Seq(time.Now().UnixMicro()), broken: map[string]error{}, updated: make(chan struct{})}
}

func (f *feed) update(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
	close(f.updated)
	f.updated = make(chan struct{})
}

func (f *feed) end() fabric.Seq { return f.floor + fabric.Seq(len(f.changes)) }

func (f *feed) head() fabric.Seq {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.end()
}

// add numbers changes, which then arrive together.
func (f *feed) add(changes []fabric.Change) {
	f.update(func() {
		if surplus := len(f.changes) - feedLength; surplus > feedLength {
			f.floor, f.changes = f.floor+fabric.Seq(surplus), slices.Clone(f.changes[surplus:])
		}
		for i := range changes {
			changes[i].Seq = f.end() + 1
			f.changes = append(f.changes, changes[i])
		}
	})
}

// skip tells every reader that it has missed something.
func (f *feed) skip() { f.update(func() { f.floor, f.changes = f.end()+1, nil }) }

func (f *feed) setBroken(space string, cause error) {
	f.update(func() {
		f.broken[space] = cause
		if cause == nil {
			delete(f.broken, space)
		}
	})
}

// since returns a cell's changes after a version, if the feed has them all.
func (f *feed) since(base, now fabric.Cell) (missed []fabric.Change, whole bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	version := base.Version
	for i := 0; i < len(f.changes) && version != now.Version; i++ {
		if change := f.changes[i]; change.Kind == fabric.CellChanged && change.Previous == version && change.Ref() == base.Ref {
			missed, version = append(missed, change), change.Seq
		}
	}
	return missed, version == now.Version
}

func (f *feed) await(ctx context.Context, after fabric.Seq) (changes []fabric.Change, err error) {
	for {
		f.mu.Lock()
		if after < f.floor || after > f.end() {
			err = fabric.ErrCompacted
		} else if changes = slices.Clone(f.changes[after-f.floor:]); len(changes) == 0 {
			for _, cause := range f.broken {
				err = cause
			}
		}
		updated := f.updated
		f.mu.Unlock()
		if err != nil || len(changes) > 0 {
			return changes, err
		}
		select {
		case <-updated:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// pieceChanges returns a piece's changes after a position, as far as the feed has them.
func (f *feed) pieceChanges(space string, piece fabric.PieceID, after fabric.Seq) []fabric.Change {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(f.changes[max(after, f.floor)-f.floor:]), func(c fabric.Change) bool { return c.Space != space || c.Piece != piece })
}
