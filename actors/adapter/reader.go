package adapter

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"bazil.org/fuse"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/procfs"
	"github.com/fabricfs/fabricfs/messages"
)

// linger is how long the reader keeps asking for the next request before it
// sleeps. A program's next call is usually this near, and waking a thread costs
// more than serving the call.
const linger = 50 * time.Microsecond

// Actors is the way into the actor tree.
type Actors interface {
	Deliver(to messages.Actor, m messages.Message)
	Post(to messages.Actor, m messages.Message)
	Nudge()
}

// ReaderConfig sets a Reader up.
type ReaderConfig struct {
	Actors Actors
	Slots  *messages.Slots
	// UID and GID own the files that have no owner of their own.
	UID, GID uint32
	// GroupWrites shows the files of other groups as GID's, with its right to change them.
	GroupWrites bool
	// RequestLog, if set, lets a successor answer what this process leaves open.
	RequestLog *fusemount.RequestLog
}

// Reader takes requests from the kernel, one at a time so that their order is
// kept, and runs the actors on its own goroutine. If that is held up for the
// cached deadline, another goroutine takes over the reading.
type Reader struct {
	ReaderConfig
	conn   *fuse.Conn
	raw    syscall.RawConn
	device int
	wake   int // an eventfd that ends the sleep
	sizes  sizes
	// users and groups are the IDs that the mount's user namespace has.
	users, groups procfs.IDs
	// longSetxattr is set if that request has flags. The library reads them in any case.
	longSetxattr bool
	// operations is the table of decoders.
	operations []operation

	// turn counts the steps of the reading goroutine, and is odd while that is
	// in the actors. A goroutine that finds it changed has been relieved.
	turn     atomic.Uint64
	watching atomic.Bool
	watchdog *time.Timer
	lastSeen atomic.Uint64
	stopping atomic.Bool
	jammed   atomic.Bool

	ended   chan struct{}
	err     error
	endOnce sync.Once
}

// NewReader adopts a mounted device, and also returns its Invalidator. If aside
// is set, that runs through it the calls that can block in the kernel.
func NewReader(device *fusemount.Device, aside func(func())) (*Reader, *Invalidator, error) {
	conn, err := adopt(device.File, device.Session)
	if err != nil {
		return nil, nil, err
	}
	r := &Reader{conn: conn, device: int(device.File.Fd()), longSetxattr: device.LongSetxattr, operations: operations(), ended: make(chan struct{})}
	r.users, r.groups = procfs.OwnIDs(os.DirFS("/proc"))
	r.sizes.least = map[messages.NodeID]int{}
	if err := unix.SetNonblock(r.device, true); err != nil {
		return nil, nil, err
	}
	r.raw, err = device.File.SyscallConn()
	if err != nil {
		return nil, nil, err
	}
	r.wake, err = unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return nil, nil, err
	}
	return r, newInvalidator(conn, aside), nil
}

// Start begins to read.
func (r *Reader) Start(cfg ReaderConfig) {
	r.ReaderConfig = cfg
	r.watchdog = time.AfterFunc(time.Hour, r.watch)
	go r.read()
}

// Ended is closed when reading has ended: on Stop, or because the mount is gone.
func (r *Reader) Ended() <-chan struct{} { return r.ended }

// Stop leaves further requests in the kernel, and returns why reading ended if
// that was a failure. Requests already read can still be answered.
func (r *Reader) Stop() error {
	if !r.stopping.Swap(true) {
		_, _ = unix.Write(r.wake, []byte{1, 0, 0, 0, 0, 0, 0, 0}) // cannot fail: the counter is far from full
		<-r.ended
		r.watchdog.Stop()
		_ = unix.Close(r.wake)
	}
	<-r.ended
	return r.err
}

// Progress returns a number that rises with every request read.
func (r *Reader) Progress() uint64 { return r.turn.Load() }

// HasBacklog reports whether the kernel holds requests that have not been read.
func (r *Reader) HasBacklog() (unread bool) {
	_ = r.raw.Control(func(fd uintptr) { // a device that is closed has none
		fds := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}
		_, _ = unix.Poll(fds, 0)
		unread = fds[0].Revents&unix.POLLIN != 0
	})
	return unread
}

// Jam leaves all further requests unread, as a fault in the reader would.
func (r *Reader) Jam() { r.jammed.Store(true) }

// Close closes the device, which ends the mount unless another process has it.
func (r *Reader) Close() error { return r.conn.Close() }

func (r *Reader) end(err error) {
	r.endOnce.Do(func() {
		r.err = err
		close(r.ended)
	})
}

func (r *Reader) read() {
	// With one processor, lingering would keep the caller from running.
	mayLinger := runtime.GOMAXPROCS(0) > 1
	var lingerUntil time.Time
	for !r.stopping.Load() {
		if r.jammed.Load() {
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(r.wake), Events: unix.POLLIN}}, -1)
			continue
		}
		request, err := r.conn.ReadRequest()
		switch {
		case err == nil:
			answered, relieved := r.dispatch(request)
			if relieved {
				return
			}
			lingerUntil = time.Time{}
			if answered && mayLinger {
				lingerUntil = time.Now().Add(linger)
			}
		case errors.Is(err, syscall.EAGAIN):
			if time.Now().After(lingerUntil) {
				r.sleep()
			} else {
				// The caller may have been woken on this very core.
				_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
			}
		case errors.Is(err, syscall.EINTR) || errors.Is(err, syscall.ENOENT):
		case errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNABORTED):
			r.end(nil)
			return
		default:
			r.end(fmt.Errorf("read from the kernel: %w", err))
			return
		}
	}
	r.end(nil)
}

func (r *Reader) sleep() {
	// A worker that was just started waits behind this goroutine, and would go
	// on waiting during the system call.
	runtime.Gosched()
	fds := [...]unix.PollFd{{Fd: int32(r.device), Events: unix.POLLIN}, {Fd: int32(r.wake), Events: unix.POLLIN}}
	_, _ = unix.Poll(fds[:], -1) // the read that follows reports any trouble
}

func (r *Reader) dispatch(request fuse.Request) (answered, relieved bool) {
	unique := uint64(request.Hdr().ID)
	r.RequestLog.Saw(unique)
	m := r.decode(request)
	if m == nil {
		return true, false
	}
	pending, isRequest := m.(messages.Request)
	if isRequest && r.RequestLog != nil {
		r.RequestLog.Opened(unique, closingOf(request), func() bool { return pending.Token().State() == messages.Replied })
	}
	turn := r.turn.Add(1)
	if !r.watching.Swap(true) {
		r.watchdog.Reset(r.Slots.Deadlines.Cached)
	}
	r.Actors.Deliver(messages.Adapter, m)
	return !isRequest || pending.Token().Decided(), !r.turn.CompareAndSwap(turn, turn+1)
}

func closingOf(request fuse.Request) (c fusemount.Closing) {
	switch k := request.(type) {
	case *fuse.FlushRequest:
		c.Node, c.Handle = uint64(k.Node), uint64(k.Handle)
	case *fuse.ReleaseRequest:
		c.Node, c.Handle, c.Last = uint64(k.Node), uint64(k.Handle), true
	}
	return c
}

// watch runs while requests keep coming, and rests when they stop.
func (r *Reader) watch() {
	turn := r.turn.Load()
	switch moved := r.lastSeen.Swap(turn) != turn; {
	case moved:
	case turn%2 == 0:
		r.watching.Store(false)
		if r.turn.Load() == turn || r.watching.Swap(true) {
			return
		}
	case r.turn.CompareAndSwap(turn, turn+1):
		r.Actors.Nudge()
		go r.read()
	}
	select {
	case <-r.ended:
	default:
		r.watchdog.Reset(r.Slots.Deadlines.Cached)
	}
}
