package scenarios_test

import (
	"context"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/fusegw/promise"
	"github.com/fabricfs/fabricfs/observability"
)

// promiseServe starts the command, and returns the promise's path.
func (m *mount) promiseServe(src string) string {
	lines := m.lines("promise", "serve", src, "--mount", m.dir)
	require.True(m.t, lines.Scan())
	return lines.Text()
}

func (m *mount) materialize(src, dst string, policy promise.Conflict) (promise.Report, error) {
	return promise.Materialize(m.t.Context(), src, filepath.Join(m.root, dst), promise.MaterializeOptions{OnConflict: policy})
}

// describe lists a directory with the contents of its files.
const describe = `describe() { (cd "$1"; find . -mindepth 1 | sort | while read -r f; do
	if [ -L "$f" ]; then echo "$f -> $(readlink "$f")"; elif [ -f "$f" ]; then echo "$f=$(cat "$f")"; else echo "$f/"; fi; done); }; `

func TestADirectoryIsServedAndMaterializedAsItWas(t *testing.T) {
	m := embedded(t, `{}`)
	m.sh(`mkdir -p src/sub/locked src/none; head -c 3000000 /dev/urandom > src/big; echo text > 'src/sub/locked/a b'; : > src/empty; ln -s big src/link
		cp /bin/true src/tool; chmod 600 src/big; chmod 1777 src/none; touch -h -d '1960-01-02 03:04:05.678' src/big src/link src/sub; chmod 555 src/sub/locked`)
	t.Cleanup(func() { m.sh("chmod -R u+w src out") })
	path := m.promiseServe(m.root + "/src")
	require.Equal(t, m.at(".promises/promise-1"), path)
	m.sh(path + "/tool")
	done := m.cli("materialize", path, "out", "--progress")
	require.Contains(t, done.stderr, "100%")
	require.Contains(t, done.stdout, "5 files")
	list := func(dir string) string { return m.sh(`cd ` + dir + `; find . -printf '%p %y %m %T@ %l\n' | sort`) }
	require.Equal(t, list("src"), list(path))
	require.Equal(t, list("src"), list("out"))
	m.sh("diff -r src out")
	require.Regexp(t, `promise-1 +materialized +8 `, m.ok("promise", "ls", "--mount", m.dir))
	require.Equal(t, 1, m.cli("materialize", path, "out").code)
	require.Equal(t, 2, m.cli("materialize", path, "other", "--on-conflict=merge").code)
	require.Contains(t, m.cli("materialize", m.at("home"), "other").stderr, "is not in a promise")

	m.sh("rm out/big; printf X | dd of=src/big conv=notrunc 2>/dev/null")
	require.Contains(t, m.cli("materialize", path, "again").stderr, "big: input/output error: the source has changed since it was promised")
}

func TestAURLIsReadByRangesWhileItStaysTheSame(t *testing.T) {
	m, content := embedded(t, `{}`), noise(2*mebibyte)
	var version atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"`+string('a'+version.Load())+`"`)
		switch r.URL.Path {
		case "/dir/data set.bin":
			http.ServeContent(w, r, "", longAgo, strings.NewReader(content))
		case "/empty":
			http.ServeContent(w, r, "", longAgo, strings.NewReader(""))
		case "/whole":
			_, _ = w.Write([]byte(content))
		default:
			http.NotFound(w, r)
		}
	}))
	defer server.Close()
	path := m.promiseServe(server.URL+"/dir/data%20set.bin?signature=secret") + "/data set.bin"
	require.Equal(t, longAgo.Unix(), m.stat(path).Mtim.Sec)
	got, err := readRange(path, mebibyte+1, 1000)
	require.NoError(t, err)
	require.Equal(t, content[mebibyte+1:][:1000], got)
	require.EqualValues(t, 1000, m.status().Promises.FetchedBytes)
	version.Add(1)
	require.ErrorIs(t, readFailure(path, 0), syscall.EIO)
	require.NotContains(t, m.read(m.at(".status")), "secret")

	require.Empty(t, m.read(m.promiseServe(server.URL+"/empty")+"/empty"))
	for path, cause := range map[string]string{"/whole": "does not answer range requests", "/missing": "404"} {
		require.Contains(t, m.cli("promise", "serve", server.URL+path, "--mount", m.dir).stderr, cause)
	}
}

func TestConflictPoliciesNeverFollowASymlink(t *testing.T) {
	m := embedded(t, `{}`)
	o := m.offer(map[string]string{"a.txt": "new", "dir/f": "new", "sub/b": "new"}, promise.Entry{Path: "link", Mode: fs.ModeSymlink, Target: "../outside"})
	const before = "./a.txt -> ../outside/victim\n./dir -> ../outside\n./link=old\n./sub/\n./sub/b=old\n./sub/mine=old\n"
	for policy, want := range map[promise.Conflict]string{
		promise.Fail:      before,
		promise.Overwrite: "./a.txt=new\n./dir/\n./dir/f=new\n./link -> ../outside\n./sub/\n./sub/b=new\n./sub/mine=old\n",
		promise.Rename: "./a (1).txt=new\n./a.txt -> ../outside/victim\n./dir -> ../outside\n./dir (1)/\n./dir (1)/f=new\n./link=old\n./link (1) -> ../outside\n" +
			"./sub/\n./sub/b=old\n./sub/b (1)=new\n./sub/mine=old\n",
	} {
		m.sh(`rm -rf out; mkdir -p outside out/sub; echo old | tee outside/victim out/sub/b out/sub/mine out/link; ln -s ../outside/victim out/a.txt; ln -s ../outside out/dir`)
		fetches := o.fetches.Load()
		if _, err := m.materialize(o.Path(), "out", policy); policy == promise.Fail {
			require.ErrorIs(t, err, fs.ErrExist)
			require.Equal(t, fetches, o.fetches.Load())
		} else {
			require.NoError(t, err)
		}
		require.Equal(t, want, m.sh(describe+"describe out"), policy)
		require.Equal(t, "./victim=old\n", m.sh(describe+"describe outside"), policy)
	}
	m.sh("ln -s outside door; mkdir -p taken/a.txt")
	_, err := m.materialize(o.Path(), "door", promise.Fail)
	require.ErrorIs(t, err, fs.ErrExist)
	_, err = m.materialize(o.Path(), "taken", promise.Overwrite)
	require.ErrorContains(t, err, "is a directory, which is never overwritten")
	report, err := m.materialize(o.at("sub/b"), "taken", promise.Fail)
	require.NoError(t, err)
	require.Equal(t, promise.Report{Path: m.root + "/taken/b", Files: 1, Bytes: 3}, report)
}

func TestACancelledOrFailedCopyLeavesNothing(t *testing.T) {
	m := embedded(t, `{}`)
	o := m.offer(map[string]string{"first": "small", "sub/large": noise(3 * mebibyte)})
	m.sh("mkdir out; echo mine > out/mine")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	midway := func(do func()) promise.MaterializeOptions {
		return promise.MaterializeOptions{Progress: func(done, _ int64) {
			if done > mebibyte {
				do()
			}
		}}
	}
	_, err := promise.Materialize(ctx, o.Path(), m.root+"/out", midway(cancel))
	require.ErrorIs(t, err, context.Canceled)
	require.Equal(t, "./mine=mine\n", m.sh(describe+"describe out"))

	_, err = promise.Materialize(t.Context(), o.Path(), m.root+"/fresh", midway(o.provider.Close))
	require.ErrorIs(t, err, syscall.EIO)
	require.NoDirExists(t, m.root+"/fresh")
}

func TestACopyToAFullDiskLeavesNothing(t *testing.T) {
	m, disk := embedded(t, `{}`), smallDisk(t)
	o := m.offer(map[string]string{"first": "small", "sub/large": noise(3 * mebibyte)})
	_, err := promise.Materialize(t.Context(), o.Path(), disk, promise.MaterializeOptions{})
	require.ErrorIs(t, err, syscall.ENOSPC)
	require.Empty(t, m.names(disk))
}

func TestASignalledCopyShowsNoPartOfAFile(t *testing.T) {
	m := embedded(t, `{}`)
	o := m.offer(map[string]string{"large": noise(3 * mebibyte)})
	for signal, left := range map[syscall.Signal]int{syscall.SIGINT: 0, syscall.SIGKILL: 1} {
		m.sh("rm -rf out; mkdir out")
		asked, release := o.fetches.Load(), o.hold()
		cmd := exec.CommandContext(t.Context(), command(t), "materialize", o.Path(), m.root+"/out")
		cmd.Env, cmd.WaitDelay = m.env, time.Second
		require.NoError(t, cmd.Start())
		eventually(t, "the copy has begun", func() bool { return o.fetches.Load() > asked })
		require.NoError(t, cmd.Process.Signal(signal))
		require.Error(t, cmd.Wait())
		release()
		require.Len(t, m.names(m.root+"/out"), left)
		require.NoFileExists(t, m.root+"/out/large")
		m.ok("materialize", o.Path(), "out")
		require.Equal(t, []string{"large"}, m.names(m.root+"/out"), "the next run sweeps")
		require.NoError(t, os.Remove(m.root+"/out/large"))
	}
}

func TestACopyStandsInForItsProviderUntilItIsChanged(t *testing.T) {
	m := embedded(t, `{}`)
	o := m.offer(map[string]string{"a": "first", "b": "second"})
	_, err := m.materialize(o.Path(), "out", promise.Fail)
	require.NoError(t, err)
	o.provider.Close()
	require.NoError(t, m.gateway.Inject(fusegw.Kill, "promise"))
	m.awaitRestart("promise")
	m.awaitPromise(0, observability.Materialized)
	require.Equal(t, "first", m.read(o.at("a")))

	m.write(m.root+"/out/a", "FIRST")
	require.ErrorIs(t, readFailure(o.at("a"), 0), syscall.EIO)
	require.Equal(t, "second", m.read(o.at("b")))
	m.awaitPromise(0, observability.ProviderGone)
}
