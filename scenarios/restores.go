package scenarios

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
)

const (
	// restoredSpace keeps the restores from undoing the clients' writes.
	restoredSpace = "restored"
	restorePause  = 100 * time.Millisecond
)

// restorer saves the clients' space while they write, and in another changes a file and restores it. The faults may
// cut any round short. It removes its snapshots, so that collection has work.
type restorer struct {
	*runner
	snapshots fabric.Snapshots
	cancel    context.CancelFunc
	done      chan struct{}
	// rounds counts those that were completed.
	rounds atomic.Int64
	// stale has the wrong reads of the restored file, by mount.
	stale      map[int][]string
	violations []string
}

// startRestores returns nil if the scenario or the store has no use for them.
func (r *runner) startRestores(ctx context.Context) *restorer {
	snapshots, ok := r.store.(fabric.Snapshots)
	if !ok || !r.load.files || !r.scenario.hasSecondMount() || r.scenario.holdsLocks {
		return nil
	}
	s := &restorer{runner: r, snapshots: snapshots, done: make(chan struct{}), stale: map[int][]string{}}
	ctx, s.cancel = context.WithCancel(ctx)
	go func() {
		defer close(s.done)
		for n := 0; ctx.Err() == nil; n++ {
			start := time.Now()
			if s.round(ctx, fmt.Sprint("round-", n)) == nil {
				s.rounds.Add(1)
			}
			select {
			case <-time.After(min(restorePause+2*time.Since(start), 2*time.Second)): // on a slow machine, the clients come first
			case <-ctx.Done():
			}
		}
	}()
	return s
}

// round has a file of its own, so that a commit that lands late spoils no other.
func (s *restorer) round(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, waitLimit/2)
	defer cancel()
	commit := func(op fabric.FileOp) ([]fabric.Change, error) {
		return s.store.Commit(ctx, fabric.Commit{ID: fabric.NewOpID(), Space: restoredSpace, CreateSpace: true, File: op})
	}
	at := fabric.Link{Dir: fabric.RootIno, Name: name}
	made, err := commit(fabric.MakeFile{At: at, Mode: unix.S_IFREG | 0o644})
	if err != nil {
		return err
	}
	write := func(text string) error {
		_, err := commit(fabric.EditFile{Ino: made[len(made)-1].Files.Inodes[0].Ino, Edits: []fabric.FileEdit{{Kind: fabric.Resize}, {Data: []byte(text)}}})
		return err
	}
	var saved, undo, home fabric.Snapshot
	before, after := "before "+name, "and after "+name
	remove := func(snapshot *fabric.Snapshot) func() error {
		return func() error {
			_, err := s.snapshots.RemoveSnapshot(ctx, snapshot.Digest.String())
			return err
		}
	}
	for _, step := range []func() error{
		func() error { return write(before) },
		func() (err error) {
			saved, err = s.snapshots.CreateSnapshot(ctx, restoredSpace, fabric.SnapshotOptions{})
			return err
		},
		func() error { return write(after) },
		func() (err error) {
			s.expect(name, after, saved, before)
			home, err = s.snapshots.CreateSnapshot(ctx, fabric.HomeSpace, fabric.SnapshotOptions{})
			return err
		},
		func() (err error) {
			undo, err = s.snapshots.Restore(ctx, fabric.Restore{ID: fabric.NewOpID(), Space: restoredSpace, Ref: saved.Digest.String(), Paths: []string{"files/" + name}})
			return err
		},
		func() error {
			s.expect(name, before, undo, after)
			_, err := commit(fabric.RemoveFile{At: at})
			return err
		},
		remove(&saved), remove(&undo), remove(&home),
	} {
		if err := step(); errors.Is(err, fabric.ErrDamaged) || errors.Is(err, fabric.ErrPartial) {
			s.violations = append(s.violations, fmt.Sprintf("the snapshots of %s: %v", name, err))
			return err
		} else if err != nil {
			return err
		}
	}
	return nil
}

// expect reads a file on each mount, and as a snapshot has it. A fault may make a read fail, but not give other bytes.
func (s *restorer) expect(name, live string, snapshot fabric.Snapshot, saved string) {
	for i, mounted := range s.mounts() {
		if data, err := os.ReadFile(filepath.Join(mounted.dir, restoredSpace, "files", name)); err == nil && string(data) != live {
			s.stale[i] = append(s.stale[i], fmt.Sprintf("mount %d read %q instead of %q around a restore", i, data, live))
		}
		if data, err := os.ReadFile(filepath.Join(mounted.dir, restoredSpace, ".snapshots", snapshot.Digest.String(), "files", name)); err == nil && string(data) != saved {
			s.violations = append(s.violations, fmt.Sprintf("mount %d read %q instead of %q in a snapshot", i, data, saved))
		}
	}
}

// awaitRound waits for one more to be completed.
func (s *restorer) awaitRound(ctx context.Context) error {
	if s == nil {
		return nil
	}
	before := s.rounds.Load()
	return s.await(ctx, "a file is saved and restored", func() bool { return s.rounds.Load() > before })
}

func (s *restorer) stop() []string {
	if s == nil {
		return nil
	}
	s.cancel()
	select {
	case <-s.done:
	case <-time.After(waitLimit):
		return []string{"a read of a restored file was never answered"}
	}
	return s.violations
}

// checkLast is for a store at rest. The last snapshot of the clients' space has been made from all before it, and has to equal that space.
func (s *restorer) checkLast(ctx context.Context) (violations []string) {
	if s == nil {
		return nil
	}
	// Only now has every mount's status been looked at.
	for i, mounted := range s.mounts() {
		if !s.load.mayLag(i) && !mounted.wentOffline.Load() {
			violations = append(violations, s.stale[i]...)
		}
	}
	last, err := s.snapshots.CreateSnapshot(ctx, fabric.HomeSpace, fabric.SnapshotOptions{})
	view, _ := s.store.(fabric.SpaceView) // it has files
	live, failure := contentOf(ctx, view)
	saved, unread := contentOf(ctx, s.snapshots.ViewSnapshot(last))
	if err = cmp.Or(err, failure, unread); err != nil {
		return append(violations, "the last snapshot: "+err.Error())
	} else if !maps.Equal(live, saved) {
		return append(violations, "the last snapshot is not as the space")
	}
	return violations
}

// contentOf returns the home space's inputs and files by path.
func contentOf(ctx context.Context, view fabric.SpaceView) (map[string]string, error) {
	content := map[string]string{}
	pieces, err := view.Pieces(ctx, fabric.HomeSpace)
	for _, p := range pieces {
		cell, err := view.Cell(ctx, fabric.CellRef{Space: fabric.HomeSpace, Piece: p.ID, Name: fabric.Input})
		if err != nil {
			return nil, err
		}
		content[p.Name] = cell.Value.String()
	}
	var visit func(v fabric.FileView, path string, ino fabric.Ino) error
	visit = func(v fabric.FileView, path string, ino fabric.Ino) error {
		n, err := v.Inode(ino)
		data := make([]byte, n.Size)
		entries, failure := v.List(ino, 0, 1<<16)
		err = cmp.Or(err, failure, v.ReadAt(ino, data, 0))
		content[path] = string(data)
		for _, e := range entries {
			err = cmp.Or(err, visit(v, path+"/"+e.Name, e.Ino))
		}
		return err
	}
	return content, cmp.Or(err, view.ViewFiles(ctx, fabric.HomeSpace, func(v fabric.FileView) error { return visit(v, "/", fabric.RootIno) }))
}
