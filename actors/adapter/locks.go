package adapter

import (
	"math"
	"syscall"

	"bazil.org/fuse"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// decodeLock returns nil for a request that is about no lock.
func (r *Reader) decodeLock(request fuse.Request) messages.Message {
	switch k := request.(type) {
	case *fuse.LockRequest:
		return r.lock(k, messages.LockTry, *k)
	case *fuse.LockWaitRequest:
		return r.lock(k, messages.LockWait, fuse.LockRequest(*k))
	case *fuse.UnlockRequest:
		return r.lock(k, messages.LockDrop, fuse.LockRequest(*k))
	case *fuse.QueryLockRequest:
		return r.lock(k, messages.LockTest, fuse.LockRequest(*k))
	}
	return nil
}

// lock asks again for a wait that an actor has lost, since a wait has no deadline.
func (r *Reader) lock(request fuse.Request, action messages.LockAction, k fuse.LockRequest) *messages.Lock {
	m := &messages.Lock{
		Action: action, Node: nodeOf(request), Handle: messages.HandleID(k.Handle), Owner: uint64(k.LockOwner), PID: k.Lock.PID,
		Range: fabric.Lock{
			Flock: k.LockFlags&fuse.LockFlock != 0, Exclusive: k.Lock.Type == fuse.LockWrite,
			Start: int64(k.Lock.Start), End: int64(min(k.Lock.End, math.MaxInt64)),
		},
	}
	slot := make(chan *messages.Slot, 1)
	m.Slot = r.Slots.Open(messages.OpLock, originOf(request), func(reply messages.Reply, err error) {
		switch {
		case action != messages.LockWait || !messages.Lost(err):
			r.respond(request, reply, err)
		case (<-slot).Interrupted():
			request.RespondError(syscall.EINTR)
		default:
			r.Actors.Post(messages.Adapter, r.lock(request, action, k))
		}
	})
	slot <- m.Slot
	return m
}

func encodeBlocker(request fuse.Request, b messages.Blocker) bool {
	lock := fuse.FileLock{Start: uint64(b.Range.Start), End: uint64(b.Range.End), PID: b.PID, Type: fuse.LockUnlock}
	if b.Found && b.Range.Exclusive {
		lock.Type = fuse.LockWrite
	} else if b.Found {
		lock.Type = fuse.LockRead
	}
	return send(request, func(k *fuse.QueryLockRequest) { k.Respond(&fuse.QueryLockResponse{Lock: lock}) })
}
