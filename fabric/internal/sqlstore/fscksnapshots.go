package sqlstore

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// objectRow is a row of the table objects.
type objectRow struct {
	refs  int64
	state objectState
}

// eachObject visits all, each with whether its bytes are as its row says. One that is not names nothing.
func (c conn) eachObject(visit func(o merkle.Object, row objectRow, sound bool) error) error {
	for after := []byte{}; ; {
		var (
			hashes [][]byte
			rows   []objectRow
		)
		err := c.Each(func(row Row) error {
			var (
				hash        []byte
				refs, state int64
			)
			err := row.Scan(&hash, &refs, &state)
			hashes, rows = append(hashes, hash), append(rows, objectRow{refs, objectState(state)})
			return err
		}, fmt.Sprint("SELECT hash, refs, state FROM objects WHERE hash > ? ORDER BY hash LIMIT ", fsckPage), after)
		for i := 0; i < len(hashes) && err == nil; i++ {
			after = hashes[i]
			o, failure := readObject(c, hashOf(after))
			absent := errors.Is(failure, fabric.ErrPartial)
			if failure != nil && !absent && !errors.Is(failure, fabric.ErrDamaged) {
				return failure
			} else if failure != nil || rows[i].state < present {
				o = merkle.Object{Hash: hashOf(after)}
			}
			err = visit(o, rows[i], failure == nil && rows[i].state >= present || absent && rows[i].state == awaited)
		}
		if err != nil || len(hashes) < fsckPage {
			return err
		}
	}
}

const heldRoots = "SELECT digest FROM space_snapshots UNION ALL SELECT root FROM layer_roots UNION ALL SELECT root FROM space_roots"

// eachReference visits each object as often as it is named.
func (c conn) eachReference(each func(merkle.Object, objectRow, bool) error, named func(merkle.Hash)) error {
	roots, err := Column[[]byte](c, heldRoots)
	for _, root := range roots {
		named(hashOf(root))
	}
	return cmp.Or(err, c.eachObject(func(o merkle.Object, row objectRow, sound bool) error {
		for _, child := range o.Children {
			named(child)
		}
		return each(o, row, sound)
	}))
}

// checkObjects compares the counts with the references as for chunks, by one sum. A wrong count is rare enough to be looked for in memory.
func (s *scan) checkObjects() error {
	var sum uint64
	damaged, misjudged := 0, 0
	err := s.eachReference(func(o merkle.Object, row objectRow, sound bool) error {
		sum += uint64(row.refs) * wordOf(o.Hash, 0)
		states, err := s.states(o.Children)
		if !sound {
			damaged++
		} else if row.state == whole && slices.ContainsFunc(o.Children, func(child merkle.Hash) bool { return states[child] != whole }) {
			misjudged++
		}
		return cmp.Or(s.ctx.Err(), err)
	}, func(hash merkle.Hash) { sum -= wordOf(hash, 0) })
	strays, failure := Column[int64](s, "SELECT 1 FROM object_data WHERE NOT EXISTS (SELECT 1 FROM objects WHERE objects.hash = object_data.hash) LIMIT 1")
	s.badObjects = damaged+misjudged+len(strays) > 0 || sum != 0
	if damaged > 0 {
		s.reportAt(base, "", fmt.Sprintf("%d objects of snapshots cannot be read", damaged), "mark them as lacking, so that a pull or a new snapshot brings them back", conn.mendObjects)
	} else if s.badObjects {
		s.reportAt(base, "", "the counts of references to snapshots' objects are wrong, so some could be collected while in use, or never", "count again", conn.mendObjects)
	}
	return cmp.Or(err, failure, s.checkTags(), s.eachSegment(func(key int64, segment []byte) error {
		if _, err := decodeSegment(segment); err != nil {
			s.report(Found("a part of the history cannot be read", "remove it; log no longer shows those changes", "DELETE FROM history WHERE total = ?", key))
		}
		return nil
	}))
}

// mendObjects derives all rows of the table objects from the bytes. One that nothing names is staged, in case a repair brings its holder back.
func (c conn) mendObjects() error {
	now, err := c.Now()
	if err = cmp.Or(err, c.Run(`INSERT INTO objects SELECT hash, 0, ?1, 0 FROM object_data WHERE true
		ON CONFLICT (hash) DO UPDATE SET state = ?1 WHERE objects.state != ?2`, int64(whole), int64(present))); err != nil {
		return err
	}
	refs, parents, sound := map[merkle.Hash]int64{}, map[merkle.Hash][]merkle.Hash{}, map[merkle.Hash]objectState{}
	if err := c.eachReference(func(o merkle.Object, row objectRow, isSound bool) error {
		refs[o.Hash] += 0
		for _, child := range o.Children {
			parents[child] = append(parents[child], o.Hash)
		}
		if isSound && row.state >= present {
			sound[o.Hash] = row.state
		}
		return nil
	}, func(hash merkle.Hash) { refs[hash]++ }); err != nil {
		return err
	}
	var lacks func(merkle.Hash)
	lacks = func(hash merkle.Hash) {
		for _, parent := range parents[hash] {
			if sound[parent] == whole {
				sound[parent] = present
				lacks(parent)
			}
		}
	}
	hashes := slices.Collect(maps.Keys(refs))
	for _, hash := range hashes {
		if sound[hash] != whole {
			lacks(hash)
		}
		if sound[hash] == missing {
			err = cmp.Or(err, c.Run("DELETE FROM object_data WHERE hash = ?", hash[:]))
		}
	}
	return applyAll(cmp.Or(err, c.Run("DELETE FROM objects")), hashes, func(hash merkle.Hash) error {
		return c.Run("INSERT INTO objects VALUES (?, ?, ?, ?)", hash[:], refs[hash], int64(max(sound[hash], awaited)), boolean(refs[hash] == 0)*now.Add(stagedLifetime).UnixNano())
	})
}

func (s *scan) checkTags() error {
	const dangling = "removed = 0 AND NOT EXISTS (SELECT 1 FROM space_snapshots AS s WHERE s.digest = tags.digest AND s.space = tags.space)"
	tags, err := Column[string](s, "SELECT DISTINCT name FROM tags WHERE "+dangling)
	for _, tag := range tags {
		s.report(Found("the tag "+tag+" names a snapshot that is not listed", "list it",
			"INSERT INTO space_snapshots SELECT digest, space, time, author, host, uid, '', 0, 0, 0 FROM tags WHERE name = ? AND "+dangling+" ON CONFLICT DO NOTHING", tag))
	}
	return err
}

func (s *scan) isBad(chunk merkle.ChunkRef) bool {
	return s.chunkProblem != nil && s.chunkProblem(chunk.Hash, chunk.Size) != ""
}

// checkObjectsChunks finds the objects that count as whole though a chunk of theirs is bad.
func (s *scan) checkObjectsChunks() error {
	if s.chunkProblem == nil || s.damage.hasCopies {
		return nil
	}
	var bad []merkle.Hash
	err := s.eachObject(func(o merkle.Object, row objectRow, _ bool) error {
		if row.state == whole && len(bad) < maxFindings && slices.ContainsFunc(o.Chunks, s.isBad) {
			bad = append(bad, o.Hash)
		}
		return s.ctx.Err()
	})
	if len(bad) > 0 {
		s.reportAt(base, "", "snapshots have chunks that cannot be read", "mark those snapshots as partial, so that a pull brings the chunks back", func(c conn) error {
			return cmp.Or(eachOf(bad, fmt.Sprintf("UPDATE objects SET state = %d WHERE hash IN", present), c.Run), c.mendObjects())
		})
	}
	return err
}

// checkSnapshots names the paths that damage has reached. It reads no snapshot that can have none.
func (s *scan) checkSnapshots() error {
	type held struct {
		layer           LayerID
		space           string
		root            []byte
		fetching, state int64
	}
	var all []held
	err := s.Each(func(row Row) error {
		var h held
		err := row.Scan(&h.layer, &h.space, &h.root, &h.fetching, &h.state)
		all = append(all, h)
		return err
	}, `SELECT layer, space, root, fetching, coalesce((SELECT state FROM objects WHERE hash = root), 0) FROM (
		SELECT 0 AS layer, space, digest AS root, fetching FROM space_snapshots UNION ALL
		SELECT layer, space, root, (SELECT length(stack) FROM layers WHERE id = layer) FROM layer_roots WHERE role = ? AND layer IN (SELECT id FROM layers)) AS held`, baseRole)
	sound := [2]map[merkle.Hash]bool{{}, {}}
	return applyAll(err, all, func(h held) error {
		if !s.badObjects && s.chunkProblem == nil && (objectState(h.state) == whole || h.fetching != 0) {
			return nil
		}
		dir, problem := layout.Escape(h.space), "it cannot be read in the snapshot that the layer stands on"
		if h.layer == base {
			dir, problem = path.Join(dir, layout.SnapshotsName, fabric.Digest(hashOf(h.root)).String()), "it cannot be read; pull the snapshot again after a repair, or remove it"
		}
		s.graph().Unreadable(hashOf(h.root), s.isBad, sound[min(h.fetching, 1)], func(inSpace string, cause error) {
			if h.fetching == 0 || !errors.Is(cause, fabric.ErrPartial) {
				s.reportAt(h.layer, path.Join(dir, inSpace), problem, "", nil)
			}
		})
		return s.ctx.Err()
	})
}
