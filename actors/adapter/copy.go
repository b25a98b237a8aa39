package adapter

import (
	"encoding/binary"
	"syscall"

	"bazil.org/fuse"

	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/messages"
)

const (
	opCopyFileRange = 47
	// maxCopy bounds one commit, which holds up the others. The caller asks again for the rest.
	maxCopy = 1024 * filetree.ChunkSize
)

// copyRangeOf reads a struct fuse_copy_file_range_in, and also returns the node that is written.
func copyRangeOf(k fuse.Request) (*messages.CopyRange, messages.NodeID) {
	field := func(i int) uint64 { return binary.NativeEndian.Uint64(bodyOf(k)[8*i:]) }
	return &messages.CopyRange{
		From: messages.HandleID(field(0)), FromOffset: int64(field(1)),
		On: on(fuse.HandleID(field(3))), Offset: int64(field(4)), Length: int64(min(field(5), maxCopy)),
	}, messages.NodeID(field(2))
}

// decodeCopyRange leaves to the kernel a copy that could share no chunk. ENOSYS would do that for good.
func decodeCopyRange(c call, k *fuse.UnrecognizedRequest) messages.Message {
	m, node := copyRangeOf(k)
	if !c.isPosix() || node.Tree() != nodeOf(k).Tree() || m.Length < filetree.ChunkSize || m.FromOffset%filetree.ChunkSize != 0 || m.Offset%filetree.ChunkSize != 0 {
		return c.refuse(syscall.ENOTSUP)
	}
	m.Slot = c.slot()
	return m
}
