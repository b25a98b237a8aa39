package scenarios_test

import (
	"bytes"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

// The large space's files lie a hundred to a directory, in two levels.
const manyFiles, manyPieces, perDir = 100_000, 10_000, 100

func pathOfFile(i int) string {
	return fmt.Sprintf("d%d/d%d/f%d", i/perDir/perDir*10+i/perDir%10, i/perDir, i)
}

func textOfFile(i int) []byte { return bytes.Repeat(fmt.Appendf(nil, "a line of file %d\n", i), 20) }

// filled returns a site, and a client of its store.
func filled(b *testing.B, files, pieces int) (*site, *fusegw.Client) {
	s, dirs := newSite(b, `{}`), map[string]fabric.Ino{".": fabric.RootIno}
	commit := func(c fabric.Commit) ([]fabric.Change, error) {
		c.ID, c.Space = fabric.NewOpID(), fabric.HomeSpace
		return s.store.Commit(b.Context(), c)
	}
	create := func(dir fabric.Ino, name string, mode uint32) (fabric.Ino, error) {
		changes, err := commit(fabric.Commit{File: fabric.MakeFile{At: fabric.Link{Dir: dir, Name: name}, Mode: mode, UID: uint32(os.Getuid())}})
		if err != nil {
			return 0, err
		}
		return changes[0].Files.Inodes[0].Ino, nil
	}
	var writers errgroup.Group // whose commits share their syncs
	writers.SetLimit(64)
	for i := range files {
		dir := path.Dir(pathOfFile(i))
		for _, dir := range []string{path.Dir(dir), dir} {
			if dirs[dir] == 0 {
				var err error
				dirs[dir], err = create(dirs[path.Dir(dir)], path.Base(dir), syscall.S_IFDIR|0o755)
				require.NoError(b, err)
			}
		}
		parent := dirs[dir]
		writers.Go(func() error {
			ino, err := create(parent, path.Base(pathOfFile(i)), syscall.S_IFREG|0o644)
			_, failure := commit(fabric.Commit{File: fabric.EditFile{Ino: ino, Edits: []fabric.FileEdit{{Data: textOfFile(i), Time: time.Now()}}}})
			return errors.Join(err, failure)
		})
	}
	require.NoError(b, writers.Wait())
	var all fabric.Commit
	for i := range pieces {
		all.Create = append(all.Create, fabric.NewPiece{ID: fabric.NewPieceID(), Name: fmt.Sprint("p", i), Input: parse(b, fmt.Sprintf(`{"n":%d}`, i))})
	}
	_, err := commit(all)
	require.NoError(b, err)
	client, err := fusegw.Open(b.Context(), fusegw.Options{Store: s.path})
	require.NoError(b, err)
	b.Cleanup(func() { require.NoError(b, client.Close()) })
	return s, client
}

// changeAnd returns what gives one file new content, and then does some work.
func changeAnd(b *testing.B, client *fusegw.Client, work func() error) func() {
	return func() {
		require.NoError(b, client.Set(b.Context(), "home/files/"+pathOfFile(7), strings.NewReader(fabric.NewOpID().String())))
		require.NoError(b, work())
	}
}

func saveOf(b *testing.B, client *fusegw.Client, tag string) func() error {
	return func() error {
		_, err := client.CreateSnapshot(b.Context(), "home", fusegw.SnapshotOptions{Tag: tag})
		return err
	}
}

// storeBytes counts the pages of the database that are in use.
func (s *site) storeBytes() (bytes float64) {
	db, err := sql.Open("sqlite", s.path)
	require.NoError(s.t, err)
	defer db.Close()
	require.NoError(s.t, db.QueryRowContext(s.t.Context(), "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size").Scan(&bytes))
	return bytes
}

// Unless a part says otherwise, its peer is the same work in a space of 100 files.
func BenchmarkSnapshots(b *testing.B) {
	large, ours := filled(b, manyFiles, manyPieces)
	small, peer := filled(b, 100, 0)
	start, before := time.Now(), large.storeBytes()
	require.NoError(b, saveOf(b, ours, "base")())
	firstMs, firstBytes := since(start), large.storeBytes()-before
	require.NoError(b, saveOf(b, peer, "base")())
	runs := 0
	run := func(s *site, flags ...string) func() {
		return func() {
			runs++
			require.Zero(b, s.cli(slices.Concat([]string{"run", fmt.Sprint("--scratch=l", runs)}, flags, []string{"true"})...))
		}
	}
	both := func(name string, work func(*fusegw.Client) func() error) {
		b.Run(name, func(b *testing.B) { compare(b, 5, changeAnd(b, ours, work(ours)), changeAnd(b, peer, work(peer))) })
	}
	both("diff", func(client *fusegw.Client) func() error {
		return func() error {
			_, err := client.DiffSnapshots(b.Context(), "base", "", nil)
			return err
		}
	})
	both("restore", func(client *fusegw.Client) func() error {
		return func() error {
			_, err := client.Restore(b.Context(), "home", "base")
			return err
		}
	})
	both("create", func(client *fusegw.Client) func() error { return saveOf(b, client, "") })
	byCommand := func(s *site) func() error {
		return func() error {
			s.ok("snapshot", "create", "home")
			return nil
		}
	}
	b.Run("create-by-command", func(b *testing.B) {
		compare(b, 1, changeAnd(b, ours, byCommand(large)), changeAnd(b, peer, byCommand(small)))
		b.ReportMetric(firstMs, "first-ms")
		b.ReportMetric(firstBytes/1e6, "first-MB")
	})
	// The peer of these is a run in a new layer of an empty store.
	b.Run("run-from", func(b *testing.B) { compare(b, 1, run(large, "--from=base"), run(newSite(b, `{}`))) })
	b.Run("run-pinned", func(b *testing.B) { compare(b, 1, run(large, "--pin"), run(newSite(b, `{}`))) })
	b.Run("1000-forks", func(b *testing.B) {
		for b.Loop() {
			before := large.storeBytes()
			for range 1000 {
				fork, _, err := large.store.OpenFork(b.Context(), fabric.Fork{Name: fabric.NewOpID().String(), Pin: true})
				require.NoError(b, err)
				require.NoError(b, fork.Close())
			}
			b.ReportMetric((large.storeBytes()-before)/1e6, "MB")
		}
	})
	b.Run("git", func(b *testing.B) {
		git := withGitTree(b)
		b.Run("add-and-commit", func(b *testing.B) {
			compare(b, 1, changeAnd(b, ours, byCommand(large)), func() { git("date +%N > " + pathOfFile(7) + "; git add -A; git commit -qm next") })
		})
		b.Run("worktree-add", func(b *testing.B) {
			compareRounds(b, 2, 1, run(large, "--from=base"), func() { git(fmt.Sprint("git worktree add -q --detach ../worktree", runs)) })
		})
	})
}

// withGitTree returns what runs a script in a repository, on the disk, with the large space's files.
func withGitTree(b *testing.B) func(script string) {
	testenv.NeedPrograms(b, "git", "bash")
	root := filepath.Join(b.TempDir(), "tree")
	for i := range manyFiles {
		file := filepath.Join(root, pathOfFile(i))
		require.NoError(b, errors.Join(os.MkdirAll(filepath.Dir(file), 0o755), os.WriteFile(file, textOfFile(i), 0o644)))
	}
	git := func(script string) {
		cmd := exec.CommandContext(b.Context(), "bash", "-ec", script)
		cmd.Dir = root
		output, err := cmd.CombinedOutput()
		require.NoError(b, err, "%s", output)
	}
	git("git init -q; git config user.name a; git config user.email a@example.com; git config gc.auto 0; git add -A; git commit -qm first")
	return git
}

// The peer is an equal space that has never had a snapshot.
func BenchmarkWriteWith100Snapshots(b *testing.B) {
	kept, client := filled(b, manyFiles, manyPieces)
	plain, _ := filled(b, manyFiles, manyPieces)
	for range 100 {
		changeAnd(b, client, saveOf(b, client, ""))()
	}
	ours, peer := kept.serve(), plain.serve()
	for name, leaf := range map[string]string{"value": "home/pieces/p7/input/n", "file": "home/files/" + pathOfFile(7)} {
		b.Run(name, func(b *testing.B) {
			compare(b, 100, writeOf(b, ours.at(leaf), false), writeOf(b, peer.at(leaf), false))
		})
	}
}
