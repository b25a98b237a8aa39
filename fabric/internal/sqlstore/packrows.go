package sqlstore

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/packs"
)

// A row of packs has an object's size, how much of that is live, and when that last changed.
// A row of packed_chunks is one chunk's place. Chunks are only ever given places in a pack by the transaction
// that records it, so a pack that is dead stays so.

// insertPack leaves the count to recountPacks.
const insertPack = "INSERT INTO packs VALUES (?, ?, ?, -1, 0) ON CONFLICT DO NOTHING"

const selectLocations = `SELECT url, pack, bytes, hash, start, length, size, checksum
	FROM packed_chunks JOIN packs ON name = pack JOIN buckets ON id = bucket WHERE `

func nameOf(column []byte) (name packs.Name) {
	copy(name[:], column)
	return name
}

// scanLocation leaves out a row that makes no sense. Its chunk is then missing.
func scanLocation(found func(packs.Location)) func(Row) error {
	return func(row Row) error {
		var (
			l          packs.Location
			name, hash []byte
		)
		err := row.Scan(&l.URL, &name, &l.Bytes, &hash, &l.Start, &l.Length, &l.Size, &l.Checksum)
		if l.Name, l.Hash = nameOf(name), hashOf(hash); err == nil && l.Valid() {
			found(l)
		}
		return err
	}
}

// locate returns the places of those chunks that have one.
func (c conn) locate(hashes []filetree.Hash) (map[filetree.Hash]packs.Location, error) {
	found := map[filetree.Hash]packs.Location{}
	err := eachOf(hashes, selectLocations+"hash IN", func(query string, args ...any) error {
		return c.Queue(scanLocation(func(l packs.Location) { found[l.Hash] = l }), query, args...)
	})
	return found, cmp.Or(err, c.Flush())
}

// locationsIn returns a pack's live chunks in order.
func (c conn) locationsIn(pack packs.Name) (found []packs.Location, err error) {
	err = c.Each(scanLocation(func(l packs.Location) { found = append(found, l) }), selectLocations+"pack = ? ORDER BY start", pack[:])
	return found, err
}

func (c conn) putLocation(l packs.Location) error {
	return c.Run(`INSERT INTO packed_chunks VALUES (?1, ?2, ?3, ?4, ?5, ?6)
		ON CONFLICT (hash) DO UPDATE SET pack = ?2, start = ?3, length = ?4, size = ?5, checksum = ?6`, l.Hash[:], l.Name[:], l.Start, l.Length, l.Size, l.Checksum)
}

// dropLocations is for chunks whose rows are locked, or gone.
func (c conn) dropLocations(hashes []filetree.Hash) error {
	var touched []packs.Name
	err := eachOf(hashes, "DELETE FROM packed_chunks WHERE hash IN", func(statement string, args ...any) error {
		return c.Queue(func(row Row) error {
			var name []byte
			err := row.Scan(&name)
			touched = append(touched, nameOf(name))
			return err
		}, statement+" RETURNING pack", args...)
	})
	if err = cmp.Or(err, c.Flush()); err != nil {
		return err
	}
	return c.recountPacks(touched)
}

// ForgetChunks follows the deletion of some rows of the table chunks.
func ForgetChunks(in Conn, deleted [][]byte) error {
	if len(deleted) == 0 {
		return nil
	} else if some, err := Column[int64](in, "SELECT 1 FROM packed_chunks LIMIT 1"); len(some) == 0 || err != nil {
		return err
	}
	return conn{Conn: in}.dropLocations(hashesIn(deleted))
}

// recountPacks may count too much if another transaction drops chunks of the same pack. The next sweep corrects that.
func (c conn) recountPacks(names []packs.Name) error {
	if len(names) == 0 {
		return nil
	}
	live := fmt.Sprintf("(SELECT coalesce(sum(length + %d), 0) FROM packed_chunks WHERE pack = ?1)", packs.EntrySize)
	slices.SortFunc(names, func(a, b packs.Name) int { return bytes.Compare(a[:], b[:]) }) // the order of the locks
	now, err := c.Now()
	return applyAll(err, slices.Compact(names), func(name packs.Name) error {
		return c.Run("UPDATE packs SET changed = ?2, live = "+live+" WHERE name = ?1 AND live != "+live, name[:], now.UnixNano())
	})
}

// packsWhere returns the names of those that a clause selects.
func (c conn) packsWhere(clause string, args ...any) (names []packs.Name, err error) {
	columns, err := Column[[]byte](c, "SELECT name FROM packs WHERE "+clause, args...)
	for _, column := range columns {
		names = append(names, nameOf(column))
	}
	return names, err
}
