package sqlstore

import (
	"cmp"
	"errors"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/packs"
)

// Every chunk has a row in the table chunks, which counts its references. Its bytes are in the database, or in
// a pack, or for a while in both. One that is in the database and is to be packed is loose.

// LocalChunks is the table of chunks, with the bytes that the database has. Its Read gives ErrPacked for the others.
type LocalChunks interface {
	filetree.Chunks
	// RetainPacked counts one more reference to each, which need not have a row, and drops its bytes.
	RetainPacked(hashes []filetree.Hash) error
	// SizeColumn is the SQL for the bytes that a row has in the database.
	SizeColumn() string
}

// Chunks returns the store's chunks, wherever their bytes are. Outside a call of the store, they can only be counted.
func (c conn) Chunks() filetree.Chunks {
	if c.content == nil {
		return c.LocalChunks()
	}
	return chunks{c, c.LocalChunks()}
}

type chunks struct {
	conn  conn
	local LocalChunks
}

var _ filetree.Hasher = chunks{}

func (c chunks) Hash(data []byte) filetree.Hash { return c.conn.content.hash(data) }

func (c chunks) Release(hash filetree.Hash) error { return c.local.Release(hash) }

func (c chunks) Read(hash filetree.Hash, buffer []byte) ([]byte, error) {
	k := c.conn.content
	if data := k.fetched[hash]; data != nil {
		k.readPacked = true
		return append(buffer[:0], data...), nil
	} else if l, known := k.locations.Get(hash); known { // it may be outdated, but what is cached of it is right
		if data, found := k.packs.Cached(l, buffer); found {
			k.readPacked = true
			return data, nil
		} else if k.damaged[l] == nil && !k.waits && k.packs.IsArriving(l) {
			k.readPacked = true
			return k.readPack(l, buffer)
		}
	}
	data, err := c.local.Read(hash, buffer)
	if !errors.Is(err, ErrPacked) {
		return data, err
	}
	found, err := c.conn.locate([]filetree.Hash{hash})
	if l, listed := found[hash]; listed && err == nil {
		k.readPacked = true
		k.locations.Add(hash, l)
		return k.readPack(l, buffer)
	}
	return nil, cmp.Or(err, error(ErrMissingChunk))
}

func isLarge(chunk filetree.Chunk) bool { return len(chunk.Data) > fabric.MaxUnpacked }

func (c chunks) Retain(retained []filetree.Chunk) error {
	k := c.conn.content
	if len(k.missed) > 0 { // the chunks may have been made of bytes that it lacked
		return errAgain
	} else if !slices.ContainsFunc(retained, isLarge) {
		return c.local.Retain(retained)
	}
	var b bucketRow
	err := c.conn.queueBuckets(func(found bucketRow) { b = found }, isCurrent)
	if err == nil && b.id == "" && !k.hasBucket.Load() { // so that a store without one pays no round trip
		if err = cmp.Or(c.local.Retain(retained), c.conn.Flush()); err == nil && b.id != "" {
			k.notePlace(b.url)
			k.void, err = true, errAgain
		}
		return err
	} else if err = cmp.Or(err, c.conn.Flush()); err != nil {
		return err
	} else if k.notePlace(b.url); b.id == "" {
		return c.local.Retain(retained)
	}
	packed, local := k.split(retained)
	if err := c.conn.pack(b, packed); err != nil {
		return err
	}
	return cmp.Or(c.local.Retain(local), c.conn.markLoose(local))
}

// split chooses the chunks that a commit puts in packs itself.
func (k *content) split(all []filetree.Chunk) (packed, local []filetree.Chunk) {
	unplaced := 0
	for _, chunk := range all {
		if isLarge(chunk) && !k.isPlaced(chunk) {
			unplaced += len(chunk.Data)
		}
	}
	for i, chunk := range all {
		// The next commit is likely to go on with the end of a file.
		isEnd := i == len(all)-1 && len(chunk.Data) < filetree.ChunkSize
		if isLarge(chunk) && (k.isPlaced(chunk) || unplaced >= fabric.MinUpload && !isEnd) {
			packed = append(packed, chunk)
		} else {
			local = append(local, chunk)
		}
	}
	return packed, local
}

// markLoose keeps the order of the chunks, so that those of one file, or one directory, share a pack.
func (c conn) markLoose(local []filetree.Chunk) error {
	if !slices.ContainsFunc(local, isLarge) {
		return nil
	}
	now, err := c.Now()
	for i := 0; i < len(local) && err == nil; i++ {
		if isLarge(local[i]) {
			err = c.Run("INSERT INTO loose_chunks VALUES (?, ?, ?) ON CONFLICT DO NOTHING", local[i].Hash[:], int64(len(local[i].Data)), now.UnixNano()+int64(i))
		}
	}
	return err
}

// pack counts a reference to each chunk, and records its place in the current bucket. If it has none yet, the attempt is void.
func (c conn) pack(b bucketRow, chunks []filetree.Chunk) error {
	k := c.content
	for _, chunk := range chunks {
		// A sweep takes the packs of an earlier epoch for the leftovers of a crash.
		if l, placed := k.placed[chunk.Hash]; !placed || k.uploaded[l.Pack] && (l.URL != b.url || l.Name.Epoch() != b.epoch) {
			k.needUpload(b, chunk)
		}
	}
	if k.void {
		return errAgain
	} else if len(chunks) == 0 {
		return nil
	}
	// That locks their rows, so none is collected from here on.
	err := c.LocalChunks().RetainPacked(hashesOf(chunks))
	listed, failure := c.locate(hashesOf(chunks))
	var touched []packs.Name
	err = applyAll(cmp.Or(err, failure), distinct(chunks), func(chunk filetree.Chunk) error {
		l := k.placed[chunk.Hash]
		old, isListed := listed[chunk.Hash]
		if !k.uploaded[l.Pack] {
			if !isListed {
				k.needUpload(b, chunk)
			}
			return nil
		} else if isListed {
			touched = append(touched, old.Name)
		}
		if isNew, err := c.recordPack(b, l.Pack); err != nil {
			return err
		} else if !isNew {
			k.needUpload(b, chunk)
		}
		touched = append(touched, l.Name)
		return c.putLocation(l)
	})
	if err == nil && k.void {
		return errAgain
	}
	return cmp.Or(err, c.recountPacks(touched))
}

func (k *content) needUpload(b bucketRow, chunk filetree.Chunk) {
	delete(k.placed, chunk.Hash)
	k.void, k.target, k.unsent = true, b, append(k.unsent, chunk)
}

// recordPack is false if the pack had a row before this transaction, and so may be on its way out.
func (c conn) recordPack(b bucketRow, p packs.Pack) (isNew bool, err error) {
	k := c.content
	if isNew, asked := k.recorded[p]; asked {
		return isNew, nil
	} else if k.recorded == nil {
		k.recorded = map[packs.Pack]bool{}
	}
	k.recorded[p], err = c.Affects(insertPack, p.Name[:], b.id, p.Bytes)
	return k.recorded[p], err
}
