package sim

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"sync/atomic"
	"testing/fstest"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"
	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/actors/connection"
	"github.com/fabricfs/fabricfs/actors/mailbox"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
	"github.com/fabricfs/fabricfs/supervisor"
)

// Mount is a gateway on the world's store. Its ledger and its open requests outlast its processes.
type Mount struct {
	world *World
	cfg   supervisor.Config
	// ledger is the actors', and failures the recorder's, which no crash interrupts.
	ledger, failures *ledger.Ledger
	gateway          string
	feedCut          atomic.Bool
	feedDelay        atomic.Int64

	// Guarded by world.mu.
	process     *process
	calls       []*call
	lastUnique  uint64
	invalidated []messages.Invalidation
}

// process is one serving process.
type process struct {
	mount *Mount
	env   actors.Env
	boxes []*box
	// ctx ends with the process.
	ctx  context.Context
	kill context.CancelFunc
}

// Deadline is that of every request.
const Deadline = 3 * time.Second

// Mount starts a gateway, with the settings that the functions leave.
func (w *World) Mount(settings ...func(*supervisor.Config)) *Mount {
	const plenty = 64 << 20
	m := &Mount{world: w, gateway: fmt.Sprint("gateway", len(w.mounts))}
	c := &m.cfg
	c.Trees.NodeBudget, c.Projection.CacheBudget, c.Handle.BufferBudget, c.Files.BufferBudget = plenty, plenty, plenty, plenty
	c.Audit.SentinelEvery, c.Audit.AuditEvery, c.Audit.Reaches = Deadline, time.Hour, func(string) bool { return true }
	c.Fleet.Mount, c.Runtime.TimeLimit, c.Writeback.Lifetime = "/"+m.gateway, Deadline, time.Hour
	for _, change := range settings {
		change(c)
	}
	for _, l := range []**ledger.Ledger{&m.ledger, &m.failures} {
		opened, err := ledger.NewPrivate()
		require.NoError(w.t, err)
		*l = opened
	}
	head, _ := w.Store.Head(context.Background())
	connection.StartAt(m.ledger, []fabric.Seq{head})
	m.ledger.BeforeWrite = func() { w.effect("write to the ledger") }
	m.startProcess(1)
	w.mu.Lock()
	w.mounts = append(w.mounts, m)
	w.mu.Unlock()
	w.notify()
	time.Sleep(time.Millisecond) // until the actors have started
	return m
}

func (m *Mount) startProcess(id int) {
	deadlines := messages.Deadlines{Lookup: Deadline, Readdir: Deadline, CellWrite: Deadline, Handler: Deadline, SourceWrite: Deadline, Fsync: Deadline}.WithDefaults()
	recorder, _ := observability.New(observability.Config{Log: zerolog.Nop(), Deadlines: deadlines, Failures: m.failures.Open(ledger.Failures)}) // only metrics fail
	p := &process{mount: m, env: actors.Env{
		Backend: view{m.world.Store, m}, Ledger: m.ledger, Recorder: recorder, Slots: &messages.Slots{Deadlines: deadlines, Observer: recorder},
		Kernel: m, Proc: proc{}, Gateway: m.gateway, Process: id,
	}}
	p.ctx, p.kill = context.WithCancel(context.Background())
	for _, spec := range supervisor.Specs(p.env, m.cfg) {
		if create := m.world.replaced[spec.Name]; create != nil {
			spec = supervisor.NewSpec(p.env, spec.Name, create)
		}
		p.boxes = append(p.boxes, &box{Spec: spec, process: p, queue: mailbox.Queue{Capacity: spec.Capacity}})
	}
	m.world.mu.Lock()
	m.process = p
	open := slices.Clone(m.calls)
	m.world.mu.Unlock()
	for _, c := range open {
		c.origin.Resent = true
		c.send(p)
	}
}

func (p *process) stop() {
	p.kill()
	p.env.Recorder.Close()
}

func (m *Mount) close() {
	m.process.stop()
	synctest.Wait()
	require.NoError(m.world.t, errors.Join(m.ledger.Close(), m.failures.Close()))
}

func (m *Mount) current() *process {
	m.world.mu.Lock()
	defer m.world.mu.Unlock()
	return m.process
}

// Restart crashes an actor between two messages, and returns when all have come to rest.
func (m *Mount) Restart(actor messages.Actor, crash Crash) {
	m.world.later(func() { m.current().box(actor).crash(crash) })
	time.Sleep(time.Millisecond)
}

// CutFeed takes the mount offline, and has it hear of no more changes, while its reads still reach the store.
func (m *Mount) CutFeed() {
	m.feedCut.Store(true)
	m.current().box(messages.Connection).push(&messages.Trouble{Err: fabric.ErrUnavailable}, true)
	time.Sleep(time.Millisecond)
}

// DelayFeed has the mount hear of each change late.
func (m *Mount) DelayFeed(by time.Duration) { m.feedDelay.Store(int64(by)) }

// view is the store as one mount has it.
type view struct {
	*Store
	mount *Mount
}

func (v view) Ping(ctx context.Context) error {
	if v.mount.feedCut.Load() {
		return fabric.ErrUnavailable
	}
	return v.Store.Ping(ctx)
}

func (v view) Changes(ctx context.Context, after fabric.Seq) ([]fabric.Change, error) {
	changes, err := v.Store.Changes(ctx, after)
	if delay := time.Duration(v.mount.feedDelay.Load()); delay > 0 {
		select {
		case <-time.After(delay):
		case <-ctx.Done():
		}
	}
	if v.mount.feedCut.Load() {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	return changes, err
}

// Status returns what .status would hold.
func (m *Mount) Status() observability.Status { return m.current().env.Recorder.Status() }

// Layout describes the ledger's tables.
func (m *Mount) Layout() string {
	layout := make(chan string, 1)
	m.world.later(func() { layout <- m.ledger.Layout() + m.failures.Layout() }) // between the actors' steps
	return <-layout
}

// Invalidate implements messages.KernelCache.
func (m *Mount) Invalidate(stale messages.Invalidation, _ func()) bool {
	m.world.effect("call to the kernel")
	m.world.mu.Lock()
	defer m.world.mu.Unlock()
	m.invalidated = append(m.invalidated, stale)
	return true
}

// TakeInvalidated returns what the kernel has been told to drop since the last call.
func (m *Mount) TakeInvalidated() (all messages.Invalidation) {
	m.world.mu.Lock()
	defer m.world.mu.Unlock()
	for _, stale := range m.invalidated {
		all.Attrs, all.Entries, all.Pages = append(all.Attrs, stale.Attrs...), append(all.Entries, stale.Entries...), append(all.Pages, stale.Pages...)
	}
	m.invalidated = nil
	return all
}

// proc is a /proc in which each thread is a process without a parent.
type proc struct{}

func (proc) Open(name string) (fs.File, error) {
	thread := path.Dir(name)
	return fstest.MapFS{thread + "/status": {Data: []byte("\nTgid:" + thread + "\nPPid:0\n")}}.Open(name)
}
