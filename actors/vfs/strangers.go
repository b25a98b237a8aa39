package vfs

import (
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/messages"
)

// The kernel gives every caller outside the mount's PID namespace the ID zero. Such
// a stranger cannot be followed from its ESTALE to its retry, so a request is taken
// for a retry if it came after the ESTALE, from the same user, to a node that the retry may have reached.

// mixUpGrace is how long others are let through behind a request that was taken for
// a retry. The real one may be among them, and a second ESTALE would reach its program.
const mixUpGrace = 100 * time.Millisecond

// strangers is the retries that are expected, oldest first.
type strangers []*strangerRetry

type strangerRetry struct {
	user uint32
	// nodes has the one that was refused, and those looked up since.
	nodes        map[messages.NodeID]bool
	since, until time.Time
	taken        bool
}

func (s *strangers) expire(now time.Time) {
	*s = slices.DeleteFunc(*s, func(r *strangerRetry) bool { return now.After(r.until) })
}

// admit reports whether a request may go on. If not, it expects the retry.
func (s *strangers) admit(slot *messages.Slot, node messages.NodeID, mayBeOutdated bool) bool {
	now := time.Now()
	s.expire(slot.Started)
	fits := func(r *strangerRetry) bool {
		return r.user == slot.Origin.UID && r.nodes[node] && !slot.Started.Before(r.since)
	}
	switch i := slices.IndexFunc(*s, func(r *strangerRetry) bool { return !r.taken && fits(r) }); {
	case i >= 0 && mayBeOutdated:
		r := (*s)[i]
		r.nodes, r.until, r.taken = map[messages.NodeID]bool{node: true}, now.Add(mixUpGrace), true
	case i >= 0:
		*s = slices.Delete(*s, i, i+1)
	case mayBeOutdated && !slices.ContainsFunc(*s, fits):
		expected := &strangerRetry{user: slot.Origin.UID, nodes: map[messages.NodeID]bool{node: true}, since: now, until: now.Add(retryTimeout)}
		*s = append((*s)[max(0, len(*s)+1-maxRetries):], expected)
		return false
	}
	return true
}

func (s *strangers) noteLookup(slot *messages.Slot, node messages.NodeID) {
	s.expire(slot.Started)
	for _, r := range *s {
		if !r.taken && r.user == slot.Origin.UID {
			r.nodes[node] = true
		}
	}
}
