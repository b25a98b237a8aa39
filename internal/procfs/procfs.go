// Package procfs looks up facts that FUSE does not give about the thread behind a
// request: which process it is in, and what its system call is for. A thread in
// a PID namespace that this process cannot see has the ID zero, and is unknown.
package procfs

import (
	"bytes"
	"fmt"
	"io/fs"
	"strconv"
	"time"
)

const (
	// cacheTTL is much shorter than the time that the kernel takes to reuse an ID.
	cacheTTL     = 5 * time.Second
	maxAncestors = 64
)

// Processes looks threads up, and remembers them for a while. It is for one
// goroutine, and its reads never wait for the thread.
type Processes struct {
	// FS is /proc.
	FS    fs.FS
	known map[uint32]process
	since time.Time
}

type process struct{ id, parent uint32 }

func (p *Processes) lookUp(thread uint32) process {
	if thread == 0 {
		return process{}
	}
	if time.Since(p.since) > cacheTTL {
		p.known, p.since = map[uint32]process{}, time.Now()
	}
	found, known := p.known[thread]
	if !known {
		status, _ := fs.ReadFile(p.FS, fmt.Sprintf("%d/status", thread)) // a thread that has ended is unknown
		found = process{id: field(status, "\nTgid:"), parent: field(status, "\nPPid:")}
		p.known[thread] = found
	}
	return found
}

func field(status []byte, name string) uint32 {
	_, rest, _ := bytes.Cut(status, []byte(name))
	line, _, _ := bytes.Cut(rest, []byte("\n"))
	number, _ := strconv.ParseUint(string(bytes.TrimSpace(line)), 10, 32)
	return uint32(number)
}

// Of returns a thread's process, or zero.
func (p *Processes) Of(thread uint32) uint32 { return p.lookUp(thread).id }

// Same reports whether two threads are known to be in one process.
func (p *Processes) Same(a, b uint32) bool {
	return a != 0 && (a == b || p.Of(a) != 0 && p.Of(a) == p.Of(b))
}

// Lineage returns a thread's process and its ancestors, the nearest first.
func (p *Processes) Lineage(thread uint32) (ids []uint32) {
	for found := p.lookUp(thread); found.id != 0 && len(ids) < maxAncestors; found = p.lookUp(found.parent) {
		ids = append(ids, found.id)
	}
	return ids
}
