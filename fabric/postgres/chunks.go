package postgres

import (
	"fmt"

	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

// chunks is the table of chunks, in one transaction. The lock on a chunk's row
// orders a new reference to it with its collection.
type chunks struct{ *tx }

func (c chunks) Read(hash filetree.Hash, _ []byte) ([]byte, error) {
	found, err := sqlstore.Column[[]byte](c, "SELECT data FROM chunks WHERE hash = ?", hash[:])
	if err == nil && len(found) == 0 {
		err = missing(hash)
	}
	return append(found, nil)[0], err
}

func missing(hash filetree.Hash) error {
	return fmt.Errorf("chunk %x is missing; the store is damaged", hash[:8])
}

func (c chunks) Release(hash filetree.Hash) error {
	return c.Run("UPDATE chunks SET refs = refs - 1 WHERE hash = ?", hash[:])
}

// Retain sends only the bytes that the store lacks.
func (c chunks) Retain(retained []filetree.Chunk) error {
	if len(retained) == 0 {
		return nil
	}
	hashes, stored := make([][]byte, len(retained)), map[filetree.Hash]bool{}
	for i := range retained {
		hashes[i] = retained[i].Hash[:]
	}
	found, err := sqlstore.Column[[]byte](c, "SELECT hash FROM chunks WHERE hash = ANY(?) ORDER BY hash FOR UPDATE", hashes)
	for _, hash := range found {
		stored[filetree.Hash(hash)] = true
	}
	for i := 0; i < len(retained) && err == nil; i++ {
		switch chunk := retained[i]; {
		case stored[chunk.Hash]:
			err = c.Run("UPDATE chunks SET refs = refs + 1 WHERE hash = ?", hashes[i])
		case chunk.Data == nil:
			err = missing(chunk.Hash)
		default:
			stored[chunk.Hash] = true
			err = c.Run("INSERT INTO chunks VALUES (?, 1, ?) ON CONFLICT (hash) DO UPDATE SET refs = chunks.refs + 1", hashes[i], chunk.Data)
		}
	}
	return err
}
