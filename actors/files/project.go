package files

import (
	"context"
	"errors"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// outcome is what a commit has left: the operation's own file, or nil if that
// is gone already, and the others that it changed.
type outcome struct {
	own    *fabric.Inode
	others []fabric.Inode
	// overtaken is set if the feed may have brought a later change to them.
	overtaken bool
}

// project shows a commit, and stages its reply.
func (a *Actor) project(m *messages.Project) {
	if m.Await > 0 {
		a.reconstruct(m.Mutation)
		return
	}
	var result outcome
	for _, change := range m.Changes {
		result = outcome{&change.Files.Inodes[0], change.Files.Inodes[1:], a.positions[change.Space] > change.Seq || a.gapAt.After(m.Mutation.Started)}
	}
	a.show(m.Mutation, result)
}

// reconstruct reads the outcome of a commit of which only the receipt is known.
// The feed tells of the other files.
func (a *Actor) reconstruct(m *messages.Mutation) {
	a.links.Go(func(ctx context.Context) messages.Message {
		var own fabric.Inode
		err := a.view(ctx, m.Deadline(), m.Cell.Space, func(v fabric.FileView) (err error) {
			if name, ino := subject(m.File); ino != 0 {
				own, err = v.Inode(ino)
			} else if name.Name != "" {
				own, err = v.Lookup(name)
			}
			return err
		})
		return messages.Next(func() {
			switch {
			case err == nil && own.Ino != 0:
				a.show(m, outcome{own: &own, overtaken: true})
			case err == nil || errors.Is(err, fabric.ErrNotFound) || errors.Is(err, fabric.ErrStale):
				a.show(m, outcome{})
			case !m.Decided():
				a.after(reloadRetry, func() { a.reconstruct(m) })
			}
		})
	})
}

// subject returns the number or else the name of an operation's own file.
func subject(op fabric.FileOp) (name fabric.Link, ino fabric.Ino) {
	switch op := op.(type) {
	case fabric.MakeFile:
		name = op.At
	case fabric.MoveFile:
		name = op.To
	case fabric.LinkFile:
		ino = op.Ino
	case fabric.ChangeFile:
		ino = op.Ino
	case fabric.SetXattr:
		ino = op.Ino
	case fabric.EditFile:
		ino = op.Ino
	}
	return name, ino
}

func (a *Actor) show(m *messages.Mutation, result outcome) {
	if !m.Decided() {
		a.stage(m, result)
	}
	for i := range result.others {
		a.adoptIfKnown(m.Cell.Space, &result.others[i], result.overtaken)
	}
	if result.own != nil {
		a.adoptIfKnown(m.Cell.Space, result.own, result.overtaken)
	}
	projected := &messages.Projected{Mutation: m}
	if a.invalidate(func() { a.links.Post(messages.Mutations, projected) }) {
		a.links.Send(messages.Mutations, projected)
	}
}

func (a *Actor) adoptIfKnown(space string, inode *fabric.Inode, overtaken bool) {
	if n := a.inodes[address{space, inode.Ino}]; n != nil {
		a.adopt(n, inode)
		a.doubt(n, overtaken)
	}
}

// stage fixes the reply. The kernel moves or drops a name exactly if it is told
// of success, and the nodes do the same.
func (a *Actor) stage(m *messages.Mutation, result outcome) {
	space := m.Cell.Space
	switch r := m.Request.(type) {
	case *messages.MakeFile:
		a.stageEntry(m, r.Name, result.own, r.Open)
	case *messages.Link:
		a.stageEntry(m, r.Name, result.own, nil)
	case *messages.ChangeFile:
		if n := a.nodes[r.Node]; n != nil && result.own != nil {
			a.adopt(n, result.own)
			attr := n.attr()
			attr.Volatile = true // the reply is sent later, and an invalidation might overtake it
			m.Stage(attr, nil)
		}
	case *messages.Remove:
		if m.Stage(messages.Done{}, nil) {
			a.name(r.Name, nil)
		}
	case *messages.Rename:
		if m.Stage(messages.Done{}, nil) {
			a.renamed(space, r, result)
		}
	case *save:
		if n := a.nodes[r.node]; n != nil {
			op, _ := m.File.(fabric.EditFile)
			a.saved(n, r, op.Edits, result.own)
		}
		m.Stage(messages.Done{}, nil)
	default:
		m.Stage(messages.Done{}, nil)
	}
	// Unless it has its answer: the commit stands, and only its file cannot be shown.
	m.Stage(nil, messages.Weighted(fabric.ErrStale, messages.Quiet))
}

func (a *Actor) stageEntry(m *messages.Mutation, name messages.Name, inode *fabric.Inode, open *messages.OpenFlags) {
	if inode == nil {
		return
	}
	n, entry := a.introduce(m.Cell.Space, name, inode)
	if entry.Attr.Volatile = true; name.Name == "" {
		entry.Attr.Posix.Links = 1 // the kernel takes one off for O_TMPFILE
	}
	if open == nil {
		if !m.Stage(entry, nil) {
			a.unbind(n, 1)
		}
		return
	}
	if h := a.addHandle(n, open.Write); !m.Stage(messages.Created{Entry: entry, Handle: h.id}, nil) {
		a.dropHandle(h)
		a.unbind(n, 1)
	}
}

// renamed moves the nodes that the kernel has under the names. Another mount may
// have given those to other files, so what the nodes are called is checked afterwards.
func (a *Actor) renamed(space string, r *messages.Rename, result outcome) {
	moved, replaced := a.names[r.From], a.names[r.To]
	if moved == nil && result.own != nil && !r.Exchange { // an earlier process has seen to it
		moved = a.inodes[address{space, result.own.Ino}]
	}
	if !r.Exchange {
		replaced = nil
	}
	a.name(r.From, replaced)
	a.name(r.To, moved)
	if moved != nil && (result.own == nil || result.own.Ino != moved.ino) || r.Exchange && result.overtaken {
		a.stale.Entries = append(a.stale.Entries, r.From, r.To)
	}
}
