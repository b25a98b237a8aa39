package scenarios

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/pattern"
)

// Each piece's input has a few registers, a log, a directory for each client,
// and names that only a storm changes.
const (
	usualClients = 6
	pieces       = 2
	firstValue   = "first"
	logKey       = "log"
	noiseKey     = "noise"
	noiseNames   = 4
	// refusedPause keeps a client that is refused at once from hogging a core.
	refusedPause = 5 * time.Millisecond
)

func pieceName(i int) string { return "piece" + strconv.Itoa(i) }

func clientKey(client int) string { return "client" + strconv.Itoa(client) }

// registers grows with the clients, since the checker's work explodes with the
// number of writes to one register that overlap.
func registers(clients int) int { return clients/3 + 1 }

func registerKey(i int) string { return "register" + strconv.Itoa(i) }

// The second piece is live, and takes its lines through a handler.
const (
	livePiece  = 1
	liveSource = `
export const result = (input) => ({ length: String(input.log.length) });
export const handlers = { add: { schema: { type: "string" }, run(input, line) { input.log += line + "\n"; } } };`
)

func firstCommit(ctx context.Context, clients int) (fabric.Commit, error) {
	members := []fabric.Member{{Key: logKey, Value: fabric.NewString("")}, {Key: noiseKey, Value: fabric.NewObject()}}
	for i := range registers(clients) {
		members = append(members, fabric.Member{Key: registerKey(i), Value: fabric.NewString(firstValue)})
	}
	for i := range clients {
		members = append(members, fabric.Member{Key: clientKey(i), Value: fabric.NewObject()})
	}
	commit := fabric.Commit{ID: fabric.NewOpID(), Space: fabric.HomeSpace}
	for i := range pieces {
		commit.Create = append(commit.Create, fabric.NewPiece{ID: fabric.NewPieceID(), Name: pieceName(i), Input: fabric.NewObject(members...)})
	}
	commit.Create[livePiece].Source = layout.Uninstalled(liveSource)
	return new(pattern.Evaluator).Plan(ctx, layout.Evaluation{Planner: layout.Ready(commit)})
}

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

// workload is the clients.
type workload struct {
	dirs      []string
	clients   int
	tolerance tolerance
	onlyCalls bool
	prepares  bool
	files     bool
	start     time.Time
	stopping  atomic.Bool
	running   sync.WaitGroup
	// written counts the mutations that succeeded.
	written atomic.Int64

	mu      sync.Mutex
	history history
}

func startWorkload(dirs []string, seed uint64, s Scenario, files bool) *workload {
	w := &workload{dirs: dirs, clients: s.clientCount(), tolerance: s.tolerance, onlyCalls: s.onlyCalls, prepares: s.prepares, files: files, start: time.Now()}
	w.history.lagging = len(dirs) > 1
	for id := range w.clients {
		c := &client{workload: w, id: id, random: rand.New(rand.NewPCG(seed, uint64(id+1)))}
		w.running.Go(c.run)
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
	case <-time.After(patience):
		err = errors.New("a client's system call was never answered")
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	h = w.history
	h.operations = slices.Clone(h.operations)
	return h, err
}

type client struct {
	*workload
	id     int
	random *rand.Rand
	made   int // numbers its values and names
}

func (c *client) run() {
	for !c.stopping.Load() {
		c.made++
		piece, unique := c.random.IntN(pieces), fmt.Sprintf("c%d-%d", c.id, c.made)
		register := place{piece, registerKey(c.random.IntN(registers(c.clients)))}
		switch choice := c.random.IntN(10); {
		case c.onlyCalls:
			c.do(operation{kind: appendLine, place: place{livePiece, logKey}, text: unique + "\n"}, c.put)
		case c.files && c.id < usualClients && c.random.IntN(4) == 0:
			if choice < 7 {
				c.do(operation{kind: appendLine, place: place{inFiles, fileLogKey(c.id)}, text: unique + "\n"}, c.put)
			} else {
				c.cycle(place{inFiles, clientKey(c.id)}, unique)
			}
		case c.prepares && choice >= 6:
			c.do(operation{kind: write, place: register, text: unique}, c.preparedPut)
		case choice < 3 && !c.prepares:
			c.do(operation{kind: write, place: register, text: unique}, c.put)
		case choice < 6:
			c.do(operation{kind: read, place: register}, c.get)
		case choice < 8:
			c.do(operation{kind: appendLine, place: place{piece, logKey}, text: unique + "\n"}, c.put)
		case choice < 9:
			c.cycle(place{piece, clientKey(c.id)}, unique)
		default:
			// What it finds is the storm's business; that it is answered is ours.
			path := filepath.Join(c.path(place{piece, noiseKey}), strconv.Itoa(c.random.IntN(noiseNames)))
			_ = c.call(func() error { return syscall.Stat(path, &syscall.Stat_t{}) })
		}
	}
}

func (c *client) path(p place) string {
	return filepath.Join(c.dirs[c.id%len(c.dirs)], fabric.HomeSpace, p.String())
}

// call times one system call.
func (c *client) call(call func() error) error {
	start := time.Now()
	err := call()
	took := time.Since(start)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.history.slowest = max(c.history.slowest, took)
	return err
}

// do records an operation, and reports whether it succeeded.
func (c *client) do(op operation, attempt func(*operation) error) bool {
	op.client, op.call = c.id, time.Since(c.start)
	op.err = attempt(&op)
	op.back, op.outcome = time.Since(c.start), c.judge(op)
	c.mu.Lock()
	c.history.operations = append(c.history.operations, op)
	c.mu.Unlock()
	if op.err != nil {
		time.Sleep(refusedPause)
	} else if op.kind != read {
		c.written.Add(1)
	}
	return op.err == nil
}

func (c *client) judge(op operation) outcome {
	is := func(errnos ...syscall.Errno) bool {
		return slices.ContainsFunc(errnos, func(errno syscall.Errno) bool { return errors.Is(op.err, errno) })
	}
	switch {
	case op.err == nil:
		return succeeded
	case op.kind == read && is(syscall.ESTALE): // its revision went with a restart
		return failed
	case c.prepares && is(syscall.ESTALE, syscall.EACCES): // another client was first
		return failed
	case op.invokes() && c.tolerance == noErrors && is(syscall.EIO): // a restart never repeats a call
		return failed
	case c.tolerance == noErrors || !is(syscall.EIO, syscall.ETIMEDOUT, syscall.EROFS, syscall.ENOSPC):
		return unexpected
	case op.kind != read && (is(syscall.ETIMEDOUT) || is(syscall.EIO) && c.tolerance == anyErrors):
		return unknown
	}
	return failed
}

func (c *client) withFile(path string, flags int, use func(fd int) error) error {
	var fd int
	if err := c.call(func() (err error) { fd, err = syscall.Open(path, flags|syscall.O_CLOEXEC, 0); return err }); err != nil {
		return err
	}
	return errors.Join(use(fd), c.call(func() error { return syscall.Close(fd) }))
}

func (c *client) put(op *operation) error {
	path, flags := c.path(op.place), syscall.O_WRONLY|syscall.O_TRUNC
	if op.invokes() {
		path = filepath.Join(path, "../../result/add.handler")
	} else if op.kind == appendLine {
		flags = syscall.O_WRONLY | syscall.O_APPEND
	}
	return c.withFile(path, flags, func(fd int) error {
		return c.call(func() error { _, err := syscall.Write(fd, []byte(op.text)); return err })
	})
}

// get reads in small pieces, which gives a splice its chance.
func (c *client) get(op *operation) error {
	return c.withFile(c.path(op.place), syscall.O_RDONLY, func(fd int) (err error) {
		for piece, n := make([]byte, 4), 1; n > 0 && err == nil; {
			err = c.call(func() (err error) { n, err = syscall.Read(fd, piece); return err })
			op.text += string(piece[:max(n, 0)])
		}
		return err
	})
}

// cycle makes a directory, renames it and removes it. A step that was applied
// twice would fail, and one that was lost would fail the next.
func (c *client) cycle(home place, name string) {
	made, moved := filepath.Join(c.path(home), name), filepath.Join(c.path(home), name+movedSuffix)
	for _, step := range []struct {
		kind kind
		call func() error
	}{
		{makeDir, func() error { return syscall.Mkdir(made, 0o755) }},
		{moveDir, func() error { return syscall.Rename(made, moved) }},
		{removeDir, func() error { return syscall.Rmdir(moved) }},
	} {
		if !c.do(operation{kind: step.kind, place: home, text: name}, func(*operation) error { return c.call(step.call) }) {
			return
		}
	}
}
