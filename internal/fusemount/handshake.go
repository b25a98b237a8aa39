package fusemount

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// From the kernel's include/uapi/linux/fuse.h.
const (
	opInit       = 26
	notifyResend = 7

	// ResentBit is set in the ID of a request that is delivered a second time.
	ResentBit = 1 << 63

	initAsyncRead       = 1 << 0
	initPosixLocks      = 1 << 1
	initAtomicTruncate  = 1 << 3
	initBigWrites       = 1 << 5
	initDontMask        = 1 << 6
	initFlockLocks      = 1 << 10
	initReaddirPlus     = 1 << 13
	initReaddirAuto     = 1 << 14
	initParallelDirOps  = 1 << 18
	initPosixACL        = 1 << 20
	initMaxPages        = 1 << 22
	initKillPrivV2      = 1 << 28
	initSetxattrExt     = 1 << 29
	initExtended        = 1 << 30
	init2DirectMmap     = 1 << (36 - 32)
	init2HasResend      = 1 << (39 - 32)
	init2RequestTimeout = 1 << (42 - 32)
)

const (
	oldestMinor = 23
	// ourMinor is the newest protocol that bazil.org/fuse decodes.
	ourMinor = 33
	// MaxWrite is the most that the kernel sends in one write: what fits that library's buffers.
	MaxWrite = 128 << 10
	// maxPages is the kernel's usual limit. Each buffer of a writev takes a page of its own.
	maxPages = 256
	// maxBackground is generous since a release holds a place until its commit.
	maxBackground = 4096
)

// UnsplitWrite returns the longest write that cannot be the first part of a longer one.
// An old kernel's request has 32 pages, and the caller's buffer may begin at the end of the first.
func UnsplitWrite(pageSize int) int { return min(31*pageSize, MaxWrite-1) }

type inHeader struct {
	Length, Opcode      uint32
	Unique, Node        uint64
	UID, GID, PID, Rest uint32
}

type initIn struct {
	inHeader
	Major, Minor, MaxReadahead, Flags, Flags2 uint32
}

type outHeader struct {
	Length uint32
	Error  int32
	Unique uint64
}

type initOut struct {
	outHeader
	Major, Minor, MaxReadahead, Flags  uint32
	MaxBackground, CongestionThreshold uint16
	MaxWrite, TimeGranularity          uint32
	MaxPages, _                        uint16
	Flags2                             uint32
	_                                  uint32
	RequestTimeout                     uint16
	_                                  [11]uint16
}

// Session holds the parameters that INIT negotiated. A process that takes the device over needs it.
type Session struct {
	// Minor is the protocol spoken; KernelMinor, the newest that the kernel has.
	Minor, KernelMinor uint32
	// CanResend is set if the kernel can deliver unanswered requests again.
	CanResend bool
	// LongSetxattr is set if that request comes with the flags for ACLs.
	LongSetxattr bool
	// CanTimeOut is set if the kernel has request timeouts. RequestTimeout is the one in force, or zero.
	CanTimeOut     bool
	RequestTimeout time.Duration
}

func handshake(fd int, opts Options) (Session, error) {
	buffer := make([]byte, 2*MaxWrite)
	_, err := unix.Read(fd, buffer)
	for errors.Is(err, unix.EINTR) {
		_, err = unix.Read(fd, buffer)
	}
	var in initIn
	if err == nil {
		_, err = binary.Decode(buffer, binary.NativeEndian, &in)
	}
	switch {
	case err != nil:
		return Session{}, fmt.Errorf("read INIT: %w", err)
	case in.Opcode != opInit || in.Major != 7 || in.Minor < oldestMinor || in.Flags&initAtomicTruncate == 0:
		return Session{}, fmt.Errorf("the kernel speaks FUSE %d.%d; 7.%d or later is needed", in.Major, in.Minor, oldestMinor)
	}
	session := Session{
		Minor: min(in.Minor, ourMinor), KernelMinor: in.Minor,
		CanResend:    in.Flags&initExtended != 0 && in.Flags2&init2HasResend != 0,
		CanTimeOut:   in.Flags&initExtended != 0 && in.Flags2&init2RequestTimeout != 0,
		LongSetxattr: in.Flags&initSetxattrExt != 0,
	}
	out := initOut{
		Major: 7, Minor: session.Minor, MaxReadahead: in.MaxReadahead,
		// Without atomic truncate, the kernel would empty a value before its open.
		// Kill-priv saves a request for capabilities before every write.
		// The umask is left to the server, since a default ACL overrides it.
		Flags: in.Flags & (initAsyncRead | initAtomicTruncate | initBigWrites | initParallelDirOps | initKillPrivV2 |
			initPosixLocks | initFlockLocks | initMaxPages | initExtended | initDontMask | initSetxattrExt | initReaddirPlus | initReaddirAuto),
		Flags2: in.Flags2 & init2DirectMmap, MaxPages: maxPages,
		MaxBackground: maxBackground, CongestionThreshold: maxBackground, MaxWrite: MaxWrite, TimeGranularity: 1,
	}
	if opts.AllowOther || opts.KernelChecks {
		// Only then, since it has the kernel check the modes too, at the price of
		// a getattr after each change to a directory.
		out.Flags |= in.Flags & initPosixACL
	}
	if opts.LocalLocks {
		out.Flags &^= initPosixLocks | initFlockLocks
	}
	if session.CanTimeOut {
		out.Flags2, out.RequestTimeout = out.Flags2|init2RequestTimeout, uint16(opts.RequestTimeout/time.Second)
		session.RequestTimeout = timeoutInForce(os.DirFS("/proc/sys/fs/fuse"), opts.RequestTimeout.Truncate(time.Second))
	}
	out.outHeader = outHeader{Length: uint32(binary.Size(out)), Unique: in.Unique}
	if err := send(fd, out); err != nil {
		return Session{}, fmt.Errorf("answer INIT: %w", err)
	}
	return session, nil
}

func send[Message outHeader | initOut](fd int, message Message) error {
	data, err := binary.Append(nil, binary.NativeEndian, message)
	if err == nil {
		_, err = unix.Write(fd, data)
	}
	return err
}

// Backlog reports whether the kernel holds requests that nobody has read, and
// whether the mount is gone.
func (d *Device) Backlog() (unread, gone bool) {
	fds := []unix.PollFd{{Fd: int32(d.File.Fd()), Events: unix.POLLIN}}
	if _, err := unix.Poll(fds, 0); err != nil {
		return false, false
	}
	return fds[0].Revents&unix.POLLIN != 0, fds[0].Revents&unix.POLLERR != 0
}

func (d *Device) sendHeader(unique uint64, code int32) error {
	header := outHeader{Error: code, Unique: unique}
	header.Length = uint32(binary.Size(header))
	return send(int(d.File.Fd()), header)
}
