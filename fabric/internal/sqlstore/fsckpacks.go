package sqlstore

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/packs"
)

// packDamage has the problems of chunks in packs: once for a pack that has lost all, and otherwise by chunk.
type packDamage struct {
	packs  map[packs.Name]string
	chunks map[filetree.Hash]string
	// hasCopies is set if a repair brings some of them back.
	hasCopies bool
}

// checkPacks reads every live chunk from the bucket itself, pack by pack. A bucket that fails ends the scan: that is no damage.
func (s *scan) checkPacks() error {
	s.damage = packDamage{packs: map[packs.Name]string{}, chunks: map[filetree.Hash]string{}}
	var all []bucketRow
	err := cmp.Or(s.queueBuckets(func(b bucketRow) { all = append(all, b) }, isCurrent+" OR EXISTS (SELECT 1 FROM packs WHERE bucket = id AND live > 0)"), s.Flush())
	if err = applyAll(err, all, s.checkBucket); errors.Is(err, errOtherBucket) {
		return nil
	} else if err != nil {
		return err
	}
	strays, err := Column[[]byte](s, fmt.Sprint("SELECT hash FROM packed_chunks WHERE NOT EXISTS (SELECT 1 FROM chunks WHERE chunks.hash = packed_chunks.hash) LIMIT ", maxFindings))
	if len(strays) > 0 {
		s.damage.hasCopies = true
		s.reportAt(base, "", "chunks in packs are not listed", "list them", func(c conn) error {
			// Each counts a reference, so that it is not collected before the references are counted again.
			listed, err := numbersOf[int64](c, "SELECT hash, refs FROM chunks WHERE hash IN", hashesIn(strays))
			return cmp.Or(err, c.LocalChunks().RetainPacked(slices.DeleteFunc(hashesIn(strays), func(hash filetree.Hash) bool {
				_, has := listed[hash]
				return has
			})))
		})
	}
	unknown, failure := s.packsWhere("NOT EXISTS (SELECT 1 FROM buckets WHERE id = bucket) LIMIT 1")
	if len(unknown) > 0 {
		s.report(Finding{Damage: fabric.Damage{Problem: "the record of a bucket is lost; run fabricfs chunks move with its URL and --take-over"}, Fatal: true})
		return nil
	}
	lost, unlisted := Column[int64](s, "SELECT 1 FROM chunks WHERE "+s.LocalChunks().SizeColumn()+" = 0 AND NOT EXISTS ("+selectLocations+
		"hash = chunks.hash AND length BETWEEN 1 AND size AND size <= ? AND start BETWEEN 0 AND bytes - length) LIMIT 1", int64(filetree.ChunkSize))
	if err = cmp.Or(err, failure, unlisted); len(lost)+len(s.damage.packs)+len(s.damage.chunks) == 0 {
		return err
	}
	return applyAll(err, all, s.findCopies)
}

// errOtherBucket follows a finding that ends the scan.
const errOtherBucket fabric.Error = "the bucket is not the store's"

func (s *scan) checkBucket(b bucketRow) error {
	const packsAtOnce = 8
	now, m, err := s.content.checkOwner(s.ctx, b.id)
	switch refusal, refused := errors.AsType[notOwner](err); {
	case refused && m.Store != b.id: // all would seem lost, as it does with the wrong endpoint
		s.report(Finding{Damage: fabric.Damage{Problem: now.refusal(now.home, m).Error()}, Fatal: true})
		return errOtherBucket
	case refused && !refusal.copied:
		s.report(Finding{Damage: fabric.Damage{Problem: refusal.Error()}})
	case err != nil && !refused && !errors.Is(err, errReplaced):
		return err
	}
	for after := (packs.Name{}); ; {
		var live []packs.Location
		names, err := s.packsWhere(fmt.Sprint("name > ? AND bucket = ? ORDER BY name LIMIT ", packsAtOnce), after[:], b.id)
		err = applyAll(err, names, func(name packs.Name) error {
			found, err := s.locationsIn(name)
			live, after = append(live, found...), name
			return err
		})
		if err == nil {
			err = s.content.packs.ReadDirect(s.ctx, live, s.noteChunk)
		}
		if err != nil || len(names) < packsAtOnce {
			return err
		}
	}
}

func (s *scan) noteChunk(l packs.Location, data []byte, err error) {
	damage, isDamaged := errors.AsType[*packs.DamageError](err)
	switch {
	case isDamaged && damage.Problem == packs.Missing:
		s.damage.packs[l.Name] = "is in the object " + l.Path() + ", which " + damage.Problem
	case isDamaged:
		s.damage.chunks[l.Hash] = "is in the object " + l.Path() + ", which " + damage.Problem
	case sha256.Sum256(data) != l.Hash:
		s.damage.chunks[l.Hash] = string(ErrWrongBytes)
	}
}

// packedChunk is readChunk for one whose bytes are not in the database.
func (s *scan) packedChunk(hash filetree.Hash) (size int64, problem string) {
	found, err := s.locate([]filetree.Hash{hash})
	l, listed := found[hash]
	if err != nil {
		return 0, "gives an error: " + err.Error()
	} else if !listed {
		return 0, string(ErrMissingChunk)
	} else if problem = cmp.Or(s.damage.packs[l.Name], s.damage.chunks[hash]); problem != "" {
		return 0, problem
	}
	return l.Size, ""
}

// findCopies looks for the chunks that are lost in the packs' own indexes. A backup of the store may name a pack that has since been rewritten.
func (s *scan) findCopies(b bucketRow) error {
	for after := ""; ; {
		page, next, err := s.content.packs.List(s.ctx, b.url, after)
		if err = applyAll(err, page, func(p packs.Pack) error { return s.findCopiesIn(b, p) }); err != nil || next == "" {
			return err
		}
		after = next
	}
}

func (s *scan) findCopiesIn(b bucketRow, p packs.Pack) error {
	index, err := s.content.packs.ReadIndex(s.ctx, p)
	var hashes []filetree.Hash
	for _, l := range index {
		hashes = append(hashes, l.Hash)
	}
	sizes, failure := numbersOf[int64](s.conn, "SELECT hash, "+s.LocalChunks().SizeColumn()+" FROM chunks WHERE hash IN", hashes)
	copies := slices.DeleteFunc(index, func(l packs.Location) bool {
		if size, listed := sizes[l.Hash]; !listed || size > 0 {
			return true
		}
		_, problem := s.packedChunk(l.Hash)
		return problem == ""
	})
	if len(copies) > 0 {
		s.damage.hasCopies = true
		s.reportAt(base, "", fmt.Sprintf("%d chunks that cannot be read have a copy in %s", len(copies), p.Path()), "use that", func(c conn) error {
			return c.useCopies(b, copies)
		})
	}
	return cmp.Or(err, failure)
}

// useCopies takes the chunks of one pack.
func (c conn) useCopies(b bucketRow, copies []packs.Location) error {
	hashes, p := make([]filetree.Hash, len(copies)), copies[0].Pack
	for i, l := range copies {
		hashes[i] = l.Hash
	}
	listed, err := c.lockChunks(hashes)
	err = cmp.Or(err, c.dropLocations(hashes), c.Run(insertPack, p.Name[:], b.id, p.Bytes), c.Run("UPDATE packs SET bytes = ? WHERE name = ?", p.Bytes, p.Name[:]))
	return cmp.Or(applyAll(err, slices.DeleteFunc(slices.Clone(copies), func(l packs.Location) bool { return !listed[l.Hash] }), c.putLocation), c.recountPacks([]packs.Name{p.Name}))
}
