package scenarios_test

import (
	"database/sql"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/testenv"
)

// unsharedRelease is the last one whose opens and locks knew of no other mount.
const unsharedRelease = "d0de533"

// buildRelease builds the command as of a commit of this repository.
func (s *site) buildRelease(commit string) string {
	testenv.NeedPrograms(s.t, "git", "tar", "go")
	source := filepath.Join(s.root, "release")
	require.NoError(s.t, os.Mkdir(source, 0o755))
	env := append(os.Environ(), "CGO_ENABLED=0", "REPOSITORY="+mustAbs(s.t, ".."))
	if o := s.exec(env, "bash", "-eo", "pipefail", "-c", `git -C "$REPOSITORY" archive `+commit+` | tar -xC release`); o.code != 0 {
		s.t.Skip("the repository lacks that release: ", o.stderr)
	}
	require.Zero(s.t, s.exec(env, "go", "build", "-C", source, "-o", "fabricfs", "./cmd/fabricfs").code)
	return filepath.Join(source, "fabricfs")
}

// statement returns a function that runs one on a new SQLite database under files/, as a transaction of its own.
func statement(b *testing.B, m *mount, name, pragmas, query string) func() {
	db, err := sql.Open("sqlite", m.inFiles(name))
	require.NoError(b, err)
	db.SetMaxOpenConns(1)
	b.Cleanup(func() { require.NoError(b, db.Close()) })
	_, err = db.ExecContext(b.Context(), pragmas+"; CREATE TABLE IF NOT EXISTS t (x); INSERT INTO t VALUES (1)")
	require.NoError(b, err)
	return func() {
		if _, err := db.ExecContext(b.Context(), query); err != nil {
			b.Fatal(err)
		}
	}
}

// BenchmarkSharing measures what close-to-open and locks cost a mount that has its store to itself.
func BenchmarkSharing(b *testing.B) {
	const insert, query = "INSERT INTO t VALUES (randomblob(300))", "SELECT x FROM t WHERE rowid = 1"
	release := newSite(b, `{}`).buildRelease(unsharedRelease)
	for _, store := range []string{"sqlite", "postgres"} {
		b.Run(store, func(b *testing.B) {
			serve := func(program string) *mount {
				s := newSite(b, `{}`)
				where := filepath.Join(s.root, "own.db") // the release cannot open today's schema
				if store == "postgres" {
					_, where = newDatabase(b)
				}
				s.env = append(s.env, "FABRICFS_STORE="+where)
				m := s.serveWith(program)
				m.sh(`mkdir -p $P; echo value | tee $C/leaf > $F/leaf`)
				return m
			}
			ours, peer := serve(command(b)), serve(release)
			b.Run("read-value", func(b *testing.B) {
				compare(b, 500, readOf(b, ours.in("leaf"), true), readOf(b, peer.in("leaf"), true))
			})
			b.Run("read-file", func(b *testing.B) {
				compare(b, 500, readOf(b, ours.inFiles("leaf"), true), readOf(b, peer.inFiles("leaf"), true))
			})
			b.Run("write-value", func(b *testing.B) {
				compare(b, 100, writeOf(b, ours.in("leaf"), false), writeOf(b, peer.in("leaf"), false))
			})
			for _, work := range [][3]string{
				{"insert-journal", "PRAGMA journal_mode = DELETE", insert},
				{"insert-wal", "PRAGMA journal_mode = WAL", insert},
				{"query-journal", "PRAGMA journal_mode = DELETE", query},
				{"query-wal", "PRAGMA journal_mode = WAL", query},
			} {
				b.Run(work[0], func(b *testing.B) {
					compare(b, 20, statement(b, ours, work[0], work[1], work[2]), statement(b, peer, work[0], work[1], work[2]))
				})
			}
		})
	}
}
