package filetree

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
)

// Export calls each for the base's records, but for those of orphans. An extent
// that is the first to name a chunk comes with its bytes.
func (t *Tree) Export(each func(r Record, chunk []byte) error) error {
	sent := map[Hash]bool{}
	var (
		file  fabric.Ino
		named bool
	)
	for r := range t.scan(t.base, []byte{0}, []byte{0xff}) {
		var chunk []byte
		switch ino := inoOf(r.Key); r.Key[0] {
		case inodeKind:
			if unlessOrphaned(t.decodeInode(ino, r.Value)) == nil {
				continue
			}
		case extentKind:
			if ino != file {
				file, named = ino, t.inBase(ino) != nil
			}
			if x := t.decodeExtent(r.Value); !named {
				continue
			} else if !sent[x.hash] {
				sent[x.hash], chunk = true, t.chunk(x, nil)
			}
		}
		if t.err != nil || !t.recordError(each(r, chunk)) {
			break
		}
	}
	return t.err
}

// Exported is one record from Export.
type Exported struct {
	Record
	Chunk []byte
}

// Import stores records, with shift added to every inode number but the root's.
func (t *Tree) Import(records []Exported, shift fabric.Ino) error {
	damaged := fmt.Errorf("%w: a record of a file is damaged", fabric.ErrInvalid)
	renumber := func(ino fabric.Ino) fabric.Ino {
		if ino == fabric.RootIno {
			return ino
		}
		return ino + shift
	}
	var chunks []Chunk
	for _, r := range records {
		if len(r.Key) < prefixSize || len(r.Value) == 0 || r.Key[0] != inodeKind && len(r.Key) < nameStart {
			return damaged
		}
		key, value := slices.Clone(r.Key), r.Value
		binary.BigEndian.PutUint64(key[1:], uint64(renumber(inoOf(key))))
		parser := &Tree{}
		switch key[0] {
		case inodeKind:
			if n := parser.decodeInode(inoOf(key), value); n != nil {
				for i := range n.Links {
					n.Links[i].Dir = renumber(n.Links[i].Dir)
				}
				value = encodeInode(n)
			}
		case entryKind:
			entry := parser.decodeEntry(r.Record)
			value = encodeEntry(&fabric.Inode{Ino: renumber(entry.Ino), Mode: entry.Type})
		case extentKind:
			x := parser.decodeExtent(value)
			if chunks = append(chunks, Chunk{x.hash, r.Chunk}); r.Chunk != nil && sha256.Sum256(r.Chunk) != x.hash {
				return damaged
			}
		default:
			return damaged
		}
		if parser.err != nil {
			return damaged
		}
		t.write(t.base, key, value)
	}
	if t.err != nil {
		return t.err
	}
	return t.chunks.Retain(chunks)
}

// AdoptRoot moves the root's inode here from the records of an import, so that
// the rest can join it.
func (t *Tree) AdoptRoot(imported Records) (*fabric.FileChange, error) {
	at := key(inodeKind, fabric.RootIno)
	if old, root := t.inode(fabric.RootIno), t.decodeInode(fabric.RootIno, t.read(imported, at)); t.err == nil {
		root.Version = old.Version
		t.write(imported, at, nil)
		t.save(root)
	}
	return &t.change, t.err
}
