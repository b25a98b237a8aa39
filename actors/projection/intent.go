package projection

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// intent says whether a lookup is part of an exclusive create.
type intent struct {
	messages.OnCleanupLane
	lookup  *messages.Lookup
	creates bool
}

// askIntent puts a lookup aside if it is for the view of a directory that the
// same thread has made. A recursive copy makes x, and then creates x.json
// exclusively, which would fail since x.json is there already. The kernel does
// not say what a lookup is for, so a worker looks at the thread's system call.
func (p *Projection) askIntent(m *messages.Lookup) bool {
	stem, isView := strings.CutSuffix(m.Name.Name, ".json")
	parent, thread := p.nodes.byID[m.Parent], m.Origin.PID
	if !isView || parent == nil || thread == 0 {
		return false
	}
	for dir := range parent.childrenAt(layout.Unescape(stem)) {
		if dir.maker == thread {
			dir.maker = 0
			p.links.Go(func(context.Context) messages.Message { return &intent{lookup: m, creates: createsExclusively(thread)} })
			return true
		}
	}
	return false
}

func (p *Projection) learnIntent(m *intent) {
	if m.creates {
		p.ghosts.vacate(m.lookup.Name, m.lookup.Origin.PID)
	}
	p.serve(m.lookup)
}

// createsExclusively reports false where this process may not trace the thread.
func createsExclusively(thread uint32) bool {
	const tries, exclusive = 50, unix.O_CREAT | unix.O_EXCL
	for range tries {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/syscall", thread))
		if err == nil && strings.HasPrefix(string(text), "running") { // not yet asleep in the request
			time.Sleep(100 * time.Microsecond)
			continue
		}
		var call, dir, path, flags uint64
		_, err = fmt.Sscan(string(text), &call, &dir, &path, &flags)
		return err == nil && call == unix.SYS_OPENAT && flags&exclusive == exclusive
	}
	return false
}
