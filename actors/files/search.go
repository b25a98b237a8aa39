package files

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/messages"
)

// A kernel that leaves the modes to the server asks nobody before it uses a cached
// name. So it must have none in a directory that the mount's user may not search.

func (a *Actor) isClosed(n *node) bool {
	return n.inode != nil && n.inode.IsDir() && a.permit(messages.Origin{UID: a.Owner, GID: a.Group}, n, unix.X_OK) != nil
}

// dropNamesIn is for a directory that has been closed. An open that comes by one of the names is sent back.
func (a *Actor) dropNamesIn(dir *node) {
	for name, n := range a.names {
		if name.Parent == dir.ID {
			a.Stale.Entries, n.displaced = append(a.Stale.Entries, name), time.Now()
		}
	}
}

// enterClosed answers the lookup of a closed directory once its names are gone. The
// chmod cannot wait for that, as it holds the directory's lock, but the kernel looks the directory up after it.
func (a *Actor) enterClosed(slot *messages.Slot, entry messages.Entry) {
	if a.Stage(slot, entry) {
		a.Invalidate()
		if a.Kernel.Invalidate(messages.Invalidation{Awaited: true}, slot.Deliver) {
			slot.Deliver()
		}
	}
}
