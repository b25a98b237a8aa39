package postgres

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/fabrictest"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
	"github.com/fabricfs/fabricfs/internal/pgtest"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

var shared testenv.Postgres

func TestMain(m *testing.M) {
	defer shared.Stop()
	m.Run()
}

func connect(t *testing.T, url string) *Store {
	s, err := Open(t.Context(), url)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	return s
}

func newCell(t *testing.T, s *Store, name string) fabric.Cell {
	id := fabric.NewPieceID()
	_, err := s.Commit(t.Context(), fabric.Commit{ID: fabric.NewOpID(), Space: "home", Create: []fabric.NewPiece{{ID: id, Name: name}}})
	require.NoError(t, err)
	cell, err := s.Cell(t.Context(), fabric.CellRef{Space: "home", Piece: id, Name: fabric.Input})
	require.NoError(t, err)
	return cell
}

func setKey(cell fabric.Cell, key string) fabric.Commit {
	patch := fabric.Patch{Op: fabric.Set, Path: fabric.Path{key}, Value: fabric.NewNull()}
	return fabric.Commit{ID: fabric.NewOpID(), Space: "home", Edits: []fabric.Edit{{Base: cell, Patches: []fabric.Patch{patch}}}}
}

func TestBackend(t *testing.T) {
	fabrictest.Run(t, func(t *testing.T) fabrictest.Connect {
		name := shared.Database(t)
		return func() (fabric.Backend, error) { return Open(t.Context(), shared.URL(name)) }
	})
}

func TestManyOpenANewDatabaseTogether(t *testing.T) {
	name := shared.Database(t)
	var group errgroup.Group
	for range 8 {
		group.Go(func() error {
			s, err := Open(t.Context(), shared.URL(name))
			if err != nil {
				return err
			}
			return s.Close()
		})
	}
	require.NoError(t, group.Wait())
	require.NoError(t, shared.Exec(name, "UPDATE fabricfs.version SET number = 99"))
	_, err := Open(t.Context(), shared.URL(name))
	require.ErrorContains(t, err, "schema version 99, newer than version 2")
}

// pausing holds a commit up once it has its position in the feed.
type pausing struct {
	*database
	positioned, resume chan struct{}
}

func (p pausing) Write(ctx context.Context, apply func(sqlstore.Conn) error) error {
	pause := sync.OnceFunc(func() {
		close(p.positioned)
		<-p.resume
	})
	return p.database.Write(ctx, func(c sqlstore.Conn) error {
		defer pause()
		return apply(c)
	})
}

func TestTheFeedSkipsNoCommitThatEndsOutOfOrder(t *testing.T) {
	name := shared.Database(t)
	s := connect(t, shared.URL(name))
	slow, quick := newCell(t, s, "slow"), newCell(t, s, "quick")
	for _, late := range []bool{false, true} {
		position, err := s.Head(t.Context())
		require.NoError(t, err)
		p, first, second := pausing{s.db, make(chan struct{}), make(chan struct{})}, setKey(slow, "a"), setKey(quick, "a")
		var group errgroup.Group
		group.Go(func() error {
			_, err := sqlstore.New(p, nil, nil).Commit(t.Context(), first)
			return err
		})
		<-p.positioned
		_, err = s.Commit(t.Context(), second)
		require.NoError(t, err)
		var seen []fabric.OpID
		follow := func(until int) {
			for len(seen) < until {
				changes, err := s.Changes(t.Context(), position)
				require.NoError(t, err)
				for _, change := range changes {
					position++
					if change.Kind != fabric.Hidden {
						seen = append(seen, change.Op)
					}
					require.Equal(t, position, change.Seq)
				}
			}
		}
		want := []fabric.OpID{first.ID, second.ID}
		if late { // the feed gives up waiting, and the commit takes a new position
			follow(1)
			want = []fabric.OpID{second.ID, first.ID}
		}
		close(p.resume)
		require.NoError(t, group.Wait())
		follow(2)
		require.Equal(t, want, seen)
	}
}

func throughProxy(t *testing.T, name string) (*Store, *pgtest.Proxy) {
	proxy, err := pgtest.NewProxy(shared.Address)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, proxy.Close()) })
	return connect(t, pgtest.URL(name, proxy.Address)), proxy
}

func TestALostReplyToCommitIsUnknownAndALostConnectionBeforeItIsNot(t *testing.T) {
	s, proxy := throughProxy(t, shared.Database(t))
	cell := newCell(t, s, "p")
	proxy.Set(pgtest.LoseCommitReply)
	lost := setKey(cell, "a")
	_, err := s.Commit(t.Context(), lost)
	require.Error(t, err)
	require.False(t, fabric.NothingApplied(err))
	proxy.Set(pgtest.Cut)
	_, err = s.Commit(t.Context(), setKey(cell, "b"))
	require.ErrorIs(t, err, fabric.ErrUnavailable)

	proxy.Set(pgtest.None)
	receipt, err := s.Settle(t.Context(), lost.ID)
	require.NoError(t, err)
	require.True(t, receipt.Committed)
	proxy.Set(pgtest.Cut)
	proxy.Set(pgtest.None)
	_, err = s.Commit(t.Context(), setKey(cell, "c"))
	require.NoError(t, err, "a connection that died while idle is replaced")
}

func TestSessionsGetDefaultsThatAPoolerPassesOn(t *testing.T) {
	name := shared.Database(t)
	for parameters, want := range map[string][]string{
		"": {"5000 session", "5 session"},
		"&idle_in_transaction_session_timeout=9&options=-ctcp_keepalives_idle%3D7": {"9 client", "7 client"},
	} {
		require.NoError(t, connect(t, shared.URL(name)+parameters).db.Read(t.Context(), func(c sqlstore.Conn) error {
			got, err := sqlstore.Column[string](c, `SELECT (setting || ' ' || source)::bytea FROM pg_settings
				WHERE name IN ('idle_in_transaction_session_timeout', 'tcp_keepalives_idle') ORDER BY name`)
			require.Equal(t, want, got)
			return err
		}))
	}
}

func TestAResetFreesThePoolFromCallsThatHangOnDeadConnections(t *testing.T) {
	s, proxy := throughProxy(t, shared.Database(t))
	cell := newCell(t, s, "p")
	var inside sync.WaitGroup
	var readers errgroup.Group
	swallowing := make(chan struct{})
	for range defaultConnections {
		inside.Add(1)
		arrive := sync.OnceFunc(inside.Done)
		readers.Go(func() error {
			return s.db.Read(t.Context(), func(c sqlstore.Conn) error {
				arrive()
				<-swallowing
				_, err := c.Now()
				return err
			})
		})
	}
	inside.Wait()
	proxy.Set(pgtest.BlackHole)
	close(swallowing)
	require.Eventually(t, func() bool { return proxy.Affected.Load() >= defaultConnections }, time.Minute, time.Millisecond)
	proxy.Set(pgtest.None)

	require.NoError(t, s.Reset(t.Context()))
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	_, err := s.Commit(ctx, setKey(cell, "a"))
	require.NoError(t, err)
	require.NoError(t, readers.Wait(), "they are tried again")
}

func TestACommitThatStopsWaitingForItsStandbyIsUnknown(t *testing.T) {
	testenv.NeedPostgres(t)
	server, err := pgtest.New()
	require.NoError(t, err)
	defer server.Close()
	s := connect(t, server.URL("postgres")+"&synchronous_commit=off&client_min_messages=error")
	cell := newCell(t, s, "p")
	require.NoError(t, server.Exec("postgres", "ALTER SYSTEM SET synchronous_standby_names = 'absent'"))
	server.Crash()
	require.NoError(t, server.Start())
	failed, c := make(chan error), setKey(cell, "a")
	require.Eventually(t, func() bool { // the checkpointer takes the setting up
		brief, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		defer cancel()
		return s.Ping(brief) != nil
	}, time.Minute, time.Millisecond)
	go func() {
		_, err := s.Commit(t.Context(), c)
		failed <- err
	}()
	for err = nil; err == nil; {
		require.NoError(t, server.Exec("postgres", "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"))
		select {
		case err = <-failed:
			require.ErrorContains(t, err, "synchronous replication")
		case <-time.After(10 * time.Millisecond):
		}
	}
	require.False(t, fabric.NothingApplied(err))
	brief, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	_, err = s.Settle(brief, c.ID)
	require.Error(t, err, "nor is it settled before the standby has it")
}

func TestTheFeedPollsWhileItCannotListen(t *testing.T) {
	name := shared.Database(t)
	s, proxy := throughProxy(t, name)
	writer := connect(t, shared.URL(name))
	s.db.Changed()
	proxy.Set(pgtest.CutListeners)
	require.Eventually(t, func() bool { return !s.Realtime() }, time.Minute, time.Millisecond)
	_, poll := s.db.Changed()
	require.Equal(t, quickPoll, poll)
	newCell(t, writer, "p")
	changes, err := s.Changes(t.Context(), 0)
	require.NoError(t, err)
	require.NotEmpty(t, changes)
	proxy.Set(pgtest.None)
	require.Eventually(t, s.Realtime, time.Minute, time.Millisecond)
}

func TestOnlyTheLeaderCollectsAndAnExpiredOneIsFenced(t *testing.T) {
	name := shared.Database(t)
	s := connect(t, shared.URL(name))
	do := func(op fabric.FileOp) fabric.Ino {
		changes, err := s.Commit(t.Context(), fabric.Commit{ID: fabric.NewOpID(), Space: "home", File: op})
		require.NoError(t, err)
		return changes[0].Files.Inodes[0].Ino
	}
	at := fabric.Link{Dir: fabric.RootIno, Name: "f"}
	do(fabric.EditFile{Ino: do(fabric.MakeFile{At: at, Mode: 0o100644}), Edits: []fabric.FileEdit{{Data: []byte("x")}}})
	do(fabric.KeepFile{Ino: do(fabric.RemoveFile{At: at}), For: -time.Second})
	beat := func(id string) uint64 {
		m, err := s.Beat(t.Context(), fabric.Gateway{ID: id}, 0)
		require.NoError(t, err)
		return m.Term
	}
	old := beat("old")
	require.NoError(t, shared.Exec(name, "UPDATE fabricfs.leader SET until = 1", "UPDATE fabricfs.gateways SET until = 1",
		`INSERT INTO fabricfs.receipts VALUES ('\x00', 1)`, `INSERT INTO fabricfs.layers VALUES (DEFAULT, '.import-x', '', 0, 0)`))
	left := func() (rows []int64) {
		require.NoError(t, s.db.Read(t.Context(), func(c sqlstore.Conn) (err error) {
			rows, err = sqlstore.Column[int64](c, `SELECT 1 FROM chunks UNION ALL SELECT 2 FROM orphans UNION ALL SELECT 3 FROM gateways WHERE until = 1
				UNION ALL SELECT 4 FROM receipts WHERE op = '\x00' UNION ALL SELECT 5 FROM layers`)
			return err
		}))
		return rows
	}
	_, err := s.Maintain(t.Context(), old)
	require.ErrorIs(t, err, fabric.ErrNotLeader)
	require.Len(t, left(), 5)
	for more, term := true, beat("new"); more; {
		more, err = s.Maintain(t.Context(), term)
		require.NoError(t, err)
	}
	require.Empty(t, left())
}

func TestLibpqsConventionsHoldAndNoErrorHasThePassword(t *testing.T) {
	const password = "s3cr/et@x"
	name := shared.Database(t)
	rules := "host all guest 127.0.0.1/32 scram-sha-256\nhost all all 127.0.0.1/32 trust\n"
	require.NoError(t, os.WriteFile(filepath.Join(shared.Dir, "pg_hba.conf"), []byte(rules), 0o600))
	require.NoError(t, shared.Exec(name, "DROP ROLE IF EXISTS guest", "CREATE ROLE guest LOGIN PASSWORD '"+password+"'", "CREATE SCHEMA fabricfs AUTHORIZATION guest", "SELECT pg_reload_conf()"))
	t.Cleanup(func() { require.NoError(t, shared.Exec(name, "DROP SCHEMA fabricfs CASCADE")) })
	tail := "@" + shared.Address + "/" + name
	for _, url := range []string{
		"postgres://guest:s3cr-wrong" + tail, "postgres://guest:" + password + tail, "postgres://guest:12/s3cr" + tail,
		"postgres://guest" + tail + "?password=s3cr&sslmode=nonsense", "postgres://guest:s3cr%2Fet%40x" + tail + "?sslmode=require",
	} {
		require.Eventually(t, func() bool { // the rules take a moment
			s, err := Open(t.Context(), url)
			if err == nil {
				return s.Close() != nil
			}
			return !strings.Contains(err.Error(), "s3cr")
		}, 10*time.Second, 10*time.Millisecond, url)
	}
	host, port, _ := strings.Cut(shared.Address, ":")
	passfile := filepath.Join(t.TempDir(), "pgpass")
	require.NoError(t, os.WriteFile(passfile, fmt.Appendf(nil, "*:*:*:guest:%s\n", password), 0o600))
	for variable, value := range map[string]string{"PGHOST": host, "PGPORT": port, "PGUSER": "guest", "PGDATABASE": name, "PGPASSFILE": passfile} {
		t.Setenv(variable, value)
	}
	newCell(t, connect(t, "postgres://"), "p")
}
