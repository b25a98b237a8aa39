package promisewire

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// Limits of a tree.
const (
	MaxEntries = 1 << 20
	// MaxNames bounds the bytes of all paths and link targets together.
	MaxNames = 128 << 20
	MaxPath  = 4095
	maxName  = 255
	// MaxSize bounds a file, and all of a tree's together.
	MaxSize = 1 << 50
)

// Entry declares a file, a directory or a symlink. The path "." is the tree's root.
type Entry struct {
	Path, Target string
	// Mode is as in stat(2), without the set-ID bits.
	Mode                       uint64
	Size, Seconds, Nanoseconds int64
}

func (e Entry) kind() uint64 { return e.Mode &^ (0o777 | unix.S_ISVTX) }

// Check reports what is wrong with an entry by itself.
func (e Entry) Check() error {
	var problem string
	switch kind := e.kind(); {
	case len(e.Path) > MaxPath:
		problem = "is too long a path"
	case e.Path == "." && kind != unix.S_IFDIR:
		problem = "is the root, and must be a directory"
	case e.Path != "." && !isCleanPath(e.Path):
		problem = "is not a relative path of plain names, each of at most 255 bytes"
	case kind != unix.S_IFREG && kind != unix.S_IFDIR && kind != unix.S_IFLNK:
		problem = "is no file, directory or symlink with a plain mode"
	case e.Size < 0 || e.Size > MaxSize || e.Size > 0 && kind != unix.S_IFREG:
		problem = fmt.Sprintf("cannot have the size %d", e.Size)
	case (e.Target != "") != (kind == unix.S_IFLNK) || len(e.Target) > MaxPath || strings.Contains(e.Target, "\x00"):
		problem = "has a target that does not suit it"
	case e.Nanoseconds < 0 || e.Nanoseconds >= 1e9:
		problem = "has no valid time"
	default:
		return nil
	}
	return invalid(e.Path, problem)
}

func invalid(path, problem string) error {
	return fmt.Errorf("%w: %.200q %s", ErrInvalid, path, problem)
}

func isCleanPath(path string) bool {
	for name := range strings.SplitSeq(path, "/") {
		if name == "" || name == "." || name == ".." || len(name) > maxName || strings.Contains(name, "\x00") {
			return false
		}
	}
	return true
}

// Builder gathers a tree's entries, in any order. Its zero value is empty.
type Builder struct {
	drafts []draft
	byPath map[string]int
	names  int
	bytes  int64
	err    error
}

type draft struct {
	Entry
	name     string
	children []int
	// declared is false for a directory that only the paths below it have named.
	declared bool
}

// Add takes entries. After the first that is refused it keeps none, and Build says why.
func (b *Builder) Add(entries ...Entry) {
	for _, e := range entries {
		if b.err != nil {
			return
		} else if err := b.add(e); err != nil {
			*b = Builder{err: err}
		}
	}
}

func (b *Builder) add(e Entry) error {
	if err := e.Check(); err != nil {
		return err
	}
	i, err := b.place(e.Path)
	if err != nil {
		return err
	}
	d := &b.drafts[i]
	b.names, b.bytes = b.names+len(e.Path)+len(e.Target), b.bytes+e.Size
	switch {
	case d.declared:
		return invalid(e.Path, "is declared twice")
	case len(d.children) > 0 && e.kind() != unix.S_IFDIR:
		return invalid(e.Path, "has entries below it, and is no directory")
	case len(b.drafts) > MaxEntries || b.names > MaxNames || b.bytes > MaxSize:
		return fmt.Errorf("%w: it has more than %d entries, 128 MiB of paths or 1 PiB of content", ErrInvalid, MaxEntries)
	}
	d.Entry, d.declared = e, true
	return nil
}

// place returns the draft at path, which it makes as a directory if there is none.
func (b *Builder) place(path string) (int, error) {
	if b.byPath == nil {
		b.byPath, b.drafts = map[string]int{".": 0}, []draft{{Entry: Entry{Mode: unix.S_IFDIR | 0o755}}}
	}
	if i, found := b.byPath[path]; found {
		return i, nil
	}
	dir, slash := ".", strings.LastIndexByte(path, '/')
	if slash >= 0 {
		dir = path[:slash]
	}
	parent, err := b.place(dir)
	if err != nil {
		return 0, err
	} else if b.drafts[parent].kind() != unix.S_IFDIR {
		return 0, invalid(dir, "has entries below it, and is no directory")
	}
	i := len(b.drafts)
	b.drafts = append(b.drafts, draft{Entry: Entry{Mode: unix.S_IFDIR | 0o755}, name: path[slash+1:]})
	b.byPath[path], b.drafts[parent].children = i, append(b.drafts[parent].children, i)
	return i, nil
}
