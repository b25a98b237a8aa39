package merkle

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
	"github.com/fabricfs/fabricfs/internal/textdiff"
)

type merger struct {
	*Graph
	space      string
	preferOurs bool
	now        instant
	conflicts  []fabric.Conflict
	// paths has those in the files at which one side's entry has given way.
	paths []string
}

// Merge returns theirs with the changes from an origin to ours, among which are some renames.
// Where they conflict, theirs wins unless preferOurs is set.
func (g *Graph) Merge(space string, origin, ours, theirs Root, renames []Rename, preferOurs bool, now time.Time) (Root, []fabric.Conflict) {
	var pieces []scratch.Piece
	g.DiffPieces(origin, ours, func(id fabric.PieceID, was, now Piece) {
		pieces = append(pieces, scratch.Piece{Space: space, ID: id, Origin: g.State(was), Ours: g.State(now), Theirs: g.State(g.Piece(theirs, id))})
	})
	outcomes, conflicts := scratch.Merge(pieces, func(name string) scratch.Outcome {
		holder := g.PieceNamed(theirs, name)
		return scratch.Outcome{ID: holder.ID, From: g.State(holder)}
	}, preferOurs)
	edits := map[fabric.PieceID]Piece{}
	for _, o := range outcomes {
		edits[o.ID] = g.PutPiece(o.ID, o.To)
	}
	m, merged := merger{g, space, preferOurs, instantOf(now), conflicts, nil}, g.WithPieces(theirs, edits)
	renames = g.followRenames(&origin, &theirs, ours, renames)
	merged.Files = m.entry("", origin.Files, ours.Files, theirs.Files)
	if len(m.paths) > 0 && preferOurs {
		merged.Files = m.undoLostRenames(merged.Files, ours.Files, g.Renames(origin, theirs, nil))
	} else {
		merged.Files = m.undoLostRenames(merged.Files, theirs.Files, renames)
	}
	before, after := g.links(origin.Links), g.links(ours.Links)
	merged.Links = g.combineLinks(merged.Files, g.links(theirs.Links), after, func(path string) bool { return !slices.Equal(before[path], after[path]) })
	return merged, m.conflicts
}

func (m *merger) conflict(path, ours, theirs string) {
	m.conflicts = append(m.conflicts, fabric.Conflict{Path: scratch.FilePath(m.space, path), Layer: ours, Base: theirs})
}

func (m *merger) prefer(ours, theirs Entry) Entry {
	if m.preferOurs {
		return ours
	}
	return theirs
}

// alike reports entries that differ in their times at most.
func alike(a, b Entry) bool { return a.attributes == b.attributes && a.content == b.content }

func (m *merger) entry(path string, origin, ours, theirs Entry) Entry {
	switch {
	case ours == origin || ours == theirs:
		return theirs
	case theirs == origin:
		return ours
	case ours.isDir() && theirs.isDir():
		return m.dir(path, origin, ours, theirs)
	case origin.isDir() && (ours.isDir() || theirs.isDir()):
		return m.displacedDir(path, origin, ours, theirs)
	case alike(ours, theirs):
		theirs.modified = later(ours.modified, theirs.modified)
		return theirs
	case alike(ours, origin):
		return theirs
	case alike(theirs, origin):
		return ours
	case origin.isRegular() && ours.isRegular() && theirs.isRegular():
		return m.file(path, origin, ours, theirs)
	}
	m.conflict(path, describe(ours), describe(theirs))
	m.paths = append(m.paths, path)
	return m.prefer(ours, theirs)
}

func (m *merger) dir(path string, origin, ours, theirs Entry) Entry {
	edits := map[string]Entry{}
	m.entries().diff(origin.children(), ours.below, func(name string, was, now Entry) {
		edits[name] = m.entry(join(path, name), was, now, m.child(theirs, name))
	})
	theirs.attributes = m.attributes(path, origin, ours, theirs)
	if theirs.modified == origin.modified {
		theirs.modified = ours.modified
	} else if ours.modified != origin.modified {
		theirs.modified = later(ours.modified, theirs.modified)
	}
	return m.withChildren(theirs, edits)
}

// pick returns the side that has changed, and clears agreed if both have, in different ways.
func pick[Field comparable](origin, ours, theirs Field, preferOurs bool, agreed *bool) Field {
	switch {
	case ours == origin || ours == theirs:
		return theirs
	case theirs == origin:
		return ours
	}
	*agreed = false
	if preferOurs {
		return ours
	}
	return theirs
}

func (m *merger) attributes(path string, origin, ours, theirs Entry) attributes {
	agreed := true
	merged := attributes{
		pick(origin.Mode, ours.Mode, theirs.Mode, m.preferOurs, &agreed), pick(origin.UID, ours.UID, theirs.UID, m.preferOurs, &agreed),
		pick(origin.GID, ours.GID, theirs.GID, m.preferOurs, &agreed), pick(origin.xattrs, ours.xattrs, theirs.xattrs, m.preferOurs, &agreed),
	}
	if !agreed {
		m.conflict(path, m.describeAttributes(ours), m.describeAttributes(theirs))
	}
	return merged
}

// displacedDir is for a directory that one side has removed or replaced. What the other side has changed in it is in conflict.
func (m *merger) displacedDir(path string, origin, ours, theirs Entry) Entry {
	kept, other, keeperWins := theirs, ours, !m.preferOurs
	if ours.isDir() {
		kept, other, keeperWins = ours, theirs, m.preferOurs
	}
	gone := "moved or removed " + scratch.FilePath(m.space, path)
	changed := m.changedBelow(path, origin, kept, func(path string, e Entry) {
		if !keeperWins {
			m.paths = append(m.paths, path)
		}
		if ours.isDir() {
			m.conflict(path, describe(e), gone)
		} else {
			m.conflict(path, gone, describe(e))
		}
	})
	if changed.exists() && keeperWins {
		return changed
	}
	return other
}

// changedBelow reports each thing that was added or modified, and returns a tree of just those, or nothing.
func (m *merger) changedBelow(path string, origin, now Entry, report func(string, Entry)) Entry {
	if !now.exists() || alike(origin, now) {
		return Entry{}
	} else if !origin.isDir() || !now.isDir() {
		report(path, now)
		return now
	}
	edits := map[string]Entry{}
	m.entries().diff(origin.below, now.below, func(name string, was, is Entry) {
		if changed := m.changedBelow(join(path, name), was, is, report); changed.exists() {
			edits[name] = changed
		}
	})
	if origin.attributes != now.attributes {
		report(path, now)
	} else if len(edits) == 0 {
		return Entry{}
	}
	now.below = Ref{}
	return m.withChildren(now, edits)
}

func (m *merger) file(path string, origin, ours, theirs Entry) Entry {
	merged, before := theirs, len(m.conflicts)
	switch {
	case ours.content == origin.content || ours.content == theirs.content:
	case theirs.content == origin.content:
		merged = ours
	default:
		merged = m.lines(path, origin, ours, theirs)
	}
	if len(m.conflicts) > before {
		m.paths = append(m.paths, path)
	}
	merged.attributes = m.attributes(path, origin, ours, theirs)
	return merged
}

func (m *merger) lines(path string, origin, ours, theirs Entry) Entry {
	var texts [3][]byte
	for i, e := range []Entry{origin, ours, theirs} {
		text, known := m.read(e, filetree.MergeLimit)
		if !known || !textdiff.IsText(text) {
			m.conflict(path, describe(ours), describe(theirs))
			return m.prefer(ours, theirs)
		}
		texts[i] = text
	}
	text, conflicts := textdiff.Merge(texts[0], texts[1], texts[2], m.preferOurs)
	for _, c := range conflicts {
		m.conflict(path, fmt.Sprintf("line %d: %q", c.Line, scratch.Excerpt(c.Ours)), fmt.Sprintf("line %d: %q", c.Line, scratch.Excerpt(c.Theirs)))
	}
	if bytes.Equal(text, texts[2]) {
		return theirs
	}
	ours.content, ours.modified = m.putBytes(text), m.now
	return ours
}

func describe(e Entry) string {
	switch {
	case !e.exists():
		return "moved or removed"
	case e.isDir():
		return fmt.Sprintf("a directory, mode %04o", e.Mode&0o7777)
	case e.isRegular():
		return fmt.Sprintf("a file of %d bytes, mode %04o, written %s", e.Size, e.Mode&0o7777, e.modified.time().UTC().Format(time.RFC3339))
	case e.target != "":
		return fmt.Sprintf("a symlink to %q", scratch.Excerpt(e.target))
	}
	return "a special file"
}

func (m *merger) describeAttributes(e Entry) string {
	text := fmt.Sprintf("mode %04o, owner %d:%d", e.Mode&0o7777, e.UID, e.GID)
	for _, x := range m.inode(e).Xattrs {
		text += fmt.Sprintf(", %s=%q", x.Name, x.Value)
	}
	return scratch.Excerpt(text)
}
