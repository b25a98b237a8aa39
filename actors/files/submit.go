package files

import (
	"cmp"
	"errors"
	"path"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine/editlog"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// send submits a mutation, in the queue of a file or of the directory that it changes.
func (a *Actor) send(request messages.Request, queue *node, op fabric.FileOp, refusal error) error {
	cell := fabric.CellRef{Space: queue.space, Name: fabric.CellName(queue.key())}
	s, saves := request.(*save)
	return a.Submit(&messages.Mutation{Request: request, Cell: cell, File: op, Refusal: refusal, Fence: queue.Fence, NeedsBucket: saves && s.needsBucket})
}

// submit makes an operation of a request about a node, which the store checks.
func (a *Actor) submit(request messages.NodeRequest, n *node) error {
	caller := request.Token().Origin
	switch m := request.(type) {
	case *messages.MakeFile:
		shared := m.Open != nil && !m.Open.Exclusive
		op := fabric.MakeFile{
			At: n.link(m.Name), Mode: m.Mode &^ m.Umask, Masked: m.Mode & m.Umask,
			UID: caller.UID, GID: caller.GID, Device: m.Device, Target: m.Text, Shared: shared,
		}
		if a.GroupWrites {
			op.GID = a.Group
		}
		return a.changeDirectory(m, n, m.Name, nil, op)
	case *messages.Link:
		linked := a.Nodes[m.Node]
		if linked == nil {
			return fabric.ErrStale
		}
		return a.changeDirectory(m, n, m.Name, linked, fabric.LinkFile{Ino: linked.ino, At: n.link(m.Name)})
	case *messages.Remove:
		op := fabric.RemoveFile{At: n.link(m.Name), Dir: m.Dir, Open: a.isOpen(m.Name), By: a.remover(caller, m.Name)}
		return a.changeDirectory(m, n, m.Name, nil, op)
	case *messages.Rename:
		return a.rename(m, n)
	case *messages.ChangeFile:
		op, denial := a.permittedChange(m, n), a.permitChange(m, n)
		if op.Size == nil && denial == nil && n.canCommitWith(m.Slot) && a.writeRefusal(n) == nil {
			a.commit(n, m.Slot, &op) // tar and cp set the times before they close
			return vfs.ErrParked
		}
		return a.changeFile(m, n, op, denial)
	case *messages.Setxattr:
		return a.setxattr(m, n)
	}
	return messages.ErrUnsupported
}

func (n *node) link(name messages.Name) fabric.Link { return fabric.Link{Dir: n.ino, Name: name.Name} }

func (a *Actor) isOpen(name messages.Name) bool {
	n := a.names[name]
	return n != nil && (len(n.Handles) > 0 || n.log != nil)
}

// changeFile commits the file's edits first, so that an explicit time outlasts them.
func (a *Actor) changeFile(m messages.Request, n *node, op fabric.FileOp, denial error) error {
	if err := a.awaitCommit(m, n, editlog.RetryIfCommitted); err != nil {
		return err
	}
	return a.send(m, n, op, cmp.Or(a.writeRefusal(n), denial))
}

// changeDirectory commits the edits of the file that gets the name first, so that
// nobody finds it there without its content.
func (a *Actor) changeDirectory(m messages.Request, dir *node, name messages.Name, named *node, op fabric.FileOp) error {
	m.Token().Describe(path.Join(a.Path(dir), name.Name))
	if named != nil && named.space != dir.space {
		return messages.Weighted(layout.ErrCrossCell, messages.Quiet)
	} else if err := a.awaitCommit(m, named, editlog.RetryIfCommitted); err != nil {
		return err
	}
	return a.send(m, dir, op, cmp.Or(a.writeRefusal(dir), a.permit(m.Token().Origin, dir, unix.W_OK|unix.X_OK)))
}

func (a *Actor) rename(m *messages.Rename, from *node) error {
	to := a.Nodes[m.To.Parent]
	if to == nil {
		return fabric.ErrStale
	} else if to.space != from.space {
		return messages.Weighted(layout.ErrCrossCell, messages.Quiet)
	} else if err := a.permit(m.Origin, from, unix.W_OK|unix.X_OK); err != nil {
		return err
	} else if err := a.needInode(m, to); err != nil {
		return err
	}
	for _, name := range [...]messages.Name{m.From, m.To} {
		if to != from && (name == m.From || m.Exchange) {
			if err := a.permitMove(m, a.names[name]); err != nil {
				return err
			}
		}
	}
	op := fabric.MoveFile{
		From: from.link(m.From), To: to.link(m.To), NoReplace: m.NoReplace, Exchange: m.Exchange, Open: a.isOpen(m.To),
		By: a.remover(m.Origin, m.From, m.To), Whiteout: m.Whiteout, UID: m.Origin.UID, GID: m.Origin.GID,
	}
	return a.changeDirectory(m, to, m.To, a.names[m.From], op)
}

// prepare notes the ID of a save's commit, whose receipt a restart would ask for.
func (a *Actor) prepare(m *messages.Mutation) {
	prepared := &messages.Prepared{Mutation: m, Planner: layout.Ready{Space: m.Cell.Space, File: m.File}}
	if s, saves := m.Request.(*save); saves {
		if n := a.committing(s.node, s.through); n != nil {
			_, n.attempt.id = m.Subject()
			a.SaveNode(n)
		} else {
			prepared.Err = errors.New("the commit of these edits is over")
		}
	}
	a.Send(messages.Mutations, prepared)
}
