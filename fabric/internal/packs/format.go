package packs

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"hash/crc32"
	"strings"

	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/internal/bucket"
	"github.com/fabricfs/fabricfs/internal/chunkcache"
)

// A pack is its chunks, an entry for each, their number, and the magic. A chunk is a zstd frame if its length is less
// than its size, and otherwise as it is. Numbers are big-endian. Reads go by the store's copy of the entries; the pack's own are for repairs.
const (
	// EntrySize is that of a hash, a length, a size and a CRC-32C of the stored bytes.
	EntrySize = len(filetree.Hash{}) + 3*4
	magic     = "fpk1"
	// FooterSize is that of the number and the magic.
	FooterSize = 4 + len(magic)
	// Dir has the packs, under the store's prefix.
	Dir = "packs/"
)

// Name is twelve random bytes and the epoch in which the pack was made. None is used twice, so a pack never changes.
type Name [16]byte

func newName(epoch int64) (name Name) {
	_, _ = rand.Read(name[:12]) // it never fails
	binary.BigEndian.PutUint32(name[12:], uint32(epoch))
	return name
}

// ParseKey reverses Key.
func ParseKey(key string) (name Name, isPack bool) {
	decoded, _ := hex.DecodeString(strings.TrimPrefix(key, Dir))
	copy(name[:], decoded)
	return name, name.Key() == key
}

// Key returns the name of the pack's object.
func (n Name) Key() string { return Dir + hex.EncodeToString(n[:]) }

// Epoch returns the one in which the pack was made.
func (n Name) Epoch() int64 { return int64(binary.BigEndian.Uint32(n[12:])) }

func (n Name) block(index int64) chunkcache.Key {
	return chunkcache.Key{Group: binary.BigEndian.Uint64(n[:]), File: binary.BigEndian.Uint32(n[8:]), Index: uint32(index)}
}

// Pack is an object.
type Pack struct {
	// URL is its bucket's.
	URL   string
	Name  Name
	Bytes int64
}

func (p Pack) object() bucket.Object { return bucket.Object{Name: p.Name.Key(), Size: p.Bytes} }

// Location is a chunk's place in a pack.
type Location struct {
	Pack
	Hash filetree.Hash
	// Length is what it takes there, and Size what it is without compression.
	Start, Length, Size, Checksum int64
}

func (l Location) end() int64 { return l.Start + l.Length }

// Valid is false for one that only damage can have made.
func (l Location) Valid() bool {
	return l.Start >= 0 && l.Length > 0 && l.Length <= l.Size && l.Size <= filetree.ChunkSize && l.Start <= l.Bytes-l.Length
}

func checksum(stored []byte) int64 {
	return int64(crc32.Checksum(stored, crc32.MakeTable(crc32.Castagnoli)))
}

func encodeIndex(chunks []Location) (index []byte) {
	for _, l := range chunks {
		index = append(index, l.Hash[:]...)
		for _, number := range [...]int64{l.Length, l.Size, l.Checksum} {
			index = binary.BigEndian.AppendUint32(index, uint32(number))
		}
	}
	return append(binary.BigEndian.AppendUint32(index, uint32(len(chunks))), magic...)
}

// decodeIndex takes a pack's bytes, and returns nothing if they are not one's.
func decodeIndex(p Pack, data []byte) (chunks []Location) {
	if len(data) < FooterSize || string(data[len(data)-len(magic):]) != magic {
		return nil
	}
	end := len(data) - FooterSize
	start := int64(0)
	for at := end - EntrySize*int(binary.BigEndian.Uint32(data[end:])); at >= 0 && at < end; at += EntrySize {
		l := Location{Pack: p, Hash: filetree.Hash(data[at:]), Start: start}
		for i, number := range [...]*int64{&l.Length, &l.Size, &l.Checksum} {
			*number = int64(binary.BigEndian.Uint32(data[at+len(l.Hash)+4*i:]))
		}
		if !l.Valid() {
			return nil
		}
		chunks, start = append(chunks, l), l.end()
	}
	return chunks
}
