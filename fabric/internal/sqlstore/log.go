package sqlstore

import (
	"cmp"
	"context"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
)

// Log implements fabric.History.
func (s *Store) Log(ctx context.Context, each func(fabric.LogEntry) error) error {
	return s.engine.ReadLong(ctx, func(in Conn) error {
		c := s.waiting(ctx, in)
		r := &logReader{each: each, views: map[LayerID]*pastView{base: {conn: c}}}
		layers, err := c.layers()
		err = applyAll(err, layers, func(l layerRow) (err error) {
			if view := (&pastView{conn: c, layer: l.id, name: l.Name}); s.layer == base || s.layer == l.id {
				view.under, err = c.groundOf(l)
				r.views[l.id] = view
			}
			return err
		})
		floor, through, failure := c.feedBounds()
		for err = cmp.Or(err, failure); err == nil && through > floor; {
			var page []noted
			page, err = c.notes(floor, through, "LIMIT 256")
			through = append([]noted{{seq: floor + 1}}, page...)[len(page)].seq - 1
			err = applyAll(cmp.Or(ctx.Err(), err), page, r.read)
		}
		if err != nil {
			return err
		}
		return c.eachSegment(func(_ int64, segment []byte) error {
			found, err := decodeSegment(segment)
			return applyAll(cmp.Or(ctx.Err(), err), found, r.read)
		})
	})
}

type logReader struct {
	each func(fabric.LogEntry) error
	// views lacks the layers that are gone: their changes are in the base by now, or nowhere.
	views map[LayerID]*pastView
}

// pastView is the base or a layer as of the change that the log has come to.
type pastView struct {
	conn
	layer LayerID
	name  string
	// dirs and pieces have the names that have been looked up, or were others then.
	dirs   map[spaceIno]fabric.Link
	pieces map[fabric.PieceID]string
}

type spaceIno struct {
	space string
	ino   fabric.Ino
}

func (r *logReader) read(n noted) error {
	v := r.views[n.layer]
	if v == nil {
		return nil
	} else if v.dirs == nil {
		v.dirs, v.pieces = map[spaceIno]fabric.Link{}, map[fabric.PieceID]string{}
	}
	by, merged, encoded := cutAuthor(n.note)
	events, err := filetree.UnmarshalEvents(encoded)
	if err != nil {
		return err
	}
	if n.kind == fabric.Hidden { // from noteNumbers
		for _, e := range events {
			v.dirs[spaceIno{n.space, e.Ino}] = e.At
		}
		return nil
	}
	changes := v.pieceChanges
	if n.kind == fabric.FilesChanged {
		changes = v.fileChanges
	}
	return applyAll(nil, changes(n, events), func(change fabric.LayerChange) error {
		return r.each(fabric.LogEntry{
			Time: time.Unix(0, n.time), Kind: change.Kind, Path: change.Path, From: change.From, Author: by, Layer: cmp.Or(v.name, merged), Pending: n.layer != base,
		})
	})
}

func (v *pastView) fileChanges(n noted, events []filetree.Event) []fabric.LayerChange {
	pathOf := func(name fabric.Link) string { return v.path(n.space, name) }
	after := make([]string, len(events))
	for i, e := range events {
		if e.Kind != fabric.Removed {
			after[i] = pathOf(e.At)
		}
	}
	for _, e := range events {
		switch e.Kind {
		case fabric.Removed:
			v.dirs[spaceIno{n.space, e.Ino}] = e.At
		case fabric.Renamed:
			v.dirs[spaceIno{n.space, e.Ino}] = e.From
		default:
		}
	}
	changes := make([]fabric.LayerChange, len(events))
	for i, e := range events {
		changes[len(events)-1-i] = e.Change(pathOf, func(fabric.Link) string { return after[i] })
	}
	return scratch.InFiles(n.space, changes)
}

// path starts with "?" if it cannot follow the directories to the top.
func (v *pastView) path(space string, name fabric.Link) string {
	names, seen := []string{name.Name}, map[fabric.Ino]bool{}
	for name.Dir != fabric.RootIno {
		at := spaceIno{space, name.Dir}
		if _, known := v.dirs[at]; !known {
			dir, _ := v.tree(v.layer, space).Inode(at.ino) // one that cannot be read has no name
			v.dirs[at] = append(dir.Links, fabric.Link{})[0]
		}
		name = v.dirs[at]
		if name.Dir == 0 || seen[at.ino] {
			name = fabric.Link{Dir: fabric.RootIno, Name: "?"}
		}
		names, seen[at.ino] = append(names, name.Name), true
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}

func (v *pastView) pieceChanges(n noted, events []filetree.Event) (changes []fabric.LayerChange) {
	pathOf := func(name fabric.Link) string { return scratch.PiecePath(n.space, name.Name) }
	switch n.kind {
	case fabric.SpaceCreated, fabric.SpaceRemoved:
		pathOf = func(fabric.Link) string { return layout.Escape(n.space) }
	case fabric.CellChanged:
		if _, known := v.pieces[n.piece]; !known {
			piece, _ := v.piece(v.layer, fabric.PieceKey{Space: n.space, ID: n.piece}) // likewise
			v.pieces[n.piece] = cmp.Or(piece.Name, "?")
		}
		pathOf = func(name fabric.Link) string {
			return path.Join(scratch.PiecePath(n.space, v.pieces[n.piece]), name.Name)
		}
	default:
		for _, e := range events {
			v.pieces[n.piece] = cmp.Or(e.From.Name, e.At.Name)
		}
	}
	for _, e := range slices.Backward(events) {
		changes = append(changes, e.Change(pathOf, pathOf))
	}
	return changes
}
