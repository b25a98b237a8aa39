package procfs

import (
	"fmt"
	"io/fs"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Intent is what a thread looks a name up for.
type Intent uint8

// The intents.
const (
	// Unknown is for a thread that this process may not trace, or a call that does not tell.
	Unknown Intent = iota
	// Uses is any call that expects the name to be there.
	Uses
	// Creates is an open that creates the name if it is absent.
	Creates
	// CreatesNew is a call that fails if the name is there.
	CreatesNew
)

// IntentOf reads the system call that a thread waits in. It may block for some milliseconds.
func IntentOf(proc fs.FS, thread uint32) Intent {
	const tries = 200
	for range tries {
		text, err := fs.ReadFile(proc, fmt.Sprintf("%d/syscall", thread))
		if err == nil && strings.HasPrefix(string(text), "running") { // not yet asleep in the request
			time.Sleep(200 * time.Microsecond)
			continue
		}
		var (
			call int64
			args [3]uint64
		)
		if _, err := fmt.Sscan(string(text), &call, &args[0], &args[1], &args[2]); err != nil {
			return Unknown
		}
		return intentOf(call, args)
	}
	return Unknown
}

func intentOf(call int64, args [3]uint64) Intent {
	switch call {
	case unix.SYS_OPENAT:
		return openIntent(args[2])
	case unix.SYS_MKDIRAT, unix.SYS_SYMLINKAT:
		return CreatesNew
	case unix.SYS_OPENAT2: // its flags are in the thread's memory
		return Unknown
	}
	return legacyIntent(call, args)
}

func openIntent(flags uint64) Intent {
	switch {
	case flags&(unix.O_CREAT|unix.O_NOFOLLOW|unix.O_DIRECTORY) == unix.O_NOFOLLOW && flags&(unix.O_PATH|unix.O_NONBLOCK) != 0:
		return Unknown // a proxy's walk, for whatever call its sandbox has made
	case flags&unix.O_CREAT == 0:
		return Uses
	case flags&unix.O_EXCL == 0:
		return Creates
	}
	return CreatesNew
}
