package sqlstore

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// A scan reads one state of the store, and changes nothing. Each repair then has
// a transaction to itself, with all other writers kept out, and looks again before
// it acts: the store may have moved on. Scans and repairs alternate until no repair is left.

const (
	// maxFindings bounds what a scan keeps for its repairs.
	maxFindings = 10_000
	// maxIdleRounds ends repairs that do not reduce the damage.
	maxIdleRounds = 8
	fsckPage      = 256
)

// Finding is damage, with its repair.
type Finding struct {
	fabric.Damage
	// Mend is nil if there is no repair. It must be harmless where the damage is gone.
	Mend func(Conn) error
	// Fatal ends the scan, which could make no sense of the rest.
	Fatal bool
}

// Found returns a Finding about the store's bookkeeping that one statement repairs.
func Found(problem, repair, statement string, args ...any) Finding {
	return Finding{Damage: fabric.Damage{Problem: problem, Repair: repair}, Mend: func(c Conn) error { return c.Run(statement, args...) }}
}

// scan is one pass over the store.
type scan struct {
	conn
	ctx     context.Context
	engine  Engine
	report  func(Finding)
	checked fabric.Checked
	head    fabric.Seq
	layers  map[LayerID]string
	// lostFiles is set once a tree has shown a flaw.
	lostFiles bool
	// chunkProblem is set if any chunk may be bad, and badObjects if any object is.
	chunkProblem func(filetree.Hash, int64) string
	badObjects   bool
	damage       packDamage
}

func (s *Store) scan(ctx context.Context, report func(Finding)) (fabric.Checked, error) {
	sc, fatal := &scan{ctx: ctx, engine: s.engine}, false
	sc.report = func(f Finding) {
		fatal = fatal || f.Fatal
		report(f)
	}
	err := s.engine.ReadLong(ctx, func(c Conn) (err error) {
		sc.conn = conn{Conn: c, content: s.waiting(ctx, c).content}
		for _, check := range []func() error{
			func() error { return s.engine.CheckSchema(c, sc.report) }, sc.checkSingletons,
			func() error { return s.engine.CheckStorage(c, true, sc.report) },
			sc.checkLayers, sc.checkFeed, sc.checkClaims, sc.checkPieces, sc.checkObjects, sc.checkPacks, sc.checkFiles, sc.checkObjectsChunks, sc.checkSnapshots, sc.checkQuotas,
		} {
			if err = cmp.Or(ctx.Err(), check()); err != nil || fatal {
				break
			}
		}
		return err
	})
	return sc.checked, err
}

// Fsck implements fabric.Fsck.
func (s *Store) Fsck(ctx context.Context, repair bool, report func(fabric.Damage)) (fabric.Checked, error) {
	for idle, least := 0, maxFindings+1; repair && idle < maxIdleRounds; idle++ {
		var mendable, rest []Finding
		checked, err := s.scan(ctx, func(f Finding) {
			if f.Mend != nil && len(mendable) < maxFindings {
				mendable = append(mendable, f)
			} else if f.Mend == nil && len(rest) < maxFindings {
				rest = append(rest, f)
			}
		})
		if len(mendable) == 0 && len(rest) < maxFindings {
			for _, f := range rest {
				report(f.Damage)
			}
			return checked, err
		} else if len(mendable) == 0 {
			break
		}
		if err := s.mend(ctx, mendable, report); err != nil {
			return checked, err
		}
		if len(mendable) < least || len(mendable) == maxFindings {
			idle, least = 0, len(mendable)
		}
	}
	return s.scan(ctx, func(f Finding) { report(f.Damage) })
}

// errGone is from a Mend whose damage an earlier repair, or a writer, has removed.
const errGone fabric.Error = "the damage is gone"

func (s *Store) mend(ctx context.Context, findings []Finding, report func(fabric.Damage)) error {
	for _, f := range findings {
		var gone bool
		if err := s.write(ctx, func(c conn) error {
			c.LockAll()
			err := cmp.Or(f.Mend(c.Conn), c.forgetRoots("1 = 1")) // the feed does not tell of all repairs
			gone = errors.Is(err, errGone)
			if gone {
				return nil
			}
			return err
		}); err != nil {
			return fmt.Errorf("cannot repair %s: %w", cmp.Or(f.Path, "that "+f.Problem), err)
		}
		if !gone {
			f.Repaired = true
			report(f.Damage)
		}
	}
	return nil
}

// Health returns what a quick look at the schema and the storage finds.
func (s *Store) Health(ctx context.Context) (found []fabric.Damage, err error) {
	err = s.read(ctx, func(c conn) error {
		found = nil
		report := func(f Finding) { found = append(found, f.Damage) }
		if err := s.engine.CheckSchema(c.Conn, report); err != nil || len(found) > 0 {
			return err
		}
		return s.engine.CheckStorage(c.Conn, false, report)
	})
	return found, err
}

func (s *scan) checkSingletons() error {
	for _, table := range []struct{ name, row string }{{"feed", "(SELECT coalesce(max(seq), 0) FROM changes)"}, {"leader", "'', 0, 0, 10000"}} {
		count, err := Column[int64](s, "SELECT count(*) FROM "+table.name)
		if err != nil {
			return err
		} else if count[0] == 1 {
			continue
		}
		s.report(Finding{
			Damage: fabric.Damage{Problem: fmt.Sprintf("the table %s has %d rows instead of one", table.name, count[0]), Repair: "start it afresh"}, Fatal: true,
			Mend: func(c Conn) error {
				return errors.Join(c.Run("DELETE FROM "+table.name), c.Run("INSERT INTO "+table.name+" VALUES ("+table.row+")"))
			},
		})
	}
	return nil
}

// usedLayers selects the layers that have rows.
const usedLayers = `SELECT abs(layer) FROM pieces UNION SELECT layer FROM spaces UNION SELECT abs(layer) FROM records UNION SELECT layer FROM layer_roots`

func (s *scan) checkLayers() error {
	s.layers = map[LayerID]string{base: ""}
	err := s.Each(func(row Row) error {
		var (
			id   LayerID
			name string
		)
		err := row.Scan(&id, &name)
		s.layers[id] = name
		return err
	}, "SELECT id, name FROM layers")
	used, failure := Column[LayerID](s, usedLayers)
	for _, id := range used {
		if _, known := s.layers[id]; known {
			continue
		}
		name := fmt.Sprint("lost-", id)
		s.layers[id] = name
		s.report(Found("a scratch layer has lost its name", "call it "+name,
			"INSERT INTO layers (id, name, policy, created, modified, pinned) "+s.engine.OverrideIDs()+" SELECT ?1, ?2, '', ?3, ?3, (SELECT count(*) FROM layer_roots WHERE layer = ?1) WHERE CAST(?1 AS BIGINT) IN ("+usedLayers+") ON CONFLICT DO NOTHING",
			id, name, time.Now().UnixNano()))
	}
	return errors.Join(err, failure, s.checkSpaces())
}

// part is a space in one layer.
type part struct {
	layer LayerID
	space string
}

func (c conn) parts(query string) (parts []part, err error) {
	err = c.Each(func(row Row) error {
		var p part
		err := row.Scan(&p.layer, &p.space)
		parts = append(parts, p)
		return err
	}, query)
	return parts, err
}

func (s *scan) checkSpaces() error {
	parts, err := s.parts("SELECT layer, space FROM pieces WHERE layer >= 0 UNION SELECT layer, space FROM records WHERE layer >= 0 ORDER BY 1")
	var lost []string
	return applyAll(err, append([]part{{base, fabric.HomeSpace}}, parts...), func(p part) error {
		c, err := s.onLayerID(p.layer)
		if err = cmp.Or(err, c.checkSpace(p.layer, p.space)); !errors.Is(err, fabric.ErrNotFound) {
			return err
		} else if s.isImport(p.layer) || slices.Contains(lost, p.space) {
			return nil
		}
		lost = append(lost, p.space)
		s.reportAt(p.layer, layout.Escape(p.space), "the space is not listed", "list it", func(c conn) error {
			return c.change(p, (*transaction).createSpace)
		})
		return nil
	})
}

// onLayerID is onLayer for a number, which may be no layer's.
func (c conn) onLayerID(id LayerID) (conn, error) {
	found, err := c.selectLayers("WHERE id = ?", id)
	if len(found) > 0 && err == nil {
		c.under, err = c.groundOf(found[0])
	}
	return c, err
}

func (s *scan) isImport(layer LayerID) bool { return strings.HasPrefix(s.layers[layer], importPrefix) }

func (s *scan) reportAt(layer LayerID, path, problem, repair string, mend func(conn) error) {
	f := Finding{Damage: fabric.Damage{Path: path, Layer: s.layers[max(layer, -layer)], Problem: problem, Repair: repair}}
	if mend != nil {
		f.Mend = func(c Conn) error { return mend(conn{Conn: c}) }
	}
	s.report(f)
}

// change makes a commit of a repair, so that the mounts hear of it.
func (c conn) change(in part, apply func(*transaction) error) error {
	c, err := c.onLayerID(in.layer)
	if err != nil {
		return err
	}
	t := &transaction{conn: c, layer: in.layer, now: time.Now(), slack: fabric.MaxQuota, commit: fabric.Commit{ID: fabric.NewOpID(), Space: in.space}}
	if err := apply(t); err != nil {
		return err
	}
	return t.finish()
}

func (s *scan) checkClaims() error {
	return s.Each(func(row Row) error {
		var (
			file  string
			locks []byte
		)
		err := row.Scan(&file, &locks)
		if err == nil && json.Unmarshal(locks, new([]fabric.Lock)) != nil {
			s.report(Found("a claim on a locked file cannot be read", "remove it", "DELETE FROM claims WHERE file = ? AND locks = ?", file, locks))
		}
		return err
	}, "SELECT file, locks FROM claims")
}
