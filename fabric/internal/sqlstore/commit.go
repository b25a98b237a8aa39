package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

const (
	// changeWeight is the fixed cost of replaying a change, in bytes of snapshot.
	changeWeight = 1 << 10
	// minLogWeight spares small cells a snapshot on every write.
	minLogWeight = 64 << 10
)

// Commit implements fabric.Backend.
func (s *Store) Commit(ctx context.Context, c fabric.Commit) ([]fabric.Change, error) {
	var t transaction
	if err := s.writeFile(ctx, c.File, func(in conn) error {
		t = transaction{commit: c, layer: s.layer, conn: in, now: time.Now()}
		return t.apply()
	}); err != nil {
		return nil, err
	}
	slices.SortFunc(t.changes, func(a, b fabric.Change) int { return cmp.Compare(a.Seq, b.Seq) })
	return t.changes, nil
}

// refuseIfDamaged keeps one damaged file from passing for a store that is out of reach.
func refuseIfDamaged(err error) error {
	if errors.Is(err, fabric.ErrDamaged) {
		return fmt.Errorf("%w: %w", fabric.ErrRejected, err)
	}
	return err
}

// transaction applies one commit.
type transaction struct {
	commit fabric.Commit
	layer  LayerID
	conn   conn
	now    time.Time
	// merged is the name of the layer that the changes come from, if any.
	merged string
	// changes holds the changes that its edits had missed, and its own. Its own
	// rows are written at the end, when the last one's position is known.
	changes []fabric.Change
	rows    []changeRow
	last    fabric.Seq

	meters map[string]*meter
	// slack is how many bytes past a quota it may end.
	slack int64
	// growthsLeft counts down to the last call of grow, if that is known.
	growthsLeft int
}

type changeRow struct {
	fabric.Change
	name          string
	patches, note []byte
}

func namesLock(space string) string { return "names " + space }

func filesLock(space string) string { return "files " + space }

// locks is the same for the base and the layers, which copy from it.
func locks(c fabric.Commit) (names []string) {
	for _, e := range c.Edits {
		names = append(names, string(e.Base.Ref.Piece))
	}
	for _, r := range c.Rename {
		names = append(names, string(r.ID))
	}
	for _, id := range c.Delete {
		names = append(names, string(id))
	}
	if c.CreateSpace || len(c.Create)+len(c.Rename) > 0 {
		names = append(names, namesLock(c.Space))
	}
	if c.File != nil {
		names = append(names, filesLock(c.Space))
	}
	return names
}

// addsData is false for a commit that only removes, shortens or renames.
func addsData(c fabric.Commit) bool {
	switch op := c.File.(type) {
	case fabric.MakeFile, fabric.LinkFile:
		return true
	case fabric.SetXattr:
		return !op.Remove
	case fabric.EditFile:
		return slices.ContainsFunc(op.Edits, func(e fabric.FileEdit) bool { return len(e.Data) > 0 || e.Kind == fabric.CopyBytes })
	}
	removes := func(e fabric.Edit) bool {
		return slices.ContainsFunc(e.Patches, func(p fabric.Patch) bool { return p.Op == fabric.Remove })
	}
	// Where a value is removed, its labels and a computed result change with it.
	return len(c.Create) > 0 || len(c.Edits) > 0 && !slices.ContainsFunc(c.Edits, removes)
}

func (t *transaction) apply() error {
	t.conn.Lock(locks(t.commit)...)
	c := t.commit
	m, err := t.conn.newMeter(part{t.layer, c.Space})
	if err = cmp.Or(err, t.conn.checkFence(c.Fence)); err != nil {
		return err
	}
	t.meters, t.slack, t.growthsLeft = map[string]*meter{c.Space: m}, slackOf(c), growthsOf(c)
	if addsData(t.commit) {
		if err := t.conn.CheckRoom(); err != nil {
			return err
		}
	}
	if err := t.applyParts(); err != nil {
		return err
	}
	return t.finish()
}

func (c conn) touchLayer(layer LayerID, now time.Time, author string) error {
	found, err := c.Affects("UPDATE layers SET modified = ?, author = coalesce(nullif(?, substr(author, 1, 0)), author) WHERE id = ?", now.UnixNano(), author, layer)
	if err == nil && !found {
		return fmt.Errorf("%w: the layer has been committed or discarded", fabric.ErrRejected)
	}
	return err
}

func (t *transaction) applyParts() (err error) {
	c := t.commit
	if c.CreateSpace {
		err = t.createSpace()
	}
	err = applyAll(err, c.Create, t.createPiece)
	err = applyAll(err, c.Edits, t.edit)
	err = applyAll(err, c.Rename, t.renamePiece)
	if err = applyAll(err, c.Delete, t.deletePiece); err != nil || c.File == nil {
		return err
	}
	return t.applyFile(c.File)
}

// finish writes the changes and the receipt. An Engine gives ErrRejected for a
// receipt that is there already.
func (t *transaction) finish() error {
	if t.last == 0 {
		return nil // a commit that changed nothing needs no receipt, and no sync
	}
	if err := t.chargeAll(); err != nil {
		return err
	}
	if t.layer > base {
		if err := t.conn.touchLayer(t.layer, t.now, t.commit.By.Name); err != nil {
			return err
		}
	}
	if err := applyAll(nil, t.rows, func(r changeRow) error {
		return t.conn.Run(insertChange, int64(r.Seq), r.Op[:], r.Time.UnixNano(), string(r.Kind), r.Space, string(r.Piece), r.name,
			int64(r.Previous), t.layer, int64(t.last), r.patches, r.note)
	}); err != nil {
		return err
	}
	return t.conn.Run("INSERT INTO receipts VALUES (?, ?)", t.commit.ID[:], int64(t.last))
}

func applyAll[Part any](err error, parts []Part, apply func(Part) error) error {
	for i := 0; i < len(parts) && err == nil; i++ {
		err = apply(parts[i])
	}
	return err
}

// runSteps stops at the first error.
func runSteps(steps ...func() error) error {
	return applyAll(nil, steps, func(step func() error) error { return step() })
}

// record adds a change to the feed, with events for the history, and returns its weight.
func (t *transaction) record(c fabric.Change, events ...filetree.Event) (int, error) {
	c.Op, c.Space, c.By = t.commit.ID, t.commit.Space, t.commit.By
	name, patches := c.Name, []byte(nil)
	if c.Kind == fabric.CellChanged {
		name, patches = string(c.Cell), fabric.MarshalPatches(c.Patches)
	} else {
		c.Time = time.Unix(0, t.now.UnixNano())
	}
	if c.Files != nil {
		patches = filetree.MarshalChange(c.Files)
	}
	var err error
	c.Seq, err = t.conn.NextSeq()
	t.changes, t.rows, t.last = append(t.changes, c), append(t.rows, changeRow{c, name, patches, note{c.By, t.merged, events}.encode()}), c.Seq
	return changeWeight + len(patches), err
}

// recordPiece takes the name that the piece had before, if that was another.
func (t *transaction) recordPiece(kind fabric.ChangeKind, id fabric.PieceID, name string, formerly ...string) error {
	_, err := t.record(fabric.Change{Kind: kind, Piece: id, Name: name}, pieceEvents(kind, name, formerly)...)
	return err
}

func (t *transaction) edit(e fabric.Edit) error {
	ref := e.Base.Ref
	if ref.Space != t.commit.Space {
		return fmt.Errorf("%w: a commit changes one space", fabric.ErrInvalid)
	}
	holder, err := t.conn.holder(t.layer, ref.Piece)
	if err == nil && holder != t.layer && len(e.Patches) > 0 {
		holder, err = t.layer, t.copyUp(ref.Piece)
	}
	if err != nil {
		return err
	}
	head, err := t.conn.visibleHead(t.layer, holder, ref)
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
	if err := t.grow(fabric.CellUsage(value).Minus(fabric.CellUsage(before.Value))); err != nil {
		return err
	}
	weight, err := t.record(change, cellEvents(before.Value, change)...)
	if err != nil {
		return err
	}
	head.logWeight += weight
	if head.logWeight > max(value.Size(), minLogWeight) {
		err = t.conn.snapshot(t.layer, fabric.Cell{Ref: ref, Version: t.last, Value: value})
	} else {
		err = t.conn.putHead(t.layer, ref, cellHead{t.last, head.snapshotSeq, head.logWeight})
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

func (c conn) putHead(layer LayerID, ref fabric.CellRef, h cellHead) error {
	return c.Run(`INSERT INTO cells VALUES (?1, ?2, ?3, ?4, ?5, ?6)
		ON CONFLICT (layer, piece, name) DO UPDATE SET version = ?4, snapshot_seq = ?5, log_weight = ?6`,
		layer, string(ref.Piece), string(ref.Name), int64(h.version), int64(h.snapshotSeq), h.logWeight)
}

func (c conn) snapshot(layer LayerID, cell fabric.Cell) error {
	text, times := cell.Value.MarshalSnapshot()
	err := c.Run("INSERT INTO snapshots VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT (layer, piece, name) DO UPDATE SET times = ?4, json = ?5",
		layer, string(cell.Ref.Piece), string(cell.Ref.Name), times, text)
	if err != nil {
		return err
	}
	return c.putHead(layer, cell.Ref, cellHead{version: cell.Version, snapshotSeq: cell.Version})
}
