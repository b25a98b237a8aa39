package sqlstore

import (
	"sync"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/packs"
)

const (
	// maxAhead is how far the fetches are ahead of a file that is read in order.
	maxAhead = 6 * packs.Size
	// inOrderWithin lets several workers read one file a little out of order.
	inOrderWithin = packs.Size
)

type streamKey struct {
	layer LayerID
	space string
	ino   fabric.Ino
}

// stream is a file in packs that may be being read in order.
type stream struct {
	mu sync.Mutex
	// reach is where its reads have got to, and fetched where the fetches have. Run is how much has been read on the way.
	reach, fetched, run int64
}

// advance returns the part of the file to fetch after a read, which may be empty.
func (s *stream) advance(offset, end int64) (from, to int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if offset < s.reach-inOrderWithin || offset > s.reach+inOrderWithin {
		s.reach, s.fetched, s.run = 0, 0, 0
	}
	s.reach, s.run = max(s.reach, end), s.run+end-offset
	// It grows with the run, so that a look at a file's head fetches little, and moves on by whole packs.
	from, to = max(s.fetched, s.reach), (s.reach+min(4*s.run, maxAhead))/packs.Size*packs.Size
	if s.run < packs.Size/4 || to <= from {
		return 0, 0
	}
	s.fetched = to
	return from, to
}

// fileView reads ahead.
type fileView struct {
	*filetree.Tree
	conn  conn
	layer LayerID
	space string
}

func (v fileView) ReadAt(ino fabric.Ino, p []byte, offset int64) error {
	k := v.conn.content
	if err := v.Tree.ReadAt(ino, p, offset); err != nil || !k.readPacked || k.readAhead {
		return err
	}
	k.readAhead = true // once, however many attempts the read takes
	key, s := streamKey{v.layer, v.space, ino}, &stream{}
	if known, found, _ := k.streams.PeekOrAdd(key, s); found {
		s = known
		k.streams.Get(key)
	}
	from, to := s.advance(offset, offset+int64(len(p)))
	if from == to {
		return nil
	}
	k.packs.Prefetch(k.missed) // these come first
	hashes, err := v.ChunksIn(ino, from, to)
	if err != nil {
		return err
	}
	return v.conn.prefetch(hashes)
}

// prefetch starts to fetch those of some chunks that are in packs.
func (c conn) prefetch(hashes []filetree.Hash) error {
	found, err := c.locate(hashes)
	var inOrder []packs.Location
	for _, hash := range hashes {
		if l, isPacked := found[hash]; isPacked {
			inOrder = append(inOrder, l)
			c.content.locations.Add(hash, l)
		}
	}
	c.content.packs.Prefetch(inOrder)
	return err
}

// prefetchingRecords is for a scan that reads the chunk of each extent.
type prefetchingRecords struct{ records }

func (r prefetchingRecords) Scan(from, to []byte, limit int) ([]filetree.Record, error) {
	page, err := r.records.Scan(from, to, limit)
	if err != nil {
		return nil, err
	}
	return page, r.conn.prefetch(filetree.ChunksOf(page))
}
