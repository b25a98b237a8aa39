package adapter

import (
	"encoding/binary"
	"time"

	"bazil.org/fuse"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/messages"
)

// opStatx comes in place of a getattr if the caller asks for the birth time.
const opStatx = 52

// decodeStatx reads a struct fuse_statx_in.
func decodeStatx(c call, k *fuse.UnrecognizedRequest) messages.Message {
	order, body := binary.NativeEndian, bodyOf(k)
	return decodeGetattr(c, &fuse.GetattrRequest{Flags: fuse.GetattrFlags(order.Uint32(body)), Handle: fuse.HandleID(order.Uint64(body[8:]))})
}

// statxOut is a struct fuse_statx_out.
func (r *Reader) statxOut(a messages.Attr) wire {
	const size = 288
	p, ioSize := r.shown(a)
	known := uint32(unix.STATX_BASIC_STATS)
	if !p.Born.IsZero() {
		known |= unix.STATX_BTIME
	}
	w := make(wire, 0, size).wide(lifetime(a.Volatile), 0, 0, 0).narrow(known, ioSize).wide(0).narrow(p.Links, p.UID, p.GID)
	w = append(binary.NativeEndian.AppendUint16(w, uint16(p.Mode)), 0, 0)
	w = w.wide(a.Inode, uint64(a.Size), blocks(p), 0)
	for _, t := range [...]time.Time{p.Accessed, p.Born, p.Changed, a.ModTime} {
		w = w.wide(seconds(t)).narrow(uint32(t.Nanosecond()), 0)
	}
	return w.narrow(unix.Major(uint64(p.Device)), unix.Minor(uint64(p.Device)))[:size]
}
