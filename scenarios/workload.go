package scenarios

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

const (
	usualClients = 6
	// lockClients come on top. They do nothing else, since a wait for a lock has no deadline.
	lockClients = 3
)

// tolerance is which errors a scenario's faults may cause.
type tolerance int

const (
	// anyErrors counts EIO and ETIMEDOUT as unknown outcomes.
	anyErrors tolerance = iota
	// knownErrors insists that what failed with EIO did not land.
	knownErrors
	// noErrors insists that every mutation succeeds.
	noErrors
)

// traffic is what the clients do, given the scenario and the store's abilities.
type traffic struct {
	dirs                 []string
	clients              int
	tolerance            tolerance
	offline              scope
	onlyCalls, prepares  bool
	files, locks, bucket bool
	// sharedLocks is set if locks hold between mounts. If not, all are taken on the first.
	sharedLocks bool
}

func (r *runner) traffic() traffic {
	s := r.scenario
	_, hasFiles := r.store.(fabric.Files)
	_, hasLocks := r.store.(fabric.Locks)
	_, hasFleet := r.store.(fabric.Fleet)
	_, hasNewest := r.store.(fabric.Newest)
	general := !s.prepares && !s.onlyCalls
	t := traffic{
		clients: s.clientCount(), tolerance: s.tolerance, offline: s.offline, onlyCalls: s.onlyCalls, prepares: s.prepares,
		files: general && hasFiles, locks: general && !s.holdsLocks, sharedLocks: hasLocks && hasFleet, bucket: s.bucket,
	}
	if s.Supervised && !hasNewest { // in this process, faults.Backend supplies it
		t.offline = everyMount
	}
	for _, mounted := range r.mounts() {
		t.dirs = append(t.dirs, mounted.dir)
	}
	return t
}

// mayLag reports whether a mount may serve opens from its caches while others commit.
func (t traffic) mayLag(mount int) bool {
	return len(t.dirs) > 1 && (t.offline == everyMount || t.offline == firstMount && mount == 0)
}

// workload is the clients.
type workload struct {
	traffic
	start    time.Time
	stopping atomic.Bool
	running  sync.WaitGroup
	// written counts the mutations that succeeded by mount, and updated those under a lock by place.
	written, updated []atomic.Int64

	mu      sync.Mutex
	history history
}

func startWorkload(t traffic, seed uint64) *workload {
	w := &workload{traffic: t, start: time.Now(), written: make([]atomic.Int64, len(t.dirs)), updated: make([]atomic.Int64, len(t.lockedPlaces()))}
	for id := range t.clients + lockClients {
		c := &client{workload: w, id: id, mount: id % len(t.dirs), random: rand.New(rand.NewPCG(seed, uint64(id+1)))}
		if id < t.clients {
			w.running.Go(c.run)
		} else if t.locks {
			w.running.Go(c.runLocks)
		}
	}
	return w
}

func (w *workload) stop() (h history, err error) {
	w.stopping.Store(true)
	stopped := make(chan struct{})
	go func() {
		w.running.Wait()
		close(stopped)
	}()
	select {
	case <-stopped:
	case <-time.After(waitLimit):
		err = errors.New("a client's system call was never answered")
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	h = w.history
	h.operations = slices.Clone(h.operations)
	return h, err
}
