package publish

import (
	"context"
	"maps"
	"time"

	"golang.org/x/sys/unix"
)

// reservation is one writer's claim on a name. Its address is its token.
type reservation struct {
	file  File
	made  time.Time
	stage Stage
	// ended is closed when the name is free again.
	ended chan struct{}
}

func (d *Dir) reserve(ctx context.Context, f File) (r *reservation, waited bool, err error) {
	for ; ; waited = true {
		d.mu.Lock()
		other := d.held[f.Name]
		if other == nil {
			r = &reservation{file: f, made: time.Now(), ended: make(chan struct{})}
			d.held[f.Name] = r
		}
		d.mu.Unlock()
		if r != nil {
			return r, waited, nil
		}
		var expired <-chan time.Time
		if d.Lifetime > 0 {
			expired = time.After(time.Until(other.made.Add(d.Lifetime)))
		}
		select {
		case <-other.ended:
		case now := <-expired:
			d.Reap(now)
		case <-ctx.Done():
			return nil, waited, ctx.Err()
		}
	}
}

func (d *Dir) setStage(r *reservation, stage Stage) {
	d.mu.Lock()
	r.stage = stage
	d.mu.Unlock()
	if d.OnStage != nil {
		d.OnStage(stage)
	}
}

func (d *Dir) holds(r *reservation) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.held[r.file.Name] == r
}

func (d *Dir) markPublished(r *reservation) {
	if r.file.Announce != nil {
		r.file.Announce()
	}
	d.setStage(r, Published)
}

func (d *Dir) release(r *reservation) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.held[r.file.Name] == r {
		delete(d.held, r.file.Name)
		close(r.ended)
	}
}

// Reap ends the reservations that have expired by now. One that had not linked its
// file is dropped. The file of one that had is adopted if valid, and removed if not.
func (d *Dir) Reap(now time.Time) {
	var orphans []*reservation
	d.mu.Lock()
	for name, r := range maps.Clone(d.held) {
		if d.Lifetime == 0 || now.Sub(r.made) < d.Lifetime {
			continue
		}
		delete(d.held, name)
		close(r.ended)
		if r.stage == Linked { // a fresh reservation keeps other writers off meanwhile
			d.held[name] = &reservation{file: r.file, made: now, ended: make(chan struct{})}
			orphans = append(orphans, d.held[name])
		}
	}
	d.mu.Unlock()

	for _, r := range orphans {
		switch action := r.file.onExisting(); {
		case action == Adopt && r.file.Announce != nil:
			r.file.Announce()
		case action == Replace:
			_ = unix.Unlinkat(d.fd(), r.file.Name, 0) // if it stays, the next writer replaces it
		}
		d.release(r)
	}
}
