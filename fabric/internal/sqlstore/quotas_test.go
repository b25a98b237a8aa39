package sqlstore_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

func (s space) limit(layer string, limit fabric.Usage) fabric.Usage {
	q, err := s.store.SetQuota(s.Context(), fabric.Quota{Space: fabric.HomeSpace, Layer: layer, Limit: limit})
	require.NoError(s, err)
	return q.Used
}

// used returns that of the view's first quota.
func (s space) used() fabric.Usage {
	quotas, err := s.store.Quotas(s.Context(), fabric.HomeSpace)
	require.NoError(s, err)
	return quotas[0].Used
}

func (s space) tryAppend(ino fabric.Ino, size int) error {
	_, err := s.try(fabric.Commit{File: fabric.EditFile{Ino: ino, Edits: []fabric.FileEdit{{Kind: fabric.AppendBytes, Data: bytes.Repeat([]byte("x"), size)}}}})
	return err
}

func TestAQuotaCountsWhatIsHeldAndRefusesOnlyGrowth(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine string) {
		s := emptySpace(t, engine)
		s.write("d/a", strings.Repeat("a", 600))
		s.setPiece("p", `{"k":"value"}`)
		_, a := s.find("d/a")
		s.do(fabric.LinkFile{Ino: a, At: fabric.Link{Dir: fabric.RootIno, Name: "hard"}})
		s.do(fabric.ChangeFile{Ino: a, Size: new(int64(1 << 40))})
		require.Equal(t, fabric.Usage{Bytes: 613, Inodes: 3}, s.limit("", fabric.Usage{Bytes: 1000, Inodes: 4}), "a hole and a second name count for nothing")

		s.write("b", "")
		_, b := s.find("b")
		require.NoError(t, s.tryAppend(b, 387))
		require.ErrorContains(t, s.tryAppend(b, 1), "quota exceeded: space home has 0 B of 1000 B left, and needs 1 B")
		p, err := s.view.Piece(t.Context(), fabric.PieceKey{Space: fabric.HomeSpace, Name: "p"})
		require.NoError(t, err)
		patch := func(patches ...fabric.Patch) fabric.Commit {
			return fabric.Commit{Edits: []fabric.Edit{{Base: s.input(p.ID), Patches: patches}}}
		}
		before, drop := s.state, fabric.Patch{Op: fabric.Remove, Path: fabric.Path{"k"}}
		s.do(fabric.ChangeFile{Ino: a, Size: new(int64(600))})
		full := before()
		for name, c := range map[string]fabric.Commit{
			"a file":       {File: fabric.MakeFile{At: fabric.Link{Dir: fabric.RootIno, Name: "c"}, Mode: syscall.S_IFREG}},
			"no name":      {File: fabric.MakeFile{At: fabric.Link{Dir: fabric.RootIno}, Mode: syscall.S_IFREG}},
			"an attribute": {File: fabric.SetXattr{Ino: a, Xattr: fabric.Xattr{Name: "user.a", Value: "v"}}},
			"a copy":       {File: fabric.EditFile{Ino: b, Edits: []fabric.FileEdit{{Kind: fabric.CopyBytes, From: a, Length: 600}}}},
			"a piece":      {Create: []fabric.NewPiece{{ID: fabric.NewPieceID(), Name: "q"}}},
			"a value":      patch(drop, fabric.Patch{Op: fabric.Set, Path: fabric.Path{"k"}, Value: fabric.NewString("values")}),
		} {
			_, err := s.try(c)
			require.ErrorIs(t, err, fabric.ErrQuota, name)
		}
		require.Equal(t, full, before())

		s.limit("", fabric.Usage{Bytes: 100, Inodes: 1})
		s.write("b", strings.Repeat("b", 387))
		s.move("b", "d/b")
		_, err = s.try(patch(drop))
		require.NoError(t, err)
		require.ErrorIs(t, s.tryAppend(b, 1), fabric.ErrQuota, "what is removed is not free while the rest is too much")
		_, err = s.try(fabric.Commit{Delete: []fabric.PieceID{p.ID}})
		require.NoError(t, err)
		s.remove("hard")
		s.remove("d")
		require.Zero(t, s.used())
		s.write("c", strings.Repeat("c", 100))
		s.requireSound()

		require.NoError(t, s.store.RemoveQuota(t.Context(), fabric.HomeSpace, ""))
		require.ErrorIs(t, s.store.RemoveQuota(t.Context(), fabric.HomeSpace, ""), fabric.ErrNotFound)
		s.write("d", strings.Repeat("d", 2000))
	})
}

func TestAFileWithoutANameCountsWhileItIsOpen(t *testing.T) {
	s := emptySpace(t, "sqlite")
	s.limit("", fabric.Usage{Bytes: 10})
	for _, end := range []func(fabric.Ino){
		func(ino fabric.Ino) { s.do(fabric.KeepFile{Ino: ino, For: fabric.FileGrace}) },
		func(fabric.Ino) { // its mount has died
			_, err := sqlstore.CollectNow(t.Context(), s.store, time.Now().Add(2*fabric.FileLease))
			require.NoError(t, err)
		},
	} {
		s.write("f", "12345")
		name, ino := s.find("f")
		s.do(fabric.RemoveFile{At: name, Open: true})
		require.NoError(t, s.tryAppend(ino, 5))
		require.ErrorIs(t, s.tryAppend(ino, 1), fabric.ErrQuota)
		end(ino)
		require.Zero(t, s.used())
	}
	s.requireSound()
}

func TestRacingWritersFillAQuotaExactly(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine string) {
		const writers, limit = 6, 1500
		sample := newStore(t, engine)
		s := spaceOf(t, sample.store)
		var (
			group   sync.WaitGroup
			written atomic.Int64
		)
		for i := range writers {
			s.setPiece(fmt.Sprint(i), `""`)
		}
		pieces, err := s.store.Pieces(t.Context(), fabric.HomeSpace)
		require.NoError(t, err)
		started := make(chan struct{}, writers)
		for _, p := range pieces {
			own, err := sample.open()
			require.NoError(t, err)
			defer own.Close()
			group.Go(func() {
				w := spaceOf(t, own)
				for n := 0; written.Load() < 10*limit; n++ {
					cell := w.input(p.ID)
					longer := fabric.Patch{Op: fabric.Set, Value: fabric.NewString(cell.Value.Text() + "xxxx")}
					if _, err := w.try(fabric.Commit{Edits: []fabric.Edit{{Base: cell, Patches: []fabric.Patch{longer}}}}); err != nil {
						assert.ErrorIs(t, err, fabric.ErrQuota)
						break
					} else if written.Add(4); n == 0 {
						started <- struct{}{}
					}
				}
				select {
				case started <- struct{}{}:
				default:
				}
			})
		}
		<-started
		atSet := s.limit("", fabric.Usage{Bytes: limit}) // it counts while they write
		group.Wait()
		require.EqualValues(t, max(limit, atSet.Bytes), written.Load()+2*writers)
		require.Equal(t, fabric.Usage{Bytes: max(limit, atSet.Bytes), Inodes: writers}, s.used())
		s.requireSound()
	})
}

func TestALayersQuotaBoundsWhatItAddsAndTheSpacesBoundsItsCommit(t *testing.T) {
	onBothKinds(t, func(t *testing.T, fork fabric.Fork) {
		onBothEngines(t, func(t *testing.T, engine string) {
			s := emptySpace(t, engine)
			s.write("large", strings.Repeat("l", 5000))
			s.limit("", fabric.Usage{Bytes: 5050})
			s.limit(fork.Name, fabric.Usage{Bytes: 100})
			s.in(fork, func(l space) {
				l.move("large", "moved")
				_, ino := l.find("moved")
				require.NoError(t, l.tryAppend(ino, 60))
				l.write("new", strings.Repeat("n", 40))
				require.ErrorContains(t, l.tryAppend(ino, 1), "scratch layer l in space home has 0 B of 100 B left")
				require.Equal(t, fabric.Usage{Bytes: 100, Inodes: 1}, l.used())
			})
			before := s.state()
			_, err := s.merge(fork.Name, fabric.Merge{})
			require.ErrorIs(t, err, fabric.ErrQuota)
			require.Equal(t, before, s.state())
			s.mustMerge(fork.Name, fabric.Merge{Paths: []string{"home/files/new"}})
			s.in(fabric.Fork{Name: fork.Name}, func(l space) { require.Equal(t, fabric.Usage{Bytes: 60}, l.used()) })
			s.limit("", fabric.Usage{Bytes: 5100})
			s.mustMerge(fork.Name, fabric.Merge{})
			quotas, err := s.store.Quotas(t.Context())
			require.NoError(t, err)
			require.Equal(t, []fabric.Quota{{Space: fabric.HomeSpace, Limit: fabric.Usage{Bytes: 5100}, Used: fabric.Usage{Bytes: 5100, Inodes: 2}}}, quotas)
			s.requireSound()
		})
	})
}

func TestPutImportAndRestoreKeepToAQuota(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine string) {
		s := emptySpace(t, engine)
		s.write("f", string(large))
		s.setPiece("p", "[1]")
		saved, held := s.save(), s.limit("", fabric.Usage{Bytes: 1})
		var archive bytes.Buffer
		require.NoError(t, s.store.Export(t.Context(), fabric.HomeSpace, &archive, nil))
		dir := t.TempDir()
		require.NoError(t, os.WriteFile(filepath.Join(dir, "f"), noise(int(held.Bytes)), 0o644))
		for name, fill := range map[string]func() error{
			"put": func() error {
				_, err := s.store.Put(t.Context(), fabric.Put{ID: fabric.NewOpID(), Space: fabric.HomeSpace, Dir: dir})
				return err
			},
			"import": func() error {
				return s.store.Import(t.Context(), fabric.HomeSpace, fabric.NewOpID(), bytes.NewReader(archive.Bytes()), nil)
			},
			"restore": func() error {
				_, err := s.store.Restore(t.Context(), fabric.Restore{ID: fabric.NewOpID(), Space: fabric.HomeSpace, Ref: saved})
				return err
			},
		} {
			s.remove("f")
			if p, err := s.view.Piece(t.Context(), fabric.PieceKey{Space: fabric.HomeSpace, Name: "p"}); !errors.Is(err, fabric.ErrNotFound) {
				_, err = s.try(fabric.Commit{Delete: []fabric.PieceID{p.ID}})
				require.NoError(t, err)
			}
			s.limit("", fabric.Usage{Bytes: held.Bytes - 1})
			require.ErrorIs(t, fill(), fabric.ErrQuota, name)
			require.Empty(t, s.texts(), name)
			s.limit("", fabric.Usage{Bytes: held.Bytes})
			require.NoError(t, fill(), name)
			require.Equal(t, held.Bytes, s.used().Bytes, name)
		}
		s.requireSound()
	})
}

func TestAnUploadThatCannotFitStopsEarlyAndLeavesNothing(t *testing.T) {
	s, dir := emptySpace(t, "sqlite"), t.TempDir()
	s.limit("", fabric.Usage{Bytes: 1000})
	require.NoError(t, os.WriteFile(filepath.Join(dir, "f"), noise(40<<20), 0o644))
	read, err := s.store.Put(t.Context(), fabric.Put{ID: fabric.NewOpID(), Space: fabric.HomeSpace, Dir: dir})
	require.ErrorIs(t, err, fabric.ErrQuota)
	require.Less(t, read.Bytes, int64(20<<20))
	needed, err := sqlstore.CollectNow(t.Context(), s.store, time.Now())
	require.NoError(t, err)
	require.Zero(t, needed)
}
