package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/localtree"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
)

// A tree from a local disk is stored as the objects of a snapshot, in transactions of
// bounded size that change nothing that anybody sees. One more makes it a space's, or a layer's.

// uploader stores one batch of a graph's objects while the next is read from the disk.
type uploader struct {
	store *Store
	ctx   context.Context
	graph *merkle.Graph
	// sending has the result of the batch under way, and is nil if there is none.
	sending chan error
	// into is where the tree is to go, and sent the content that has been read for that.
	into part
	sent int64
	// unnamed has the objects that it has stored, and that none of those names.
	unnamed map[merkle.Hash]struct{}
}

func (s *Store) newUploader(ctx context.Context) *uploader {
	u := &uploader{store: s, ctx: ctx, unnamed: map[merkle.Hash]struct{}{}}
	u.graph = merkle.New(u, s.cache)
	u.graph.Spill = u.send
	return u
}

// Object implements merkle.Store. Each read has a view of its own, so it finds what has been sent.
func (u *uploader) Object(hash merkle.Hash) (data []byte, err error) {
	read := func(c conn) (err error) {
		data, err = objectReader{c}.Object(hash)
		return err
	}
	if u.sending != nil && u.store.engine.ReadOne(u.ctx, func(c Conn) error { return read(conn{Conn: c}) }) == nil {
		return data, nil
	}
	if err := u.wait(); err != nil {
		return nil, err
	}
	return data, u.store.read(u.ctx, read)
}

// Chunk implements merkle.Store.
func (*uploader) Chunk(merkle.Hash) ([]byte, error) { return nil, ErrMissingChunk }

func (u *uploader) wait() (err error) {
	if u.sending != nil {
		err, u.sending = <-u.sending, nil
	}
	return err
}

func (u *uploader) send(objects []merkle.Object) error {
	if err := u.wait(); err != nil || len(objects) == 0 {
		return err
	}
	into, earlier := u.into, u.sent
	u.sent += u.graph.ChunkBytes()
	batch := staging{objects: objects, chunks: u.graph.TakeChunks(), partial: u.store.remote != nil, verifies: true}
	done := make(chan error, 1)
	u.sending = done
	go func() {
		err := u.store.write(u.ctx, func(c conn) error {
			c.Lock(objectsLock)
			if err := cmp.Or(c.CheckRoom(), c.refuseUpload(into, earlier)); err != nil {
				return err
			}
			_, err := c.keep(batch)
			return err
		})
		for i := 0; i < len(objects) && err == nil; i++ {
			u.unnamed[objects[i].Hash] = struct{}{}
			for _, child := range objects[i].Children {
				delete(u.unnamed, child)
			}
		}
		done <- err
	}()
	return nil
}

// abandon lets what has been sent be collected at once. If it fails, that takes an hour.
func (u *uploader) abandon() {
	_ = u.store.write(u.ctx, func(c conn) error {
		c.Lock(objectsLock)
		return eachOf(slices.Collect(maps.Keys(u.unnamed)), "UPDATE objects SET until = 0 WHERE hash IN", c.Run)
	})
}

// finish stores what is left below some roots.
func (u *uploader) finish(roots ...merkle.Hash) error {
	if err := cmp.Or(u.graph.Err(), u.send(u.graph.Fresh(roots...))); err != nil {
		return err
	}
	return u.wait()
}

// upload repeats work that has relied on an object which was collected meanwhile.
func (s *Store) upload(ctx context.Context, work func(u *uploader, again bool) error) (err error) {
	for attempt := range 4 {
		u := s.newUploader(ctx)
		err = work(u, attempt > 0)
		err = cmp.Or(err, u.wait())
		if errors.Is(err, fabric.ErrQuota) {
			u.abandon()
		}
		if !errors.Is(err, errCollected) {
			break
		}
	}
	return err
}

// localError keeps a fault of the local tree from passing for a commit whose outcome is unknown.
type localError struct{ error }

func (e localError) Unwrap() []error { return []error{e.error, fabric.ErrRejected} }

func ifLocal(err error) error {
	if _, isLocal := errors.AsType[*fs.PathError](err); isLocal {
		return localError{err}
	}
	return err
}

// Put implements fabric.Bulk.
func (s *Store) Put(ctx context.Context, put fabric.Put) (stored fabric.Stored, err error) {
	if err := s.under.refuseFiles(put.Space); err != nil {
		return stored, err
	}
	opts := localtree.Options{Lower: merkle.Empty(), UID: put.By.UID, GID: uint32(os.Getgid())}
	if put.Progress != nil {
		total := localtree.Count(ctx, put.Dir)
		opts.OnFile = func(read fabric.Stored) { put.Progress(min(read.Files, total), total, read.Bytes) }
	}
	if s.under == nil {
		s.warm(ctx, put.Space)
	}
	err = s.upload(ctx, func(u *uploader, _ bool) error {
		u.into = part{s.layer, put.Space}
		tree, err := localtree.Read(ctx, u.graph, put.Dir, opts)
		if stored = tree.Stored; err != nil {
			return ifLocal(err)
		} else if len(tree.Writing) > 0 {
			return localError{fmt.Errorf("%s keeps changing as it is read; put it once its writer has finished", filepath.Join(put.Dir, tree.Writing[0]))}
		}
		root := u.graph.PutRoot(tree.Root)
		if err := u.finish(root); err != nil {
			return err
		}
		return s.write(ctx, func(c conn) (err error) {
			c.LockAll()
			t := &transaction{conn: c, layer: s.layer, commit: fabric.Commit{ID: put.ID, Space: put.Space, By: put.By}}
			if t.now, err = c.Now(); err != nil {
				return err
			}
			if err := t.place(root, merkle.Placement{Path: put.Path, Replace: put.Delete, UID: opts.UID, GID: opts.GID, Now: t.now}); err != nil {
				return err
			}
			return t.finish()
		})
	})
	return stored, err
}

// place copies the files of a staged root.
func (t *transaction) place(staged merkle.Hash, where merkle.Placement) (err error) {
	c, space := t.conn, t.commit.Space
	if err := cmp.Or(c.CheckRoom(), c.hold(staged)); err != nil {
		return err
	}
	g := c.graph()
	now, err := c.viewRoot(g, t.layer, space)
	if err != nil {
		return err
	}
	target, err := g.Place(now, g.Root(staged), where)
	if err != nil {
		return fmt.Errorf("%s/%w", scratch.FilePath(space, ""), err)
	} else if where.UID != 0 {
		err = g.Permit(space, now, target, where.UID)
	}
	if err == nil {
		err = t.applyRoot(g, space, now, target)
	}
	// The files hold the chunks now, and the objects can go.
	return cmp.Or(err, c.addRefs(map[merkle.Hash]int64{staged: -1}))
}
