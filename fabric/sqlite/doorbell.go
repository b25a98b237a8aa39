package sqlite

import (
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// doorbell rings when another process closes the database file, so that the
// commit of a short-lived command shows without waiting for the next poll.
// Where inotify is not to be had it stays silent, and polling suffices.
type doorbell struct {
	path string

	mu     sync.Mutex
	rung   chan struct{} // closed and replaced by each ring; nil until first use
	events *os.File
	done   sync.WaitGroup
}

// next returns a channel that the next ring closes.
func (d *doorbell) next() <-chan struct{} {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.rung == nil {
		d.rung = make(chan struct{})
		d.listen()
	}
	return d.rung
}

func (d *doorbell) listen() {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return
	}
	d.events = os.NewFile(uintptr(fd), "inotify")
	if _, err := unix.InotifyAddWatch(fd, d.path, unix.IN_CLOSE_WRITE); err != nil {
		return
	}
	d.done.Go(func() {
		buffer := make([]byte, 1024)
		for {
			if _, err := d.events.Read(buffer); err != nil {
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
	if d.events != nil {
		_ = d.events.Close() // nothing was written to it
	}
	d.mu.Unlock()
	d.done.Wait()
}
