package scenarios

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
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
	"github.com/fabricfs/fabricfs/scenarios/internal/kubelet"
)

const (
	noFault = faults.None
	// Short limits, so that faults are quick to run into them.
	shortDeadline = 400 * time.Millisecond
	watchdog      = time.Second
	// slack is for a busy machine. A wait that outlasts waitLimit is a hang.
	slack     = 1500 * time.Millisecond
	waitLimit = 30 * time.Second
)

// runner is one run's store and mount.
type runner struct {
	Config
	scenario  Scenario
	work, dir string
	random    *rand.Rand
	// store is the checker's own connection.
	store fabric.Backend
	load  *workload
	// promised is nil unless the scenario has promises.
	promised *promised
	// objects and content are nil unless the scenario has a bucket. A peer has only the first.
	objects *objectStorage
	content *content
	// wentOffline is noted at each look at the status, since a restart resets the count there.
	wentOffline atomic.Bool

	// For a gateway in this process.
	gateway *fusegw.Gateway
	backend *faults.Backend
	hook    atomic.Pointer[stageHook]
	// For a supervised one.
	supervisor *exec.Cmd
	exited     chan struct{}
	location   string

	cluster *cluster
	// node is shared by all mounts of a scenario with volumes.
	node *kubelet.Node
	// peers are the other mounts of the store. Each has a mount, and nothing else.
	peers []*runner
}

// stageHook runs once, when a mutation enters a stage.
type stageHook struct {
	stage string
	run   func()
}

func (r *runner) deadlines() fusegw.Deadlines {
	if d := bucketDeadline; r.scenario.bucket {
		return fusegw.Deadlines{Lookup: d, CellWrite: d, Handler: d, Fsync: d, Probe: d}
	} else if r.scenario.tolerance == noErrors || r.scenario.workspace {
		return fusegw.Deadlines{Lookup: 10 * time.Second, CellWrite: 10 * time.Second, Handler: 10 * time.Second, Fsync: 10 * time.Second, Probe: 5 * time.Second}
	}
	return fusegw.Deadlines{Lookup: shortDeadline, CellWrite: shortDeadline, Handler: shortDeadline, Fsync: shortDeadline, Probe: shortDeadline}
}

// bound is the longest that a system call may take: it may look a name up
// before its own request, and wait for a new process before either.
func (r *runner) bound() time.Duration {
	bound := r.deadlines().Lookup + r.deadlines().CellWrite + slack
	if r.scenario.Supervised {
		bound += watchdog
	}
	if r.scenario.Fleet {
		bound += 2 * leaseTimeout // for which a leader is kept dead
	}
	return bound
}

func (r *runner) setUp(ctx context.Context) error {
	if err := errors.Join(r.setQuotas(ctx), r.createPlaces(ctx)); err != nil {
		return err
	}
	if r.scenario.Fleet {
		return r.startFleet(ctx)
	}
	if r.scenario.volumes {
		if err := r.startNode(ctx); err != nil {
			return err
		}
	}
	if r.scenario.bucket {
		if err := r.startBucket(ctx); err != nil {
			return err
		}
	}
	if err := r.mount(ctx); err != nil || !r.scenario.hasSecondMount() {
		return err
	}
	second := &runner{Config: r.Config, scenario: r.scenario, work: r.work, dir: r.dir + "2", random: r.random, node: r.node, objects: r.objects}
	r.peers = append(r.peers, second)
	return second.mount(ctx)
}

// setQuotas gives fsck counts to check. Their limits are out of reach.
func (r *runner) setQuotas(ctx context.Context) (err error) {
	quotas, has := r.store.(fabric.Quotas)
	for _, layer := range []string{"", workspaceLayer} {
		if has && err == nil {
			_, err = quotas.SetQuota(ctx, fabric.Quota{Space: fabric.HomeSpace, Layer: layer, Limit: fabric.Usage{Bytes: 1 << 40}})
		}
	}
	return err
}

func (r *runner) connect(ctx context.Context) error {
	if r.scenario.Fleet {
		return r.connectFleet(ctx)
	}
	store, err := r.Connect(ctx, r.work)
	if err == nil {
		r.store = store
	}
	return err
}

func (r *runner) mount(ctx context.Context) error {
	if r.node != nil {
		return r.publish(ctx)
	} else if r.scenario.Supervised {
		return r.startSupervisor(ctx)
	}
	inner, err := r.Connect(ctx, r.work)
	if err != nil {
		return err
	}
	r.backend = faults.Wrap(inner)
	chaos := fusegw.Chaos{StuckAfter: r.scenario.stuckAfter, OnStage: func(stage string) {
		if t := r.hook.Load(); t != nil && t.stage == stage && r.hook.CompareAndSwap(t, nil) {
			t.run()
		}
	}}
	r.gateway, err = fusegw.Mount(ctx, r.dir, fusegw.Options{
		Backend: r.backend.WithLocks(), Deadlines: r.deadlines(), Chaos: chaos, CFC: r.cfc(), Promises: r.promiseOptions(),
	})
	return err
}

func (r *runner) logPath() string { return r.dir + ".log" }

// environment leaves out the user's settings for their own mounts.
func (r *runner) environment() []string {
	env := append(slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return strings.HasPrefix(variable, "FABRICFS_") || r.location != "" && strings.HasPrefix(variable, "PG") || strings.HasPrefix(variable, "CF_")
	}), "FABRICFS_CONFIG="+os.DevNull)
	if r.objects != nil {
		env = append(env, r.objects.bucket.Env()...)
	}
	return env
}

func (r *runner) startSupervisor(ctx context.Context) error {
	log, err := os.Create(r.logPath())
	if err != nil {
		return err
	}
	defer log.Close()
	setup := Setup{
		Work: r.work, Dir: r.dir, Store: r.location, Deadlines: r.deadlines(), Watchdog: watchdog, NoResend: r.scenario.noResend,
		CacheSize: r.promiseOptions().CacheSize,
	}
	if r.scenario.workspace {
		setup.Workspace, setup.CheckpointEvery = workspaceLayer, checkpointPause
	}
	line := r.Command(setup)
	cmd := exec.CommandContext(context.WithoutCancel(ctx), line[0], line[1:]...)
	cmd.Env, cmd.Stderr, cmd.SysProcAttr = r.environment(), log, &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		return err
	}
	r.supervisor, r.exited = cmd, make(chan struct{})
	go func() {
		defer close(r.exited)
		_ = cmd.Wait() // await reports an early end
	}()
	return r.awaitStatus(ctx, "the mount answers", func(s fusegw.Status) bool { return s.Workspace == nil || isCovered(r.dir) })
}

func (r *runner) tearDown() (err error) {
	for _, peer := range r.peers {
		err = errors.Join(err, peer.tearDown())
	}
	if r.node != nil {
		err = errors.Join(err, r.unpublish())
	}
	if r.node != nil && r.store != nil { // a peer has no store, and leaves the node to the first
		err = errors.Join(err, r.node.Close())
	}
	if r.supervisor != nil {
		_ = r.supervisor.Process.Signal(syscall.SIGTERM) // it may have ended
		select {
		case <-r.exited:
		case <-time.After(waitLimit):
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
	if r.objects != nil && r.store != nil {
		err = errors.Join(err, r.objects.close())
	}
	if dir, unresolved := fusemount.Resolve(r.top()); unresolved == nil {
		_ = fusemount.Unmount(dir, true) // left only by a run that went wrong
	}
	return err
}

func (r *runner) await(ctx context.Context, what string, holds func() bool) error {
	for end := time.Now().Add(waitLimit); !holds(); {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-r.exited:
			log, _ := os.ReadFile(r.logPath())
			return fmt.Errorf("the supervisor ended before %s; its log ends:\n%s", what, log[max(0, len(log)-2000):])
		case <-time.After(2 * time.Millisecond):
		}
		if time.Now().After(end) {
			return fmt.Errorf("gave up after %s waiting until %s", waitLimit, what)
		}
	}
	return nil
}

func (r *runner) status(ctx context.Context) (status fusegw.Status, err error) {
	if r.gateway != nil {
		status = r.gateway.Status()
	} else {
		status, err = fusegw.ReadStatus(ctx, r.top())
	}
	if status.Connection.DisconnectCount > 0 {
		r.wentOffline.Store(true)
	}
	return status, err
}

func (r *runner) awaitStatus(ctx context.Context, what string, holds func(fusegw.Status) bool) error {
	return r.await(ctx, what, func() bool {
		status, err := r.status(ctx)
		return err == nil && holds(status)
	})
}

// awaitProgress waits for a random number of writes on every mount, which shows
// that they have recovered, and puts the next fault at an arbitrary point.
func (r *runner) awaitProgress(ctx context.Context) error {
	return r.awaitCounts(ctx, "writes succeed", r.load.written, (10+r.random.Int64N(30))/int64(len(r.load.written))+1)
}

// awaitLocks shows that no fault has left a lock held for good.
func (r *runner) awaitLocks(ctx context.Context) error {
	return r.awaitCounts(ctx, "every lock can be taken", r.load.updated, 1)
}

func (r *runner) awaitCounts(ctx context.Context, what string, counts []atomic.Int64, more int64) (err error) {
	targets := make([]int64, len(counts))
	for i := range counts {
		targets[i] = counts[i].Load() + more
	}
	for i := 0; i < len(counts) && err == nil; i++ {
		err = r.await(ctx, what, func() bool { return counts[i].Load() >= targets[i] })
	}
	return err
}

// awaitRest checks that each request had one reply: with none it would stay in
// flight, and with two the count would go below zero.
func (r *runner) awaitRest(ctx context.Context) (err error) {
	_, hasReceipts := r.store.(fabric.Receipts)
	for _, mounted := range r.mounts() {
		err = errors.Join(err, mounted.awaitOwnRest(ctx, hasReceipts))
	}
	return err
}

func (r *runner) awaitOwnRest(ctx context.Context, hasReceipts bool) error {
	var reading uint64 // of .status itself
	if r.gateway == nil {
		reading = 1
	}
	err := r.awaitStatus(ctx, "every request has had one reply, and every outcome is settled", func(s fusegw.Status) bool {
		pending := slices.ContainsFunc(s.Unknown, func(u observability.UnknownOutcome) bool { return u.Settled == observability.Pending })
		return s.Requests.InFlight == reading && s.Connection.State == "online" && (!pending || !hasReceipts)
	})
	if err == nil {
		_, err = fusegw.Sync(ctx, r.top()) // takes the failures, which are not news at the unmount
	}
	return err
}
