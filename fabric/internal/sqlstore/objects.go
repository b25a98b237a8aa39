package sqlstore

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"math/bits"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
)

// An object counts the objects and the rows that name it, and holds a reference to each
// of its chunks. One that nothing has named yet is kept for a while, so that a
// large snapshot can be stored in many transactions, and a transfer be resumed.

const (
	// objectsLock is held by all that change objects, snapshots or tags.
	objectsLock    = "objects"
	stagedLifetime = time.Hour
)

// objectState says how much of an object is here.
type objectState int64

const (
	// missing has no row.
	missing objectState = iota
	// awaited has only its count. It is named by one that came from a remote store.
	awaited
	present
	// whole has all below it too.
	whole
)

// graph returns one on the store's objects.
func (c conn) graph() *merkle.Graph {
	if c.cache == nil {
		c.cache = merkle.NewCache()
	}
	return merkle.New(objectReader{c}, c.cache)
}

type objectReader struct{ conn }

// absentError names an object that a remote store may have.
type absentError struct{ hash merkle.Hash }

func (absentError) Error() string { return fabric.ErrPartial.Error() }

func (absentError) Unwrap() error { return fabric.ErrPartial }

func (r objectReader) Object(hash merkle.Hash) ([]byte, error) {
	switch found, err := Column[[]byte](r, "SELECT data FROM object_data WHERE hash = ?", hash[:]); {
	case err != nil:
		return nil, err
	case len(found) == 0:
		return nil, absentError{hash}
	case sha256.Sum256(found[0]) != hash:
		return nil, fmt.Errorf("an object of a snapshot does not have its digest: %w", fabric.ErrDamaged)
	default:
		return found[0], nil
	}
}

func (r objectReader) Chunk(hash merkle.Hash) ([]byte, error) {
	data, err := r.Chunks().Read(hash, nil)
	if err == nil && len(data) > 0 && sha256.Sum256(data) != hash { // there are no bytes if they are yet to be fetched
		return nil, ErrWrongBytes
	}
	return data, err
}

// hashOf takes a column of any length.
func hashOf(column []byte) (hash merkle.Hash) {
	copy(hash[:], column)
	return hash
}

func hashesIn(columns [][]byte) []merkle.Hash {
	hashes := make([]merkle.Hash, len(columns))
	for i, column := range columns {
		hashes[i] = hashOf(column)
	}
	return hashes
}

// eachOf runs a statement that ends in IN for some hashes, a few at a time.
func eachOf(hashes []merkle.Hash, statement string, run func(statement string, args ...any) error) error {
	const most = 32
	for group := range slices.Chunk(hashes, most) {
		// Each length is a statement to prepare, so there are few of them.
		args := make([]any, 1<<bits.Len(uint(len(group)-1)))
		for i := range args {
			args[i] = group[min(i, len(group)-1)][:]
		}
		if err := run(statement+" (?"+strings.Repeat(", ?", len(args)-1)+")", args...); err != nil {
			return err
		}
	}
	return nil
}

// numbersOf reads a query's hashes, each with a number.
func numbersOf[Number ~int64](c conn, query string, hashes []merkle.Hash) (map[merkle.Hash]Number, error) {
	found := map[merkle.Hash]Number{}
	return found, eachOf(hashes, query, func(query string, args ...any) error {
		return c.Each(func(row Row) error {
			var (
				hash   []byte
				number int64
			)
			err := row.Scan(&hash, &number)
			found[hashOf(hash)] = Number(number)
			return err
		}, query, args...)
	})
}

func (c conn) states(hashes []merkle.Hash) (map[merkle.Hash]objectState, error) {
	return numbersOf[objectState](c, "SELECT hash, state FROM objects WHERE hash IN", hashes)
}

// addRefs changes counts. An object that has been named is no longer staged.
func (c conn) addRefs(changes map[merkle.Hash]int64) error {
	byChange := map[int64][]merkle.Hash{}
	for hash, change := range changes {
		byChange[change] = append(byChange[change], hash)
	}
	for change, hashes := range byChange {
		if err := eachOf(hashes, "UPDATE objects SET until = 0, refs = refs + ? WHERE hash IN", func(statement string, args ...any) error {
			return c.Run(statement, append([]any{change}, args...)...)
		}); err != nil {
			return err
		}
	}
	return nil
}

// errCollected is for work that has relied on an object that has since been removed. It can be done again.
const errCollected fabric.Error = "a part of the snapshot was removed meanwhile; try again"

// hold counts a row's reference to a root.
func (c conn) hold(root merkle.Hash) error {
	held, err := c.Affects("UPDATE objects SET until = 0, refs = refs + 1 WHERE hash = ?", root[:])
	if err == nil && !held {
		return errCollected
	}
	return err
}

// releaseFrom deletes rows, and drops their references to the roots in a column.
func (c conn) releaseFrom(table, column, condition string, args ...any) error {
	roots, err := Column[[]byte](c, "DELETE FROM "+table+" WHERE "+condition+" RETURNING "+column, args...)
	changes := map[merkle.Hash]int64{}
	for _, root := range roots {
		changes[hashOf(root)]--
	}
	return cmp.Or(err, c.addRefs(changes))
}

// GarbageObjects returns up to limit objects that nothing needs.
func GarbageObjects(c Conn, now time.Time, limit int) ([][]byte, error) {
	return Column[[]byte](c, "SELECT hash FROM objects WHERE refs = 0 AND until <= ? LIMIT "+strconv.Itoa(limit), now.UnixNano())
}

// CollectObjects removes up to budget of them, and reports whether there were any.
func CollectObjects(in Conn, now time.Time, budget int) (found bool, err error) {
	c := conn{Conn: in}
	if garbage, err := GarbageObjects(c, now, 1); len(garbage) == 0 || err != nil {
		return false, err
	}
	c.Lock(objectsLock)
	garbage, err := GarbageObjects(c, now, budget)
	changes := map[merkle.Hash]int64{}
	err = applyAll(err, garbage, func(hash []byte) error {
		rows, err := Column[[]byte](c, "DELETE FROM object_data WHERE hash = ? RETURNING data", hash)
		err = applyAll(err, rows, func(data []byte) error {
			if sha256.Sum256(data) != hashOf(hash) {
				return nil // it may name others than it holds; fsck counts those again
			}
			o, _ := merkle.Decode(hashOf(hash), data) // it was decoded before it was stored
			for _, child := range o.Children {
				changes[child]--
			}
			return applyAll(nil, o.Chunks, func(chunk merkle.ChunkRef) error { return c.Chunks().Release(chunk.Hash) })
		})
		return cmp.Or(err, c.Run("DELETE FROM objects WHERE hash = ?", hash))
	})
	return true, cmp.Or(err, c.addRefs(changes))
}
