package sqlstore

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/packs"
)

// A batch of chunks moves in one transaction, which is short enough not to hold up commits.
const (
	moveBytes  = 8 * packs.Size
	moveChunks = 1024
)

// mover puts chunks in the current place. They keep their order, which is how they will be read.
type mover struct {
	*Store
	ctx context.Context
	// to is the current bucket, or the zero row for the database.
	to       bucketRow
	progress func()

	batch  []filetree.Chunk
	bytes  int
	queued map[filetree.Hash]bool
	// fromPacks says where the batch has been read.
	fromPacks bool

	moved fabric.ChunkCount
	// busy counts the chunks in packs that a commit had locked, and damaged has all that could not be read.
	busy    int
	damaged map[filetree.Hash]bool
}

func (s *Store) newMover(ctx context.Context, to bucketRow) *mover {
	return &mover{Store: s, ctx: ctx, to: to, progress: func() {}, queued: map[filetree.Hash]bool{}, damaged: map[filetree.Hash]bool{}}
}

func (m *mover) add(hash filetree.Hash, data []byte) {
	m.batch, m.bytes, m.queued[hash] = append(m.batch, filetree.Chunk{Hash: hash, Data: data}), m.bytes+len(data), true
}

func (m *mover) isFull() bool { return m.bytes >= moveBytes || len(m.batch) >= moveChunks }

// addLocal takes those of some chunks that are in the database, and not small.
func (m *mover) addLocal(hashes []filetree.Hash) error {
	for page := range slices.Chunk(hashes, 64) {
		err := m.read(m.ctx, func(c conn) error {
			sizes, err := c.localSizes(page)
			return applyAll(err, page, func(hash filetree.Hash) error {
				if sizes[hash] <= fabric.MaxUnpacked || m.queued[hash] {
					return nil
				}
				data, err := c.LocalChunks().Read(hash, nil)
				if err == nil && sha256.Sum256(data) == hash {
					m.add(hash, data)
				} else if err == nil || errors.Is(err, fabric.ErrDamaged) {
					m.damaged[hash], err = true, nil
				}
				return err
			})
		})
		if err == nil && m.isFull() {
			err = m.flush()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// localSizes returns how many bytes the database has of those chunks that are referred to.
func (c conn) localSizes(hashes []filetree.Hash) (map[filetree.Hash]int64, error) {
	return numbersOf[int64](c, "SELECT hash, "+c.LocalChunks().SizeColumn()+" FROM chunks WHERE refs != 0 AND hash IN", hashes)
}

// addPack takes a pack's live chunks, and reports whether it could read all.
func (m *mover) addPack(name packs.Name) (sound bool, err error) {
	var live []packs.Location
	if err := m.read(m.ctx, func(c conn) (err error) {
		live, err = c.locationsIn(name)
		return err
	}); err != nil {
		return false, err
	}
	sound, m.fromPacks = true, true
	for part := range slices.Chunk(live, moveBytes/filetree.ChunkSize) {
		read := map[filetree.Hash][]byte{}
		if err := m.packs.ReadDirect(m.ctx, part, func(l packs.Location, data []byte, _ error) { read[l.Hash] = data }); err != nil {
			return false, err
		}
		for _, l := range part {
			if data := read[l.Hash]; sha256.Sum256(data) == l.Hash {
				m.add(l.Hash, data)
			} else if err := m.addLocal([]filetree.Hash{l.Hash}); err != nil { // it may have been written again
				return false, err
			} else {
				sound = false
			}
		}
		if m.isFull() {
			if err := m.flush(); err != nil {
				return false, err
			}
		}
	}
	return sound, nil
}

// flush moves the batch. It waits for no commit, which might be waiting for it: the chunks that one has locked are left for later.
func (m *mover) flush() error {
	if len(m.batch) == 0 {
		return nil
	}
	var held []filetree.Chunk
	err := m.write(m.ctx, func(c conn) error {
		c.Lock()
		b, err := c.bucket(isCurrent)
		if err != nil || b.id != m.to.id {
			return cmp.Or(err, error(errReplaced))
		}
		locked, err := c.lockChunks(hashesOf(m.batch))
		if err != nil {
			return err
		}
		held = slices.DeleteFunc(slices.Clone(m.batch), func(chunk filetree.Chunk) bool { return !locked[chunk.Hash] })
		left := slices.DeleteFunc(slices.Clone(m.batch), func(chunk filetree.Chunk) bool { return locked[chunk.Hash] || m.fromPacks })
		if c.content.rewrites = m.fromPacks; b.id == "" {
			err = c.unpack(held)
		} else if err = c.pack(b, held); err == nil {
			err = cmp.Or(c.dropLoose(hashesOf(m.batch)), c.markLoose(left))
		}
		// Either has counted a reference.
		return applyAll(err, hashesOf(held), c.LocalChunks().Release)
	})
	if err != nil {
		return err
	}
	m.moved.Chunks, m.moved.Bytes = m.moved.Chunks+int64(len(held)), m.moved.Bytes+int64(m.bytes)
	m.busy += len(m.batch) - len(held)
	m.batch, m.bytes = nil, 0
	clear(m.queued)
	m.progress()
	return nil
}

func (c conn) lockChunks(hashes []filetree.Hash) (map[filetree.Hash]bool, error) {
	locked := map[filetree.Hash]bool{}
	err := eachOf(hashes, "SELECT hash FROM chunks WHERE hash IN", func(query string, args ...any) error {
		return c.Queue(func(row Row) error {
			var hash []byte
			err := row.Scan(&hash)
			locked[hashOf(hash)] = true
			return err
		}, query+c.ForUpdate(true), args...)
	})
	return locked, cmp.Or(err, c.Flush())
}

func (c conn) dropLoose(hashes []filetree.Hash) error {
	return eachOf(hashes, "DELETE FROM loose_chunks WHERE hash IN", c.Run)
}

// unpack counts a reference to each chunk, and has it in the database alone.
func (c conn) unpack(chunks []filetree.Chunk) error {
	if err := c.CheckRoom(); err != nil {
		return err
	} else if err := c.LocalChunks().Retain(chunks); err != nil {
		return err
	}
	return c.dropLocations(hashesOf(chunks))
}

// drain moves the chunks out of a bucket that is not current.
func (m *mover) drain(from bucketRow) error {
	for again := true; again; again = m.busy > 0 {
		m.busy = 0
		for after, more := (packs.Name{}), true; more; {
			var names []packs.Name
			err := m.read(m.ctx, func(c conn) (err error) {
				names, err = c.packsWhere(fmt.Sprint("name > ? AND bucket = ? AND live != 0 ORDER BY name LIMIT ", fsckPage), after[:], from.id)
				return err
			})
			if err = applyAll(err, names, func(name packs.Name) (err error) {
				after = name
				_, err = m.addPack(name)
				return err
			}); err != nil {
				return err
			}
			more = len(names) == fsckPage
		}
		if err := m.flush(); err != nil {
			return err
		}
	}
	m.fromPacks = false
	return m.read(m.ctx, func(c conn) error {
		left, err := Column[[]byte](c, fmt.Sprint("SELECT hash FROM packs JOIN packed_chunks ON pack = name WHERE bucket = ? LIMIT ", maxFindings), from.id)
		for _, hash := range hashesIn(left) {
			m.damaged[hash] = true
		}
		return err
	})
}
