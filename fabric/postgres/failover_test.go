package postgres

import (
	"context"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/pgtest"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

func TestAFailoverThatLosesCommitsGivesNoNumberOutTwice(t *testing.T) {
	testenv.NeedPostgres(t)
	t.Parallel()
	primary, err := pgtest.New()
	require.NoError(t, err)
	defer primary.Close()
	before := connect(t, primary.URL("postgres"))
	cell := newCell(t, before, "p")
	standby, err := primary.Standby()
	require.NoError(t, err)
	defer standby.Close()
	require.NoError(t, standby.Promote()) // all that follows on the primary is lost to it
	require.NoError(t, primary.Exec("postgres", "ALTER SYSTEM RESET synchronous_standby_names", "SELECT pg_reload_conf()"))

	create := func(s *Store, space string) fabric.Change {
		changes, err := s.Commit(t.Context(), fabric.Commit{ID: fabric.NewOpID(), Space: space, CreateSpace: true,
			File: fabric.MakeFile{At: fabric.Link{Dir: fabric.RootIno, Name: "f"}, Mode: syscall.S_IFREG}})
		require.NoError(t, err)
		return changes[len(changes)-1]
	}
	_, err = before.Commit(t.Context(), setKey(cell, "lost"))
	require.NoError(t, err)
	lostCell, err := before.Cell(t.Context(), cell.Ref)
	require.NoError(t, err)

	after := connect(t, standby.URL("postgres"))
	for _, space := range []string{"home", "new"} {
		lost, made := create(before, space), create(after, space)
		require.Greater(t, made.Seq, lost.Seq)
		_, err = after.Commit(t.Context(), fabric.Commit{ID: fabric.NewOpID(), Space: space,
			File: fabric.EditFile{Ino: lost.Files.Inodes[0].Ino, Edits: []fabric.FileEdit{{Data: []byte("elsewhere")}}}})
		require.ErrorIs(t, err, fabric.ErrStale)
		_, err = after.Changes(t.Context(), lost.Seq)
		require.ErrorIs(t, err, fabric.ErrCompacted)
	}
	_, err = after.Commit(t.Context(), setKey(lostCell, "next"))
	require.ErrorIs(t, err, fabric.ErrConflict)
	_, err = after.Fsck(t.Context(), false, func(d fabric.Damage) { t.Error(d) })
	require.NoError(t, err)
}

func TestAWriterEndsTheSessionOfOneThatIsFrozenInAStatement(t *testing.T) {
	t.Parallel()
	name := shared.Database(t)
	url := shared.URL(name) + "&idle_in_transaction_session_timeout=100"
	frozen, other := connect(t, url), connect(t, url)
	cell := newCell(t, other, "p")
	conn, err := frozen.db.pool.Acquire(t.Context())
	require.NoError(t, err)
	defer release(conn)
	// The rows fill the socket, and nobody reads them.
	rows, err := conn.Query(t.Context(), "SELECT repeat('x', 1000000) FROM pg_advisory_xact_lock($1), generate_series(1, 1000)", lockKey(string(cell.Ref.Piece)))
	require.NoError(t, err)
	defer rows.Close()
	require.True(t, rows.Next())

	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	_, err = other.Commit(ctx, setKey(cell, "a"))
	require.NoError(t, err)
}
