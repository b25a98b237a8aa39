package adapter

import (
	"math"
	"syscall"
	"time"

	"bazil.org/fuse"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

func decodeLock(c call, request fuse.Request) messages.Message {
	switch k := request.(type) {
	case *fuse.LockRequest:
		return c.lock(messages.LockTry, *k)
	case *fuse.LockWaitRequest:
		return c.lock(messages.LockWait, fuse.LockRequest(*k))
	case *fuse.UnlockRequest:
		return c.lock(messages.LockDrop, fuse.LockRequest(*k))
	case *fuse.QueryLockRequest:
		return c.lock(messages.LockTest, fuse.LockRequest(*k))
	}
	return c.refuse(syscall.ENOSYS)
}

// lock takes a wait that is delivered again for one whose time is nearly up: only the kernel knows its age.
func (c call) lock(action messages.LockAction, k fuse.LockRequest) *messages.Lock {
	since := time.Now()
	if c.origin().Resent {
		since = since.Add(c.Slots.Deadlines.Lookup - c.Slots.Longest)
	}
	return c.lockSince(since, action, k)
}

// lockSince asks again for a wait that an actor has lost, since a wait has no deadline but Slots.Longest.
func (c call) lockSince(since time.Time, action messages.LockAction, k fuse.LockRequest) *messages.Lock {
	longest := c.Slots.Longest
	m := &messages.Lock{
		Action: action, At: c.at(), Handle: messages.HandleID(k.Handle), Owner: uint64(k.LockOwner), PID: k.Lock.PID,
		Range: fabric.Lock{
			Flock: k.LockFlags&fuse.LockFlock != 0, Exclusive: k.Lock.Type == fuse.LockWrite,
			Start: int64(k.Lock.Start), End: int64(min(k.Lock.End, math.MaxInt64)),
		},
	}
	slot := make(chan *messages.Slot, 1)
	m.Slot = c.Slots.Open(c.op, c.origin(), func(reply messages.Reply, err error) {
		switch {
		case action != messages.LockWait || !messages.Lost(err) || longest > 0 && time.Since(since) >= longest:
			c.respond(c.request, reply, err)
		case (<-slot).Interrupted():
			c.refuse(syscall.EINTR)
		default:
			c.Actors.Post(messages.Adapter, c.lockSince(since, action, k))
		}
	})
	slot <- m.Slot
	if action == messages.LockWait && longest > 0 {
		m.EndBy(since.Add(longest))
	}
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
