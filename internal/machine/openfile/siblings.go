package openfile

import (
	"slices"

	"github.com/fabricfs/fabricfs/messages"
)

// Buffers are private, so that racing writers never mix. What the writers of one
// node share is its truncation: until bytes follow, they all see the file empty,
// and the first to write takes the truncation over.

// emptiedByOther reports whether another handle has emptied the file since this one's last change.
func (t *Table) emptiedByOther(f *file) bool {
	return slices.ContainsFunc(t.writers[f.Node], func(other *file) bool {
		return other != f && other.state.empty() && (other.edited > f.edited || !f.state.private())
	})
}

// truncatedAt returns the time of the file's last truncation that still waits for bytes, or zero.
func (t *Table) truncatedAt(f *file) (at messages.Stamp) {
	for _, other := range t.writers[f.Node] {
		if other.state == truncated {
			at = max(at, other.edited)
		}
	}
	return at
}

// commitEarlier keeps a tail and a whole value in the order of their writes. Of
// two whole values, the projection drops the earlier if it comes second.
func (t *Table) commitEarlier(f *file) {
	for _, other := range t.writers[f.Node] {
		if other.state == dirty && (other.extent == tail) != (f.extent == tail) && other.edited < f.edited && other.complete() {
			t.commitPending(other, messages.Origin{})
		}
	}
}

func (t *Table) overtakeOthers(f *file) {
	for _, other := range t.writers[f.Node] {
		if other != f && other.inFlight == nil {
			t.transition(other, onOthersWrite)
		}
	}
}

// noteChanged tells a node's writers when someone last changed their file.
func (t *Table) noteChanged(node messages.NodeID, changed messages.Stamp) {
	for _, f := range t.writers[node] {
		if changed > f.edited && f.inFlight == nil && !f.Format.Payload {
			t.transition(f, onOthersWrite)
		}
	}
}

// A proxy, such as gVisor, opens a file in one process and writes it in another.
// It keeps that descriptor for all programs in its sandbox, passes none of their
// closes on, and truncates through a second one. So its writes are confirmed one
// by one, as with --ack write.

// noteWriter looks for a writer that cannot have inherited the descriptor.
func (t *Table) noteWriter(f *file, thread uint32) {
	f.user = thread
	if f.proxied || thread == f.Opener {
		return
	}
	opener, lineage := t.Processes.Of(f.Opener), t.Processes.Lineage(thread)
	f.proxied = opener != 0 && len(lineage) > 0 && !slices.Contains(lineage, opener)
}

// heldByProxy reports whether the handle's opener is known to be one.
func (t *Table) heldByProxy(f *file) bool {
	for _, other := range t.files {
		if other.proxied && t.Processes.Same(other.Opener, f.Opener) {
			return true
		}
	}
	return false
}

// commitTruncations comes before a proxy's call of a handler, which has to see a
// file that its caller has emptied and closed. It reports whether the request waits.
func (t *Table) commitTruncations(caller *file, m messages.HandleRequest) bool {
	for _, f := range t.files {
		if f.writer == nil || f.state != truncated || !f.truncatable() || !t.Processes.Same(f.Opener, caller.Opener) {
			continue
		}
		if t.commitPending(f, messages.Origin{}) {
			t.wait(f, m)
			return true
		}
	}
	return false
}

// truncatable reports whether an empty file is a value of this one's format.
func (f *file) truncatable() bool {
	return !f.Format.JSON && !f.Format.Payload && !f.Format.Indivisible
}

// writerToResize returns the handle whose bytes an ftruncate through another is
// about: the same process has opened both, and has only written that one.
func (t *Table) writerToResize(f *file, size int) *file {
	if f.state != clean {
		return nil
	}
	for _, other := range t.writers[f.Node] {
		wrote := other.state.private() || (other.state == committed || other.state == observed) && other.end == size
		if other != f && wrote && t.Processes.Same(other.Opener, f.Opener) {
			return other
		}
	}
	return nil
}
