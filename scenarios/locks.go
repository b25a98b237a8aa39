package scenarios

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/pgtest"
)

// lockRound is one file that a gateway locks and writes, and that another waits for.
type lockRound struct {
	*runner
	target         int
	holder, waiter *runner
	name           string
	// flock tells the kind of lock. The other is that of fcntl, on the open file.
	flock bool
	held  *os.File
	// taken gives the waiter's descriptor, once that has the lock.
	taken chan lockedFile
}

type lockedFile struct {
	*os.File
	err error
}

func (l *lockRound) path(on *runner) string {
	return filepath.Join(on.dir, fabric.HomeSpace, "files", l.name)
}

// lock opens the file on a mount, once that is online, and waits for the lock.
func (l *lockRound) lock(ctx context.Context, on *runner) lockedFile {
	var locked lockedFile
	if err := l.await(ctx, "the file to lock is opened", func() bool {
		locked.File, locked.err = os.OpenFile(l.path(on), os.O_RDWR|os.O_CREATE, 0o666)
		return locked.err == nil
	}); err != nil {
		return lockedFile{err: errors.Join(err, locked.err)}
	}
	locked.err = setLock(int(locked.Fd()), l.flock, true)
	return locked
}

// injectAtHolder injects a fault into a gateway that holds a lock, with bytes written under it.
func injectAtHolder(fault func(context.Context, *lockRound) error) func(context.Context, *runner, int) error {
	return func(ctx context.Context, r *runner, n int) error {
		target := r.random.IntN(fleetSize)
		l := &lockRound{
			runner: r, target: target, holder: r.peers[target], waiter: r.peers[(target+1)%fleetSize],
			name: fmt.Sprint("locked", n), flock: n%2 == 0, taken: make(chan lockedFile, 1),
		}
		held := l.lock(ctx, l.holder)
		if held.err != nil {
			return fmt.Errorf("the holder's lock: %w", held.err)
		}
		l.held = held.File
		defer l.held.Close()
		go func() { l.taken <- l.lock(ctx, l.waiter) }()
		err := l.waiter.awaitStatus(ctx, "another gateway waits for the lock", func(s fusegw.Status) bool { return s.Locks.Waiting > 0 })
		if err == nil {
			_, err = l.held.WriteAt([]byte("holder"), 0)
		}
		if err != nil {
			return err
		}
		if err := errors.Join(fault(ctx, l), r.awaitOnline(ctx)); err != nil {
			return err
		}
		// The history knows nothing of the file.
		_, err = r.store.Commit(ctx, fabric.Commit{ID: fabric.NewOpID(), Space: fabric.HomeSpace, File: fabric.RemoveFile{At: fabric.Link{Dir: fabric.RootIno, Name: l.name}}})
		return err
	}
}

// takeOver has the waiter write under the lock, and returns what it found there.
func (l *lockRound) takeOver(ctx context.Context) (found string, err error) {
	if err := l.await(ctx, "the other gateway has the lock", func() bool { return len(l.taken) > 0 }); err != nil {
		return "", err
	}
	waiter := <-l.taken
	if waiter.err != nil {
		return "", fmt.Errorf("the waiter's lock: %w", waiter.err)
	}
	text := make([]byte, 64)
	n, err := unix.Pread(int(waiter.Fd()), text, 0)
	if err == nil {
		_, err = waiter.WriteAt([]byte("waiter's"), 0)
	}
	return string(text[:max(n, 0)]), errors.Join(err, waiter.Close())
}

// requireFenced checks that the holder, which has lost its session, is told so and has undone nothing.
func (l *lockRound) requireFenced(ctx context.Context) error {
	if err := l.holder.awaitStatus(ctx, "the holder is back", func(s fusegw.Status) bool { return !s.Connection.Disconnected }); err != nil {
		return err
	}
	_, err := l.held.WriteAt([]byte("too late"), 0)
	if err = errors.Join(err, l.held.Sync()); !errors.Is(err, syscall.EIO) {
		return fmt.Errorf("a write under a lock that was lost has given %v, and not EIO", err) //nolint:errorlint // it may be nil
	}
	files, err := storedFiles(ctx, l.store)
	if err == nil && files.Get(l.name).Text() != "waiter's" {
		return fmt.Errorf("%s holds %s after the lock's new holder wrote it", l.name, files.Get(l.name))
	}
	return err
}

// killHolder checks that the lock and its bytes outlast the serving process.
func killHolder(ctx context.Context, l *lockRound) error {
	if err := signalChild(syscall.SIGKILL)(ctx, l.holder, 0); err != nil {
		return err
	}
	if err := l.awaitProgress(ctx); err != nil {
		return err
	} else if len(l.taken) > 0 {
		return errors.New("another gateway has the lock since the holder's serving process was killed")
	}
	if err := l.held.Close(); err != nil {
		return err
	}
	found, err := l.takeOver(ctx)
	if err == nil && found != "holder" {
		return fmt.Errorf("the lock's next holder has read %q", found)
	}
	return err
}

// freezeHolder stops all processes of the holder's mount until another gateway has the lock.
func freezeHolder(ctx context.Context, l *lockRound) error {
	status, err := l.holder.status(ctx)
	if err != nil || status.Process.ChildPID <= 1 {
		return errors.Join(err, errors.New("the holder names no serving process"))
	}
	signal := func(signal syscall.Signal) error {
		return errors.Join(l.holder.supervisor.Process.Signal(signal), syscall.Kill(status.Process.ChildPID, signal))
	}
	if err = signal(syscall.SIGSTOP); err == nil {
		_, err = l.takeOver(ctx)
	}
	if err = errors.Join(err, signal(syscall.SIGCONT)); err != nil {
		return err
	}
	return l.requireFenced(ctx)
}

// cutOffHolder swallows the holder's traffic until another gateway has the lock.
func cutOffHolder(ctx context.Context, l *lockRound) error {
	proxy := l.cluster.proxies[l.target][l.cluster.side]
	proxy.Set(pgtest.BlackHole)
	_, err := l.takeOver(ctx)
	proxy.Set(pgtest.None)
	if err != nil {
		return err
	}
	return l.requireFenced(ctx)
}
