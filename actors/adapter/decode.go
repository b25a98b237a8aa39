package adapter

import (
	"encoding/binary"
	"errors"
	"strings"
	"syscall"

	"bazil.org/fuse"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/messages"
)

// The decoders of the requests that change nothing. Those of the others are in changes.go.

func decodeLookup(c call, k *fuse.LookupRequest) messages.Message {
	return &messages.Lookup{Slot: c.slot(), Name: c.name(k.Name)}
}

func decodeGetattr(c call, k *fuse.GetattrRequest) messages.Message {
	if k.Flags&fuse.GetattrFh != 0 {
		return &messages.Fstat{Slot: c.slot(), On: on(k.Handle)}
	}
	return &messages.Getattr{Slot: c.slot(), At: c.at()}
}

func decodeAccess(c call, k *fuse.AccessRequest) messages.Message {
	return &messages.Access{Slot: c.slot(), At: c.at(), Read: k.Mask&unix.R_OK != 0, Write: k.Mask&unix.W_OK != 0, Execute: k.Mask&unix.X_OK != 0}
}

func decodeReadlink(c call, _ *fuse.ReadlinkRequest) messages.Message {
	return &messages.Readlink{Slot: c.slot(), At: c.at()}
}

func decodeGetxattr(c call, k *fuse.GetxattrRequest) messages.Message {
	stored := nodeOf(c.request).Tree().Info().ShowsPosix && isStored(k.Name)
	if !stored && !strings.HasPrefix(k.Name, "user.") && !strings.HasPrefix(k.Name, cfc.TrustedPrefix) {
		return c.refuse(syscall.ENODATA) // security modules and ACLs ask all the time
	}
	return &messages.Getxattr{Slot: c.slot(), At: c.at(), Name: k.Name}
}

func decodeListxattr(c call, _ *fuse.ListxattrRequest) messages.Message {
	return &messages.Listxattr{Slot: c.slot(), At: c.at()}
}

func decodeStatfs(c call, _ *fuse.StatfsRequest) messages.Message {
	return &messages.Statfs{Slot: c.slot(), At: c.at()}
}

func decodeOpen(c call, k *fuse.OpenRequest) messages.Message {
	flags := openFlags(k.Flags)
	flags.Demote = k.OpenFlags&fuse.OpenKillSUIDGID != 0
	if flags.Write {
		c.op = messages.OpOpenWrite
	}
	return &messages.Open{Slot: c.slot(), At: c.at(), Flags: flags, Execute: k.Flags&forExec != 0}
}

// forExec marks the open of a program, which need not be readable.
const forExec = 0x20

func openFlags(flags fuse.OpenFlags) messages.OpenFlags {
	return messages.OpenFlags{
		Read:      !flags.IsWriteOnly() && flags&forExec == 0,
		Write:     !flags.IsReadOnly() || flags&fuse.OpenTruncate != 0,
		Truncate:  flags&fuse.OpenTruncate != 0,
		Append:    flags&fuse.OpenAppend != 0,
		Sync:      flags&unix.O_DSYNC != 0, // part of O_SYNC too
		Exclusive: flags&fuse.OpenExclusive != 0,
	}
}

func decodeRead(c call, k *fuse.ReadRequest) messages.Message {
	return &messages.Read{Slot: c.slot(), On: on(k.Handle), Offset: offset(k.Offset), Size: k.Size}
}

func decodeReaddir(c call, k *fuse.ReadRequest) messages.Message {
	return &messages.Readdir{Slot: c.slot(), On: on(k.Handle), Offset: offset(k.Offset), Size: k.Size}
}

// decodeReaddirPlus reads a struct fuse_read_in.
func decodeReaddirPlus(c call, k *fuse.UnrecognizedRequest) messages.Message {
	order, body := binary.NativeEndian, bodyOf(k)
	m := &messages.Readdir{On: on(fuse.HandleID(order.Uint64(body))), Offset: offset(int64(order.Uint64(body[8:]))), Size: int(order.Uint32(body[16:])), WithNodes: true}
	m.Slot = c.slot()
	return m
}

// decodeLseek reads a struct fuse_lseek_in.
func decodeLseek(c call, k *fuse.UnrecognizedRequest) messages.Message {
	order, body := binary.NativeEndian, bodyOf(k)
	m := &messages.Seek{On: on(fuse.HandleID(order.Uint64(body))), Offset: int64(order.Uint64(body[8:])), Hole: order.Uint32(body[16:]) == unix.SEEK_HOLE}
	m.Slot = c.slot()
	return m
}

// decodeRelease has it sent again if an actor crashes on it, as the kernel never would.
func decodeRelease(c call, k *fuse.ReleaseRequest) messages.Message {
	const attempts = 3
	var attempt func(left int) *messages.Release
	attempt = func(left int) *messages.Release {
		return &messages.Release{On: on(k.Handle), Node: nodeOf(k), Slot: c.Slots.Open(c.op, c.origin(), func(_ messages.Reply, err error) {
			if errors.Is(err, messages.ErrCrashed) && left > 1 {
				c.Actors.Post(messages.Adapter, attempt(left-1))
				return
			}
			c.respond(k, messages.Done{}, nil)
		})}
	}
	return attempt(attempts)
}

func decodeForget(c call, k *fuse.ForgetRequest) messages.Message {
	defer k.Respond()
	return c.forget([]messages.Forgotten{{Node: nodeOf(k), Lookups: k.N}})
}

func decodeBatchForget(c call, k *fuse.BatchForgetRequest) messages.Message {
	defer k.Respond()
	nodes := make([]messages.Forgotten, len(k.Forget))
	for i, item := range k.Forget {
		nodes[i] = messages.Forgotten{Node: messages.NodeID(item.NodeID), Lookups: item.N}
	}
	return c.forget(nodes)
}

func (c call) forget(nodes []messages.Forgotten) messages.Message {
	c.sizes.forget(nodes)
	return &messages.Forget{Nodes: nodes}
}

func decodeInterrupt(_ call, k *fuse.InterruptRequest) messages.Message {
	defer k.Respond()
	return &messages.Interrupt{Unique: uint64(k.IntrID) &^ fusemount.ResentBit}
}

func decodeDestroy(_ call, k *fuse.DestroyRequest) messages.Message {
	k.Respond()
	return nil
}
