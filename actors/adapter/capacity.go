package adapter

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const (
	// The store's room is measured this often while the mount is written to, and this often while it is not.
	busyMeasuring = time.Second
	idleMeasuring = 10 * time.Second
	// measureWait is how long a request waits for a measurement, before it goes by the last.
	measureWait = 250 * time.Millisecond
)

// capacity is the adapter's knowledge of the store's room.
type capacity struct {
	room messages.Room
	// measuring is the measurement under way, and next the requests that have come since it began.
	measuring  *measured
	next       []messages.Request
	measuredAt time.Time
	// written is set if there has been a mutation since then.
	written bool
	due     *measureDue
}

type (
	// measured is a worker's result.
	measured struct {
		messages.OnCleanupLane
		room messages.Room
		err  error
		// waiting and overdue belong to the actor.
		waiting []messages.Request
		overdue bool
	}
	measureOverdue struct {
		messages.OnCleanupLane
		of *measured
	}
	measureDue struct {
		messages.OnCleanupLane
		timer messages.Timer
	}
)

// noteMutation keeps the quotas fresh for the writes that may follow.
func (a *Adapter) noteMutation() {
	if a.written {
		return
	}
	a.written = true
	if a.measuring == nil {
		a.measureAfter(busyMeasuring - time.Since(a.measuredAt))
	}
}

func (a *Adapter) measureAfter(pause time.Duration) {
	if a.due != nil {
		a.due.timer.Stop()
	}
	if a.due = nil; pause <= 0 {
		a.measure()
	} else if a.Measure != nil {
		a.due = &measureDue{}
		a.due.timer = a.After(pause, a.due)
	}
}

// awaitRoom holds a request for a measurement that begins after it: the store may just have been filled, or cleared.
func (a *Adapter) awaitRoom(m messages.Request) {
	if a.Measure == nil || a.measuring != nil && a.measuring.overdue {
		a.admitWithRoom(m)
		return
	}
	a.next = append(a.next, m)
	a.measure()
}

func (a *Adapter) measure() {
	if a.Measure == nil || a.measuring != nil {
		return
	}
	m := &measured{waiting: a.next}
	a.measuring, a.next, a.measuredAt, a.written = m, nil, time.Now(), false
	a.After(measureWait, &measureOverdue{of: m})
	a.CallStore(a.Slots.Deadlines.Probe, func(ctx context.Context) messages.Message {
		m.room, m.err = a.Measure(ctx)
		return m
	})
}

func (a *Adapter) measureOverdue(m *measured) {
	if a.measuring == m {
		waiting := slices.Concat(m.waiting, a.next)
		m.waiting, m.overdue, a.next = nil, true, nil
		a.admitWithRoom(waiting...)
	}
}

func (a *Adapter) measured(m *measured) {
	if a.measuring != m {
		return
	}
	a.measuring = nil
	if m.err == nil {
		a.setRoom(m.room)
	}
	a.admitWithRoom(m.waiting...)
	switch {
	case len(a.next) > 0:
		a.measure()
	case a.written:
		a.measureAfter(busyMeasuring)
	default:
		a.measureAfter(idleMeasuring)
	}
}

func (a *Adapter) setRoom(room messages.Room) {
	changed := a.room.Quotas == nil || !maps.Equal(room.Quotas, a.room.Quotas)
	if a.room = room; changed {
		a.Recorder.Update(func(s *observability.Status) { s.Quotas = room.List() })
	}
	if changed || len(room.Quotas) > 0 { // the receivers have taken their writes off the last figures
		a.Send(messages.Files, &room)
		a.Send(messages.Handles, &room)
	}
}

func (a *Adapter) admitWithRoom(requests ...messages.Request) {
	for _, request := range requests {
		switch m := request.(type) {
		case *messages.Allocate:
			sized := *m
			sized.Free = a.room.Disk.Free
			a.admit(&sized, messages.Receiver(m))
		case *messages.Statfs:
			if len(a.room.Quotas) == 0 || m.Node == messages.RootNode {
				m.Answer(a.room.Of(""))
			} else {
				a.admit(&messages.Statfs{Slot: m.Slot, At: m.At, Room: new(a.room)}, messages.Receiver(m))
			}
		}
	}
}
