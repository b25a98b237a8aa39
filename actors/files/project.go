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
		a.readOutcome(m)
		return
	}
	var result outcome
	gapSince := a.gapAt.After(m.Mutation.Started)
	for _, change := range m.Changes {
		if !gapSince {
			a.noteNames(change.Space, m.Mutation.File, change.Files)
		}
		result = outcome{&change.Files.Inodes[0], change.Files.Inodes[1:], a.positions[change.Space] > change.Seq || gapSince}
	}
	a.show(m.Mutation, result)
}

// outcomeRead is a worker's result. Its inode has no number if the file is gone.
type outcomeRead struct {
	messages.OnCleanupLane
	project *messages.Project
	own     fabric.Inode
	err     error
}

// readOutcome is for a commit of which only the receipt is known. The feed tells of the other files.
func (a *Actor) readOutcome(p *messages.Project) {
	a.Go(func(ctx context.Context) messages.Message {
		m, result := p.Mutation, &outcomeRead{project: p}
		result.err = a.view(ctx, m.Deadline(), m.Cell.Space, func(v fabric.FileView) (err error) {
			if name, ino := subject(m.File); ino != 0 {
				result.own, err = v.Inode(ino)
			} else if name.Name != "" {
				result.own, err = v.Lookup(name)
			}
			return err
		})
		return result
	})
}

func (a *Actor) outcomeRead(r *outcomeRead) {
	switch m := r.project.Mutation; {
	case r.err == nil && r.own.Ino != 0:
		a.show(m, outcome{own: &r.own, overtaken: true})
	case r.err == nil || errors.Is(r.err, fabric.ErrNotFound) || errors.Is(r.err, fabric.ErrStale):
		a.show(m, outcome{})
	case !m.Decided():
		a.After(reloadRetry, r.project)
	}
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
		a.updateIfKnown(m.Cell.Space, &result.others[i], result.overtaken)
	}
	if result.own != nil {
		a.updateIfKnown(m.Cell.Space, result.own, result.overtaken)
	}
	a.InvalidateThenSend(messages.Mutations, &messages.Projected{Mutation: m})
}

func (a *Actor) updateIfKnown(space string, inode *fabric.Inode, overtaken bool) {
	if n := a.inodes[address{space, inode.Ino}]; n != nil {
		a.update(n, inode)
		a.markBehindIf(n, overtaken)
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
		a.stageAttr(m, a.Nodes[r.Node], result.own)
	case *messages.Remove:
		if m.Stage(messages.Done{}, nil) {
			a.setName(r.Name, nil)
		}
	case *messages.Rename:
		if m.Stage(messages.Done{}, nil) {
			a.renamed(space, r, result)
		}
	case *save:
		op, _ := m.File.(fabric.EditFile)
		if n := a.Nodes[r.node]; n != nil {
			a.saved(n, r, op.Edits, result.own)
		}
		if op.Then != nil {
			a.stageAttr(m, a.Nodes[r.node], result.own)
		} else {
			m.Stage(messages.Done{}, nil)
		}
	default:
		m.Stage(messages.Done{}, nil)
	}
	// Unless it has its answer: the commit stands, and only its file cannot be shown.
	m.Stage(nil, messages.Weighted(fabric.ErrStale, messages.Quiet))
}

func (a *Actor) stageAttr(m *messages.Mutation, n *node, inode *fabric.Inode) {
	if n != nil && inode != nil {
		a.update(n, inode)
		attr := n.attr()
		attr.Volatile = true // the reply is sent later, and an invalidation might overtake it
		m.Stage(attr, nil)
	}
}

func (a *Actor) stageEntry(m *messages.Mutation, name messages.Name, inode *fabric.Inode, open *messages.OpenFlags) {
	if inode == nil {
		return
	}
	n, entry := a.entry(m.Cell.Space, name, inode)
	entry.Attr.Volatile = true
	if name.Name == "" {
		entry.Attr.Posix.Links = 1 // the kernel takes one off for O_TMPFILE
	}
	if open == nil {
		a.Stage(m.Slot, entry)
	} else {
		a.Stage(m.Slot, messages.Created{Entry: entry, Handle: a.addHandle(n, *open, m.Origin.UID).Handle})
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
	a.setName(r.From, replaced)
	a.setName(r.To, moved)
	if moved != nil && (result.own == nil || result.own.Ino != moved.ino) || r.Exchange && result.overtaken {
		a.Stale.Entries = append(a.Stale.Entries, r.From, r.To)
	}
}
