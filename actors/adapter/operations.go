package adapter

import (
	"math"
	"syscall"

	"bazil.org/fuse"

	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/messages"
)

// operation is how one kind of the kernel's requests becomes a message. Its Op gives
// the deadline, messages.Receiver the actor, and the type of its reply the encoding.
type operation struct {
	op messages.Op
	// decode returns nil if it has answered the request itself.
	decode func(call) messages.Message
}

// row is for a request that the library gives as a K.
func row[K fuse.Request](op messages.Op, decode func(call, K) messages.Message) operation {
	return operation{op, func(c call) messages.Message {
		k, _ := c.request.(K)
		return decode(c, k)
	}}
}

const opReaddirPlus = 44

// operations returns the table, by the opcodes of the kernel's fuse.h. Any other
// request gets ENOSYS, on which the kernel stops asking, and makes do.
func operations() []operation {
	const noSlot = messages.OpCount
	return []operation{
		1:               row(messages.OpLookup, decodeLookup),
		2:               row(noSlot, decodeForget),
		3:               row(messages.OpGetattr, decodeGetattr),
		4:               row(messages.OpSetattr, decodeSetattr),
		5:               row(messages.OpReadlink, decodeReadlink),
		6:               row(messages.OpSymlink, decodeSymlink),
		8:               row(messages.OpMknod, decodeMknod),
		9:               row(messages.OpMkdir, decodeMkdir),
		10:              row(messages.OpUnlink, decodeRemove),
		11:              row(messages.OpRmdir, decodeRemove),
		12:              row(messages.OpRename, decodeRename),
		13:              row(messages.OpLink, decodeLink),
		14:              row(messages.OpOpen, decodeOpen),
		15:              row(messages.OpRead, decodeRead),
		16:              row(messages.OpWrite, decodeWrite),
		17:              row(messages.OpStatfs, decodeStatfs),
		18:              row(messages.OpRelease, decodeRelease),
		20:              row(messages.OpFsync, decodeFsync),
		21:              row(messages.OpSetxattr, decodeSetxattr),
		22:              row(messages.OpXattr, decodeGetxattr),
		23:              row(messages.OpXattr, decodeListxattr),
		24:              row(messages.OpSetxattr, decodeRemovexattr),
		25:              row(messages.OpFlush, decodeFlush),
		27:              row(messages.OpOpen, decodeOpen), // of a directory, as are the next three
		28:              row(messages.OpReaddir, decodeReaddir),
		29:              row(messages.OpRelease, decodeRelease),
		30:              row(messages.OpFsync, decodeFsync),
		31:              row(messages.OpLock, decodeLock),
		32:              row(messages.OpLock, decodeLock),
		33:              row(messages.OpLock, decodeLock),
		34:              row(messages.OpAccess, decodeAccess),
		35:              row(messages.OpCreate, decodeCreate),
		36:              row(noSlot, decodeInterrupt),
		38:              row(noSlot, decodeDestroy),
		42:              row(noSlot, decodeBatchForget),
		43:              row(messages.OpAllocate, decodeFallocate),
		opReaddirPlus:   row(messages.OpReaddir, decodeReaddirPlus),
		45:              row(messages.OpRename, decodeRename2),
		46:              row(messages.OpSeek, decodeLseek),
		opCopyFileRange: row(messages.OpWrite, decodeCopyRange),
		51:              row(messages.OpCreate, decodeTmpfile),
		opStatx:         row(messages.OpGetattr, decodeStatx),
	}
}

func (r *Reader) decode(request fuse.Request) messages.Message {
	c := call{Reader: r, request: request}
	opcode := int(opcodeOf(request))
	if opcode >= len(r.operations) || r.operations[opcode].decode == nil {
		return c.refuse(syscall.ENOSYS)
	}
	c.op = r.operations[opcode].op
	return r.operations[opcode].decode(c)
}

// call is a request that is being decoded. Its buffer is reused once it is answered,
// which the deadline may do at any time, so bytes are copied before the slot is opened.
type call struct {
	*Reader
	request fuse.Request
	op      messages.Op
}

// slot starts the deadline, and has the answer sent to the kernel.
func (c call) slot() *messages.Slot {
	return c.Slots.Open(c.op, c.origin(), func(reply messages.Reply, err error) { c.respond(c.request, reply, err) })
}

// refuse is for an answer that depends on nothing.
func (c call) refuse(errno syscall.Errno) messages.Message {
	c.request.RespondError(errno)
	return nil
}

func (c call) origin() messages.Origin {
	h := c.request.Hdr()
	return messages.Origin{Unique: uint64(h.ID) &^ fusemount.ResentBit, Resent: h.ID&fusemount.ResentBit != 0, UID: h.Uid, GID: h.Gid, PID: h.Pid}
}

func (c call) at() messages.At { return messages.At{Node: nodeOf(c.request)} }

func (c call) name(name string) messages.Name {
	return messages.Name{Parent: nodeOf(c.request), Name: name}
}

func (c call) isPosix() bool { return nodeOf(c.request).Tree().Info().Posix }

func nodeOf(request fuse.Request) messages.NodeID { return messages.NodeID(request.Hdr().Node) }

func on(handle fuse.HandleID) messages.On { return messages.On{Handle: messages.HandleID(handle)} }

// offset keeps sums of offsets and lengths from overflowing.
func offset(n int64) int { return int(min(uint64(n), math.MaxInt/2)) }
