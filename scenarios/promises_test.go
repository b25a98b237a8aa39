package scenarios_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/fusegw/promise"
	"github.com/fabricfs/fabricfs/internal/promisewire"
	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/internal/unixsock"
	"github.com/fabricfs/fabricfs/observability"
)

const mebibyte = 1 << 20

// offer is a provider of files from memory.
type offer struct {
	*promise.Promise
	provider *promise.Provider
	files    map[string]string
	fetches  atomic.Int32
	// instead, if set, sees each answer first, and gives the one to send.
	instead atomic.Pointer[func(ctx context.Context, right []byte) ([]byte, error)]
}

func (m *mount) connect() *promise.Provider {
	provider, err := promise.Connect(m.t.Context(), m.dir)
	require.NoError(m.t, err)
	m.t.Cleanup(provider.Close)
	return provider
}

func (m *mount) offer(files map[string]string, more ...promise.Entry) *offer {
	o := &offer{provider: m.connect(), files: files}
	for path, content := range files {
		more = append(more, promise.Entry{Path: path, Mode: 0o640, Size: int64(len(content)), ModTime: longAgo})
	}
	var err error
	o.Promise, err = o.provider.Commit(m.t.Context(), promise.Tree{Entries: more, Source: o})
	require.NoError(m.t, err)
	return o
}

var longAgo = time.Unix(1_000_000_000, 123_456_789)

func (o *offer) ReadRange(ctx context.Context, path string, offset int64, length int) ([]byte, error) {
	o.fetches.Add(1)
	right := []byte(o.files[path][offset:][:length])
	if instead := o.instead.Load(); instead != nil {
		return (*instead)(ctx, right)
	}
	return right, nil
}

func (o *offer) at(path string) string { return filepath.Join(o.Path(), path) }

// hold keeps the answers back until release is called, or nobody waits for them.
func (o *offer) hold() (release func()) {
	released := make(chan struct{})
	o.instead.Store(new(func(ctx context.Context, right []byte) ([]byte, error) {
		select {
		case <-released:
			return right, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}))
	return func() { close(released) }
}

// readRange bypasses the kernel's pages.
func readRange(path string, offset, length int) (string, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECT, 0)
	if err != nil {
		return "", err
	}
	defer file.Close()
	buffer := make([]byte, length)
	n, err := file.ReadAt(buffer, int64(offset))
	return string(buffer[:n]), err
}

func (m *mount) requireRange(o *offer, path string, offset, length int) {
	m.t.Helper()
	got, err := readRange(o.at(path), offset, length)
	require.NoError(m.t, err)
	require.True(m.t, got == o.files[path][offset:][:length], "wrong bytes at %d of %s", offset, path)
}

func readFailure(path string, offset int) error {
	_, err := readRange(path, offset, 1)
	return err
}

func (m *mount) awaitPromise(i int, state observability.PromiseState) {
	m.t.Helper()
	eventually(m.t, "the promise is "+string(state), func() bool {
		list := m.status().Promises.List
		require.Greater(m.t, len(list), i, "even a new process lists it at once")
		return list[i].State == state
	})
}

func TestAPromisedTreeAppearsWithoutAFetch(t *testing.T) {
	m := embedded(t, `{}`)
	require.Empty(t, m.names(m.at(".promises")))
	odd := "sp ace\n\xff" + strings.Repeat("n", 247)
	o := m.offer(map[string]string{"docs/deep/readme": "hello, world", "empty": "", odd: "odd"},
		promise.Entry{Path: "docs", Mode: fs.ModeDir | 0o750, ModTime: longAgo}, promise.Entry{Path: "link", Mode: fs.ModeSymlink, Target: "docs/deep/readme"},
		promise.Entry{Path: "huge", Mode: 0o444, Size: 1 << 49})
	require.Equal(t, m.at(".promises/promise-1"), o.Path())
	require.Equal(t, []string{"docs", "empty", "huge", "link", odd}, m.names(o.Path()))
	require.Equal(t, "docs 750 1000000000.123456789 0\nlink 640 1000000000.123456789 12\n",
		m.sh(`cd $M/.promises/promise-1; ls -lR >/dev/null; stat -L -c '%n %a %.9Y %s' docs link`))
	require.EqualValues(t, 1<<49, m.stat(o.at("huge")).Size)
	require.NoError(t, m.open(o.at("link"), os.O_RDONLY).Close())
	require.Empty(t, m.read(o.at("empty")))
	require.Zero(t, o.fetches.Load())

	m.requireRange(o, "docs/deep/readme", 7, 5)
	require.EqualValues(t, 5, m.status().Promises.FetchedBytes)
	require.Equal(t, "odd", m.read(o.at(odd)))
	require.Equal(t, "off", m.status().Promises.Cache.Policy)
	for _, change := range []string{"echo x > empty", "touch new", "mkdir new", "rm empty", "mv empty new", "chmod 600 empty", "truncate -s 0 huge", "mkdir ../promise-9"} {
		require.Contains(t, m.shell("cd $M/.promises/promise-1; "+change).stderr, "Read-only file system", change)
	}
	for _, name := range []string{"promise-2", "promise-01", "1"} {
		require.NoDirExists(t, m.at(".promises/"+name))
	}
}

func TestALargeDirectoryIsListedWhole(t *testing.T) {
	m, files := embedded(t, `{}`), map[string]string{}
	for i := range 3000 {
		files[fmt.Sprint("file-", i)] = ""
	}
	require.Equal(t, "3001\n", m.sh("find "+m.offer(files).Path()+" -printf '%i\n' | sort -u | wc -l"))
}

func TestAWrongAnswerIsAnErrorAndNeverBytes(t *testing.T) {
	for _, policy := range []fusegw.CachePolicy{fusegw.CacheOff, fusegw.CacheReadThrough} {
		m := newSite(t, `{}`).embed(fusegw.Options{Promises: fusegw.Promises{Cache: policy}})
		o := m.offer(map[string]string{"f": "content"})
		for cause, answer := range map[string]func(context.Context, []byte) ([]byte, error){
			"sent 6 bytes":       func(_ context.Context, right []byte) ([]byte, error) { return right[1:], nil },
			"sent 8 bytes":       func(_ context.Context, right []byte) ([]byte, error) { return append(right, '!'), nil },
			"gave 2097152 bytes": func(context.Context, []byte) ([]byte, error) { return make([]byte, 2*mebibyte), nil },
			"does not exist":     func(_ context.Context, right []byte) ([]byte, error) { return right, fs.ErrNotExist },
			"panicked":           func(context.Context, []byte) ([]byte, error) { panic("oops") },
		} {
			o.instead.Store(&answer)
			got, err := os.ReadFile(o.at("f"))
			require.ErrorIs(t, err, syscall.EIO, cause)
			require.Empty(t, got)
			require.Contains(t, m.status().Promises.LastError, cause)
		}
		o.instead.Store(nil)
		require.Equal(t, "content", m.read(o.at("f")))
	}
}

func TestASlowProviderDelaysOnlyItsOwnFilesAndItsDeathFailsThem(t *testing.T) {
	m := embedded(t, `{"a":"cell"}`)
	slow, quick := m.offer(map[string]string{"f": noise(1000)}), m.offer(map[string]string{"f": "quick"})
	slow.hold()
	var readers sync.WaitGroup
	for i := range 50 {
		readers.Go(func() {
			if err := readFailure(slow.at("f"), i); !errors.Is(err, syscall.EIO) {
				t.Errorf("a read gave %v", err)
			}
		})
	}
	eventually(t, "the slow provider is saturated", func() bool { return slow.fetches.Load() == 32 })
	require.Equal(t, "quick", m.read(quick.at("f")))
	require.Equal(t, []string{"f"}, m.names(slow.Path()))
	m.write(m.in("a"), "written")

	slow.provider.Close()
	readers.Wait()
	m.awaitPromise(0, observability.ProviderGone)
	require.ErrorIs(t, readFailure(slow.at("f"), 0), syscall.EIO)
	require.EqualValues(t, 1000, m.stat(slow.at("f")).Size)
	require.ErrorIs(t, slow.Err(), promise.ErrClosed)
}

func TestAReadEndsAtItsDeadlineAndItsFetchIsCancelled(t *testing.T) {
	m := newSite(t, `{}`).embed(fusegw.Options{Deadlines: fusegw.Deadlines{Lookup: time.Second}})
	o, cancelled := m.offer(map[string]string{"f": "content"}), make(chan struct{})
	o.instead.Store(new(func(ctx context.Context, _ []byte) ([]byte, error) {
		<-ctx.Done()
		close(cancelled)
		return []byte("!"), ctx.Err()
	}))
	require.ErrorIs(t, readFailure(o.at("f"), 0), syscall.ETIMEDOUT)
	<-cancelled
	o.instead.Store(nil)
	m.requireRange(o, "f", 0, 1)
}

func TestPromisesAreDestroyedOnRequestOrWhenTheyExpire(t *testing.T) {
	m := newSite(t, `{}`).embed(fusegw.Options{Promises: fusegw.Promises{Expiry: 50 * time.Millisecond}})
	removed, orphaned, kept := m.offer(map[string]string{"f": "1"}), m.offer(map[string]string{"f": "2"}), m.offer(map[string]string{"f": "3"})
	brief, err := kept.provider.Commit(t.Context(), promise.Tree{Source: kept, Lifetime: 50 * time.Millisecond})
	require.NoError(t, err)
	open := m.open(removed.at("f"), os.O_RDONLY)
	require.NoError(t, promise.Destroy(t.Context(), removed.Path()))
	_, err = open.Read(make([]byte, 1))
	require.ErrorIs(t, err, syscall.EIO)
	orphaned.provider.Close()
	for _, ended := range []*promise.Promise{removed.Promise, brief} {
		<-ended.Done()
		require.ErrorIs(t, ended.Err(), promise.ErrDestroyed)
	}
	m.awaitPromise(1, observability.Destroyed)
	eventually(t, "the kernel has forgotten them", func() bool { return errors.Is(readFailure(removed.at("f"), 0), fs.ErrNotExist) })
	require.Equal(t, []string{"promise-3"}, m.names(m.at(".promises")))
	require.Equal(t, m.at(".promises/promise-5"), m.offer(nil).Path(), "a number is never used again")
	require.ErrorIs(t, promise.Destroy(t.Context(), m.at(".promises/promise-77")), promise.ErrUnknown)

	require.NoError(t, m.gateway.Close())
	<-kept.Done()
	require.ErrorIs(t, kept.Err(), promise.ErrUnmounted)
}

func TestPromisesKeepPathsAndInodesThroughRestarts(t *testing.T) {
	m := newSite(t, `{}`).serve("--deadline=lookup=20s")
	gone, o := m.offer(map[string]string{"f": "gone"}), m.offer(map[string]string{"dir/f": noise(300_000)})
	gone.provider.Close()
	m.awaitPromise(0, observability.ProviderGone)
	inode, open := m.stat(o.at("dir/f")).Ino, m.open(o.at("dir/f"), os.O_RDONLY)
	for restarts, restart := range []func(){m.killChild, func() { require.NoError(t, m.process.Process.Signal(syscall.SIGHUP)) }} {
		restart()
		m.awaitSuccessor(restarts)
		eventually(t, "the provider is back", func() bool { return m.status().Promises.Providers == 1 })
		require.Equal(t, o.files["dir/f"][1000:1100], readFrom(t, open, 1000, 100))
		require.Equal(t, fmt.Sprintf("%d f\n", inode), m.sh("cd "+o.at("dir")+"; ls -i"))
		require.ErrorIs(t, readFailure(gone.at("f"), 0), syscall.EIO)
	}
	next, err := o.provider.Commit(t.Context(), promise.Tree{Source: o})
	require.NoError(t, err)
	require.Equal(t, m.at(".promises/promise-3"), next.Path())
}

// wirePeer speaks the protocol itself, as a provider with faults would.
type wirePeer struct {
	t *testing.T
	net.Conn
}

func dialPromises(t *testing.T, socket string, frames ...promisewire.Frame) wirePeer {
	conn, err := unixsock.Dial(t.Context(), socket)
	require.NoError(t, err)
	require.NoError(t, conn.SetDeadline(time.Now().Add(waitLimit)))
	t.Cleanup(func() { _ = conn.Close() })
	p := wirePeer{t, conn}
	require.IsType(t, &promisewire.Welcome{}, p.ask(append([]promisewire.Frame{&promisewire.Hello{Version: promisewire.Version, Key: t.Name()}}, frames...)...))
	return p
}

func (p wirePeer) ask(frames ...promisewire.Frame) promisewire.Frame {
	for _, frame := range frames {
		require.NoError(p.t, promisewire.Write(p, frame))
	}
	reply, err := promisewire.Read(p)
	require.NoError(p.t, err)
	return reply
}

func TestTheMountItselfRefusesBadTreesAndBadFrames(t *testing.T) {
	m := embedded(t, `{}`)
	_, err := m.connect().Commit(t.Context(), promise.Tree{Source: &offer{}, Entries: []promise.Entry{{Path: "a"}, {Path: "a"}}})
	require.ErrorIs(t, err, promise.ErrInvalid)
	require.EqualError(t, err, `the tree is not valid: "a" is declared twice`)

	p := dialPromises(t, m.status().Promises.Socket)
	for _, e := range []promisewire.Entry{{Path: "../up", Mode: unix.S_IFREG}, {Path: "a", Mode: unix.S_IFREG, Size: 1 << 62}} {
		v, _ := p.ask(&promisewire.Declare{Entries: []promisewire.Entry{e}}, &promisewire.Commit{ID: 1}).(*promisewire.Result)
		require.Equal(t, promisewire.ErrInvalid, v.Refusal)
	}
	for range 2 {
		require.Equal(t, &promisewire.Result{ID: 2, Promise: 1}, p.ask(&promisewire.Commit{ID: 2}), "a commit that is sent again is the same promise")
	}
	_, err = p.Write([]byte("\xff\xff\xff\xff"))
	require.NoError(t, err)
	m.awaitPromise(0, observability.ProviderGone)
	require.Equal(t, "fine", m.read(m.offer(map[string]string{"f": "fine"}).at("f")))
}

func TestAnotherUserCanReadPromisesButNotProvideThem(t *testing.T) {
	testenv.NeedRoot(t, "act as another user")
	testenv.NeedPrograms(t, "setpriv")
	s := newSite(t, `{}`)
	s.letOthersIn()
	command(t)
	m := s.embed(fusegw.Options{AllowOther: true})
	o, err := m.connect().Commit(t.Context(), promise.Tree{
		Entries: []promise.Entry{{Path: "public", Mode: 0o444, Size: 2}, {Path: "private", Mode: 0o640, Size: 2}},
		Source:  promise.SourceFunc(func(context.Context, string, int64, int) ([]byte, error) { return []byte("hi"), nil }),
	})
	require.NoError(t, err)
	require.Equal(t, "hi", m.sh(asNobody+"cat "+o.Path()+"/public"))
	require.Contains(t, m.shell(asNobody+"cat "+o.Path()+"/private").stderr, "Permission denied")
	// With the directory's guard gone, the check of the peer is left.
	socket := m.status().Promises.Socket
	require.NoError(t, errors.Join(os.Chmod(filepath.Dir(socket), 0o755), os.Chmod(socket, 0o777)))
	require.Contains(t, m.shell(asNobody+"fabricfs promise rm "+o.Path()).stderr, "only the mount's own user may provide files")
	require.DirExists(t, o.Path())
}
