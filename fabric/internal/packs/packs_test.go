package packs

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/internal/chunkcache"
)

// formatOne is a pack of "plain", and of 5,000 times "z" as a zstd frame. Every later version must read it.
const formatOne = "706c61696e28b52ffd608812439c007a" +
	"a116c9ed46d6207734a43317d30fd88f52ac8634c37d904bbf4e41d865f90475000000050000000557b86a59" +
	"bc9d580ae18748b2e1583eff72633a43d5564fb63b7e699b08380d1d4d385bcc0000000b00001388eea7be95" +
	"0000000266706b31"

func TestFormatOneIsRead(t *testing.T) {
	data, err := hex.DecodeString(formatOne)
	require.NoError(t, err)
	s, pack := New(), Pack{Bytes: int64(len(data))}
	defer s.Close()
	index := decodeIndex(pack, data)
	require.Len(t, index, 2)
	for i, want := range [][]byte{[]byte("plain"), bytes.Repeat([]byte("z"), 5000)} {
		got, err := s.decode(index[i], data[index[i].Start:index[i].end()], nil)
		require.NoError(t, err)
		require.Equal(t, want, got)
		require.Equal(t, filetree.Hash(sha256.Sum256(want)), index[i].Hash)
	}
	require.Equal(t, data[index[1].end():], encodeIndex(index))

	for i := range data {
		harmed := slices.Clone(data)
		harmed[i] ^= 0x81
		for _, l := range slices.Concat(decodeIndex(pack, harmed), decodeIndex(Pack{Bytes: int64(i)}, data[:i])) {
			if got, err := s.decode(l, harmed[l.Start:l.end()], nil); err != nil {
				require.ErrorIs(t, err, fabric.ErrDamaged)
			} else {
				require.Contains(t, []int{5, 5000}, len(got))
			}
		}
	}
}

func TestOnlyAPacksKeyIsTakenForOne(t *testing.T) {
	name := newName(0xfedc)
	parsed, isPack := ParseKey(name.Key())
	require.True(t, isPack)
	require.Equal(t, name, parsed)
	require.EqualValues(t, 0xfedc, parsed.Epoch())
	for _, key := range []string{"", Dir, name.Key() + "00", name.Key()[:30], name.Key()[len(Dir):], Dir + name.Key(), name.Key()[:len(name.Key())-1] + "C"} {
		_, isPack := ParseKey(key)
		require.False(t, isPack, key)
	}
}

func TestOnlyWhatShrinksIsCompressed(t *testing.T) {
	s, noise := New(), make([]byte, filetree.ChunkSize)
	defer s.Close()
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	half := slices.Concat(noise[:len(noise)/2], bytes.Repeat([]byte("text"), len(noise)/8))
	stored, _ := s.compress([]filetree.Chunk{{Data: noise}, {Data: noise[:5000]}, {Data: half}})
	require.Equal(t, [][]byte{noise, noise[:5000]}, stored[:2])
	require.InDelta(t, len(half)/2, len(stored[2]), 1000)
}

func TestBlocksInMemoryAreBoundedAndABusyOneIsNeverReused(t *testing.T) {
	var b blocks
	defer b.close()
	claim := func(i int) (*block, bool, <-chan struct{}) {
		return b.claim(chunkcache.Key{Index: uint32(i)}, 1, maxBlocks)
	}
	var all []*block
	for i := range maxBlocks {
		fresh, isNew, _ := claim(i)
		require.True(t, isNew)
		fresh.data[0], all = byte(i), append(all, fresh)
		b.arrive(fresh, nil)
	}
	_, _, full := claim(maxBlocks)
	require.NotNil(t, full)
	b.release(all[7])
	<-full
	fresh, _, _ := claim(maxBlocks)
	fresh.data[0] = 0xff
	for i, old := range all {
		got := []byte{byte(i)}
		require.Equal(t, i != 7, b.read(old.key, 0, got))
		require.Equal(t, byte(i), got[0])
	}
}
