package sqlite

import (
	"database/sql"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// smallChunk is the most that is kept in the database itself, which spares a
// small file's commit the sync of the chunk file.
const smallChunk = 32 << 10

var errWrongBytes = errors.New("a chunk does not have its checksum; the store is damaged")

// chunks is the table of chunks, in one transaction.
type chunks struct {
	conn *conn
	file *chunkFile
}

func checksum(data []byte) int64 { return int64(crc32.ChecksumIEEE(data)) }

func (c chunks) Read(hash filetree.Hash, buffer []byte) (data []byte, err error) {
	var size, sum, place int64
	err = c.conn.one(func(rows *sql.Rows) error { return rows.Scan(&size, &sum, &place) },
		"SELECT size, checksum, place FROM chunks WHERE hash = ?", hash[:])
	if data = buffer[:0]; err == nil && size <= smallChunk {
		err = c.conn.one(func(rows *sql.Rows) error {
			var stored sql.RawBytes
			err := rows.Scan(&stored)
			data = append(data, stored...)
			return err
		}, "SELECT data FROM small_chunks WHERE id = ?", place)
	} else if err == nil {
		if int64(cap(data)) < size {
			data = make([]byte, 0, filetree.ChunkSize)
		}
		data = data[:size]
		err = c.file.read(place, data)
	}
	if err != nil {
		// Not wrapped: a chunk that is missing does not make its file so.
		return nil, fmt.Errorf("read chunk %x: %s", hash[:8], err.Error())
	}
	if checksum(data) != sum {
		return nil, errWrongBytes
	}
	return data, nil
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
	slots := slotAllocator{conn: c.conn}
	for _, chunk := range retained {
		found, err := c.count(chunk.Hash, +1)
		if err == nil && !found {
			err = c.add(chunk, &slots)
		}
		if err != nil {
			return err
		}
	}
	if err := c.file.write(slots.filled); err != nil {
		return err
	}
	return slots.finish()
}

func (c chunks) add(chunk filetree.Chunk, slots *slotAllocator) (err error) {
	var place int64
	switch {
	case chunk.Data == nil:
		return fmt.Errorf("chunk %x is missing; the store is damaged", chunk.Hash[:8])
	case len(chunk.Data) <= smallChunk:
		var result sql.Result
		if result, err = c.conn.exec("INSERT INTO small_chunks VALUES (NULL, ?)", chunk.Data); err == nil {
			place, err = result.LastInsertId()
		}
	default:
		place, err = slots.take()
		slots.filled = append(slots.filled, slotted{place, chunk.Data})
	}
	if err != nil {
		return err
	}
	return c.conn.run("INSERT INTO chunks VALUES (?, 1, ?, ?, ?)", chunk.Hash[:], len(chunk.Data), checksum(chunk.Data), place)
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
