package sqlstore

import (
	"context"
	"sync"

	"github.com/fabricfs/fabricfs/fabric"
)

// wantedSeq is the position that a caller of Newest expects the feed to reach. The
// feed's readers look for it at once, and do not wait for a notification.
type wantedSeq struct {
	mu       sync.Mutex
	position fabric.Seq
	raised   chan struct{}
}

func (d *wantedSeq) raise(position fabric.Seq) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if position != d.position && d.raised != nil {
		close(d.raised)
		d.raised = nil
	}
	d.position = position
}

// next returns the position, and a channel that is closed when that changes.
func (d *wantedSeq) next() (fabric.Seq, <-chan struct{}) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.raised == nil {
		d.raised = make(chan struct{})
	}
	return d.position, d.raised
}

// Newest implements fabric.Newest.
func (s *Store) Newest(ctx context.Context) (head fabric.Seq, err error) {
	err = s.engine.ReadOne(ctx, func(c Conn) error {
		return c.Each(func(row Row) error { return row.Scan(&head) }, "SELECT coalesce(max(seq), 0) FROM changes")
	})
	if err == nil {
		s.want(head)
	}
	return head, err
}

// NewestAtMost implements fabric.Newest.
func (s *Store) NewestAtMost() (fabric.Seq, bool) { return s.engine.HeadAtMost() }
