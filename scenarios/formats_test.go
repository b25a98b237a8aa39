package scenarios_test

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"os/exec"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/testenv"
)

// The files in testdata/v1 were written by format version 1, and are never made
// again: every later version must show all that is in them.
const describeSpace = `cd $M/home; for p in pieces/*/; do echo "$p"; cat "$p"{input,result}.json; echo; cat "$p".handlers 2>/dev/null || true; done
	getfattr --only-values -n user.commonfabric.cfc.contentLabel pieces/labelled/input/title; echo
	cd files; find . -mindepth 1 -printf '%p %y %m %n %s %l\n' | sort; stat -c %.9Y dir/small; sha256sum large sparse dir/small; getfattr --only-values -n user.note large`

func (s *site) requireVersionOneSpace(store string) *mount {
	testenv.NeedPrograms(s.t, "jq", "getfattr")
	want, err := os.ReadFile("testdata/v1/home.txt")
	require.NoError(s.t, err)
	m := s.serve("--store="+store, "--cfc-annotations")
	require.Equal(s.t, string(want), m.sh(describeSpace))
	require.Equal(s.t, "3 to do\n", m.sh("cd $M/home/pieces/todo; result/addItem.handler --text later; jq -r .summary result.json"))
	return m
}

func (s *site) requireVersionOneLayer(store string) {
	require.Equal(s.t, "7", s.ok("get", "--store="+store, "--scratch=layer", "home/pieces/settings/input/retries"))
	require.Contains(s.t, s.ok("sandbox", "diff", "--store="+store, "layer"), "home/files/in-layer")
	require.Contains(s.t, s.ok("sandbox", "diff", "--store="+store, "layer", "--patch"), "+++ b/home/files/in-layer")
	s.ok("snapshot", "create", "--store="+store, "home", "--tag=migrated")
	s.ok("sandbox", "commit", "--store="+store, "layer", "home/files/in-layer")
	s.ok("sandbox", "commit", "--store="+store, "layer")
	require.Equal(s.t, "7", s.ok("get", "--store="+store, "home/pieces/settings/input/retries"))
	s.ok("restore", "--store="+store, "home", "migrated")
	require.Empty(s.t, s.ok("snapshot", "diff", "--store="+store, "migrated"))
	s.ok("fsck", "--store", store)
}

func TestASQLiteStoreOfVersionOneOpensWhole(t *testing.T) {
	testenv.NeedPrograms(t, "tar")
	s := newSite(t, `{}`)
	require.Zero(t, s.exec(nil, "tar", "-xzf", mustAbs(t, "testdata/v1/store.tar.gz")).code)
	s.ok("fsck", "--store", s.root+"/v1.db")
	s.requireVersionOneSpace(s.root + "/v1.db")
	s.requireVersionOneLayer(s.root + "/v1.db")
}

func TestAPostgresStoreOfVersionOneOpensWhole(t *testing.T) {
	testenv.NeedPrograms(t, "gzip")
	s := newSite(t, `{}`)
	name, url := newDatabase(t)
	require.NoError(t, server.Exec(name, s.exec(nil, "gzip", "-dc", mustAbs(t, "testdata/v1/postgres.sql.gz")).stdout))
	s.ok("fsck", "--store", url)
	m := s.requireVersionOneSpace(url)
	s.requireVersionOneLayer(url)
	require.Equal(t, `{"n":1.10,"s":"text"}`, parse(t, m.read(m.at("team/pieces/logged/input.json"))).String())
}

// killedOpen starts a command that migrates a store, and kills it once a condition holds.
func (s *site) killedOpen(store, when string, holds func() bool) {
	cmd := exec.CommandContext(s.t.Context(), command(s.t), "piece", "ls", "--store", store)
	cmd.Env = s.env
	require.NoError(s.t, cmd.Start())
	eventually(s.t, when, holds)
	require.NoError(s.t, cmd.Process.Kill())
	require.Error(s.t, cmd.Wait())
}

func TestASQLiteMigrationThatIsCutOffLeavesAWholeStore(t *testing.T) {
	testenv.NeedPrograms(t, "tar", "sqlite3", "prlimit")
	s := newSite(t, `{}`)
	require.Zero(t, s.exec(nil, "tar", "-xzf", mustAbs(t, "testdata/v1/store.tar.gz")).code)
	// The limit cuts its one transaction off at each part of the log in turn.
	for limit := 36 << 10; ; limit += 12 << 10 {
		o := s.exec(nil, "prlimit", fmt.Sprint("--fsize=", limit), command(t), "piece", "ls", "--store=v1.db")
		version := s.exec(nil, "sqlite3", "v1.db", "PRAGMA user_version; SELECT count(*) FROM pragma_table_info('changes')").stdout
		if version != "1\n11\n" {
			require.Equal(t, "2\n12\n", version)
			require.Greater(t, limit, 36<<10)
			break
		}
		require.NotZero(t, o.code)
	}
	s.requireVersionOneSpace(s.root + "/v1.db")
	s.requireVersionOneLayer(s.root + "/v1.db")
}

func TestAPostgresMigrationThatIsKilledLeavesAWholeStore(t *testing.T) {
	testenv.NeedPrograms(t, "gzip")
	s := newSite(t, `{}`)
	name, url := newDatabase(t)
	require.NoError(t, server.Exec(name, s.exec(nil, "gzip", "-dc", mustAbs(t, "testdata/v1/postgres.sql.gz")).stdout))
	blocker, err := pgx.Connect(t.Context(), url)
	require.NoError(t, err)
	_, err = blocker.Exec(t.Context(), "BEGIN; LOCK TABLE fabricfs.version IN SHARE MODE") // which stops its last statement
	require.NoError(t, err)
	s.killedOpen(url, "the migration waits", func() (waits bool) {
		return blocker.QueryRow(t.Context(), "SELECT count(*) > 0 FROM pg_locks WHERE NOT granted AND relation = 'fabricfs.version'::regclass").Scan(&waits) == nil && waits
	})
	require.NoError(t, blocker.Close(t.Context()))
	s.requireVersionOneSpace(url)
	s.requireVersionOneLayer(url)
}

func TestAStoreIsNotMigratedUnderAnOlderGateway(t *testing.T) {
	testenv.NeedPrograms(t, "tar")
	s := newSite(t, `{}`)
	require.Zero(t, s.exec(nil, "tar", "-xzf", mustAbs(t, "testdata/v1/store.tar.gz")).code)
	db, err := sql.Open("sqlite", s.root+"/v1.db?_pragma=busy_timeout(10000)")
	require.NoError(t, err)
	defer db.Close()
	beat := func(lasting time.Duration) error {
		_, err := db.ExecContext(t.Context(), "REPLACE INTO gateways VALUES ('old', 'there', '/old', 1, 0, 1, ?)", time.Now().Add(lasting).UnixNano())
		return err
	}
	require.NoError(t, beat(time.Minute))
	beating, stop := context.WithCancel(t.Context())
	var gateway sync.WaitGroup
	gateway.Go(func() {
		for beating.Err() == nil && beat(time.Minute) == nil {
			time.Sleep(20 * time.Millisecond)
		}
	})
	o := s.cli("piece", "ls", "--store=v1.db")
	stop()
	gateway.Wait()
	require.Equal(t, 1, o.code)
	require.Contains(t, o.stderr, "an older fabricfs has it mounted at /old on there; unmount")

	require.NoError(t, beat(300*time.Millisecond)) // and then it dies
	s.requireVersionOneSpace(s.root + "/v1.db")
}

func TestAnExportOfVersionOneImportsWhole(t *testing.T) {
	s := newSite(t, `{}`)
	s.ok("import", "--store=imported.db", "home", mustAbs(t, "testdata/v1/home.fabric"))
	s.requireVersionOneSpace(s.root + "/imported.db")
}
