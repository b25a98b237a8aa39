package mailbox

import (
	"slices"

	"github.com/fabricfs/fabricfs/messages"
)

// Queue is the content of a mailbox: two lanes of messages, the one in hand, and
// the requests that the actor has taken and has neither answered nor sent on.
// Its capacity bounds the regular lane and those parked requests together.
// It is not safe for concurrent use.
type Queue struct {
	Capacity int

	cleanup, regular fifo[entry]
	inHand           entry
	// parked also has requests that have left the actor, until it reaches sweepAt.
	parked  []entry
	sweepAt int
}

type entry struct {
	message messages.Message
	// slot is nil unless the message is a request.
	slot *messages.Slot
	hop  int64
	// repeated is set once an actor has crashed on the message.
	repeated bool
}

// left reports whether nobody waits for this actor to deal with the entry.
func (e entry) left() bool { return e.slot == nil || !e.slot.StillAt(e.hop) }

// Push reports false, and changes nothing, if there is no room for the message.
func (q *Queue) Push(m messages.Message) bool {
	lane := &q.cleanup
	if m.Lane() == messages.Regular {
		lane = &q.regular
		if q.full() {
			q.regular.deleteFunc(func(e entry) bool { return e.slot != nil && e.slot.State() == messages.Replied })
			q.sweep()
		}
		if q.full() {
			return false
		}
	}
	e := entry{message: m}
	if request, ok := m.(messages.Request); ok {
		e.slot, e.hop = request.Token(), request.Token().Hop()
	}
	lane.push(e)
	return true
}

func (q *Queue) full() bool {
	count := q.regular.len() + len(q.parked)
	if !q.inHand.left() {
		count++
	}
	return count >= q.Capacity
}

func (q *Queue) sweep() {
	q.parked = slices.DeleteFunc(q.parked, entry.left)
	q.sweepAt = 2*len(q.parked) + 16
}

// Len returns the number of messages in both lanes.
func (q *Queue) Len() int { return q.cleanup.len() + q.regular.len() }

// Parked returns the number of requests that wait in the actor.
func (q *Queue) Parked() int {
	q.sweep()
	return len(q.parked)
}

// Pop puts the next message in the actor's hand, and returns it, or nil.
func (q *Queue) Pop() messages.Message {
	switch {
	case q.cleanup.len() > 0:
		q.inHand = q.cleanup.pop()
	case q.regular.len() > 0:
		q.inHand = q.regular.pop()
	default:
		return nil
	}
	return q.inHand.message
}

// Handled says that the actor has returned from the message in hand.
func (q *Queue) Handled() {
	// A few are swept each time, since an answered request may hold megabytes.
	if parked := len(q.parked); parked > 0 && (parked <= 8 || parked >= q.sweepAt) {
		q.sweep()
	}
	if !q.inHand.left() {
		q.parked = append(q.parked, q.inHand)
	}
	q.inHand = entry{}
}

// Crashed says that it never will. It returns the request's slot, unless that has
// left the actor. The request is not delivered again, since it may be the cause.
func (q *Queue) Crashed() *messages.Slot {
	e := q.inHand
	q.inHand = entry{}
	if _, repeats := e.message.(interface{ Repeat() }); repeats && !e.repeated {
		e.repeated = true
		q.cleanup.pushFront(e)
	}
	if e.left() {
		return nil
	}
	return e.slot
}

// Redeliver puts the parked requests back at the front of their lanes, for a new incarnation.
func (q *Queue) Redeliver() {
	q.sweep()
	var byLane [messages.Cleanup + 1][]entry
	for _, e := range q.parked {
		byLane[e.message.Lane()] = append(byLane[e.message.Lane()], e)
	}
	q.regular.pushFront(byLane[messages.Regular]...)
	q.cleanup.pushFront(byLane[messages.Cleanup]...)
	q.parked = nil
}

// Drain empties the queue, and returns the slots of its requests.
func (q *Queue) Drain() (slots []*messages.Slot) {
	q.Redeliver()
	for q.Pop() != nil {
		if slot := q.Crashed(); slot != nil {
			slots = append(slots, slot)
		}
	}
	return slots
}
