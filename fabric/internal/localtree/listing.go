package localtree

import (
	"errors"
	"io/fs"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
)

// lookAhead is how many of a directory's subdirectories are listed ahead of the walk. Where
// little has changed, nearly all the time goes into asking for each file's status.
const lookAhead = 4

// listing is an open directory, with its names.
type listing struct {
	file  *os.File
	stat  unix.Stat_t
	names []string
	// statuses is nil for a directory so large that each is asked for in its turn.
	statuses []status
	err      error
}

type status struct {
	unix.Stat_t
	err error
}

// list opens a directory in another. It takes the names from an earlier reading, if there is
// one and they still hold. Close the result, whatever its error.
func list(parent int, name string, flags int, earlier *indexedDir) *listing {
	l := &listing{}
	fd, err := unix.Openat(parent, name, flags|unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if l.err = err; err != nil {
		return l
	}
	l.file = os.NewFile(uintptr(fd), name)
	if l.err = unix.Fstat(fd, &l.stat); l.err == nil && earlier != nil && earlier.Listed.matches(rawStamp(&l.stat)) {
		l.names = make([]string, len(earlier.Names))
		for i, n := range earlier.Names {
			l.names[i] = n.Name
		}
	} else if l.err == nil {
		l.names, l.err = l.file.Readdirnames(-1)
	}
	if named, ok := errors.AsType[*fs.PathError](l.err); ok {
		l.err = named.Err // the walk knows the whole path
	}
	if len(l.names) > maxEdits {
		merkle.SortForEdit(l.names)
		return l
	}
	slices.Sort(l.names)
	statuses := make([]status, len(l.names))
	for i := range statuses {
		statuses[i] = l.status(i)
	}
	l.statuses = statuses
	return l
}

func (l *listing) fd() int { return int(l.file.Fd()) }

func (l *listing) close() {
	if l.file != nil {
		_ = l.file.Close() // nothing was written
	}
}

func (l *listing) status(i int) (s status) {
	if l.statuses != nil {
		return l.statuses[i]
	}
	s.err = unix.Fstatat(l.fd(), l.names[i], &s.Stat_t, unix.AT_SYMLINK_NOFOLLOW)
	return s
}

// subdirs lists a directory's subdirectories, in their order.
type subdirs struct {
	parent *listing
	index  Index
	// next is the first name that has not been looked at.
	next    int
	started []chan *listing
}

// take returns the listing for a name that has the status of a directory. It is called for each of those in turn.
func (s *subdirs) take(name string) *listing {
	if s.parent.statuses == nil {
		return list(s.parent.fd(), name, unix.O_NOFOLLOW, nil)
	}
	for ; s.next < len(s.parent.names) && len(s.started) < lookAhead; s.next++ {
		if found := s.parent.statuses[s.next]; found.err == nil && found.Mode&unix.S_IFMT == unix.S_IFDIR {
			listed, fd, name, earlier := make(chan *listing, 1), s.parent.fd(), s.parent.names[s.next], s.index[idOf(&found.Stat_t)]
			s.started = append(s.started, listed)
			go func() { listed <- list(fd, name, unix.O_NOFOLLOW, earlier) }()
		}
	}
	first := s.started[0]
	s.started = s.started[1:]
	return <-first
}

// close comes before that of the parent.
func (s *subdirs) close() {
	for _, listed := range s.started {
		(<-listed).close()
	}
}
