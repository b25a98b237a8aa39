package projection

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine/cellplan"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/procfs"
	"github.com/fabricfs/fabricfs/messages"
)

const maxLinkTarget = 4095

// entryAt returns what is at a location, once the commits that a request for it
// has to wait for are done.
func (p *Projection) entryAt(m messages.Message, at layout.Location) (layout.Entry, error) {
	if err := p.passBarriers(m, at); err != nil {
		return layout.Entry{}, err
	}
	entry, err := layout.Stat(p.cache, at)
	switch at.Role {
	case layout.Errors:
		var text string
		text, entry.ModTime = p.errorsText(m)
		entry.Content = layout.TextContent(text)
	case layout.SourceLog:
		if source, failed := p.cache.Cell(at.Sibling(fabric.Source)); failed == nil {
			var text string
			text, entry.ModTime = p.Recorder.SourceLog(source)
			entry.Content = layout.TextContent(text)
		}
	case layout.Status, layout.Unsynced, layout.CallResult:
		entry.ModTime = time.Now()
	default:
	}
	return entry, err
}

// isRemovedView reports an entry that is there only for cellplan.RemovedViews.
func isRemovedView(e layout.Entry) bool { return e.ModTime.IsZero() }

// current returns what a node shows. ESTALE makes the kernel look the path up
// again, so a name that it has cached too long is mended at once.
func (p *Projection) current(m messages.Request, n *node) (layout.Entry, error) {
	at := n.Location()
	switch entry, err := p.entryAt(m, at); {
	case isMissing(err) && p.planner.Views.StillListed(n.entry(), m.Token().Origin.PID):
		return layout.Entry{Location: at, Kind: n.kind}, nil
	case isMissing(err) || (err == nil && entry.Kind != n.kind):
		return entry, fabric.ErrStale
	default:
		return entry, err
	}
}

// quietIfStale is for a name that the kernel will look up again.
func quietIfStale(err error) error {
	if messages.Errno(err) == messages.Errno(fabric.ErrStale) {
		return messages.Weighted(err, messages.Quiet)
	}
	return err
}

// treesIn yields the other trees whose top directory is in a node.
func (p *Projection) treesIn(dir *node) iter.Seq[messages.TreeInfo] {
	return func(yield func(messages.TreeInfo) bool) {
		if dir != p.root && dir.step.Role != layout.SpaceDir {
			return
		}
		for _, tree := range p.cfg.Trees {
			if info := tree.Info(); info.InSpace == (dir.step.Role == layout.SpaceDir) && !yield(info) {
				return
			}
		}
	}
}

// isForRootTree takes a request about the mount's root.
func (p *Projection) isForRootTree(request messages.NodeRequest) bool {
	if p.cfg.RootTree == messages.CellTree {
		return false
	} else if m, looksUp := request.(*messages.Lookup); looksUp {
		_, isOurs := layout.MountFile(m.Name.Name)
		return !isOurs
	}
	_, opens := request.(*messages.Open)
	return opens
}

func (p *Projection) lookup(m *messages.Lookup, dir *node) (messages.Reply, error) {
	for tree := range p.treesIn(dir) {
		if tree.Top.Key == m.Name.Name {
			return nil, p.Pass(tree.Actor, &messages.Enter{Slot: m.Slot, Space: dir.step.Key})
		}
	}
	if m.Span != nil {
		m.Describe(dir.path(m.Name.Name))
	}
	if !m.IntentKnown && !m.CaughtUp() {
		if err := p.hideIfReplaced(m, dir); err != nil {
			return nil, err
		}
	}
	_, entry, err := p.find(m, m.Name)
	// Only inside a piece is absence answered from the cache. The kernel asks
	// again for a name that it has if it is to create that exclusively.
	if (isMissing(err) || err == nil && !entry.First) && dir.Location().Piece != "" {
		err = cmp.Or(p.CatchUp(m, dir, false), err)
	}
	p.publishMemory()
	return entry, err
}

// find returns the node for a name, which has to be in a reply next, or be passed to Forget.
func (p *Projection) find(m messages.Message, name messages.Name) (*node, messages.Entry, error) {
	_, step, at, err := p.planner.Place(name)
	if err != nil {
		return nil, messages.Entry{}, err
	}
	shown, err := p.entryAt(m, at)
	if lookup, ok := m.(*messages.Lookup); ok && isMissing(err) && p.planner.Views.StillListed(name, lookup.Origin.PID) {
		shown, err = layout.Entry{Location: at, Kind: layout.File}, nil
	}
	if err != nil {
		return nil, messages.Entry{}, err
	}
	n := p.nodeFor(p.Nodes[name.Parent], name.Name, step, shown.Kind)
	entry := n.Entry(p.attr(n, shown), at)
	entry.Volatile = p.cache.Outdated || isRemovedView(shown) || p.planner.WasUnlinked(name)
	return n, entry, nil
}

// intentRead is a worker's result.
type intentRead struct {
	messages.OnCleanupLane
	lookup *messages.Lookup
	unlink *cellplan.Unlink
	intent procfs.Intent
}

// hideIfReplaced fails a lookup that is part of a create of a name that is free
// for its caller, or parks it until that is known.
func (p *Projection) hideIfReplaced(m *messages.Lookup, dir *node) error {
	var hides, unsure bool
	unlink := p.planner.UnlinkedBy(m.Name, m.Origin.PID)
	if unlink != nil {
		hides, unsure = p.planner.Hides(unlink)
	} else {
		unsure = dir.takeMaker(m)
	}
	if hides {
		return fabric.ErrNotFound
	} else if !unsure {
		return nil
	}
	p.Go(func(context.Context) messages.Message {
		return &intentRead{lookup: m, unlink: unlink, intent: procfs.IntentOf(p.Proc, m.Origin.PID)}
	})
	return vfs.ErrParked
}

// takeMaker reports, once, whether a lookup is of the view of a directory that its thread has just made.
func (n *node) takeMaker(m *messages.Lookup) bool {
	stem, isView := strings.CutSuffix(m.Name.Name, ".json")
	if !isView || m.Origin.PID == 0 {
		return false
	}
	for dir := range n.childrenAt(layout.Unescape(stem)) {
		if dir.maker == m.Origin.PID {
			dir.maker = 0
			return true
		}
	}
	return false
}

func (p *Projection) intentRead(m *intentRead) {
	if p.planner.HidesFrom(m.lookup, m.unlink, m.intent) {
		m.lookup.Fail(fabric.ErrNotFound)
	} else {
		p.Retry(&messages.Lookup{Slot: m.lookup.Slot, Name: m.lookup.Name, IntentKnown: true})
	}
}

func (p *Projection) readlink(m *messages.Readlink, n *node) (messages.Reply, error) {
	entry, err := p.current(m, n)
	if err != nil {
		return nil, err
	} else if entry.Content.Size() > maxLinkTarget {
		return nil, fmt.Errorf("%w: the link's target", fabric.ErrNameTooLong)
	}
	return messages.Data(entry.Content.Bytes()), nil
}
