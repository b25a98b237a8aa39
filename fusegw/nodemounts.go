package fusegw

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/nodewire"
	"github.com/fabricfs/fabricfs/supervisor/watchdog"
)

const (
	// keeperWait is how long a volume's descriptors are waited for before the kernel is asked whether anyone has them.
	keeperWait = 500 * time.Millisecond
	// resumePause is that between two attempts to serve a volume whose store is out of reach.
	resumePause = 250 * time.Millisecond
)

// servedMount is a volume's gateway.
type servedMount struct {
	*Gateway
	device   *fusemount.Device
	isolated *watchdog.Isolated
	// workspaceLock is nil unless it is one.
	workspaceLock *os.File
	// progress is the reader's at the last check.
	progress uint64
}

// checkHealth hangs if the gateway is deadlocked.
func (m *servedMount) checkHealth() bool {
	m.Status()
	before := m.progress
	m.progress = m.reader.Progress()
	select {
	case <-m.reader.Ended():
		return true
	default:
		return !m.reader.HasBacklog() || m.progress != before
	}
}

func (v *volume) settings(r *nodewire.Record) settings {
	n, asked := v.node, r.Volume
	opts := n.opts
	opts.Store, opts.Backend, opts.Spaces = "", n.shared.ForSpace(r.Space), []string{r.Space}
	opts.Scratch, opts.Pin, opts.From, opts.Workspace, opts.WorkspaceDir = asked.Layer, asked.Layer != "", r.From, asked.Workspace, n.dir.Workspaces()
	opts.ReadOnly, opts.NoExec, opts.LocalLocks, opts.Program, opts.Author = asked.ReadOnly, asked.NoExec, asked.LocalLocks, asked.Program, asked.Author
	opts.Ack, opts.Arrays, opts.Consistency = AckMode(asked.Ack), cmp.Or(ArrayMode(asked.Arrays), ArraysStable), Consistency(asked.Consistency)
	opts.AllowOther, opts.GroupWrites = os.Getuid() == 0, asked.GroupWrites
	if asked.UID != 0 {
		opts.UID = &asked.UID
	}
	if asked.GID != 0 {
		opts.GID = &asked.GID
	}
	opts.Logger = new(n.opts.Logger.With().Str("volume", asked.ID).Str("target", asked.Target).Logger())
	set := opts.mountSettings()
	set.volume, set.backendLocation = true, n.store.location
	return set
}

// isolated runs a call on one of this process's own mounts.
func isolated(call func()) {
	thread := watchdog.NewIsolated()
	defer thread.Close()
	thread.Run(call)
}

// mount makes a new mount for the record, in place of any that is dead.
func (v *volume) mount(ctx context.Context) (err error) {
	n, r, set := v.node, v.record, v.settings(v.record)
	v.stop()
	w, err := v.beginLayer(ctx, set)
	if err != nil {
		return err
	}
	m := &servedMount{workspaceLock: w.lock}
	defer func() {
		if err != nil {
			v.stop()
			m.unlockWorkspace()
		}
	}()
	file, err := ledger.NewFile()
	if err != nil {
		return err
	}
	defer file.Close()
	e, err := mapEngine(ctx, set, file, true)
	if err != nil {
		return err
	}
	options := set.mountOptions()
	options.Source = n.store.location
	// A dead mount stays until now, or a container could start on the bare directory, and write to the host.
	if err = cmp.Or(v.detach(), os.MkdirAll(v.target, 0o750)); err == nil {
		m.device, err = fusemount.Mount(v.target, options)
	}
	if err != nil {
		return errors.Join(err, e.discard())
	}
	r.Session, r.LedgerFormat, r.Generation = m.device.Session, ledger.Format, n.lock.Generation
	if r.Entry, _, err = fusemount.Find(v.target); err != nil {
		return errors.Join(err, m.device.File.Close(), e.discard())
	}
	if err := v.serve(e, m, true); err != nil {
		return err
	}
	fds := []int{int(m.device.File.Fd()), int(file.Fd())}
	if w.lock != nil {
		fds = append(fds, int(w.lock.Fd()))
		isolated(func() { err = w.cover(v.target, set) })
	}
	if err != nil {
		return err
	}
	r.Mount = rand.Text()
	if err := n.server.Hold(r.Mount, fds...); err != nil {
		return err
	}
	return n.dir.Save(*r)
}

func mapEngine(ctx context.Context, set settings, file *os.File, fresh bool) (*engine, error) {
	l, err := ledger.Map(file)
	if err != nil {
		return nil, err
	}
	return newEngine(ctx, set, l, fresh)
}

// serve owns the engine and the device, even if it fails.
func (v *volume) serve(e *engine, m *servedMount, fresh bool) error {
	n, r := v.node, v.record
	restarts := n.lock.Generation - r.Generation
	e.describe = func(status *Status) {
		status.Process.SupervisorPID, status.Process.Restarts = n.supervisor, restarts
		if n.logFile != "" {
			status.LogFile = &n.logFile
		}
	}
	m.isolated = watchdog.NewIsolated(int(m.device.File.Fd()))
	requests, err := recoverRequests(m.device, e.ledger, fresh || n.lock.HandedOver, n.opts)
	if err == nil {
		m.Gateway, err = serveDevice(e, r.Entry, m.device, requests, m.isolated.Run)
	}
	if err != nil {
		return errors.Join(err, m.device.File.Close(), e.discard())
	}
	if !fresh {
		m.finishCloses(requests)
		m.recorder.Event("process.restart", attribute.Int("restarts", restarts))
	}
	v.served.Store(m)
	go func() {
		<-m.reader.Ended()
		_ = n.onTarget(context.Background(), v.target, func(_ context.Context, v *volume) error { // someone may have unmounted it
			if v.served.Load() == m && n.lifetime.Err() == nil {
				v.stop()
			}
			return nil
		})
	}()
	return nil
}

// stop ends the gateway, if there is one, and has the keepers let go.
func (v *volume) stop() {
	if m := v.served.Swap(nil); m != nil {
		if err := m.Close(); err != nil {
			m.opts.Logger.Error().Err(err).Msg("the volume did not end cleanly")
		}
		m.isolated.Close()
		m.unlockWorkspace()
	}
	if v.record != nil {
		v.node.server.Drop(v.record.Mount)
		v.record.Mount = ""
	}
}

// detach takes any of our mounts off the target.
func (v *volume) detach() error {
	for {
		if _, found, err := fusemount.Find(v.target); !found {
			return err
		} else if err := fusemount.Unmount(v.target, true); err != nil {
			return err
		}
	}
}

// unlockWorkspace does not wait for the keepers to close their copies of the lock.
func (m *servedMount) unlockWorkspace() {
	if m.workspaceLock != nil {
		_ = unix.Flock(int(m.workspaceLock.Fd()), unix.LOCK_UN) // closing does the same, later
		_ = m.workspaceLock.Close()
		m.workspaceLock = nil
	}
}

// resume serves a mount that an earlier process has left, or mounts anew if that is lost. It has the volume's turn.
func (v *volume) resume() {
	n, log := v.node, v.settings(v.record).Logger
	step := v.adopt
	if lost := v.awaitDescriptors(); lost != nil && n.lifetime.Err() == nil {
		log.Error().Err(lost).Msg("mounting it again; a container that has the old mount gets ENOTCONN until it is restarted")
		step = v.mount
	}
	for reported := false; ; reported = true {
		err := n.working(func() error { return step(n.lifetime) })
		switch {
		case err == nil || n.lifetime.Err() != nil:
			return
		case errors.Is(err, fabric.ErrNotFound) || errors.As(err, new(*nodewire.Error)):
			log.Error().Err(err).Msg("the volume is gone from the store")
			v.stop()
			return
		case !reported:
			log.Warn().Err(err).Msg("the volume cannot be served yet")
		}
		time.Sleep(resumePause)
	}
}

// awaitDescriptors returns why they will never come, if so.
func (v *volume) awaitDescriptors() error {
	n, r := v.node, v.record
	if r.LedgerFormat != ledger.Format {
		return fmt.Errorf("the mount has ledger format %d", r.LedgerFormat)
	}
	dead := make(chan struct{})
	// While anyone has the device, this call waits for the mount to be served.
	probe := time.AfterFunc(keeperWait, func() {
		isolated(func() {
			if fusemount.Dead(v.target) {
				close(dead)
			}
		})
	})
	defer probe.Stop()
	select {
	case <-n.server.Held(r.Mount):
		return nil
	case <-dead:
		return errors.New("the mount has outlived all that kept it")
	case <-n.lifetime.Done():
		return n.lifetime.Err()
	}
}

func (v *volume) adopt(ctx context.Context) error {
	fds, err := v.node.server.Copies(v.record.Mount)
	if err != nil {
		return err
	} else if len(fds) < 2 {
		return refuse(nodewire.Invalid, "its keeper has lost a descriptor")
	}
	file, m := os.NewFile(uintptr(fds[1]), "ledger"), &servedMount{}
	defer file.Close()
	if len(fds) > 2 {
		m.workspaceLock = os.NewFile(uintptr(fds[2]), "workspace")
	}
	e, err := mapEngine(ctx, v.settings(v.record), file, false)
	if err != nil {
		_ = unix.Close(fds[0]) // it is a copy
	} else if m.device, err = fusemount.Adopt(fds[0], v.record.Session); err == nil {
		err = v.serve(e, m, false)
	}
	if err != nil {
		_ = m.workspaceLock.Close() // likewise
	}
	return err
}
