package sqlite

import (
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// ringPause is the least time between two rings of one writer.
	ringPause = 20 * time.Millisecond
	// slowPoll is a safety net. Even a writer that dies rings, as its files close.
	slowPoll = 2 * time.Second
	// quickPoll stands in for the doorbell where inotify is not to be had.
	quickPoll = 40 * time.Millisecond
)

// doorbell tells the readers of the feed, in all processes, of a commit. The
// writer rings by opening and closing the write-ahead log, which inotify reports.
// Unlike the other files of a database, that one carries no lock that closing a
// descriptor would drop.
type doorbell struct {
	log string

	mu     sync.Mutex    // guards the rest
	rung   chan struct{} // closed and replaced by each ring; nil until first use
	events *os.File      // nil without inotify
	fd     int
	// due is the ring that is put off until quietUntil.
	due        *time.Timer
	quietUntil time.Time
	done       sync.WaitGroup
}

// ring spares a busy writer the system calls: its commits share a ring.
func (d *doorbell) ring() {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch wait := time.Until(d.quietUntil); {
	case d.due != nil:
	case wait > 0:
		d.due = time.AfterFunc(wait, func() {
			d.mu.Lock()
			defer d.mu.Unlock()
			d.press()
		})
	default:
		d.press()
	}
}

func (d *doorbell) press() {
	d.due, d.quietUntil = nil, time.Now().Add(ringPause)
	if fd, err := unix.Open(d.log, unix.O_WRONLY|unix.O_CLOEXEC, 0); err == nil {
		_ = unix.Close(fd) // nothing was written
	}
}

// next returns a channel that the next ring closes, and how long to wait for it.
func (d *doorbell) next() (<-chan struct{}, time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.rung == nil {
		d.rung = make(chan struct{})
		d.listen()
	}
	if d.events == nil {
		return d.rung, quickPoll
	}
	// Asked anew each time, since the log is a new file after all connections closed.
	if _, err := unix.InotifyAddWatch(d.fd, d.log, unix.IN_CLOSE_WRITE); err != nil {
		return d.rung, quickPoll
	}
	return d.rung, slowPoll
}

func (d *doorbell) listen() {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return
	}
	events := os.NewFile(uintptr(fd), "inotify")
	d.fd, d.events = fd, events
	d.done.Go(func() {
		for buffer := make([]byte, 1024); ; {
			if _, err := events.Read(buffer); err != nil {
				return
			}
			d.mu.Lock()
			close(d.rung)
			d.rung = make(chan struct{})
			d.mu.Unlock()
		}
	})
}

func (d *doorbell) close() {
	d.mu.Lock()
	if d.rung == nil {
		d.rung = make(chan struct{}) // too late to start listening
	}
	close(d.rung) // whoever waits finds the store closed
	d.rung = make(chan struct{})
	if d.events != nil {
		_ = d.events.Close() // nothing was written
		d.events = nil
	}
	d.mu.Unlock()
	d.done.Wait()
}
