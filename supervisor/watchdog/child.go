package watchdog

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/ledger"
)

// Order is what the supervisor wants of a serving child.
type Order int

// The orders. A supervisor that has died counts as having said Stop.
const (
	// Stop is to drain and unmount.
	Stop Order = iota
	// HandOver is to leave the mount, and the write buffers, to the next child.
	HandOver
)

// Child is the serving process's end of the link to its supervisor.
type Child struct {
	Assignment
	Device *fusemount.Device
	Ledger *ledger.Ledger
	// Listener is the supervisor's Listener, or nil.
	Listener *os.File
	// HandedOver is set if the last child left nothing unanswered.
	HandedOver bool

	decoder *json.Decoder
	aside   chan func()
	mu      sync.Mutex // orders the lines sent
	control *os.File
}

// Join takes up what the supervisor passed to this process.
func Join() (*Child, error) {
	if kind, err := unix.GetsockoptInt(controlFD, unix.SOL_SOCKET, unix.SO_DOMAIN); err != nil || kind != unix.AF_UNIX {
		return nil, errors.New("this process was not started by a fabricfs supervisor")
	}
	unix.CloseOnExec(controlFD)
	c := &Child{control: os.NewFile(controlFD, "control"), aside: make(chan func())}
	c.decoder = json.NewDecoder(c.control)
	var first line
	if err := c.decoder.Decode(&first); err != nil || first.Assignment == nil {
		return nil, errors.Join(errors.New("the supervisor sent no assignment"), err)
	}
	c.Assignment = *first.Assignment
	if err := c.inherit(); err != nil {
		c.Fail(err)
		return nil, err
	}
	isolated := make(chan struct{})
	go c.runAside(isolated)
	<-isolated
	return c, nil
}

func (c *Child) inherit() (err error) {
	if c.LedgerFormat != ledger.Format {
		return fmt.Errorf("this version cannot take over a mount with ledger format %d; mount it afresh", c.LedgerFormat)
	}
	if c.HasListener {
		unix.CloseOnExec(listenerFD)
		c.Listener = os.NewFile(listenerFD, "listener")
	}
	file := os.NewFile(ledgerFD, "ledger")
	defer file.Close()
	c.Ledger, err = ledger.Map(file)
	return err
}

// Aside runs a call that can wait in the kernel for a request to be answered.
//
// A thread in such a wait cannot be killed. If it shared the process's table of
// descriptors, a killed child would keep its locks on the store and its link to
// the supervisor, and the request would never be answered. So these calls get a
// thread with a table of its own.
func (c *Child) Aside(call func()) {
	done := make(chan struct{})
	c.aside <- func() {
		defer close(done)
		call()
	}
	<-done
}

func (c *Child) runAside(isolated chan<- struct{}) {
	runtime.LockOSThread() // for good: the thread ends with the process
	if unix.Gettid() == os.Getpid() {
		// /proc/self/fd shows the first thread's descriptors, so that one must keep them all.
		defer runtime.UnlockOSThread()
		elsewhere := make(chan struct{})
		go c.runAside(elsewhere)
		<-elsewhere
		close(isolated)
		return
	}
	var unwanted []int
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		// The runtime needs its own descriptors on every thread.
		target, err := os.Readlink("/proc/self/fd/" + entry.Name())
		if fd, _ := strconv.Atoi(entry.Name()); err == nil && fd > deviceFD && !strings.HasPrefix(target, "anon_inode:") {
			unwanted = append(unwanted, fd)
		}
	}
	// Where this is not permitted, the watchdog still ends such a hang.
	if unix.CloseRange(controlFD, controlFD, unix.CLOSE_RANGE_UNSHARE) == nil {
		for _, fd := range unwanted {
			_ = unix.Close(fd)
		}
	}
	close(isolated)
	for call := range c.aside {
		call()
	}
}

func (c *Child) send(l line) {
	c.mu.Lock()
	defer c.mu.Unlock()
	_ = json.NewEncoder(c.control).Encode(l) // the supervisor's death shows in reading
}

// Fail tells the supervisor why this process cannot serve.
func (c *Child) Fail(err error) { c.send(line{Verb: verbFailed, Error: err.Error()}) }

// StandBy waits until the device is this process's to read.
func (c *Child) StandBy() (err error) {
	c.send(line{Verb: verbPrepared})
	var l line
	if err := c.decoder.Decode(&l); err != nil || l.Verb != verbServe {
		return errors.New("the supervisor is gone")
	}
	c.HandedOver = l.HandedOver
	c.Device, err = fusemount.Adopt(deviceFD, c.Session)
	return err
}

// Serving starts to beat, for as long as the process lives. Pulse must take no
// lock. The channel delivers the supervisor's order.
func (c *Child) Serving(pulse func() Beat) <-chan Order {
	c.send(line{Verb: verbServing})
	go func() {
		for range time.Tick(c.BeatEvery) {
			c.beat(pulse)
		}
	}()
	orders := make(chan Order, 1)
	go func() {
		var l line
		for c.decoder.Decode(&l) == nil && l.Verb != verbStop {
			if l.Verb == verbHandOver {
				orders <- HandOver
				return
			}
		}
		orders <- Stop
	}()
	return orders
}

func (c *Child) beat(pulse func() Beat) {
	var b Beat
	defer func() {
		_ = recover() // an empty beat still says that the process runs
		c.send(line{Verb: verbBeat, Beat: &b})
	}()
	b = pulse()
	b.Waiting = c.Mount.Waiting()
}

// Done tells the supervisor how an order was carried out. The process must exit.
func (c *Child) Done(order Order, err error) {
	l := line{Verb: verbFinished}
	if order == HandOver {
		l.Verb = verbHandedOver
	}
	if err != nil {
		l.Error = err.Error()
	}
	c.send(l)
}
