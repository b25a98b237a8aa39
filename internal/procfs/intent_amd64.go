package procfs

import "golang.org/x/sys/unix"

// legacyIntent knows the calls that newer architectures lack.
func legacyIntent(call int64, args [3]uint64) Intent {
	switch call {
	case unix.SYS_OPEN:
		return openIntent(args[1])
	case unix.SYS_CREAT:
		return Creates
	case unix.SYS_MKDIR, unix.SYS_SYMLINK:
		return CreatesNew
	}
	return Uses
}
