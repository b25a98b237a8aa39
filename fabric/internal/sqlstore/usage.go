package sqlstore

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/fabricfs/fabricfs/fabric"
)

// Only what has a quota is counted. The room that a quota has left is spread over
// rows called stripes. A commit takes what it adds from any one that has enough and
// that no other commit has locked, so commits to one space still run side by side.
// If there is none, it locks them all, decides by their sum, and spreads that anew.

const (
	concurrentStripes = 16
	// removalSlack is how far past its limit a space may be taken by the results and labels that follow from a removal.
	removalSlack = 64 << 10
)

// quotaKey names a layer, and not its number, since a quota can be set before its layer is made.
type quotaKey struct{ layer, space string }

func (k quotaKey) String() string {
	if k.layer == "" {
		return "space " + k.space
	}
	return fmt.Sprintf("scratch layer %s in space %s", k.layer, k.space)
}

// quotaRow is the sum of a quota's stripes.
type quotaRow struct {
	fabric.Quota
	// pending, unless zero, says that Used lacks what was there before the quota. It is that attempt's own number.
	pending int64
	stripes []int64
}

func (q quotaRow) key() quotaKey { return quotaKey{q.Layer, q.Space} }

func (q quotaRow) capacity() fabric.Usage {
	return fabric.Usage{Bytes: cmp.Or(q.Limit.Bytes, fabric.MaxQuota), Inodes: cmp.Or(q.Limit.Inodes, fabric.MaxQuota)}
}

func (c conn) selectQuotas(condition, locking string, args ...any) (quotas []quotaRow, err error) {
	err = c.Each(func(row Row) error {
		var (
			q      quotaRow
			stripe int64
			free   fabric.Usage
		)
		err := row.Scan(&q.Layer, &q.Space, &stripe, &q.Limit.Bytes, &q.Limit.Inodes, &free.Bytes, &free.Inodes, &q.pending)
		if len(quotas) == 0 || quotas[len(quotas)-1].key() != q.key() {
			q.Used = q.capacity()
			quotas = append(quotas, q)
		}
		sum := &quotas[len(quotas)-1]
		sum.Used, sum.stripes = sum.Used.Minus(free), append(sum.stripes, stripe)
		return err
	}, "SELECT layer, space, stripe, max_bytes, max_inodes, free_bytes, free_inodes, pending FROM quotas "+condition+" ORDER BY space, layer, stripe"+locking, args...)
	return quotas, err
}

// quota takes the clause that locks its rows, or none.
func (c conn) quota(key quotaKey, locking string) (quotaRow, error) {
	found, err := c.selectQuotas("WHERE space = ? AND layer = ?", locking, key.space, key.layer)
	if err == nil && len(found) == 0 {
		err = fmt.Errorf("a quota for %s is %w", key, fabric.ErrNotFound)
	}
	return append(found, quotaRow{})[0], err
}

// spread stores a quota whose rows are locked. While it is exceeded, no commit may go by one stripe.
func (c conn) spread(q quotaRow) error {
	free, count := q.capacity().Minus(q.Used), int64(len(q.stripes))
	return c.Run(`UPDATE quotas SET max_bytes = ?3, max_inodes = ?4, pending = ?5, exceeded = ?6,
		free_bytes = CAST(?8 AS BIGINT) + CASE stripe WHEN ?7 THEN CAST(?9 AS BIGINT) ELSE 0 END,
		free_inodes = CAST(?10 AS BIGINT) + CASE stripe WHEN ?7 THEN CAST(?11 AS BIGINT) ELSE 0 END WHERE space = ?1 AND layer = ?2`,
		q.Space, q.Layer, q.Limit.Bytes, q.Limit.Inodes, q.pending, boolean(min(free.Bytes, free.Inodes) < 0),
		q.stripes[0], free.Bytes/count, free.Bytes%count, free.Inodes/count, free.Inodes%count)
}

// meter is a space's quota in one transaction.
type meter struct {
	// key is nil if there is none.
	key    *quotaKey
	growth fabric.Usage
	// taken is what a stripe has been charged already.
	taken fabric.Usage
}

// newMeter is complete after the next query. The transaction has taken its locks.
func (c conn) newMeter(in part) (*meter, error) {
	m := &meter{}
	found := func(row Row) error {
		m.key = &quotaKey{space: in.space}
		return row.Scan(&m.key.layer)
	}
	if in.layer == base {
		return m, c.Queue(found, "SELECT layer FROM quotas WHERE space = ? AND layer = '' LIMIT 1", in.space)
	}
	return m, c.Queue(found, "SELECT layer FROM quotas WHERE space = ? AND layer = (SELECT name FROM layers WHERE id = ?) LIMIT 1", in.space, in.layer)
}

// meterOf is newMeter for one that is needed at once.
func (c conn) meterOf(in part) (*meter, error) {
	m, err := c.newMeter(in)
	return m, cmp.Or(err, c.Flush())
}

// takeFromStripe has its outcome after the next query.
func (c conn) takeFromStripe(m *meter) error {
	growth := m.growth
	return c.Queue(func(Row) error {
		m.taken = growth
		return nil
	}, `UPDATE quotas SET free_bytes = free_bytes - ?3, free_inodes = free_inodes - ?4 WHERE space = ?1 AND layer = ?2 AND stripe =
		(SELECT stripe FROM quotas WHERE space = ?1 AND layer = ?2 AND exceeded = 0 AND free_bytes >= ?3 AND free_inodes >= ?4 LIMIT 1`+c.ForUpdate(true)+") RETURNING 1",
		m.key.space, m.key.layer, growth.Bytes, growth.Inodes)
}

// charge counts a growth, or refuses one that ends more than some bytes past a limit.
func (c conn) charge(m *meter, slack int64) error {
	if m.key == nil || m.growth == m.taken {
		return nil
	}
	if m.taken == (fabric.Usage{}) {
		if err := cmp.Or(c.takeFromStripe(m), c.Flush()); err != nil || m.growth == m.taken {
			return err
		}
	}
	q, err := c.quota(*m.key, c.ForUpdate(false))
	if err != nil {
		return err
	}
	q.Used = q.Used.Minus(m.taken)
	if err := q.refuse(m.growth, slack); err != nil {
		return err
	}
	q.Used = q.Used.Plus(m.growth)
	return c.spread(q)
}

func (q quotaRow) refuse(growth fabric.Usage, slack int64) error {
	size := func(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }
	var lacks []string
	free := q.capacity().Minus(q.Used)
	if growth.Bytes > max(free.Bytes+slack, 0) {
		lacks = append(lacks, fmt.Sprintf("has %s of %s left, and needs %s", size(free.Bytes), size(q.Limit.Bytes), size(growth.Bytes)))
	}
	if growth.Inodes > max(free.Inodes, 0) && slack != fabric.MaxQuota {
		lacks = append(lacks, fmt.Sprintf("has %d of %d inodes left, and needs %d", max(free.Inodes, 0), q.Limit.Inodes, growth.Inodes))
	}
	if len(lacks) == 0 {
		return nil
	}
	return fmt.Errorf("%w: %s %s; remove something, or raise it with `fabricfs quota set`", fabric.ErrQuota, q.key(), strings.Join(lacks, "; it "))
}

// slackOf returns how many bytes past a limit a commit may end.
func slackOf(c fabric.Commit) int64 {
	if _, keeps := c.File.(fabric.KeepFile); keeps { // the file is there in any case
		return fabric.MaxQuota
	}
	var removes, sets bool
	for _, e := range c.Edits {
		for _, p := range e.Patches {
			follows := e.Base.Ref.Name == fabric.Result || e.Base.Ref.Name == fabric.Labels
			removes, sets = removes || p.Op == fabric.Remove, sets || p.Op != fabric.Remove && !follows
		}
	}
	if removes && !sets {
		return removalSlack
	}
	return 0
}

// growthsOf returns how many parts of a commit change its usage, or zero if that is not known beforehand.
func growthsOf(c fabric.Commit) (count int) {
	if len(c.Create)+len(c.Delete) > 0 {
		return 0
	}
	for _, e := range c.Edits {
		count += min(len(e.Patches), 1)
	}
	if c.File != nil {
		count++
	}
	return count
}

// meter returns that of a space in the transaction's layer.
func (t *transaction) meter(space string) (m *meter, err error) {
	if m = t.meters[space]; m != nil {
		return m, t.conn.Flush()
	}
	if t.meters == nil {
		t.meters = map[string]*meter{}
	}
	t.meters[space], err = t.conn.meterOf(part{t.layer, space})
	return t.meters[space], err
}

// grow notes what has been added to the commit's space.
func (t *transaction) grow(by fabric.Usage) (err error) {
	m := t.meters[t.commit.Space]
	if m == nil {
		if m, err = t.meter(t.commit.Space); err != nil {
			return err
		}
	}
	m.growth = m.growth.Plus(by)
	t.growthsLeft--
	if t.growthsLeft == 0 && m.key != nil && m.growth != m.taken {
		return t.conn.takeFromStripe(m) // together with the query for the change's position
	}
	return nil
}

func (t *transaction) chargeAll() error {
	return applyAll(nil, slices.Sorted(maps.Keys(t.meters)), func(space string) error { return t.conn.charge(t.meters[space], t.slack) })
}

// pieceUsage returns what a piece's rows under a number hold. A cell that is damaged counts for nothing.
func (c conn) pieceUsage(rows LayerID, space string, id fabric.PieceID) (fabric.Usage, error) {
	usage := fabric.Usage{Inodes: 1}
	err := applyAll(nil, fabric.CellNames(), func(name fabric.CellName) error {
		stored, err := c.cell(rows, fabric.CellRef{Space: space, Piece: id, Name: name})
		if errors.Is(err, fabric.ErrCompacted) || errors.As(err, new(unreadableChange)) {
			return nil
		} else if cell, damage := stored.decode(); err == nil && damage == nil {
			usage = usage.Plus(fabric.CellUsage(cell.Value))
		}
		return err
	})
	return usage, err
}

func (c conn) countPieces(rows LayerID, space string) (sum fabric.Usage, err error) {
	ids, err := Column[fabric.PieceID](c, "SELECT id FROM pieces WHERE layer = ? AND space = ?", rows, space)
	err = applyAll(err, ids, func(id fabric.PieceID) error {
		usage, err := c.pieceUsage(rows, space, id)
		sum = sum.Plus(usage)
		return err
	})
	return sum, err
}

// count reads all that a space holds, or that a layer has added to it.
func (c conn) count(key quotaKey) (fabric.Usage, error) {
	var l layerRow
	if key.layer != "" {
		var err error
		if c, l, err = c.onLayer(key.layer); errors.Is(err, fabric.ErrNotFound) {
			return fabric.Usage{}, nil
		} else if err != nil {
			return fabric.Usage{}, err
		}
	}
	files, err := c.tree(l.id, key.space).Count()
	pieces, failure := c.countPieces(l.id, key.space)
	if err = cmp.Or(err, failure); err != nil || l.id == base {
		return files.Plus(pieces), err
	}
	origins, err := c.countPieces(l.id.origin(), key.space)
	sum := files.Plus(pieces).Minus(origins)
	if g := c.graph(); c.pinned(l.id) {
		root := c.under.roots[key.space]
		sum = sum.Plus(g.Growth(g.Root(cmp.Or(c.under.origins[key.space], root)), g.Root(root)))
		err = cmp.Or(err, g.Err())
	}
	return sum, err
}

// recount is for a transaction that has locked everything.
func (c conn) recount(condition string, args ...any) error {
	quotas, err := c.selectQuotas(condition, c.ForUpdate(false), args...)
	return applyAll(err, quotas, func(q quotaRow) (err error) {
		if q.Used, err = c.count(q.key()); err != nil {
			return err
		}
		q.pending = 0
		return c.spread(q)
	})
}
