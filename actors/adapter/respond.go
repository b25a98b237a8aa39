package adapter

import (
	"encoding/binary"
	"syscall"
	"time"

	"bazil.org/fuse"

	"github.com/fabricfs/fabricfs/fabric/layout"
	"github.com/fabricfs/fabricfs/messages"
)

const (
	// cacheLife is how long the kernel keeps a name or attributes unless told
	// to drop them.
	cacheLife = time.Hour
	// ioSize is the size of read and write that programs are advised to use.
	ioSize    = 64 << 10
	blockSize = 4096
	// noFlush spares a reader's close the round trip.
	noFlush fuse.OpenResponseFlags = 1 << 5
)

// respond sends a slot's answer to the kernel.
func (r *Reader) respond(request fuse.Request, reply messages.Reply, err error) {
	if err != nil {
		request.RespondError(messages.Errno(err))
	} else if !r.encode(request, reply) {
		request.RespondError(syscall.EIO)
	}
}

// encode reports false for a reply that does not fit the request.
func (r *Reader) encode(request fuse.Request, reply messages.Reply) bool {
	switch answer := reply.(type) {
	case messages.Attr:
		return r.encodeAttr(request, answer)
	case messages.Entry:
		return r.encodeEntry(request, answer)
	case messages.Data:
		return encodeData(request, answer)
	case messages.Entries:
		return encodeData(request, dirents(answer))
	case messages.Opened:
		return send(request, func(k *fuse.OpenRequest) { k.Respond(new(opened(answer.Handle, k.Flags, k.Dir))) })
	case messages.Created:
		return send(request, func(k *fuse.CreateRequest) {
			k.Respond(&fuse.CreateResponse{LookupResponse: r.entry(answer.Entry), OpenResponse: opened(answer.Handle, k.Flags, false)})
		})
	case messages.Capacity:
		return send(request, func(k *fuse.StatfsRequest) {
			total, free := answer.Total/blockSize, answer.Free/blockSize
			k.Respond(&fuse.StatfsResponse{
				Blocks: total, Bfree: free, Bavail: free, Files: total, Ffree: free,
				Bsize: blockSize, Frsize: blockSize, Namelen: layout.MaxName,
			})
		})
	}
	return send(request, func(k *fuse.WriteRequest) { k.Respond(&fuse.WriteResponse{Size: len(k.Data)}) }) ||
		send(request, func(k interface{ Respond() }) { k.Respond() })
}

// send responds if the request is of the kind that respond takes.
func send[Kind any](request fuse.Request, respond func(Kind)) bool {
	k, ok := request.(Kind)
	if ok {
		respond(k)
	}
	return ok
}

func (r *Reader) encodeAttr(request fuse.Request, a messages.Attr) bool {
	return send(request, func(k *fuse.GetattrRequest) { k.Respond(&fuse.GetattrResponse{Attr: r.attr(a)}) }) ||
		send(request, func(k *fuse.SetattrRequest) { k.Respond(&fuse.SetattrResponse{Attr: r.attr(a)}) })
}

func (r *Reader) encodeEntry(request fuse.Request, e messages.Entry) bool {
	entry := r.entry(e)
	return send(request, func(k *fuse.LookupRequest) { k.Respond(&entry) }) ||
		send(request, func(k *fuse.MkdirRequest) { k.Respond(&fuse.MkdirResponse{LookupResponse: entry}) }) ||
		send(request, func(k *fuse.SymlinkRequest) { k.Respond(&fuse.SymlinkResponse{LookupResponse: entry}) })
}

func encodeData(request fuse.Request, data []byte) bool {
	fits := func(room uint32) bool {
		if room == 0 || len(data) <= int(room) { // zero asks for the size
			return true
		}
		request.RespondError(syscall.ERANGE)
		return false
	}
	switch k := request.(type) {
	case *fuse.ReadRequest:
		k.Respond(&fuse.ReadResponse{Data: data})
	case *fuse.ReadlinkRequest:
		k.Respond(string(data))
	case *fuse.GetxattrRequest:
		if fits(k.Size) {
			k.Respond(&fuse.GetxattrResponse{Xattr: data})
		}
	case *fuse.ListxattrRequest:
		if fits(k.Size) {
			k.Respond(&fuse.ListxattrResponse{Xattr: data})
		}
	default:
		return false
	}
	return true
}

func lifetime(volatile bool) time.Duration {
	if volatile {
		return 0
	}
	return cacheLife
}

func (r *Reader) attr(a messages.Attr) fuse.Attr {
	modified := a.ModTime
	if modified.IsZero() {
		modified = time.Unix(0, 0)
	}
	return fuse.Attr{
		Valid: lifetime(a.Volatile), Inode: a.Inode, Size: uint64(a.Size), Blocks: uint64(a.Size+511) / 512,
		Atime: modified, Mtime: modified, Ctime: modified, Mode: a.Mode,
		// One link, even for a directory: find then makes no guess at its subdirectories.
		Nlink: 1, Uid: r.UID, Gid: r.GID, BlockSize: ioSize,
	}
}

func (r *Reader) entry(e messages.Entry) fuse.LookupResponse {
	return fuse.LookupResponse{Node: fuse.NodeID(e.Node), EntryValid: lifetime(e.Volatile), Attr: r.attr(e.Attr)}
}

// opened bypasses the page cache. Pages are shared by all readers, and a read
// served from them is unseen: it could neither keep one reader on its revision
// nor tell that another had started again from the top.
func opened(handle messages.HandleID, flags fuse.OpenFlags, dir bool) fuse.OpenResponse {
	response := fuse.OpenResponse{Handle: fuse.HandleID(handle)}
	if !dir {
		response.Flags = fuse.OpenDirectIO
	}
	if !openFlags(flags).Write {
		response.Flags |= noFlush
	}
	return response
}

// dirents encodes a listing itself, since the library's offsets count bytes.
func dirents(entries messages.Entries) []byte {
	size := 0
	for _, e := range entries {
		size += e.WireSize()
	}
	types := [...]fuse.DirentType{layout.Dir: fuse.DT_Dir, layout.File: fuse.DT_File, layout.Symlink: fuse.DT_Link}
	out := make([]byte, size)
	rest := out
	for _, e := range entries {
		binary.NativeEndian.PutUint64(rest, e.Inode)
		binary.NativeEndian.PutUint64(rest[8:], uint64(e.Next))
		binary.NativeEndian.PutUint32(rest[16:], uint32(len(e.Name)))
		binary.NativeEndian.PutUint32(rest[20:], uint32(types[e.Kind]))
		copy(rest[24:], e.Name)
		rest = rest[e.WireSize():]
	}
	return out
}
