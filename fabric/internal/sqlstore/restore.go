package sqlstore

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"fmt"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
)

// Restore implements fabric.Snapshots.
func (s *Store) Restore(ctx context.Context, r fabric.Restore) (undo fabric.Snapshot, err error) {
	source, err := s.findOrFetch(ctx, r.Ref)
	if err == nil && source.Partial && s.remote != nil && len(r.Paths) == 0 {
		_, err = s.remote.CopySnapshot(ctx, source.Digest.String(), s, r.By, nil)
	}
	if err != nil {
		return undo, err
	} else if source.ChangesOnly {
		return undo, fmt.Errorf("%w: snapshot %s holds only a layer's changes; stack it on another with --from, and commit or save that", fabric.ErrInvalid, r.Ref)
	}
	var paths []string
	for _, given := range r.Paths {
		space, inSpace := splitPath(given, r.Space)
		if space != r.Space {
			return undo, fmt.Errorf("%w: %s is not in %s; paths look like files/notes.txt or pieces/todo", fabric.ErrInvalid, given, r.Space)
		}
		paths = append(paths, inSpace)
	}
	if s.under == nil {
		s.warm(ctx, r.Space)
	}
	err = s.write(ctx, func(c conn) (err error) {
		c.LockAll()
		t := &transaction{conn: c, layer: s.layer, commit: fabric.Commit{ID: r.ID, Space: r.Space, By: r.By}}
		t.now, err = c.Now()
		if err == nil {
			undo, err = t.restore(source, paths, "before the restore of "+r.Ref)
		}
		return cmp.Or(err, t.finish())
	})
	return undo, err
}

func (t *transaction) restore(source fabric.Snapshot, paths []string, message string) (undo fabric.Snapshot, err error) {
	c, space := t.conn, t.commit.Space
	if _, err := c.snapshotAt(source.Digest, source.Space); err != nil {
		return undo, err
	}
	g := c.graph()
	var now merkle.Root
	if t.layer == base {
		now, _, err = c.keepLiveRoot(g, space)
	} else {
		now, err = c.viewRoot(g, t.layer, space)
	}
	if err != nil {
		return undo, err
	}
	target, err := t.withOwnIDs(g, now, g.Root(merkle.Hash(source.Digest)))
	if err == nil && len(paths) > 0 {
		target, err = g.Graft(space, now, target, paths, t.now)
	}
	if err == nil && t.commit.By.UID != 0 {
		err = g.Permit(space, now, target, t.commit.By.UID)
	}
	undo = fabric.Snapshot{Digest: fabric.Digest(g.PutRoot(now)), Space: space, Author: t.commit.By, Message: message}
	if err = cmp.Or(err, c.keepFresh(g, merkle.Hash(undo.Digest))); err != nil {
		return undo, err
	}
	if known, err := c.snapshotAt(undo.Digest, space); err == nil && !known.Automatic {
		undo.Message = ""
	}
	undo, err = c.register(undo)
	if err != nil {
		return undo, err
	}
	return undo, t.applyRoot(g, space, now, withLabelsOf(g, target, now))
}

// withLabelsOf keeps a restore from lowering a label.
func withLabelsOf(g *merkle.Graph, target, now merkle.Root) merkle.Root {
	edits := map[fabric.PieceID]merkle.Piece{}
	g.DiffPieces(now, target, func(id fabric.PieceID, was, restored merkle.Piece) {
		if was.Written(fabric.Labels) && restored.Exists() {
			edits[id] = g.PutPiece(id, g.State(restored).WithLabelsOf(g.State(was)))
		}
	})
	return g.WithPieces(target, edits)
}

// withOwnIDs is for a snapshot whose pieces live in another space: a store has each ID once.
// Their copies get IDs that follow from the space's name, so that the next restore finds them.
func (t *transaction) withOwnIDs(g *merkle.Graph, now, target merkle.Root) (_ merkle.Root, err error) {
	ids := map[fabric.PieceID]fabric.PieceID{}
	g.DiffPieces(now, target, func(id fabric.PieceID, was, _ merkle.Piece) {
		if was.Exists() || err != nil {
			return
		}
		digest := sha256.Sum256([]byte(t.commit.Space + "\x00" + string(id)))
		derived := fabric.PieceID("fid1:" + base64.RawURLEncoding.EncodeToString(digest[:]))
		var holder string
		if holder, err = t.conn.spaceOf(t.layer, t.commit.Space, id); holder != "" || g.Piece(now, derived).Exists() {
			ids[id] = derived
		}
	})
	return g.WithNewIDs(target, ids), cmp.Or(err, g.Err())
}
