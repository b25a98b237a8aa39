package files

import (
	"context"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine/editlog"
	"github.com/fabricfs/fabricfs/messages"
)

// inodeSeen is a state that a read has found ahead of the feed.
type inodeSeen struct {
	messages.OnCleanupLane
	node  messages.NodeID
	inode *fabric.Inode
}

// readFor has a worker read for a request, which fails if the read does. The read returns a message for the actor, or nil.
func (a *Actor) readFor(m messages.Request, space string, read func(fabric.FileView) (messages.Message, error)) error {
	a.Go(func(ctx context.Context) (result messages.Message) {
		err := a.view(ctx, m.Token().Deadline(), space, func(v fabric.FileView) (err error) {
			result, err = read(v)
			return err
		})
		if err == nil {
			return result
		} else if ctx.Err() == nil { // else the actor has crashed, and gets the request again
			m.Token().Fail(err)
		}
		return nil
	})
	return vfs.ErrParked
}

// answerFrom has the worker answer too.
func (a *Actor) answerFrom(m messages.Request, space string, read func(fabric.FileView) (messages.Reply, error)) error {
	a.Go(func(ctx context.Context) messages.Message {
		var reply messages.Reply
		err := a.view(ctx, m.Token().Deadline(), space, func(v fabric.FileView) (err error) {
			reply, err = read(v)
			return err
		})
		if ctx.Err() == nil {
			m.Token().Finish(reply, err)
		}
		return nil
	})
	return vfs.ErrParked
}

func (a *Actor) read(m *messages.Read, n *node) (messages.Reply, error) {
	if n.log == nil {
		return a.readAhead(m, n)
	} else if n.log.HasCopy() {
		if err := a.awaitCommit(m, n, editlog.Retry); err != nil {
			return nil, err
		}
	}
	return nil, a.readStored(m, n)
}

// readStored asks the store for just the bytes of one request.
func (a *Actor) readStored(m *messages.Read, n *node) error {
	var overlay editlog.Overlay
	offset, known, buffered := int64(m.Offset), int64(n.attr().Size), n.log != nil
	if buffered {
		overlay = n.log.Overlay(offset, min(offset+int64(m.Size), known))
	}
	return a.answerFrom(m, n.space, func(v fabric.FileView) (messages.Reply, error) {
		size := known
		if !buffered {
			// Another mount's commit may be ahead of the feed, and its bytes must come with its size.
			// The kernel learns of a smaller one from a short read.
			stored, err := v.Inode(n.ino)
			if size = stored.Size; err != nil {
				return nil, err
			} else if size > known {
				a.Post(messages.Files, &inodeSeen{node: n.ID, inode: &stored})
				a.Kernel.Invalidate(messages.Invalidation{Attrs: []messages.StaleNode{{Node: n.ID}}}, nil)
			}
		}
		data := a.Slots.Buffers.Get(int(max(0, min(int64(m.Size), size-offset))))
		err := v.ReadAt(n.ino, data, offset)
		overlay.Apply(data, offset)
		return data, err
	})
}

func (a *Actor) seek(m *messages.Seek, n *node) error {
	if err := a.awaitCommit(m, n, editlog.RetryIfCommitted); err != nil {
		return err
	}
	return a.answerFrom(m, n.space, func(v fabric.FileView) (messages.Reply, error) {
		position, err := v.Seek(n.ino, m.Offset, m.Hole)
		return messages.Position(position), err
	})
}
