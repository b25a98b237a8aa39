package adapter

import (
	"bytes"
	"errors"
	"math"
	"strings"
	"syscall"

	"bazil.org/fuse"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/messages"
)

// decode turns a kernel request into a message. It returns nil for one that it
// has answered itself, since the answer depends on nothing.
//
// The request's buffer is reused once it is answered, which the deadline may do
// at any time, so bytes are copied before the slot is opened.
func (r *Reader) decode(request fuse.Request) messages.Message {
	switch k := request.(type) {
	case *fuse.LookupRequest:
		return &messages.Lookup{Slot: r.slot(messages.OpLookup, k), Name: nameIn(k, k.Name)}
	case *fuse.GetattrRequest:
		if k.Flags&fuse.GetattrFh != 0 {
			return &messages.Measure{Slot: r.slot(messages.OpGetattr, k), On: on(k.Handle), Node: nodeOf(k)}
		}
		return &messages.Getattr{Slot: r.slot(messages.OpGetattr, k), Node: nodeOf(k)}
	case *fuse.AccessRequest:
		return &messages.Access{
			Slot: r.slot(messages.OpAccess, k), Node: nodeOf(k),
			Read: k.Mask&unix.R_OK != 0, Write: k.Mask&unix.W_OK != 0, Execute: k.Mask&unix.X_OK != 0,
		}
	case *fuse.ReadlinkRequest:
		return &messages.Readlink{Slot: r.slot(messages.OpReadlink, k), Node: nodeOf(k)}
	case *fuse.GetxattrRequest:
		if !strings.HasPrefix(k.Name, "user.") && !strings.HasPrefix(k.Name, cfc.TrustedPrefix) {
			k.RespondError(syscall.ENODATA) // security modules and ACLs ask all the time
			return nil
		}
		return &messages.Getxattr{Slot: r.slot(messages.OpXattr, k), Node: nodeOf(k), Name: k.Name}
	case *fuse.ListxattrRequest:
		return &messages.Listxattr{Slot: r.slot(messages.OpXattr, k), Node: nodeOf(k)}
	case *fuse.StatfsRequest:
		return &messages.Statfs{Slot: r.slot(messages.OpStatfs, k)}
	case *fuse.OpenRequest:
		op, flags := messages.OpOpen, openFlags(k.Flags)
		if flags.Write {
			op = messages.OpOpenWrite
		}
		flags.Demote = k.OpenFlags&fuse.OpenKillSUIDGID != 0
		return &messages.Open{Slot: r.slot(op, k), Node: nodeOf(k), Flags: flags}
	case *fuse.ReadRequest:
		if k.Dir {
			return &messages.Readdir{Slot: r.slot(messages.OpReaddir, k), On: on(k.Handle), Offset: offset(k.Offset), Size: k.Size}
		}
		return &messages.Read{Slot: r.slot(messages.OpRead, k), On: on(k.Handle), Offset: offset(k.Offset), Size: k.Size}
	case *fuse.ReleaseRequest:
		return r.release(k)
	}
	if m := r.decodeLock(request); m != nil {
		return m
	}
	if nodeOf(request).InFiles() {
		if m := r.decodeForFiles(request); m != nil {
			return m
		}
	}
	return r.decodeChange(request)
}

func (r *Reader) decodeChange(request fuse.Request) messages.Message {
	switch k := request.(type) {
	case *fuse.WriteRequest:
		return r.write(k)
	case *fuse.FlushRequest:
		return &messages.Flush{Slot: r.slot(messages.OpFlush, k), On: on(k.Handle), Node: nodeOf(k), Owner: uint64(k.LockOwner)}
	case *fuse.FsyncRequest:
		if k.Node == fuse.RootID {
			return &messages.Sync{Slot: r.slot(messages.OpSync, k)}
		}
		return &messages.Flush{Slot: r.slot(messages.OpFsync, k), On: on(k.Handle)}
	case *fuse.SetattrRequest:
		slot, size := r.slot(messages.OpSetattr, k), offset(int64(k.Size))
		switch {
		case !k.Valid.Size():
			return setattr(slot, k)
		case k.Valid.Handle():
			return &messages.Resize{Slot: slot, On: on(k.Handle), Node: nodeOf(k), Size: size}
		}
		return &messages.Truncate{Slot: slot, Node: nodeOf(k), Size: size}
	case *fuse.SetxattrRequest:
		if _, _, ours := cfc.SplitName(k.Name); ours {
			value := bytes.Clone(k.Xattr)
			return &messages.Setxattr{Slot: r.slot(messages.OpSetxattr, k), Node: nodeOf(k), Name: k.Name, Value: value}
		}
	case *fuse.RemovexattrRequest:
		if _, _, ours := cfc.SplitName(k.Name); ours {
			return &messages.Setxattr{Slot: r.slot(messages.OpSetxattr, k), Node: nodeOf(k), Name: k.Name, Remove: true}
		}
	case *fuse.CreateRequest:
		return &messages.Create{Slot: r.slot(messages.OpCreate, k), Name: nameIn(k, k.Name), Flags: openFlags(k.Flags)}
	case *fuse.MkdirRequest:
		return &messages.Mkdir{Slot: r.slot(messages.OpMkdir, k), Name: nameIn(k, k.Name)}
	case *fuse.SymlinkRequest:
		return &messages.Symlink{Slot: r.slot(messages.OpSymlink, k), Name: nameIn(k, k.NewName), Target: k.Target}
	case *fuse.RemoveRequest:
		op := messages.OpUnlink
		if k.Dir {
			op = messages.OpRmdir
		}
		return &messages.Remove{Slot: r.slot(op, k), Name: nameIn(k, k.Name), Dir: k.Dir}
	case *fuse.RenameRequest:
		to := messages.Name{Parent: messages.NodeID(k.NewDir), Name: k.NewName}
		return r.rename(k, messages.Rename{From: nameIn(k, k.OldName), To: to})
	case *fuse.UnrecognizedRequest:
		return r.decodeRaw(k)
	}
	return decodeOther(request)
}

// rename takes flags only among ordinary files. Programs that are refused them do without.
func (r *Reader) rename(request fuse.Request, m messages.Rename) messages.Message {
	switch {
	case m.From.Parent.Owner() != m.To.Parent.Owner():
		request.RespondError(syscall.EXDEV)
	case (m.NoReplace || m.Exchange) && !m.From.Parent.InFiles():
		request.RespondError(syscall.EINVAL)
	default:
		m.Slot = r.slot(messages.OpRename, request)
		return &m
	}
	return nil
}

func decodeOther(request fuse.Request) messages.Message {
	switch k := request.(type) {
	case *fuse.ForgetRequest:
		defer k.Respond()
		return &messages.Forget{Nodes: []messages.Forgotten{{Node: nodeOf(k), Lookups: k.N}}}
	case *fuse.BatchForgetRequest:
		defer k.Respond()
		nodes := make([]messages.Forgotten, len(k.Forget))
		for i, item := range k.Forget {
			nodes[i] = messages.Forgotten{Node: messages.NodeID(item.NodeID), Lookups: item.N}
		}
		return &messages.Forget{Nodes: nodes}
	case *fuse.InterruptRequest:
		defer k.Respond()
		return &messages.Interrupt{Unique: uint64(k.IntrID) &^ fusemount.ResentBit}
	case *fuse.DestroyRequest:
		k.Respond()
	case *fuse.LinkRequest:
		if nodeOf(k).Owner() != messages.NodeID(k.OldNode).Owner() {
			k.RespondError(syscall.EXDEV)
		} else {
			k.RespondError(syscall.EPERM)
		}
	case *fuse.MknodRequest:
		k.RespondError(syscall.EPERM) // as on any filesystem without them
	case *fuse.SetxattrRequest, *fuse.RemovexattrRequest, *fuse.FAllocateRequest:
		k.RespondError(syscall.ENOTSUP)
	default:
		k.RespondError(syscall.ENOSYS) // the kernel stops asking, and makes do
	}
	return nil
}

func (r *Reader) slot(op messages.Op, request fuse.Request) *messages.Slot {
	return r.Slots.Open(op, originOf(request), func(reply messages.Reply, err error) { r.respond(request, reply, err) })
}

func originOf(request fuse.Request) messages.Origin {
	h := request.Hdr()
	return messages.Origin{Unique: uint64(h.ID) &^ fusemount.ResentBit, Resent: h.ID&fusemount.ResentBit != 0, UID: h.Uid, GID: h.Gid, PID: h.Pid}
}

// write tells the handle of a failure before the caller hears of it, so that
// nothing is committed around the gap.
func (r *Reader) write(k *fuse.WriteRequest) messages.Message {
	m := &messages.Write{On: on(k.Handle), Offset: offset(k.Offset), Data: bytes.Clone(k.Data)}
	m.Append = k.FileFlags&fuse.OpenAppend != 0 && k.Flags&fuse.WriteCache == 0 && r.sizes.appends(nodeOf(k), m.Offset)
	m.Demote = k.Flags&fuse.WriteKillSUIDGID != 0
	m.Sync = k.FileFlags&unix.O_DSYNC != 0 && k.Flags&fuse.WriteCache == 0
	m.Slot = r.Slots.Open(messages.OpWrite, originOf(k), func(reply messages.Reply, err error) {
		if err != nil && !m.Handle.InFiles() {
			r.Actors.Post(messages.Handles, &messages.WriteRefused{Handle: messages.HandleID(k.Handle), Err: err})
		}
		r.respond(k, reply, err)
	})
	return m
}

// release is sent again if an actor crashes on it, as the kernel never would.
func (r *Reader) release(k *fuse.ReleaseRequest) messages.Message {
	const attempts = 3
	var attempt func(left int) *messages.Release
	attempt = func(left int) *messages.Release {
		return &messages.Release{On: on(k.Handle), Node: nodeOf(k), Owner: uint64(k.LockOwner), Slot: r.Slots.Open(messages.OpRelease, originOf(k), func(_ messages.Reply, err error) {
			if errors.Is(err, messages.ErrCrashed) && left > 1 {
				r.Actors.Post(messages.Adapter, attempt(left-1))
				return
			}
			r.respond(k, messages.Done{}, nil)
		})}
	}
	return attempt(attempts)
}

func setattr(slot *messages.Slot, k *fuse.SetattrRequest) *messages.Setattr {
	const ctime, killPrivileges fuse.SetattrValid = 1 << 10, 1 << 11
	m, rest := &messages.Setattr{Slot: slot, Node: nodeOf(k)}, k.Valid&^(fuse.SetattrHandle|fuse.SetattrLockOwner)
	for _, field := range [...]struct {
		name string
		bits fuse.SetattrValid
	}{
		{"mode", fuse.SetattrMode | killPrivileges}, {"uid", fuse.SetattrUid}, {"gid", fuse.SetattrGid},
		{"mtime", fuse.SetattrAtime | fuse.SetattrMtime | fuse.SetattrAtimeNow | fuse.SetattrMtimeNow}, {"ctime", ctime},
	} {
		if rest&field.bits != 0 {
			m.Fields, rest = append(m.Fields, field.name), rest&^field.bits
		}
	}
	m.Unknown = rest != 0
	return m
}

func nodeOf(request fuse.Request) messages.NodeID { return messages.NodeID(request.Hdr().Node) }

func nameIn(request fuse.Request, name string) messages.Name {
	return messages.Name{Parent: nodeOf(request), Name: name}
}

func on(handle fuse.HandleID) messages.On { return messages.On{Handle: messages.HandleID(handle)} }

// offset keeps sums of offsets and lengths from overflowing.
func offset(n int64) int { return int(min(uint64(n), math.MaxInt/2)) }

func openFlags(flags fuse.OpenFlags) messages.OpenFlags {
	const forExec = 0x20 // the kernel has checked that permission itself
	return messages.OpenFlags{
		Read:      !flags.IsWriteOnly() && flags&forExec == 0,
		Write:     !flags.IsReadOnly() || flags&fuse.OpenTruncate != 0,
		Truncate:  flags&fuse.OpenTruncate != 0,
		Append:    flags&fuse.OpenAppend != 0,
		Sync:      flags&unix.O_DSYNC != 0, // part of O_SYNC too
		Exclusive: flags&fuse.OpenExclusive != 0,
	}
}
