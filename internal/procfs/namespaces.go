package procfs

import (
	"bytes"
	"fmt"
	"io/fs"
	"slices"
	"strings"
)

// OfOwnNamespace returns proc if it numbers threads as this process's PID namespace
// does, and else nothing: a request's ID would name some other thread there.
func OfOwnNamespace(proc fs.FS) fs.FS {
	status, _ := fs.ReadFile(proc, "self/status")
	_, rest, _ := bytes.Cut(status, []byte("\nNSpid:"))
	if ids, _, _ := bytes.Cut(rest, []byte("\n")); len(bytes.Fields(ids)) > 1 {
		return ownOnly{proc}
	}
	return proc
}

// ownOnly is a /proc that tells of this process alone.
type ownOnly struct{ proc fs.FS }

func (o ownOnly) Open(name string) (fs.File, error) {
	if !strings.HasPrefix(name, "self/") {
		return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
	}
	return o.proc.Open(name)
}

// IDs is the user or group IDs that exist in a user namespace. The zero value has them all.
type IDs struct{ ranges []idRange }

type idRange struct{ first, count uint32 }

// Has reports whether an ID exists.
func (ids IDs) Has(id uint32) bool {
	return ids.ranges == nil || slices.ContainsFunc(ids.ranges, func(r idRange) bool { return id >= r.first && id-r.first < r.count })
}

// OwnIDs returns those of this process's user namespace.
func OwnIDs(proc fs.FS) (users, groups IDs) {
	return readIDs(proc, "self/uid_map"), readIDs(proc, "self/gid_map")
}

func readIDs(proc fs.FS, name string) (ids IDs) {
	text, _ := fs.ReadFile(proc, name) // a kernel without user namespaces has none
	for line := range strings.Lines(string(text)) {
		var first, outside, count uint32
		if _, err := fmt.Sscan(line, &first, &outside, &count); err == nil {
			ids.ranges = append(ids.ranges, idRange{first, count})
		}
	}
	return ids
}
