package sqlite

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"os"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

// lastChunkEnd selects how long the chunk file has to be. A quick look goes by
// the last slot that is not free, and so reads no row of a chunk.
func lastChunkEnd(thorough bool) string {
	if thorough {
		return fmt.Sprintf("SELECT coalesce(max(place * %d + size), 0) FROM chunks WHERE size > ?", filetree.ChunkSize)
	}
	return fmt.Sprintf("SELECT (slots - (SELECT count(*) FROM free_slots) - 1) * %d + ? FROM chunk_file", filetree.ChunkSize)
}

func (s *database) restoreChunkFile(c sqlstore.Conn) error {
	var size int64
	if info, err := os.Stat(s.chunks.path); err == nil {
		size = info.Size()
	}
	return cmp.Or(c.Run("DELETE FROM chunk_file"),
		c.Run("INSERT INTO chunk_file VALUES (?, ?)", strings.TrimPrefix(s.chunks.path, s.path+chunkFileInfix), (size+filetree.ChunkSize-1)/filetree.ChunkSize))
}

// checkSlots wants each slot either used or free. It takes one bit for each.
func (s *database) checkSlots(c sqlstore.Conn, slots int64, report func(sqlstore.Finding)) error {
	const mostSlots = 1 << 32
	if slots < 0 || slots > mostSlots {
		report(sqlstore.Finding{Damage: fabric.Damage{Problem: "the record of the chunk file is damaged", Repair: "derive it from the file"}, Mend: s.restoreChunkFile})
		return nil
	}
	var (
		taken        = make([]uint64, slots/64+1)
		beyond, both bool
	)
	mark := func(used bool) func(sqlstore.Row) error {
		return func(row sqlstore.Row) error {
			var slot int64
			err := row.Scan(&slot)
			if slot < 0 || slot >= slots {
				beyond, both = beyond || used && slot >= 0 && slot < mostSlots, both || !used
			} else {
				both = both || !used && taken[slot/64]&(1<<(slot%64)) != 0
				taken[slot/64] |= 1 << (slot % 64)
			}
			return err
		}
	}
	if err := cmp.Or(c.Each(mark(true), "SELECT place FROM chunks WHERE size > ?", smallChunk), c.Each(mark(false), "SELECT slot FROM free_slots")); err != nil {
		return err
	}
	if beyond {
		report(sqlstore.Found("chunks lie past the recorded end of the chunk file, and would be overwritten", "move the end",
			"UPDATE chunk_file SET slots = max(slots, (SELECT max(place) + 1 FROM chunks WHERE size > ? AND place < ?))", smallChunk, mostSlots))
	}
	if both {
		report(sqlstore.Found("slots of the chunk file are listed as free, and are not", "take them off that list",
			`DELETE FROM free_slots WHERE slot < 0 OR slot >= (SELECT slots FROM chunk_file) OR slot IN (SELECT place FROM chunks WHERE size > ?)
			OR usable = 1 AND slot IN (SELECT slot FROM free_slots WHERE usable = 0)`, smallChunk))
	}
	for slot := range slots {
		if taken[slot/64]&(1<<(slot%64)) == 0 {
			report(sqlstore.Finding{
				Damage: fabric.Damage{Problem: fmt.Sprintf("slot %d of the chunk file is neither used nor free", slot), Repair: "list its bytes as a chunk, or else free it"},
				Mend:   func(c sqlstore.Conn) error { return s.recoverSlot(c, slot) },
			})
		}
	}
	return nil
}

func (s *database) recoverSlot(c sqlstore.Conn, slot int64) error {
	users, err := sqlstore.Column[int64](c, "SELECT 1 FROM free_slots WHERE slot = ?1 UNION ALL SELECT 1 FROM chunks WHERE place = ?1 AND size > ?2", slot, smallChunk)
	if err != nil || len(users) > 0 {
		return err
	}
	data := make([]byte, filetree.ChunkSize)
	_ = s.chunks.read(slot, data) // the last slot is short
	if data = bytes.TrimRight(data, "\x00"); len(data) > smallChunk {
		if listed, err := relist(c, data, slot); listed || err != nil {
			return err
		}
	}
	return c.Run("INSERT INTO free_slots VALUES (0, ?)", slot)
}

// relist makes bytes the chunk of their digest, unless that is sound elsewhere. A new row
// counts a reference, so that it is not collected before the references are counted again.
func relist(c sqlstore.Conn, data []byte, place int64) (bool, error) {
	hash := sha256.Sum256(data)
	if _, err := c.LocalChunks().Read(hash, nil); err == nil {
		return false, nil
	}
	return true, c.Run("INSERT INTO chunks VALUES (?1, 1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET size = ?2, checksum = ?3, place = ?4", hash[:], len(data), checksum(data), place)
}

func checkSmallChunks(c sqlstore.Conn, report func(sqlstore.Finding)) error {
	const unlisted = "FROM small_chunks WHERE id NOT IN (SELECT place FROM chunks WHERE size <= ?1)"
	// That query holds all the places in memory, so sums say first whether it is needed.
	differs, err := sqlstore.Column[bool](c, "SELECT (SELECT count(*), total(id) FROM small_chunks) != (SELECT count(*), total(place) FROM chunks WHERE size BETWEEN 1 AND ?)", smallChunk)
	if err != nil || !differs[0] {
		return err
	}
	return c.Each(func(row sqlstore.Row) error {
		var id int64
		err := row.Scan(&id)
		report(sqlstore.Finding{
			Damage: fabric.Damage{Problem: fmt.Sprintf("small chunk %d is not listed", id), Repair: "list it, unless it is a second copy"},
			Mend: func(c sqlstore.Conn) error {
				found, err := sqlstore.Column[[]byte](c, "SELECT data "+unlisted+" AND id = ?2", smallChunk, id)
				if err != nil || len(found) == 0 {
					return err
				}
				if listed, err := relist(c, found[0], id); listed || err != nil {
					return err
				}
				return c.Run("DELETE FROM small_chunks WHERE id = ?", id)
			},
		})
		return err
	}, "SELECT id "+unlisted, smallChunk)
}

// CheckChunk finds one whose bytes are right, and only its checksum wrong.
func (s *database) CheckChunk(c sqlstore.Conn, hash filetree.Hash, report func(sqlstore.Finding)) {
	t, _ := c.(*tx)
	data, _, err := chunks{t.conn, s.chunks}.readUnchecked(hash, nil)
	if err == nil && sha256.Sum256(data) == hash {
		report(sqlstore.Found(fmt.Sprintf("chunk %x has the right bytes and the wrong checksum", hash[:8]), "correct that",
			"UPDATE chunks SET checksum = ? WHERE hash = ?", checksum(data), hash[:]))
	}
}
