package files

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// send hands a mutation to the coordinator, in the line of a file or of the
// directory that it changes. Even a refusal goes that way: the request may be
// one that an earlier process has committed.
func (a *Actor) send(request messages.Request, line *node, op fabric.FileOp, refusal error) {
	cell := fabric.CellRef{Space: line.space, Name: fabric.CellName("files/" + strconv.FormatUint(uint64(line.ino), 10))}
	fence := int64(a.book.Field(line.record, fenceField).Load())
	a.links.Send(messages.Mutations, &messages.Mutation{Slot: request.Token(), Request: request, Cell: cell, File: op, Refusal: refusal, Fence: fence})
}

// submit makes an operation of a request, which the store checks.
func (a *Actor) submit(request messages.Request) error {
	caller := request.Token().Origin
	switch m := request.(type) {
	case *messages.MakeFile:
		return a.inDirectory(m, m.Name, nil, func(at fabric.Link) fabric.FileOp {
			shared := m.Open != nil && !m.Open.Exclusive
			return fabric.MakeFile{At: at, Mode: m.Mode, UID: caller.UID, GID: caller.GID, Device: m.Device, Target: m.Target, Shared: shared}
		})
	case *messages.Link:
		n := a.nodes[m.Node]
		if n == nil {
			return fabric.ErrStale
		}
		return a.inDirectory(m, m.Name, n, func(at fabric.Link) fabric.FileOp { return fabric.LinkFile{Ino: n.ino, At: at} })
	case *messages.Remove:
		return a.inDirectory(m, m.Name, nil, func(at fabric.Link) fabric.FileOp {
			return fabric.RemoveFile{At: at, Dir: m.Dir, Open: a.isOpen(m.Name)}
		})
	case *messages.Rename:
		return a.rename(m)
	case *messages.ChangeFile:
		return a.onFile(m, m.Node, func(n *node) (fabric.FileOp, error) {
			change := m.Change
			change.Ino = n.ino
			return change, a.permitChange(m, n)
		})
	case *messages.Setxattr:
		if _, _, label := cfc.SplitName(m.Name); label {
			return messages.Weighted(fmt.Errorf("%w: files/ has no labels", messages.ErrUnsupported), messages.Quiet)
		}
		return a.onFile(m, m.Node, func(n *node) (fabric.FileOp, error) {
			xattr := fabric.Xattr{Name: m.Name, Value: string(m.Value)}
			return fabric.SetXattr{Ino: n.ino, Xattr: xattr, Remove: m.Remove, OnlyNew: m.OnlyNew, OnlyExisting: m.OnlyExisting}, a.permit(caller, n, unix.W_OK)
		})
	}
	return messages.ErrUnsupported
}

func (a *Actor) isOpen(name messages.Name) bool {
	n := a.names[name]
	return n != nil && (len(n.handles) > 0 || n.buffer != nil)
}

// onFile commits the file's edits first, so that an explicit time outlasts them.
func (a *Actor) onFile(m messages.Request, id messages.NodeID, operation func(*node) (fabric.FileOp, error)) error {
	n, err := a.current(m, id)
	if err != nil {
		return err
	}
	m.Token().Describe(a.path(n))
	op, denial := operation(n)
	return a.whenSaved(n, m, func() error {
		a.send(m, n, op, cmp.Or(a.writeRefusal(), denial))
		return nil
	})
}

// inDirectory commits the edits of the file that gets the name first, so that
// nobody finds it there without its content.
func (a *Actor) inDirectory(m messages.Request, name messages.Name, named *node, operation func(fabric.Link) fabric.FileOp) error {
	dir, err := a.current(m, name.Parent)
	if err != nil {
		return err
	}
	m.Token().Describe(a.path(dir, name.Name))
	if named != nil && named.space != dir.space {
		return messages.Weighted(layout.ErrCrossCell, messages.Quiet)
	}
	denial := a.permit(m.Token().Origin, dir, unix.W_OK|unix.X_OK)
	return a.whenSaved(named, m, func() error {
		a.send(m, dir, operation(fabric.Link{Dir: dir.ino, Name: name.Name}), cmp.Or(a.writeRefusal(), denial))
		return nil
	})
}

func (a *Actor) rename(m *messages.Rename) error {
	from, err := a.current(m, m.From.Parent)
	if err != nil {
		return err
	}
	if to := a.nodes[m.To.Parent]; to != nil && to.space != from.space {
		return messages.Weighted(layout.ErrCrossCell, messages.Quiet)
	}
	if err := a.permit(m.Origin, from, unix.W_OK|unix.X_OK); err != nil {
		return err
	}
	return a.inDirectory(m, m.To, a.names[m.From], func(to fabric.Link) fabric.FileOp {
		return fabric.MoveFile{From: fabric.Link{Dir: from.ino, Name: m.From.Name}, To: to, NoReplace: m.NoReplace, Exchange: m.Exchange, Open: a.isOpen(m.To)}
	})
}

// prepare notes the ID of a save's commit, whose receipt a restart would ask for.
func (a *Actor) prepare(m *messages.Mutation) {
	prepared := &messages.Prepared{Mutation: m, Planner: layout.Ready{Space: m.Cell.Space, File: m.File}}
	if s, saves := m.Request.(*save); saves {
		if n := a.nodes[s.node]; n != nil && n.buffer != nil && n.saving == s.through {
			_, id := m.Subject()
			a.recordAttempt(n, id)
		} else {
			prepared.Err = errors.New("the edits have had their verdict")
		}
	}
	a.links.Send(messages.Mutations, prepared)
}
