package fusegw

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/internal/nodewire"
	"github.com/fabricfs/fabricfs/internal/statedir"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
	"github.com/fabricfs/fabricfs/supervisor/watchdog"
)

const (
	nodePoll = 50 * time.Millisecond
	// takeOverWait is how long a server may take to hand over.
	takeOverWait = 25 * time.Second
	// pluginWait is how long a service that is told to stop waits for a plugin to keep its mounts.
	pluginWait = 15 * time.Second
	// unusedAfter is how long an on-demand service outlasts its last use, and vacantAfter how long a replaced one lets the directory be without a server.
	unusedAfter = 2 * time.Second
	vacantAfter = 2 * time.Second
)

// Node describes a node service: the processes that serve all of a host's CSI volumes, apart from the plugin.
// The volumes share one store, with its connections and its feed.
type Node struct {
	// Dir is the service's own. The plugin, and any later service, must be given the same.
	Dir string
	// OnDemand ends the service once it is replaced, or has neither a volume nor a plugin.
	OnDemand bool
}

// SuperviseNode runs a node service until the context ends. Its command has to call ServeNode. It takes
// the volumes over from a service that has the directory, and stands by if it is replaced itself.
func SuperviseNode(ctx context.Context, n Node, opts Options, s Supervision) error {
	if err := errors.Join(s.validate(), opts.Validate(), statedir.Ensure(n.Dir)); err != nil {
		return err
	}
	dir := nodewire.Dir(n.Dir)
	member, err := dir.JoinSupervisors()
	if err != nil {
		return err
	}
	defer member.Close()
	cfg, err := s.config(ctx, "the volumes of "+n.Dir, opts.mountSettings())
	if err != nil {
		return err
	}
	defer cfg.Listener.Close()
	cfg.Drain += pluginWait

	keeping, stopKeeping := context.WithCancel(context.WithoutCancel(ctx))
	var keeper sync.WaitGroup
	defer keeper.Wait()
	defer stopKeeping()
	keeper.Go(func() { (&nodewire.Keeper{Dir: dir}).Run(keeping) })
	for {
		if err := watchdog.SuperviseService(ctx, cfg); err != nil || n.OnDemand || ctx.Err() != nil {
			return err
		}
		cfg.Log.Info().Msg("another node service has taken over; standing by")
		if !holdsFor(ctx, vacantAfter, func() bool { return !dir.HasServer() }) {
			return nil
		}
	}
}

// holdsFor waits until a condition has held for a time, and reports false if the context ends first.
func holdsFor(ctx context.Context, span time.Duration, holds func() bool) bool {
	for since := time.Now(); ; {
		if !holds() {
			since = time.Now()
		} else if time.Since(since) >= span {
			return true
		}
		select {
		case <-time.After(nodePoll):
		case <-ctx.Done():
			return false
		}
	}
}

// node is the serving process of a node service.
type node struct {
	// opts are those that all volumes have.
	opts       Options
	dir        nodewire.Dir
	store      store
	shared     fabric.Shared
	server     *nodewire.Server
	lock       *nodewire.ServerLock
	supervisor int
	logFile    string
	// lifetime ends when it begins to hand over, which waits for work.
	lifetime context.Context
	end      context.CancelFunc
	work     sync.RWMutex

	mu      sync.Mutex
	volumes map[string]*volume
}

// ServeNode is the child's side of SuperviseNode. Of the options it uses the store, the budgets, which are each
// volume's, the deadlines, the chunks' settings and the telemetry. It never unmounts, and the process must exit when it returns.
func ServeNode(ctx context.Context, n Node, opts Options, s ServeOptions) error {
	child, err := watchdog.Join()
	if err != nil {
		return err
	}
	service := &node{opts: opts, dir: nodewire.Dir(n.Dir), supervisor: child.SupervisorPID, logFile: s.LogFile, volumes: map[string]*volume{}}
	service.opts.Logger = opts.settings().Logger
	service.lifetime, service.end = context.WithCancel(context.WithoutCancel(ctx))
	defer service.end()
	if err = service.open(ctx); err == nil {
		err = child.StandBy()
	}
	if err == nil {
		err = service.takeOver(ctx)
	}
	if err == nil {
		err = s.serveHTTP(child, service.status, opts.settings().Deadlines.Probe)
	}
	if err != nil {
		child.Fail(err)
		return err
	}
	if n.OnDemand {
		go service.endIfUnused()
	}
	mode, hasSuccessor := service.awaitEnd(ctx, child.Serving(service.heartbeatSource(child.BeatEvery)))
	err = service.handOver(hasSuccessor)
	child.Done(mode, err)
	return err
}

// open comes while another server may still have the volumes, and refuses to replace one whose mounts this could not serve.
func (n *node) open(ctx context.Context) error {
	where, err := location.Resolve(n.opts.Store)
	mounts, unlisted := fusemount.List()
	if err = cmp.Or(err, unlisted); err != nil {
		return err
	}
	records, _ := n.dir.Records() // takeOver reports the damage
	for _, r := range records {
		switch {
		case !slices.Contains(mounts, r.Entry):
		case r.Store != location.Identity(where):
			return fmt.Errorf("%s has volumes of another store, %s; drain the node first, or name another directory", n.dir, r.Store)
		case r.LedgerFormat != ledger.Format && n.dir.HasServer():
			return fmt.Errorf("this version cannot take over mounts with ledger format %d; drain the node first", r.LedgerFormat)
		}
	}
	if len(n.opts.Routes) > 0 || location.IsServer(n.opts.Store) {
		return errors.New("volumes are kept in one SQLite or PostgreSQL store, without routes")
	}
	set := n.opts.settings()
	// Mounts without a server are better off with one that cannot reach the store. Those with a server are not.
	set.resumes = len(records) > 0 && !n.dir.HasServer()
	if n.store, err = openStore(ctx, set); err != nil {
		return err
	}
	var isShared bool
	if n.shared, isShared = n.store.Backend.(fabric.Shared); !isShared {
		return fmt.Errorf("%w: this store cannot be shared by volumes", messages.ErrUnsupported)
	} else if n.opts.MeterProvider != nil {
		return observability.ObserveVolumesChunks(n.opts.MeterProvider, n.store.chunkTraffic)
	}
	return nil
}

// takeOver makes this process the directory's server, and begins to serve the volumes that it finds there.
func (n *node) takeOver(ctx context.Context) error {
	keeper := &nodewire.Keeper{Dir: n.dir}
	keeper.Synced = func(store string) {
		if store != "" {
			n.dir.AskToHandOver(ctx)
		}
	}
	waiting, cancel := context.WithTimeout(ctx, takeOverWait)
	defer cancel()
	for n.lock == nil {
		var err error
		if n.lock, err = n.dir.TryLock(); err != nil {
			return err
		} else if n.lock == nil && waiting.Err() != nil {
			return fmt.Errorf("the node service that has %s does not hand over; end its processes", n.dir)
		} else if n.lock == nil && !keeper.Follow(waiting) {
			time.Sleep(time.Millisecond)
		}
	}
	records, damage := n.dir.Records()
	if damage != nil {
		n.opts.Logger.Warn().Err(damage).Msg("some volumes' records cannot be read")
	}
	mounts, err := fusemount.List()
	if err != nil {
		return err
	}
	var (
		expected []string
		found    []*volume
	)
	for _, r := range records {
		v := n.newVolume(r.Volume.Target)
		v.record = &r
		v.exclusive, v.id = r.Volume.Exclusive, r.Volume.ID
		if r.Mount != "" && slices.Contains(mounts, r.Entry) {
			expected, found = append(expected, r.Mount), append(found, v)
		} else {
			v.release()
		}
	}
	n.server = nodewire.NewServer(location.Identity(n.store.location), expected)
	n.server.TakeFrom(keeper)
	for _, v := range found {
		go func() {
			defer v.release()
			v.resume()
		}()
	}
	return n.server.Listen(n.dir, n)
}

// HandOver implements nodewire.Handler.
func (n *node) HandOver() { n.end() }

func (n *node) endIfUnused() {
	if holdsFor(n.lifetime, unusedAfter, func() bool {
		mounts, hasPlugin := n.server.Census()
		return mounts == 0 && !hasPlugin
	}) {
		n.end()
	}
}

// awaitEnd goes on serving without a supervisor, until it is unused or another service takes over. After Stop, its own starts no other child.
func (n *node) awaitEnd(ctx context.Context, told <-chan watchdog.StopMode) (_ watchdog.StopMode, hasSuccessor bool) {
	mode := watchdog.Orphaned
	for mode == watchdog.Orphaned {
		select {
		case mode = <-told:
			if mode == watchdog.HandOver {
				return mode, true
			}
			if mode == watchdog.Orphaned {
				go n.endIfUnused()
			}
		case <-ctx.Done():
			mode = watchdog.HandOver
		case <-n.lifetime.Done():
			mode = watchdog.Stop
		}
	}
	waiting, cancel := context.WithTimeout(n.lifetime, pluginWait)
	defer cancel()
	isKept := holdsFor(waiting, 0, func() bool {
		mounts, hasPlugin := n.server.Census()
		return mounts == 0 || hasPlugin
	})
	if n.lifetime.Err() != nil {
		return watchdog.Stop, true
	} else if !isKept {
		n.opts.Logger.Warn().Msg("no plugin keeps the mounts; they end with this service, and the next mounts them again")
	}
	return mode, false
}

// served returns the volumes that have a gateway.
func (n *node) served() (mounts []*servedMount) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, v := range n.volumes {
		if m := v.served.Load(); m != nil {
			mounts = append(mounts, m)
		}
	}
	return mounts
}

// handOver leaves the mounts to their keepers. Without a successor, it first commits what it can.
func (n *node) handOver(hasSuccessor bool) error {
	n.end()
	n.work.Lock()
	var (
		group  sync.WaitGroup
		failed atomic.Bool
	)
	mounts := n.served()
	for _, m := range mounts {
		group.Go(func() {
			if !hasSuccessor {
				drain, cancel := context.WithTimeout(context.Background(), m.opts.Deadlines.Probe)
				defer cancel()
				_ = m.sync(drain, false) // what is not committed is handed over
			}
			if err := m.handOver(context.Background()); err != nil {
				m.opts.Logger.Warn().Err(err).Msg("the next server settles what is in flight")
				failed.Store(true)
			}
		})
	}
	group.Wait()
	held, _ := n.server.Census()
	return n.lock.Leave(!failed.Load() && held == len(mounts))
}

// status has only the state of the connection, which is the first volume's that is not online.
func (n *node) status() (s Status) {
	s.Connection.State = string(messages.Online)
	for _, m := range n.served() {
		if c := m.Status().Connection; c.Disconnected {
			return Status{Connection: c}
		}
	}
	return s
}

// heartbeatSource returns one whose checks stop if any volume is deadlocked, or leaves requests unread.
func (n *node) heartbeatSource(every time.Duration) func() watchdog.Beat {
	var checks atomic.Uint64
	go func() {
		for range time.Tick(every) {
			healthy := true
			for _, m := range n.served() {
				healthy = m.checkHealth() && healthy
			}
			if healthy {
				checks.Add(1)
			}
		}
	}()
	return func() watchdog.Beat { return watchdog.Beat{Checks: checks.Load()} }
}
