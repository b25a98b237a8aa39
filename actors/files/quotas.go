package files

import (
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// The store enforces quotas, at the commit. But a shell ignores the error of a close,
// so a write that may not fit waits for its commit, and gets the store's answer itself.

func (a *Actor) setRoom(m *messages.Room) {
	a.room = map[string]int64{}
	for space, q := range m.Quotas {
		a.room[space] = q.Free().Bytes - int64(a.buffered)
	}
}

// mayExceedQuota goes by the last measurement, less all that has been written since.
func (a *Actor) mayExceedQuota(n *node, edits []fabric.FileEdit) bool {
	room, limited := a.room[n.space]
	return limited && sizeOf(edits) > max(room, 0)
}

func (a *Actor) takeRoom(n *node, edits []fabric.FileEdit) {
	if _, limited := a.room[n.space]; limited {
		a.room[n.space] -= sizeOf(edits)
	}
}

func sizeOf(edits []fabric.FileEdit) (size int64) {
	for _, e := range edits {
		size += int64(len(e.Data))
		if e.Kind == fabric.CopyBytes {
			size += e.Length
		}
	}
	return size
}
