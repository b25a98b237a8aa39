package adapter

import (
	"errors"
	"syscall"

	"bazil.org/fuse"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

const (
	blockSize = 4096
	// noFlush spares a reader's close the round trip.
	noFlush fuse.OpenResponseFlags = 1 << 5
)

// respond sends a slot's answer to the kernel.
func (r *Reader) respond(request fuse.Request, reply messages.Reply, err error) {
	if errors.Is(err, messages.NeverThere{}) {
		sendRaw(request, make(wire, 0, messages.NodeWireSize).wide(0, 0, cacheSeconds)[:messages.NodeWireSize], true) // an entry with no node
		return
	} else if err != nil {
		request.RespondError(messages.Errno(err))
		return
	}
	r.sizes.note(request, reply)
	if !r.encode(request, reply) {
		request.RespondError(syscall.EIO)
	}
}

// encode reports false for a reply that does not fit the request.
func (r *Reader) encode(request fuse.Request, reply messages.Reply) bool {
	switch answer := reply.(type) {
	case messages.Attr:
		if opcodeOf(request) == opStatx {
			return sendRaw(request, r.statxOut(answer), true)
		}
		return sendRaw(request, r.attrOut(answer), is[*fuse.GetattrRequest](request) || is[*fuse.SetattrRequest](request))
	case messages.Entry:
		return sendRaw(request, r.entryOut(answer), !is[*fuse.CreateRequest](request))
	case messages.Data:
		if k, ok := request.(*fuse.ReadRequest); ok && nodeOf(k).Tree() != messages.CellTree {
			r.sendUncopied(k, answer)
			r.Slots.Buffers.Put(answer)
			return true
		}
		return encodeData(request, answer)
	case messages.Entries:
		withNodes := opcodeOf(request) == opReaddirPlus
		return sendRaw(request, r.dirents(answer, withNodes), withNodes || is[*fuse.ReadRequest](request))
	case messages.Opened:
		return send(request, func(k *fuse.OpenRequest) {
			k.Respond(&fuse.OpenResponse{Handle: fuse.HandleID(answer.Handle), Flags: openedFlags(answer, openFlags(k.Flags), k.Dir)})
		})
	case messages.Created:
		k, named := request.(*fuse.CreateRequest)
		flags := openedFlags(messages.Opened{Handle: answer.Handle}, messages.OpenFlags{Write: true, Append: named && k.Flags&fuse.OpenAppend != 0}, false)
		return sendRaw(request, r.entryOut(answer.Entry).wide(uint64(answer.Handle)).narrow(uint32(flags), 0), true)
	case messages.Blocker:
		return encodeBlocker(request, answer)
	case messages.Position:
		return sendRaw(request, wire{}.wide(uint64(answer)), true)
	case messages.Capacity:
		return send(request, func(k *fuse.StatfsRequest) {
			total, free := answer.Total/blockSize, answer.Free/blockSize
			if answer.Inodes == 0 {
				answer.Inodes, answer.FreeInodes = total, free
			}
			k.Respond(&fuse.StatfsResponse{
				Blocks: total, Bfree: (answer.Free + answer.Reserved) / blockSize, Bavail: free, Files: answer.Inodes, Ffree: answer.FreeInodes,
				Bsize: blockSize, Frsize: blockSize, Namelen: layout.MaxName,
			})
		})
	}
	if _, done := reply.(messages.Done); !done {
		return false
	} else if opcodeOf(request) == opCopyFileRange {
		copied, _ := copyRangeOf(request)
		return sendRaw(request, wire{}.narrow(uint32(copied.Length), 0), true)
	}
	return send(request, func(k *fuse.WriteRequest) { k.Respond(&fuse.WriteResponse{Size: len(k.Data)}) }) ||
		send(request, func(k interface{ Respond() }) { k.Respond() }) ||
		sendRaw(request, nil, is[*fuse.UnrecognizedRequest](request))
}

func is[Kind fuse.Request](request fuse.Request) bool {
	_, ok := request.(Kind)
	return ok
}

// sendRaw answers any request with bytes, which the library does only for a read.
func sendRaw(request fuse.Request, body wire, fits bool) bool {
	if fits {
		(&fuse.ReadRequest{Header: *request.Hdr()}).Respond(&fuse.ReadResponse{Data: body})
	}
	return fits
}

// sendUncopied answers a read without the copy that the library would make.
func (r *Reader) sendUncopied(k *fuse.ReadRequest, data []byte) {
	const headerSize = 16
	header := make(wire, 0, headerSize).narrow(uint32(headerSize+len(data)), 0).wide(uint64(k.ID))
	// Either error says that the caller or the mount is gone.
	_ = r.raw.Control(func(fd uintptr) { _, _ = unix.Writev(int(fd), [][]byte{header, data}) })
	(&fuse.ForgetRequest{Header: k.Header}).Respond() // sends nothing, and frees the request's buffer
}

// openedFlags has a cell's files bypass the page cache. Pages are shared by all
// readers, and a read served from them is unseen: it could neither keep one reader
// on its revision nor tell that another had started again from the top.
//
// An appender bypasses it too. The kernel would split its write where a page ends,
// and another mount's append could land in between.
func openedFlags(opened messages.Opened, asked messages.OpenFlags, dir bool) (flags fuse.OpenResponseFlags) {
	switch {
	case opened.ListingLasts:
		flags = fuse.OpenKeepCache | fuse.OpenCacheDir
	case opened.PagesValid:
		flags = fuse.OpenKeepCache
	case !dir && !opened.Handle.Tree().Info().Posix:
		flags = fuse.OpenDirectIO
	}
	if asked.Write && asked.Append {
		flags |= fuse.OpenDirectIO
	}
	if !asked.Write && !opened.Lockable {
		flags |= noFlush
	}
	return flags
}

// send responds if the request is of the kind that respond takes.
func send[Kind any](request fuse.Request, respond func(Kind)) bool {
	k, ok := request.(Kind)
	if ok {
		respond(k)
	}
	return ok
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

// dirents encodes a listing itself, since the library's offsets count bytes.
func (r *Reader) dirents(entries messages.Entries, withNodes bool) (out wire) {
	var zeros [messages.NodeWireSize]byte
	for _, e := range entries {
		if e.Node != nil {
			out = append(out, r.entryOut(*e.Node)...)
		} else if withNodes {
			out = append(out, zeros[:]...)
		}
		end := len(out) + e.WireSize()
		out = append(out.wide(e.Inode, uint64(e.Next)).narrow(uint32(len(e.Name)), e.Type>>12), e.Name...)
		out = append(out, zeros[:end-len(out)]...)
	}
	return out
}
