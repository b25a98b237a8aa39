package fusegw

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/actors/adapter"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
	"github.com/fabricfs/fabricfs/supervisor/watchdog"
)

type (
	// Status is the .status document.
	Status = observability.Status
	// Failure is one line of .errors.
	Failure = observability.Failure
	// SyncReport is the writes that failed since the last sync.
	SyncReport = observability.Unsynced
)

// Gateway is a mounted store.
type Gateway struct {
	*engine
	mount       fusemount.Entry
	reader      *adapter.Reader
	invalidator *adapter.Invalidator

	// release gives up the CFC state and the abort at exit, if this process holds the mount.
	release func()
	// workspace is set if this process has attached one.
	workspace mountedWorkspace
	closeOnce func() error
	done      chan struct{}
}

// Mount serves a store at dir, which it creates if needed, and returns once the
// mount answers. The context bounds only the start.
func Mount(ctx context.Context, dir string, opts Options) (_ *Gateway, err error) {
	dir, err = prepareDir(dir, opts, false)
	if err != nil {
		return nil, err
	}
	unlock, err := lockCFCState(opts.CFC, dir)
	if err != nil {
		return nil, err
	}
	var (
		g *Gateway
		w mountedWorkspace
	)
	set := opts.mountSettings()
	defer func() {
		if g == nil {
			unlock()
			err = errors.Join(err, w.endWorkspace(set))
		}
	}()
	if w, err = beginWorkspace(ctx, set, dir); err != nil {
		return nil, err
	}
	e, err := newPrivateEngine(ctx, set)
	if err != nil {
		return nil, err
	}
	device, err := fusemount.Mount(dir, opts.mountOptions())
	if err != nil {
		return nil, errors.Join(err, e.discard())
	}
	mount, _, err := fusemount.Find(dir)
	if err == nil {
		g, err = serveDevice(e, mount, device, nil, nil)
	}
	if err != nil {
		return nil, errors.Join(err, device.File.Close(), fusemount.Unmount(dir, true), e.discard())
	}
	g.release, g.workspace = unlock, w
	if stop, err := watchdog.AbortAtExit(mount); err != nil {
		e.opts.Logger.Warn().Err(err).Msg("if this process dies while it uses its own mount, it will hang until `umount -f`")
	} else {
		g.release = func() {
			stop()
			unlock()
		}
	}
	go func() {
		<-g.reader.Ended()
		_ = g.Close() // someone may have unmounted it; Close keeps the error
	}()
	if err := turnOffPolling(dir); err != nil {
		return nil, errors.Join(fmt.Errorf("the mount does not answer: %w", err), g.Close())
	} else if err := w.cover(dir, set); err != nil {
		return nil, errors.Join(err, g.Close())
	}
	return g, nil
}

// prepareDir returns the mount point, resolved and ready.
func prepareDir(dir string, opts Options, cover bool) (string, error) {
	if err := opts.Validate(); err != nil {
		return "", err
	}
	dir, err := fusemount.Resolve(dir)
	if err != nil {
		return "", err
	}
	for _, given := range opts.locations() {
		if opts.Backend != nil {
			break
		}
		path, err := location.Resolve(given)
		if err == nil {
			err = fusemount.RefuseInside(dir, "store", path)
		}
		if err != nil {
			return "", err
		}
	}
	if err := opts.Promises.checkDirs(dir); err != nil {
		return "", err
	}
	if _, err := cfcStatePath(opts.CFC, dir); err != nil || cover {
		return dir, err
	}
	return dir, fusemount.Prepare(dir)
}

// serveDevice starts the actors and the reader.
func serveDevice(e *engine, mount fusemount.Entry, device *fusemount.Device, requests *fusemount.RequestLog, aside func(func())) (*Gateway, error) {
	g := &Gateway{engine: e, mount: mount, release: func() {}, done: make(chan struct{})}
	g.closeOnce = sync.OnceValue(g.close)
	var err error
	g.reader, g.invalidator, err = adapter.NewReader(device, aside)
	if err != nil {
		return nil, err
	}
	if !e.opts.volume {
		if e.promises, err = hostPromises(e.opts.Promises, mount.Dir); err != nil {
			return nil, err
		}
	}
	e.requestTimeout = device.RequestTimeout
	if err := e.start(mount.Dir, g.invalidator); err != nil {
		return nil, err
	}
	// Until then, .status would lack what an earlier process has left, such as its promises.
	e.tree.AwaitStart(time.Second)
	uid, gid := e.opts.owner()
	g.reader.Start(adapter.ReaderConfig{Actors: e.tree, Slots: e.slots, UID: uid, GID: gid, GroupWrites: e.opts.GroupWrites, RequestLog: requests})
	e.promises.setReady(true)
	return g, nil
}

// turnOffPolling tells the kernel that files here cannot be polled. Package
// os tries on every open, in a call that the runtime cannot pause, and the
// kernel would ask this very process.
func turnOffPolling(dir string) error {
	fd, err := unix.Open(filepath.Join(dir, ".status"), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		_, err = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
	}
	return errors.Join(err, unix.Close(fd))
}

// Dir returns the mount point as an absolute path.
func (g *Gateway) Dir() string { return g.mount.Dir }

// Status returns what .status holds. It waits for no actor.
func (g *Gateway) Status() Status { return g.recorder.Status() }

// Sync waits for the writes that are buffered or in flight, and returns those
// that failed since the last sync. A workspace makes a checkpoint.
func (g *Gateway) Sync(ctx context.Context) (report SyncReport, err error) {
	if err := syncPatiently(ctx, func() error { return g.sync(ctx, true) }, func() *observability.Workspace { return g.Status().Workspace }); err != nil {
		return report, err
	}
	return report, json.Unmarshal([]byte(g.recorder.TakeUnsynced()), &report)
}

// Done is closed when the gateway has ended, through Close or an unmount.
func (g *Gateway) Done() <-chan struct{} { return g.done }

// Close unmounts, commits what open files still hold, and stops the gateway. It
// reports the writes that fail meanwhile. Descriptors still open stop working.
func (g *Gateway) Close() error { return g.closeOnce() }

func (g *Gateway) close() error {
	defer close(g.done)
	defer g.release()
	ctx, cancel := context.WithTimeout(context.Background(), g.opts.drainTimeout())
	defer cancel()
	g.promises.setReady(false)
	g.recorder.TakeUnsynced()
	errs := []error{g.mount.Detach(), g.sync(ctx, false)}
	g.invalidator.Close()
	errs = append(errs, g.reader.Stop(), g.sync(ctx, false))
	g.awaitIdle(ctx)
	var failed SyncReport
	if json.Unmarshal([]byte(g.recorder.TakeUnsynced()), &failed) == nil {
		for _, f := range failed.Failures {
			if f.Cause == messages.ErrUnknown.Error() {
				errs = append(errs, fmt.Errorf("%s may or may not have been saved; read it to know", f.Path))
			} else {
				errs = append(errs, fmt.Errorf("%s was not saved: %s", f.Path, f.Cause))
			}
		}
	}
	return errors.Join(append(errs, g.stop(), g.reader.Close(), g.workspace.endWorkspace(g.opts))...)
}
