package sqlite

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

const (
	// changeWeight is what replaying a change costs beyond its bytes, in bytes of snapshot.
	changeWeight = 1 << 10
	// minLogWeight spares small cells a snapshot on every write.
	minLogWeight = 64 << 10
)

// Commit implements fabric.Backend.
func (s *Store) Commit(ctx context.Context, c fabric.Commit) ([]fabric.Change, error) {
	t := transaction{commit: c}
	if err := s.write(ctx, t.apply); err != nil {
		return nil, err
	}
	slices.SortFunc(t.changes, func(a, b fabric.Change) int { return cmp.Compare(a.Seq, b.Seq) })
	return t.changes, nil
}

// transaction applies one commit.
type transaction struct {
	commit  fabric.Commit
	writer  *writer
	conn    *conn
	now     time.Time
	changes []fabric.Change
	last    fabric.Seq
}

func (t *transaction) apply(w *writer) error {
	t.writer, t.conn, t.now = w, w.conn, time.Now()
	c := t.commit
	var err error
	if c.CreateSpace {
		err = t.createSpace()
	}
	err = applyAll(err, c.Create, t.createPiece)
	err = applyAll(err, c.Edits, t.edit)
	err = applyAll(err, c.Rename, t.renamePiece)
	if err = applyAll(err, c.Delete, t.deletePiece); err != nil || t.last == 0 {
		return err // a commit that changed nothing needs no receipt, and no sync
	}
	fresh, err := t.conn.affects("INSERT OR IGNORE INTO receipts VALUES (?, ?)", c.ID[:], int64(t.last))
	if err == nil && !fresh {
		return fmt.Errorf("%w: operation %s is already settled", fabric.ErrRejected, c.ID)
	}
	return err
}

func applyAll[Part any](err error, parts []Part, apply func(Part) error) error {
	for i := 0; i < len(parts) && err == nil; i++ {
		err = apply(parts[i])
	}
	return err
}

// record adds a change to the feed and returns its weight.
func (t *transaction) record(c fabric.Change) (int, error) {
	c.Op, c.Space = t.commit.ID, t.commit.Space
	name, patches := c.Name, []byte(nil)
	if c.Kind == fabric.CellChanged {
		name, patches = string(c.Cell), fabric.MarshalPatches(c.Patches)
	} else {
		c.Time = time.Unix(0, t.now.UnixNano())
	}
	result, err := t.conn.exec("INSERT INTO changes VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)",
		c.Op[:], c.Time.UnixNano(), string(c.Kind), c.Space, string(c.Piece), name, int64(c.Previous), patches)
	if err != nil {
		return 0, err
	}
	seq, err := result.LastInsertId()
	c.Seq = fabric.Seq(seq)
	t.changes, t.last = append(t.changes, c), c.Seq
	t.writer.unswept += changeWeight + len(patches)
	return changeWeight + len(patches), err
}

func (t *transaction) recordPiece(kind fabric.ChangeKind, id fabric.PieceID, name string) error {
	_, err := t.record(fabric.Change{Kind: kind, Piece: id, Name: name})
	return err
}

func (t *transaction) createSpace() error {
	space := fabric.NewSpace(t.commit.Space)
	created, err := t.conn.affects("INSERT OR IGNORE INTO spaces VALUES (?, ?)", space.Name, space.DID)
	if err != nil || !created {
		return err
	}
	return t.recordPiece(fabric.SpaceCreated, "", "")
}

func (t *transaction) createPiece(p fabric.NewPiece) error {
	space := t.commit.Space
	err := t.conn.one(func(*sql.Rows) error { return nil }, "SELECT 1 FROM spaces WHERE name = ?", space)
	if err != nil {
		return fmt.Errorf("space %s: %w", space, err)
	}
	about := fabric.Describe(p.Result)
	created, err := t.conn.affects("INSERT OR IGNORE INTO pieces VALUES (?, ?, ?, ?, ?, ?, ?)",
		string(p.ID), space, p.Name, about.Title, about.Summary, fabric.PatternOf(p.Source), t.now.UnixNano())
	if err != nil {
		return err
	} else if !created {
		return fmt.Errorf("piece %s/%s %w", space, p.Name, fabric.ErrExists)
	}
	if err := t.recordPiece(fabric.PieceCreated, p.ID, p.Name); err != nil {
		return err
	}
	cells := map[fabric.CellName]*fabric.Value{fabric.Input: p.Input, fabric.Result: p.Result}
	if p.Source != nil {
		cells[fabric.Source] = p.Source
	}
	if p.Labels != nil {
		cells[fabric.Labels] = p.Labels
	}
	for name, value := range cells {
		whole := []fabric.Patch{{Op: fabric.Set, Value: cmp.Or(value, fabric.NewObject())}}
		if value, _, err = fabric.NewObject().Apply(whole, t.now); err != nil {
			return err
		}
		if err := t.snapshot(fabric.CellRef{Space: space, Piece: p.ID, Name: name}, value); err != nil {
			return err
		}
	}
	return nil
}

func (t *transaction) edit(e fabric.Edit) error {
	ref := e.Base.Ref
	if ref.Space != t.commit.Space {
		return fmt.Errorf("%w: a commit changes one space", fabric.ErrInvalid)
	}
	head, err := t.conn.cellHead(ref)
	if err != nil {
		return err
	}
	missed, err := t.conn.changesBetween(e.Base.Version, head.version)
	if errors.Is(err, fabric.ErrCompacted) {
		return &fabric.ConflictError{Cell: ref}
	} else if err != nil {
		return err
	}
	before, value, change, err := e.Rebase(missed, t.now)
	t.changes = append(t.changes, missed...)
	if err != nil || len(e.Patches) == 0 {
		return err
	}
	weight, err := t.record(change)
	if err != nil {
		return err
	}
	if head.logWeight += weight; head.logWeight > max(value.Size(), minLogWeight) {
		err = t.snapshot(ref, value)
	} else {
		err = t.putHead(ref, cellHead{t.last, head.snapshotSeq, head.logWeight})
	}
	switch {
	case err != nil:
	case ref.Name == fabric.Result && fabric.Describe(value) != fabric.Describe(before.Value):
		return t.updatePiece(ref.Piece, func(p *fabric.Piece) { p.Description = fabric.Describe(value) })
	case ref.Name == fabric.Source && fabric.PatternOf(value) != fabric.PatternOf(before.Value):
		return t.updatePiece(ref.Piece, func(p *fabric.Piece) { p.Pattern = fabric.PatternOf(value) })
	}
	return err
}

func (t *transaction) putHead(ref fabric.CellRef, h cellHead) error {
	return t.conn.run(`INSERT INTO cells VALUES (?1, ?2, ?3, ?4, ?5)
		ON CONFLICT DO UPDATE SET version = ?3, snapshot_seq = ?4, log_weight = ?5`,
		string(ref.Piece), string(ref.Name), int64(h.version), int64(h.snapshotSeq), h.logWeight)
}

// snapshot stores value as the cell's state after the last recorded change.
func (t *transaction) snapshot(ref fabric.CellRef, value *fabric.Value) error {
	text, times := value.MarshalSnapshot()
	err := t.conn.run("INSERT OR REPLACE INTO snapshots VALUES (?, ?, ?, ?)", string(ref.Piece), string(ref.Name), times, text)
	if err != nil {
		return err
	}
	return t.putHead(ref, cellHead{version: t.last, snapshotSeq: t.last})
}

func (t *transaction) renamePiece(to fabric.PieceName) error {
	return t.updatePiece(to.ID, func(p *fabric.Piece) { p.Name = to.Name })
}

func (t *transaction) updatePiece(id fabric.PieceID, update func(*fabric.Piece)) error {
	p, err := t.conn.piece(fabric.PieceKey{Space: t.commit.Space, ID: id})
	if err != nil {
		return err
	}
	update(&p)
	updated, err := t.conn.affects("UPDATE OR IGNORE pieces SET name = ?, title = ?, summary = ?, pattern = ?, modified = ? WHERE id = ?",
		p.Name, p.Title, p.Summary, p.Pattern, t.now.UnixNano(), string(id))
	if err != nil {
		return err
	} else if !updated {
		return fmt.Errorf("piece %s/%s %w", t.commit.Space, p.Name, fabric.ErrExists)
	}
	return t.recordPiece(fabric.PieceChanged, id, p.Name)
}

func (t *transaction) deletePiece(id fabric.PieceID) error {
	p, err := t.conn.piece(fabric.PieceKey{Space: t.commit.Space, ID: id})
	err = applyAll(err, []string{
		"DELETE FROM snapshots WHERE piece = ?",
		"DELETE FROM cells WHERE piece = ?",
		"DELETE FROM pieces WHERE id = ?",
	}, func(statement string) error { return t.conn.run(statement, string(id)) })
	if err != nil {
		return err
	}
	return t.recordPiece(fabric.PieceDeleted, id, p.Name)
}
