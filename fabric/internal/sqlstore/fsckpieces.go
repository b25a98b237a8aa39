package sqlstore

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
)

// pieceRow is a row of the table pieces.
type pieceRow struct {
	part
	fabric.Piece
}

func (p pieceRow) ref(name fabric.CellName) fabric.CellRef {
	return fabric.CellRef{Space: p.space, Piece: p.ID, Name: name}
}

func (c conn) pieceRows(condition string, args ...any) (rows []pieceRow, err error) {
	err = c.Each(func(row Row) error {
		var p pieceRow
		err := row.Scan(&p.layer, &p.space, &p.ID, &p.Name, &p.Title, &p.Summary, &p.Pattern)
		rows = append(rows, p)
		return err
	}, "SELECT layer, space, id, name, title, summary, pattern FROM pieces AS p "+condition, args...)
	return rows, err
}

func (s *scan) checkPieces() error {
	for layer := range s.layers {
		for _, rows := range slices.Compact([]LayerID{layer, layer.origin()}) {
			for after, more := "", true; more; {
				page, err := s.pieceRows(fmt.Sprint("WHERE layer = ? AND id > ? ORDER BY id LIMIT ", fsckPage), rows, after)
				if err := applyAll(err, page, s.checkPiece); err != nil {
					return err
				}
				if more = len(page) == fsckPage; more {
					after = string(page[fsckPage-1].ID)
				}
			}
		}
	}
	return cmp.Or(s.checkNames(), s.checkStrayCells(), s.checkVersions())
}

// inspect returns a piece's description as its cells give it, and what is wrong with each cell.
func (c conn) inspect(p pieceRow) (derived fabric.Piece, problems map[fabric.CellName]string, err error) {
	derived, problems = p.Piece, map[fabric.CellName]string{}
	snapshots, err := Column[fabric.CellName](c, "SELECT name FROM snapshots WHERE layer = ? AND piece = ?", p.layer, string(p.ID))
	err = applyAll(err, fabric.CellNames(), func(name fabric.CellName) error {
		head, err := c.cellHead(p.layer, p.ref(name))
		if err != nil {
			return err
		}
		switch cell, damage := c.wholeCell(p.layer, p.ref(name)); {
		case head.version == 0 && (name == fabric.Input || name == fabric.Result || slices.Contains(snapshots, name)):
			problems[name] = "its version is lost, so it reads as empty"
		case errors.Is(damage, fabric.ErrCompacted):
			problems[name] = "a change to it is lost"
		case damage != nil:
			problems[name] = "it cannot be read: " + damage.Error()
		case name == fabric.Result:
			derived.Description = fabric.Describe(cell.Value)
		case name == fabric.Source:
			derived.Pattern = fabric.PatternOf(cell.Value)
		}
		return nil
	})
	return derived, problems, err
}

func cellPath(space, piece string, name fabric.CellName) string {
	if name == fabric.Source {
		name = ".src"
	}
	return scratch.PiecePath(space, piece) + "/" + string(name)
}

func (s *scan) checkPiece(p pieceRow) error {
	s.checked.Pieces++
	derived, problems, err := s.inspect(p)
	if err = cmp.Or(s.ctx.Err(), err); err != nil {
		return err
	}
	for _, name := range fabric.CellNames() {
		if problems[name] != "" {
			s.reportAt(p.layer, cellPath(p.space, p.Name, name), problems[name], "", nil)
		}
	}
	if derived == p.Piece {
		return nil
	}
	s.reportAt(p.layer, scratch.PiecePath(p.space, p.Name), "its title, summary or pattern is not that of its cells", "derive them again", func(c conn) error {
		rows, err := c.pieceRows("WHERE layer = ? AND id = ?", p.layer, string(p.ID))
		return applyAll(err, rows, func(now pieceRow) (err error) {
			now.Piece, _, err = c.inspect(now)
			return cmp.Or(err, c.rewritePiece(now))
		})
	})
	return nil
}

func (c conn) rewritePiece(p pieceRow) error {
	err := c.Run("UPDATE pieces SET name = ?, title = ?, summary = ?, pattern = ? WHERE layer = ? AND id = ?", p.Name, p.Title, p.Summary, p.Pattern, p.layer, string(p.ID))
	if err != nil || p.layer < base {
		return err
	}
	return c.change(p.part, func(t *transaction) error { return t.recordPiece(fabric.PieceChanged, p.ID, p.Name) })
}

func lostPieceName(id fabric.PieceID) string {
	return fmt.Sprintf("lost+found-%x", sha256.Sum256([]byte(id)))[:19]
}

func (s *scan) checkNames() error {
	const hidden = "WHERE layer >= 0 AND EXISTS (SELECT 1 FROM pieces WHERE space = p.space AND name = p.name AND layer = p.layer AND id < p.id) "
	twins, err := s.pieceRows(fmt.Sprint(hidden, "LIMIT ", maxFindings))
	for _, p := range twins {
		name := lostPieceName(p.ID)
		s.reportAt(p.layer, scratch.PiecePath(p.space, p.Name), "two pieces have that name", "call one "+name, func(c conn) error {
			rows, err := c.pieceRows(hidden+"AND layer = ? AND id = ?", p.layer, string(p.ID))
			return applyAll(err, rows, func(now pieceRow) error {
				now.Name = name
				return c.rewritePiece(now)
			})
		})
	}
	return err
}

// checkStrayCells finds the pieces that have lost their row. The feed may still have the space and the name.
func (s *scan) checkStrayCells() error {
	const stray = "FROM cells WHERE NOT EXISTS (SELECT 1 FROM pieces WHERE layer = cells.layer AND id = piece) "
	strays, err := s.parts(fmt.Sprint("SELECT DISTINCT layer, piece ", stray, "LIMIT ", maxFindings))
	return applyAll(err, strays, func(found part) error {
		id := fabric.PieceID(found.space)
		p := pieceRow{part{found.layer, fabric.HomeSpace}, fabric.Piece{ID: id, Name: lostPieceName(id)}}
		err := s.Each(func(row Row) error { return row.Scan(&p.space, &p.Name) },
			"SELECT space, name FROM changes WHERE piece = ? AND kind IN (?, ?) AND layer IN (0, ?) ORDER BY seq DESC LIMIT 1",
			string(id), string(fabric.PieceCreated), string(fabric.PieceChanged), p.layer)
		s.reportAt(p.layer, scratch.PiecePath(p.space, p.Name), "the piece is not listed", "list it under that name", func(c conn) error {
			added, err := c.Affects("INSERT INTO pieces SELECT CAST(?1 AS BIGINT), ?2, ?3, ?4, '', '', '', ?5, NULL WHERE EXISTS (SELECT 1 "+stray+"AND layer = ?1 AND piece = ?2)",
				p.layer, string(id), p.space, p.Name, time.Now().UnixNano())
			if err != nil || !added || p.layer < base {
				return err
			}
			return c.change(p.part, func(t *transaction) error { return t.recordPiece(fabric.PieceCreated, id, p.Name) })
		})
		return err
	})
}

// checkVersions finds the cells that have fallen behind their changes.
func (s *scan) checkVersions() error {
	return s.Each(func(row Row) error {
		var (
			p         pieceRow
			cell      fabric.CellName
			old, next int64
		)
		err := row.Scan(&p.layer, &p.space, &p.ID, &p.Name, &cell, &old, &next)
		s.reportAt(p.layer, cellPath(p.space, p.Name, cell), "it lacks a change that the feed has", "apply that", func(c conn) error {
			return cmp.Or(c.Run("UPDATE cells SET version = ? WHERE layer = ? AND piece = ? AND name = ? AND version = ?", next, p.layer, string(p.ID), string(cell), old), c.restartFeed())
		})
		return err
	}, `SELECT cells.layer, pieces.space, id, pieces.name, cells.name, version, max(seq) FROM changes
		JOIN cells ON cells.layer = changes.layer AND cells.piece = changes.piece AND cells.name = changes.name AND seq > version
		JOIN pieces ON pieces.layer = cells.layer AND id = cells.piece WHERE kind = ? GROUP BY 1, 2, 3, 4, 5, 6`, string(fabric.CellChanged))
}
