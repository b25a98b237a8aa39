package postgres

import (
	"crypto/sha256"

	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

// chunks is the table of chunks, in one transaction. The lock on a chunk's row
// orders a new reference to it with its collection.
type chunks struct{ *tx }

func (c chunks) Read(hash filetree.Hash, _ []byte) ([]byte, error) {
	switch found, err := sqlstore.Column[[]byte](c, "SELECT data FROM chunks WHERE hash = ?", hash[:]); {
	case err != nil:
		return nil, err
	case len(found) == 0:
		return nil, sqlstore.ErrMissingChunk
	case len(found[0]) == 0:
		return nil, sqlstore.ErrPacked
	case sha256.Sum256(found[0]) != hash:
		return nil, sqlstore.ErrWrongBytes
	default:
		return found[0], nil
	}
}

func (c chunks) Release(hash filetree.Hash) error {
	return c.Run("UPDATE chunks SET refs = refs - 1 WHERE hash = ?", hash[:])
}

func (chunks) SizeColumn() string { return "CAST(length(data) AS BIGINT)" }

func (c chunks) RetainPacked(retained []filetree.Hash) error {
	hashes := make([][]byte, len(retained))
	for i := range retained {
		hashes[i] = retained[i][:]
	}
	return c.Run(`INSERT INTO chunks SELECT hash, count(*), '' FROM unnest(CAST(? AS bytea[])) AS hash GROUP BY hash ORDER BY hash
		ON CONFLICT (hash) DO UPDATE SET refs = chunks.refs + excluded.refs, data = ''`, hashes)
}

// Retain sends only the bytes that the store lacks, or has damaged.
func (c chunks) Retain(retained []filetree.Chunk) error {
	if len(retained) == 0 {
		return nil
	}
	var hashes, given [][]byte
	for i := range retained {
		hashes = append(hashes, retained[i].Hash[:])
		if retained[i].Data != nil {
			given = append(given, hashes[i])
		}
	}
	sound := map[filetree.Hash]bool{}
	err := c.Each(func(row sqlstore.Row) error {
		var (
			hash    []byte
			isSound bool
		)
		err := row.Scan(&hash, &isSound)
		if isSound {
			sound[filetree.Hash(hash)] = true
		}
		return err
	}, "SELECT hash, CASE WHEN hash = ANY(?) THEN sha256(data) = hash ELSE true END FROM chunks WHERE hash = ANY(?) ORDER BY hash FOR UPDATE", given, hashes)
	for i := 0; i < len(retained) && err == nil; i++ {
		switch chunk := retained[i]; {
		case sound[chunk.Hash]:
			err = c.Run("UPDATE chunks SET refs = refs + 1 WHERE hash = ?", hashes[i])
		case chunk.Data == nil:
			err = sqlstore.ErrMissingChunk
		default:
			sound[chunk.Hash] = true
			err = c.Run("INSERT INTO chunks VALUES (?, 1, ?) ON CONFLICT (hash) DO UPDATE SET refs = chunks.refs + 1, data = excluded.data", hashes[i], chunk.Data)
		}
	}
	return err
}
