package sqlite

import (
	"bytes"
	"cmp"
	"database/sql"
	"errors"
	"hash/crc32"
	"io"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

// smallChunk is the most that is kept in the database itself, which spares a
// small file's commit the sync of the chunk file.
const smallChunk = 32 << 10

// chunks is the table of chunks, in one transaction.
type chunks struct {
	conn *conn
	file *chunkFile
}

func checksum(data []byte) int64 { return int64(crc32.ChecksumIEEE(data)) }

func (c chunks) Read(hash filetree.Hash, buffer []byte) ([]byte, error) {
	data, sum, err := c.readUnchecked(hash, buffer)
	if err == nil && checksum(data) != sum {
		return nil, sqlstore.ErrWrongBytes
	}
	return data, err
}

func (c chunks) readUnchecked(hash filetree.Hash, buffer []byte) (data []byte, sum int64, err error) {
	var (
		size, place int64
		hasRow      bool
	)
	data = buffer[:0]
	err = c.conn.one(func(rows *sql.Rows) error {
		var small sql.RawBytes
		err := rows.Scan(&size, &sum, &place, &hasRow, &small)
		data = append(data, small...)
		return err
	}, "SELECT size, checksum, place, id IS NOT NULL, data FROM chunks LEFT JOIN small_chunks ON id = place AND size <= ? WHERE hash = ?", smallChunk, hash[:])
	switch {
	case err == nil && size == 0:
		err = sqlstore.ErrPacked
	case err != nil || hasRow:
	case size <= smallChunk:
		err = sqlstore.ErrMissingChunk
	case size > filetree.ChunkSize || place < 0:
		err = sqlstore.ErrWrongBytes
	default:
		if int64(cap(data)) < size {
			data = make([]byte, 0, filetree.ChunkSize)
		}
		data = data[:size]
		err = c.file.read(place, data)
	}
	if errors.Is(err, fabric.ErrNotFound) || errors.Is(err, io.EOF) {
		err = sqlstore.ErrMissingChunk
	}
	return data, sum, err
}

func (c chunks) count(hash filetree.Hash, change int) (found bool, err error) {
	return c.conn.affects("UPDATE chunks SET refs = refs + ? WHERE hash = ?", change, hash[:])
}

func (c chunks) Release(hash filetree.Hash) error {
	_, err := c.count(hash, -1)
	return err
}

func (c chunks) Retain(retained []filetree.Chunk) error {
	if err := c.file.checkFreeSpace(retained); err != nil {
		return err
	}
	var buffer []byte
	slots, sound := slotAllocator{conn: c.conn}, map[filetree.Hash]bool{}
	for _, chunk := range retained {
		found, err := c.count(chunk.Hash, +1)
		switch {
		case err != nil || found && (chunk.Data == nil || sound[chunk.Hash]):
		case chunk.Data == nil:
			err = sqlstore.ErrMissingChunk
		case !found:
			err = c.add(chunk, &slots)
		default:
			if buffer, err = c.Read(chunk.Hash, buffer); errors.Is(err, sqlstore.ErrPacked) {
				err = c.add(chunk, &slots)
			} else if err != nil || !bytes.Equal(buffer, chunk.Data) {
				err = cmp.Or(c.vacate(chunk.Hash), c.add(chunk, &slots))
			}
		}
		if err != nil {
			return err
		}
		sound[chunk.Hash] = chunk.Data != nil
	}
	if err := c.file.write(slots.filled); err != nil {
		return err
	}
	return slots.finish()
}

func (chunks) SizeColumn() string { return "size" }

// RetainPacked leaves a row of size 0.
func (c chunks) RetainPacked(hashes []filetree.Hash) error {
	for _, hash := range hashes {
		var size, place int64
		err := c.conn.one(func(rows *sql.Rows) error { return rows.Scan(&size, &place) },
			"INSERT INTO chunks VALUES (?, 1, 0, 0, 0) ON CONFLICT DO UPDATE SET refs = refs + 1 RETURNING size, place", hash[:])
		if err == nil && size > 0 {
			free := "INSERT INTO free_slots VALUES (0, ?) ON CONFLICT DO NOTHING"
			if size <= smallChunk {
				free = "DELETE FROM small_chunks WHERE id = ?"
			}
			err = cmp.Or(c.conn.run(free, place), c.conn.run("UPDATE chunks SET size = 0, checksum = 0, place = 0 WHERE hash = ?", hash[:]))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// vacate frees the place of a damaged chunk, unless the damage is that it names another's.
func (c chunks) vacate(hash filetree.Hash) error {
	const alone = `FROM chunks AS c WHERE hash = ?1 AND NOT EXISTS (SELECT 1 FROM chunks WHERE place = c.place AND hash != ?1 AND (size > ?2) = (c.size > ?2))`
	return cmp.Or(
		c.conn.run("DELETE FROM small_chunks WHERE id IN (SELECT place "+alone+" AND size <= ?2)", hash[:], smallChunk),
		c.conn.run("INSERT INTO free_slots SELECT 0, place "+alone+` AND size > ?2 AND place BETWEEN 0 AND (SELECT slots - 1 FROM chunk_file)
			AND place NOT IN (SELECT slot FROM free_slots)`, hash[:], smallChunk))
}

// add stores a chunk's bytes in a new place. One that has a row keeps its count.
func (c chunks) add(chunk filetree.Chunk, slots *slotAllocator) (err error) {
	var place int64
	if len(chunk.Data) <= smallChunk {
		var result sql.Result
		if result, err = c.conn.exec("INSERT INTO small_chunks VALUES (NULL, ?)", chunk.Data); err == nil {
			place, err = result.LastInsertId()
		}
	} else {
		place, err = slots.take()
		slots.filled = append(slots.filled, slotted{place, chunk.Data})
	}
	if err != nil {
		return err
	}
	return c.conn.run("INSERT INTO chunks VALUES (?1, 1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET size = ?2, checksum = ?3, place = ?4",
		chunk.Hash[:], len(chunk.Data), checksum(chunk.Data), place)
}

// slotAllocator hands out the chunk file's free slots, and then new ones at its end.
type slotAllocator struct {
	conn *conn
	// end is known once the free slots have run out.
	end    sql.Null[int64]
	filled []slotted
}

func (s *slotAllocator) take() (slot int64, err error) {
	if !s.end.Valid {
		err = s.conn.each(func(rows *sql.Rows) error { return rows.Scan(&s.end) },
			"SELECT slots FROM chunk_file WHERE NOT EXISTS (SELECT 1 FROM free_slots WHERE usable = 1)")
	}
	switch {
	case err != nil:
	case s.end.Valid:
		slot = s.end.V
		s.end.V++
	default:
		err = s.conn.one(func(rows *sql.Rows) error { return rows.Scan(&slot) },
			"DELETE FROM free_slots WHERE usable = 1 AND slot = (SELECT min(slot) FROM free_slots WHERE usable = 1) RETURNING slot")
	}
	return slot, err
}

func (s *slotAllocator) finish() error {
	if !s.end.Valid {
		return nil
	}
	return s.conn.run("UPDATE chunk_file SET slots = ?", s.end.V)
}
