// Package promise offers files to a mount before their bytes are there.
//
// A provider connects to a mount and commits a tree, which appears at once under
// .promises/. Its Source is asked for bytes only when someone reads them. The
// provider may be in the process that serves the mount, or in any other of the
// same user. Materialize turns promised files into real ones.
package promise

import (
	"context"
	"fmt"
	"io/fs"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/promisewire"
)

// Entry declares a file, a directory or a symlink.
type Entry struct {
	// Path is relative, with slashes. The directories above it need no entries of
	// their own. The path "." gives the tree's root a mode and a time.
	Path string
	// Mode is the permissions, with fs.ModeSticky, fs.ModeDir or fs.ModeSymlink where they apply.
	Mode fs.FileMode
	Size int64
	// ModTime is the time of the commit if it is zero.
	ModTime time.Time
	// Target is a symlink's.
	Target string
}

// Source gives the bytes of a tree's files, which must never change.
type Source interface {
	// ReadRange returns exactly length bytes, at most 1 MiB, from within a file.
	// Anything else is EIO to the reader. It is called on several goroutines, and
	// its context ends when nobody waits for the answer any more.
	ReadRange(ctx context.Context, path string, offset int64, length int) ([]byte, error)
}

// SourceFunc is a function that is a Source.
type SourceFunc func(ctx context.Context, path string, offset int64, length int) ([]byte, error)

// ReadRange implements Source.
func (f SourceFunc) ReadRange(ctx context.Context, path string, offset int64, length int) ([]byte, error) {
	return f(ctx, path, offset, length)
}

// Tree is what a provider commits.
type Tree struct {
	Entries []Entry
	Source  Source
	// Label describes it in the mount's status, which sandboxes can read.
	Label string
	// Lifetime, unless zero, is how long after the commit it is destroyed.
	Lifetime time.Duration
}

// The reasons for which a mount refuses something.
const (
	ErrNotReady = promisewire.ErrNotReady
	ErrDenied   = promisewire.ErrDenied
	ErrInvalid  = promisewire.ErrInvalid
	ErrLimit    = promisewire.ErrLimit
	ErrUnknown  = promisewire.ErrUnknown
)

// The reasons for which a promise or a provider ends.
const (
	ErrDestroyed ending = "the promise was destroyed"
	ErrUnmounted ending = "the mount has ended"
	ErrClosed    ending = "the provider is closed"
)

// The reasons for which Materialize fails, beside those of files.
const (
	ErrNotPromised  ending = "not in a promise"
	ErrProviderGone ending = "its provider is gone"
)

type ending string

func (e ending) Error() string { return string(e) }

// keptBits leaves out the set-ID bits, which a copy must not gain from whoever provides it.
const keptBits = fs.ModePerm | fs.ModeSticky

func (e Entry) declared(now time.Time) (promisewire.Entry, error) {
	mode := uint64(e.Mode.Perm())
	if e.Mode&fs.ModeSticky != 0 {
		mode |= unix.S_ISVTX
	}
	switch e.Mode &^ keptBits {
	case 0:
		mode |= unix.S_IFREG
	case fs.ModeDir:
		mode |= unix.S_IFDIR
	case fs.ModeSymlink:
		mode |= unix.S_IFLNK | 0o777
	}
	if !e.ModTime.IsZero() {
		now = e.ModTime
	}
	d := promisewire.Entry{Path: e.Path, Target: e.Target, Mode: mode, Size: e.Size, Seconds: now.Unix(), Nanoseconds: int64(now.Nanosecond())}
	return d, d.Check()
}

// Destroy ends the promise at path, whoever provides it.
func Destroy(ctx context.Context, path string) error {
	at, err := locate(ctx, path)
	if err != nil {
		return err
	} else if at.inside != "." {
		return fmt.Errorf("%s is only a part of a promise", path)
	}
	p, err := at.host.connect(ctx)
	if err != nil {
		return err
	}
	defer p.Close()
	return p.destroy(ctx, at.number)
}
