package sqlite

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/fabrictest"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestBackend(t *testing.T) {
	fabrictest.Run(t, func(t *testing.T) fabrictest.Connect {
		path := filepath.Join(t.TempDir(), "a dir?#%", "fabric.db")
		return func() (fabric.Backend, error) { return Open(t.Context(), path) }
	})
}

func openNew(t *testing.T) (*Store, string) {
	path := filepath.Join(t.TempDir(), "fabric.db")
	s, err := Open(t.Context(), path)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	return s, path
}

// outsider is a connection such as the sqlite3 command's.
func outsider(t *testing.T, path string, statements string) *sql.DB {
	db, err := sql.Open("sqlite", path)
	require.NoError(t, err)
	db.SetMaxOpenConns(1)
	t.Cleanup(func() { require.NoError(t, db.Close()) })
	_, err = db.ExecContext(t.Context(), statements)
	require.NoError(t, err)
	return db
}

func newCell(t *testing.T, s *Store, name string) fabric.Cell {
	id := fabric.NewPieceID()
	_, err := s.Commit(t.Context(), fabric.Commit{ID: fabric.NewOpID(), Space: "home", Create: []fabric.NewPiece{{ID: id, Name: name}}})
	require.NoError(t, err)
	cell, err := s.Cell(t.Context(), fabric.CellRef{Space: "home", Piece: id, Name: fabric.Input})
	require.NoError(t, err)
	return cell
}

func setKey(cell fabric.Cell, key, text string) fabric.Commit {
	patch := fabric.Patch{Op: fabric.Set, Path: fabric.Path{key}, Value: fabric.NewString(text)}
	return fabric.Commit{ID: fabric.NewOpID(), Space: "home", Edits: []fabric.Edit{{Base: cell, Patches: []fabric.Patch{patch}}}}
}

func TestIsPrivateDurableAndInWALMode(t *testing.T) {
	s, path := openNew(t)
	newCell(t, s, "p")
	for _, file := range []string{path, path + "-wal"} {
		info, err := os.Stat(file)
		require.NoError(t, err)
		require.Equal(t, os.FileMode(0o600), info.Mode())
	}
	var mode, synchronous string
	require.NoError(t, s.db.write(t.Context(), func(w *writer) error {
		return w.conn.one(func(rows *sql.Rows) error { return rows.Scan(&mode, &synchronous) }, "SELECT * FROM pragma_journal_mode, pragma_synchronous")
	}))
	require.Equal(t, "wal 2", mode+" "+synchronous)
}

func TestRefusesWhatIsNotItsOwn(t *testing.T) {
	_, newer := openNew(t)
	outsider(t, newer, "PRAGMA user_version = 99")
	_, err := Open(t.Context(), newer)
	require.ErrorContains(t, err, "schema version 99, newer than version 2")

	foreign, text := filepath.Join(t.TempDir(), "other.db"), filepath.Join(t.TempDir(), "notes.txt")
	outsider(t, foreign, "CREATE TABLE theirs (x)")
	require.NoError(t, os.WriteFile(text, []byte(strings.Repeat("not a database\n", 100)), 0o644))
	for path, cause := range map[string]string{foreign: "another program's", text: "not a database"} {
		before, err := os.ReadFile(path)
		require.NoError(t, err)
		_, err = Open(t.Context(), path)
		require.ErrorContains(t, err, cause)
		after, err := os.ReadFile(path)
		require.NoError(t, err)
		require.Equal(t, before, after)
	}
}

func TestManyOpenANewStoreTogether(t *testing.T) {
	path := filepath.Join(t.TempDir(), "fabric.db")
	var group errgroup.Group
	for range 8 {
		group.Go(func() error {
			s, err := Open(t.Context(), path)
			if err != nil {
				return err
			}
			return s.Close()
		})
	}
	require.NoError(t, group.Wait())
}

func TestCommitsThatWaitShareATransactionAndFailAlone(t *testing.T) {
	s, path := openNew(t)
	cell := newCell(t, s, "p")
	frames := func() int64 {
		info, err := os.Stat(path + "-wal")
		require.NoError(t, err)
		return info.Size() / 4096
	}
	const commits = 30
	before, w := frames(), <-s.db.writer
	s.db.jobs = make(chan *job, commits) // so that the test can see them wait
	results := make(chan error)
	for i := range commits {
		c := setKey(cell, fmt.Sprint(i), "x")
		if i == 0 {
			c.Delete = []fabric.PieceID{"none"}
		}
		go func() {
			_, err := s.Commit(t.Context(), c)
			results <- err
		}()
	}
	require.Eventually(t, func() bool { return len(s.db.jobs) == commits }, time.Minute, time.Millisecond)
	w.runGroup(t.Context(), <-s.db.jobs)
	failed := 0
	for range commits {
		if err := <-results; err != nil {
			require.ErrorIs(t, err, fabric.ErrNotFound)
			failed++
		}
	}
	require.Equal(t, 1, failed)
	require.Less(t, frames()-before, int64(commits), "apart, each commit writes three pages")
	cell, err := s.Cell(t.Context(), cell.Ref)
	require.NoError(t, err)
	require.Equal(t, commits-1, cell.Value.Len())
	require.Nil(t, cell.Value.Get("0"))
}

func TestASmallChangeToALargeCellWritesLittle(t *testing.T) {
	s, path := openNew(t)
	cell := newCell(t, s, "p")
	_, err := s.Commit(t.Context(), setKey(cell, "large", strings.Repeat("x", 4<<20)))
	require.NoError(t, err)
	cell, err = s.Cell(t.Context(), cell.Ref)
	require.NoError(t, err)
	outsider(t, path, "PRAGMA wal_checkpoint(TRUNCATE)")
	_, err = s.Commit(t.Context(), setKey(cell, "small", "y"))
	require.NoError(t, err)
	info, err := os.Stat(path + "-wal")
	require.NoError(t, err)
	require.Less(t, info.Size(), int64(64<<10))
}

func TestALockedStoreFailsWithNothingAppliedAndIsStillRead(t *testing.T) {
	s, path := openNew(t)
	cell := newCell(t, s, "p")
	lock := outsider(t, path, "BEGIN IMMEDIATE")
	brief, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	_, err := s.Commit(brief, setKey(cell, "a", "x"))
	require.ErrorIs(t, err, fabric.ErrUnavailable)
	require.Error(t, s.Ping(brief))
	_, err = s.Cell(t.Context(), cell.Ref)
	require.NoError(t, err)

	_, err = lock.ExecContext(t.Context(), "ROLLBACK")
	require.NoError(t, err)
	_, err = s.Commit(t.Context(), setKey(cell, "a", "x"))
	require.NoError(t, err)
}

func TestAFullStoreFailsWithNothingAppliedAndRecovers(t *testing.T) {
	s, _ := openNew(t)
	cell := newCell(t, s, "p")
	require.NoError(t, s.db.write(t.Context(), func(w *writer) error { return w.conn.script("PRAGMA max_page_count = 40") }))
	large := strings.Repeat("x", 1<<20)
	_, err := s.Commit(t.Context(), setKey(cell, "a", large))
	require.ErrorIs(t, err, fabric.ErrFull)
	// The limit went with the connection that failed.
	_, err = s.Commit(t.Context(), setKey(cell, "a", large))
	require.NoError(t, err)
}

func TestAFileThatIsGoneTakesNoCommitsUntilItIsBack(t *testing.T) {
	s, path := openNew(t)
	cell := newCell(t, s, "p")
	require.NoError(t, os.Rename(path, path+".away"))
	for range 2 {
		_, err := s.Commit(t.Context(), setKey(cell, "a", "x"))
		require.ErrorIs(t, err, fabric.ErrUnavailable)
		require.NoError(t, s.Reset(t.Context()))
	}
	require.NoFileExists(t, path)
	require.NoError(t, os.Rename(path+".away", path))
	_, err := s.Commit(t.Context(), setKey(cell, "a", "x"))
	require.NoError(t, err)
}

func TestCompactionKeepsEveryCell(t *testing.T) {
	s, _ := openNew(t)
	quiet, busy := newCell(t, s, "quiet"), newCell(t, s, "busy")
	old := setKey(quiet, "a", "only in the log")
	_, err := s.Commit(t.Context(), old)
	require.NoError(t, err)
	first := busy
	for i := range 200 { // past two snapshots
		changes, err := s.Commit(t.Context(), setKey(busy, "n", fmt.Sprint(i)))
		require.NoError(t, err)
		busy, err = busy.Advance(changes[0])
		require.NoError(t, err)
	}
	require.NoError(t, s.db.Write(t.Context(), func(c sqlstore.Conn) error { return sqlstore.Compact(c, 10) }))

	_, err = s.Changes(t.Context(), 0)
	require.ErrorIs(t, err, fabric.ErrCompacted)
	_, err = s.Commit(t.Context(), setKey(first, "b", "x"))
	require.Equal(t, &fabric.ConflictError{Cell: busy.Ref}, err)
	for ref, want := range map[fabric.CellRef]string{quiet.Ref: `{"a":"only in the log"}`, busy.Ref: busy.Value.String()} {
		cell, err := s.Cell(t.Context(), ref)
		require.NoError(t, err)
		require.Equal(t, want, cell.Value.String())
	}
	receipt, err := s.Settle(t.Context(), old.ID)
	require.NoError(t, err)
	require.True(t, receipt.Committed)
}

func TestAnExpiredReceiptIsNotTakenForNo(t *testing.T) {
	s, _ := openNew(t)
	ancient := fabric.NewOpID()
	ancient[1] = 0
	_, err := s.Settle(t.Context(), ancient)
	require.ErrorIs(t, err, fabric.ErrCompacted)
}

func TestDamageIsNotBlamedOnTheCaller(t *testing.T) {
	s, path := openNew(t)
	cell := newCell(t, s, "p")
	outsider(t, path, "UPDATE snapshots SET json = x'7b'")
	_, err := s.Cell(t.Context(), cell.Ref)
	require.ErrorContains(t, err, "damaged")
	require.False(t, fabric.NothingApplied(err))
}
