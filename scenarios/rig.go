package scenarios

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/observability"
	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
)

const (
	noFault = faults.None
	// Short limits, so that faults are quick to run into them.
	shortDeadline = 400 * time.Millisecond
	watchdog      = time.Second
	// slack is for a busy machine. A wait that outlasts patience is a hang.
	slack    = 1500 * time.Millisecond
	patience = 30 * time.Second
)

// rig is one run's store and mount.
type rig struct {
	Config
	scenario  Scenario
	work, dir string
	random    *rand.Rand
	// store is the checker's own connection.
	store fabric.Backend
	load  *workload
	// promised is nil unless the scenario has promises.
	promised *promised

	// For a gateway in this process.
	gateway *fusegw.Gateway
	backend *faults.Backend
	trap    atomic.Pointer[trap]
	// For a supervised one.
	supervisor *exec.Cmd
	exited     chan struct{}
	location   string

	// For a fleet. Each peer has a supervised mount, and nothing else.
	cluster *cluster
	peers   []*rig
}

// trap goes off once, when a mutation enters a stage.
type trap struct {
	stage  string
	spring func()
}

func (r *rig) deadlines() fusegw.Deadlines {
	if r.scenario.tolerance == noErrors {
		return fusegw.Deadlines{Lookup: 10 * time.Second, CellWrite: 10 * time.Second, Handler: 10 * time.Second, Probe: 5 * time.Second}
	}
	return fusegw.Deadlines{Lookup: shortDeadline, CellWrite: shortDeadline, Handler: shortDeadline, Probe: shortDeadline}
}

// bound is the longest that a system call may take: it may look a name up
// before its own request, and wait for a new process before either.
func (r *rig) bound() time.Duration {
	bound := r.deadlines().Lookup + r.deadlines().CellWrite + slack
	if r.scenario.Supervised {
		bound += watchdog
	}
	if r.scenario.Fleet {
		bound += 2 * leaseTimeout // for which a leader is kept dead
	}
	return bound
}

func (r *rig) setUp(ctx context.Context) (err error) {
	if r.scenario.Fleet {
		err = r.connectFleet(ctx)
	} else if r.store, err = r.Connect(ctx, r.work); err != nil {
		r.store = nil
	}
	if err != nil {
		return err
	}
	first, err := firstCommit(ctx, r.scenario.clientCount())
	if err != nil {
		return err
	}
	if _, err := r.store.Commit(ctx, first); err != nil {
		return err
	}
	if err := r.setUpFiles(ctx); err != nil {
		return err
	}
	if r.scenario.Fleet {
		return r.startFleet(ctx)
	} else if r.scenario.Supervised {
		return r.startSupervisor(ctx)
	}
	inner, err := r.Connect(ctx, r.work)
	if err != nil {
		return err
	}
	r.backend = faults.Wrap(inner)
	chaos := fusegw.Chaos{StuckAfter: r.scenario.stuckAfter, OnStage: func(stage string) {
		if t := r.trap.Load(); t != nil && t.stage == stage && r.trap.CompareAndSwap(t, nil) {
			t.spring()
		}
	}}
	r.gateway, err = fusegw.Mount(ctx, r.dir, fusegw.Options{Backend: r.backend, Deadlines: r.deadlines(), Chaos: chaos, CFC: r.cfc(), Promises: r.promiseOptions()})
	return err
}

func (r *rig) logPath() string { return filepath.Join(r.work, "log") }

func (r *rig) startSupervisor(ctx context.Context) error {
	log, err := os.Create(r.logPath())
	if err != nil {
		return err
	}
	defer log.Close()
	line := r.Command(Setup{
		Work: r.work, Dir: r.dir, Store: r.location, Deadlines: r.deadlines(), Watchdog: watchdog, NoResend: r.scenario.noResend,
		CacheSize: r.promiseOptions().CacheSize,
	})
	cmd := exec.CommandContext(context.WithoutCancel(ctx), line[0], line[1:]...)
	// The user's settings for their own mounts do not apply.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return strings.HasPrefix(variable, "FABRICFS_") || r.location != "" && strings.HasPrefix(variable, "PG") || strings.HasPrefix(variable, "CF_")
	})
	cmd.Stderr, cmd.SysProcAttr = log, &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		return err
	}
	r.supervisor, r.exited = cmd, make(chan struct{})
	go func() {
		defer close(r.exited)
		_ = cmd.Wait() // await reports an early end
	}()
	return r.awaitStatus(ctx, "the mount answers", func(fusegw.Status) bool { return true })
}

func (r *rig) tearDown() (err error) {
	for _, peer := range r.peers {
		err = errors.Join(err, peer.tearDown())
	}
	if r.supervisor != nil {
		_ = r.supervisor.Process.Signal(syscall.SIGTERM) // it may have ended
		select {
		case <-r.exited:
		case <-time.After(patience):
			err = errors.Join(err, errors.New("the supervisor does not end"), r.supervisor.Process.Kill())
		}
	}
	if r.gateway != nil {
		err = errors.Join(err, r.gateway.Close())
	}
	if r.backend != nil {
		err = errors.Join(err, r.backend.Close())
	}
	if r.store != nil {
		err = errors.Join(err, r.store.Close())
	}
	if r.cluster != nil {
		err = errors.Join(err, r.cluster.close())
	}
	if dir, unresolved := fusemount.Resolve(r.dir); unresolved == nil {
		_ = fusemount.Unmount(dir, true) // left only by a run that went wrong
	}
	return errors.Join(err, os.RemoveAll(r.work))
}

func (r *rig) await(ctx context.Context, what string, holds func() bool) error {
	for end := time.Now().Add(patience); !holds(); {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-r.exited:
			log, _ := os.ReadFile(r.logPath())
			return fmt.Errorf("the supervisor ended before %s; its log ends:\n%s", what, log[max(0, len(log)-2000):])
		case <-time.After(2 * time.Millisecond):
		}
		if time.Now().After(end) {
			return fmt.Errorf("gave up after %s waiting until %s", patience, what)
		}
	}
	return nil
}

func (r *rig) status(ctx context.Context) (fusegw.Status, error) {
	if r.gateway != nil {
		return r.gateway.Status(), nil
	}
	return fusegw.ReadStatus(ctx, r.dir)
}

func (r *rig) awaitStatus(ctx context.Context, what string, holds func(fusegw.Status) bool) error {
	return r.await(ctx, what, func() bool {
		status, err := r.status(ctx)
		return err == nil && holds(status)
	})
}

// awaitProgress waits for a random number of writes, which shows that the mount
// has recovered, and puts the next fault at an arbitrary point.
func (r *rig) awaitProgress(ctx context.Context) error {
	target := r.load.written.Load() + 10 + r.random.Int64N(30)
	return r.await(ctx, "writes succeed", func() bool { return r.load.written.Load() >= target })
}

// awaitRest checks that each request had one reply: with none it would stay in
// flight, and with two the count would go below zero.
func (r *rig) awaitRest(ctx context.Context) (err error) {
	_, hasReceipts := r.store.(fabric.Receipts)
	for _, mounted := range r.mounts() {
		err = errors.Join(err, mounted.awaitOwnRest(ctx, hasReceipts))
	}
	return err
}

func (r *rig) awaitOwnRest(ctx context.Context, hasReceipts bool) error {
	var reading uint64 // of .status itself
	if r.gateway == nil {
		reading = 1
	}
	err := r.awaitStatus(ctx, "every request has had one reply, and every outcome is settled", func(s fusegw.Status) bool {
		pending := slices.ContainsFunc(s.Unknown, func(u observability.UnknownOutcome) bool { return u.Settled == observability.Pending })
		return s.Requests.InFlight == reading && s.Connection.State == "online" && (!pending || !hasReceipts)
	})
	if err == nil {
		_, err = fusegw.Sync(ctx, r.dir) // takes the failures, which are not news at the unmount
	}
	return err
}
