package sqlstore

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
)

// The chunks are too many to count their references in memory. They fall into
// bins by their hashes' first bytes, and each bin has a sum: a chunk adds a
// word of its hash for each reference that it claims, and each extent takes one
// off. Only a bin whose sum is not zero, or that has a bad chunk, is looked into.

const (
	bins = 1 << 16
	// chunksAtOnce is about how many chunks are counted exactly at once.
	chunksAtOnce = 100_000
)

type bin struct {
	sum    uint64
	chunks int
	hasBad bool
}

func (b bin) suspect() bool { return b.sum != 0 || b.hasBad }

func binOf(hash filetree.Hash) int { return int(binary.BigEndian.Uint16(hash[:])) }

func wordOf(hash filetree.Hash, size int64) uint64 {
	return (binary.BigEndian.Uint64(hash[8:]) + uint64(size)<<1) | 1
}

const fileParts = "SELECT DISTINCT layer, space FROM records ORDER BY layer, space"

func (s *scan) checkFiles() error {
	table, buffer := make([]bin, bins), make([]byte, filetree.ChunkSize)
	err := s.eachChunk(0, bins, func(hash filetree.Hash, refs int64) error {
		size, problem := s.readChunk(hash, buffer)
		if problem != "" {
			s.engine.CheckChunk(s.Conn, hash, s.report)
		}
		b := &table[binOf(hash)]
		b.sum, b.chunks, b.hasBad = b.sum+uint64(refs)*wordOf(hash, size), b.chunks+1, b.hasBad || problem != ""
		s.checked.Chunks, s.checked.Bytes = s.checked.Chunks+1, s.checked.Bytes+size
		return s.ctx.Err()
	})
	if err == nil {
		err = s.eachExtent(func(hash filetree.Hash, size int64) { table[binOf(hash)].sum -= wordOf(hash, size) })
	}
	if err != nil {
		return err
	}
	chunkProblem := func(hash filetree.Hash, size int64) string {
		if !table[binOf(hash)].suspect() {
			return ""
		}
		stored, problem := s.readChunk(hash, buffer)
		if problem == "" && stored != size {
			return "has another size than its record says"
		}
		return problem
	}
	if slices.ContainsFunc(table, bin.suspect) {
		s.chunkProblem = chunkProblem
	}
	parts, err := s.parts(fileParts)
	if err := applyAll(err, parts, func(p part) error { return s.checkTree(p, chunkProblem) }); err != nil {
		return err
	}
	return s.checkCounts(table)
}

// readChunk takes a failure of the database for damage, but the next query does not.
func (s *scan) readChunk(hash filetree.Hash, buffer []byte) (size int64, problem string) {
	data, err := s.LocalChunks().Read(hash, buffer)
	switch damage, isDamage := errors.AsType[ChunkError](err); {
	case damage == ErrPacked:
		return s.packedChunk(hash)
	case isDamage:
		return 0, string(damage)
	case err == nil && sha256.Sum256(data) != hash:
		return 0, string(ErrWrongBytes)
	case err != nil:
		return 0, "gives an error: " + err.Error()
	}
	return int64(len(data)), ""
}

// eachChunk visits those of the bins from one to before another.
func (c conn) eachChunk(first, end int, visit func(hash filetree.Hash, refs int64) error) error {
	type chunk struct {
		hash []byte
		refs int64
	}
	for after := binary.BigEndian.AppendUint16(nil, uint16(first)); ; {
		var page []chunk
		err := c.Each(func(row Row) error {
			page = append(page, chunk{})
			return row.Scan(&page[len(page)-1].hash, &page[len(page)-1].refs)
		}, fmt.Sprint("SELECT hash, refs FROM chunks WHERE hash > ? ORDER BY hash LIMIT ", fsckPage), after)
		for _, found := range page {
			after = found.hash
			if len(after) != sha256.Size { // no extent can name it
				continue
			}
			if err != nil || binOf(filetree.Hash(after)) >= end {
				return err
			}
			err = visit(filetree.Hash(after), found.refs)
		}
		if err != nil || len(page) < fsckPage {
			return err
		}
	}
}

func (c conn) eachExtent(visit func(filetree.Hash, int64)) error {
	parts, err := c.parts(fileParts)
	if err = applyAll(err, parts, func(p part) error { return filetree.Extents(records{c, p.layer, p.space}, visit) }); err != nil {
		return err
	}
	return c.eachObject(func(o merkle.Object, _ objectRow, _ bool) error {
		for _, chunk := range o.Chunks {
			visit(chunk.Hash, chunk.Size)
		}
		return nil
	})
}

func (c conn) checker(p part, chunkProblem func(filetree.Hash, int64) string, report func(filetree.Flaw)) *filetree.Checker {
	return &filetree.Checker{Tree: c.tree(p.layer, p.space), ChunkProblem: chunkProblem, Report: report, Expiring: func(ino fabric.Ino) (bool, error) {
		rows, err := Column[int64](c, "SELECT 1 FROM orphans WHERE layer = ? AND space = ? AND ino = ?", p.layer, p.space, int64(ino))
		return len(rows) > 0, err
	}}
}

func (s *scan) checkTree(p part, chunkProblem func(filetree.Hash, int64) string) error {
	c, err := s.onLayerID(p.layer)
	if err = cmp.Or(s.ctx.Err(), err); err != nil || s.isImport(p.layer) || p.layer < base {
		return err
	}
	checker := c.checker(p, chunkProblem, func(f filetree.Flaw) {
		s.lostFiles = true
		var mend func(conn) error
		if f.Repair != "" {
			mend = func(c conn) error { return c.mendFile(p, f) }
		}
		s.reportAt(p.layer, scratch.FilePath(p.space, f.Path), f.Problem, f.Repair, mend)
	})
	if err := checker.Check(); c.pinned(p.layer) && (errors.Is(err, fabric.ErrDamaged) || errors.Is(err, fabric.ErrPartial)) {
		return nil // the check of its snapshot reports that
	} else if err != nil {
		return err
	}
	s.checked.Files += checker.Files
	last, err := Column[fabric.Ino](s, "SELECT last FROM inos WHERE space = ?", p.space)
	if err == nil && checker.LastIno > append(last, fabric.RootIno)[0] {
		// Numbers above the highest in use may have been given out too, to files that a mount still has open.
		next := int64(checker.LastIno) + 1<<20
		s.reportAt(base, scratch.FilePath(p.space, ""), "a new file would get the inode number of an old one", "raise the next number", func(c conn) error {
			return c.Run("INSERT INTO inos VALUES (?1, ?2) ON CONFLICT (space) DO UPDATE SET last = ?2 WHERE inos.last < ?2", p.space, next)
		})
	}
	return err
}

func (c conn) mendFile(p part, flaw filetree.Flaw) error {
	return c.change(p, func(t *transaction) error {
		outcome := error(errGone)
		checker := t.conn.checker(p, func(filetree.Hash, int64) string { return "" }, func(filetree.Flaw) { outcome = nil })
		change, err := checker.Mend(flaw.Key, time.Now())
		return cmp.Or(err, outcome, t.recordFiles(change, checker.Tree))
	})
}

// miscount is a chunk whose count of references is wrong.
type miscount struct {
	hash          filetree.Hash
	claimed, real int64
}

// recountChunks counts the references to the chunks in some bins exactly.
func (c conn) recountChunks(first, end int) (wrong []miscount, err error) {
	counts := map[filetree.Hash]*miscount{}
	err = c.eachChunk(first, end, func(hash filetree.Hash, refs int64) error {
		counts[hash] = &miscount{hash: hash, claimed: refs}
		return nil
	})
	err = cmp.Or(err, c.eachExtent(func(hash filetree.Hash, _ int64) {
		if count := counts[hash]; count != nil {
			count.real++
		}
	}))
	for _, count := range counts {
		if count.claimed != count.real {
			wrong = append(wrong, *count)
		}
	}
	return wrong, err
}

func (s *scan) checkCounts(table []bin) error {
	for first := 0; first < bins; first++ {
		if !table[first].suspect() {
			continue
		}
		end := first
		for chunks := 0; end < bins && chunks < chunksAtOnce; end++ {
			chunks += table[end].chunks
		}
		wrong, err := s.recountChunks(first, end)
		if err != nil {
			return err
		}
		s.reportCounts(first, end, wrong, true)
		s.reportCounts(first, end, wrong, false)
		first = end - 1
	}
	return nil
}

// reportCounts lowers none while a file is damaged: a chunk that seems unused may be all that is left of that.
func (s *scan) reportCounts(first, end int, wrong []miscount, tooLow bool) {
	matches := func(m miscount) bool { return m.claimed < m.real == tooLow }
	count := 0
	for _, m := range wrong {
		if matches(m) {
			count++
		}
	}
	mend := func(c conn) error {
		wrong, err := c.recountChunks(first, end)
		return applyAll(err, wrong, func(m miscount) error {
			if !matches(m) {
				return nil
			}
			return c.Run("UPDATE chunks SET refs = ? WHERE hash = ?", m.real, m.hash[:])
		})
	}
	switch {
	case count == 0:
	case tooLow:
		s.reportAt(base, "", fmt.Sprintf("%d chunks count too few references, and could be collected while in use", count), "count again", mend)
	case s.lostFiles:
		s.reportAt(base, "", fmt.Sprintf("%d chunks count too many references; they are kept while any file is damaged", count), "", nil)
	default:
		s.reportAt(base, "", fmt.Sprintf("%d chunks count too many references", count), "count again; those that no file has are collected", mend)
	}
}
