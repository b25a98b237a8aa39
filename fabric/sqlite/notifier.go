package sqlite

import (
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// notifyInterval is the least time between two notifications from one writer.
	notifyInterval = 20 * time.Millisecond
	// slowPoll is a safety net. Even a writer that dies notifies, since its files close.
	slowPoll = 2 * time.Second
	// quickPoll is the polling interval where inotify is unavailable.
	quickPoll = 40 * time.Millisecond
)

// notifier tells the readers of the feed, in all processes, of a commit. The
// writer notifies by opening and closing the write-ahead log, which inotify reports.
// Unlike the other files of a database, that one carries no lock that closing a
// descriptor would drop.
type notifier struct {
	log string

	mu      sync.Mutex    // guards the rest
	changed chan struct{} // closed and replaced by each notification; nil until first use
	events  *os.File      // nil without inotify
	fd      int
	// due is the notification that is delayed until quietUntil.
	due        *time.Timer
	quietUntil time.Time
	done       sync.WaitGroup
}

// notify saves a busy writer system calls: its commits share a notification.
func (n *notifier) notify() {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch wait := time.Until(n.quietUntil); {
	case n.due != nil:
	case wait > 0:
		n.due = time.AfterFunc(wait, func() {
			n.mu.Lock()
			defer n.mu.Unlock()
			n.touchLog()
		})
	default:
		n.touchLog()
	}
}

func (n *notifier) touchLog() {
	n.due, n.quietUntil = nil, time.Now().Add(notifyInterval)
	if fd, err := unix.Open(n.log, unix.O_WRONLY|unix.O_CLOEXEC, 0); err == nil {
		_ = unix.Close(fd) // nothing was written
	}
}

// next returns a channel that the next notification closes, and how long to wait for it.
func (n *notifier) next() (<-chan struct{}, time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.changed == nil {
		n.changed = make(chan struct{})
		n.listen()
	}
	if n.events == nil {
		return n.changed, quickPoll
	}
	// The watch is added each time, since the log is a new file after all connections closed.
	if _, err := unix.InotifyAddWatch(n.fd, n.log, unix.IN_CLOSE_WRITE); err != nil {
		return n.changed, quickPoll
	}
	return n.changed, slowPoll
}

func (n *notifier) listen() {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return
	}
	events := os.NewFile(uintptr(fd), "inotify")
	n.fd, n.events = fd, events
	n.done.Go(func() {
		for buffer := make([]byte, 1024); ; {
			if _, err := events.Read(buffer); err != nil {
				return
			}
			n.mu.Lock()
			close(n.changed)
			n.changed = make(chan struct{})
			n.mu.Unlock()
		}
	})
}

func (n *notifier) close() {
	n.mu.Lock()
	if n.changed == nil {
		n.changed = make(chan struct{}) // too late to start listening
	}
	close(n.changed) // whoever waits finds the store closed
	n.changed = make(chan struct{})
	if n.events != nil {
		_ = n.events.Close() // nothing was written
		n.events = nil
	}
	n.mu.Unlock()
	n.done.Wait()
}
