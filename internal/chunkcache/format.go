package chunkcache

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"os"
)

// A chunk's file is its bytes, and then a CRC-32C for each block of them. A sum
// also covers the file's name and the block's place, so that right bytes in the
// wrong place fail too, and a read checks only the blocks that it touches.
const (
	// ChunkSize is the length of every chunk but a file's last.
	ChunkSize = 1 << 20
	blockSize = 4 << 10
	sumSize   = 4
)

// Key names a chunk.
type Key struct {
	// Group is a set of chunks that is counted and dropped together.
	Group       uint64
	File, Index uint32
}

const nameFormat = "%016x-%08x-%08x.chunk"

func (k Key) name() string { return fmt.Sprintf(nameFormat, k.Group, k.File, k.Index) }

func parseName(name string) (k Key, ok bool) {
	_, err := fmt.Sscanf(name, nameFormat, &k.Group, &k.File, &k.Index)
	return k, err == nil && k.name() == name
}

func blocks(length int) int { return (length + blockSize - 1) / blockSize }

func fileSize(length int) int { return length + blocks(length)*sumSize }

// lengthOf reverses fileSize.
func lengthOf(size int64) (length int, ok bool) {
	length = int(size - (size+blockSize+sumSize-1)/(blockSize+sumSize)*sumSize)
	return length, length > 0 && length <= ChunkSize && int64(fileSize(length)) == size
}

// footprint is what a chunk takes of the budget: its file in whole blocks.
func footprint(length int) int64 { return int64(blocks(fileSize(length))) * blockSize }

// sums returns the checksums of data, which starts at block first.
func sums(name string, first int, data []byte) []byte {
	table := crc32.MakeTable(crc32.Castagnoli)
	seed := crc32.Checksum([]byte(name), table)
	out := make([]byte, 0, blocks(len(data))*sumSize)
	for i := range blocks(len(data)) {
		block := data[i*blockSize : min((i+1)*blockSize, len(data))]
		out = binary.LittleEndian.AppendUint32(out, crc32.Update(seed+uint32(first+i), table, block))
	}
	return out
}

func writeChunk(f *os.File, name string, data []byte) error {
	if _, err := f.Write(data); err != nil {
		return err
	}
	_, err := f.Write(sums(name, 0, data))
	return err
}

// readChunk fills into from offset on. After an error, into holds nothing of use.
func readChunk(f io.ReaderAt, name string, length, offset int, into []byte) error {
	first := offset / blockSize
	start, end := first*blockSize, min(blocks(offset+len(into))*blockSize, length)
	if offset+len(into) > end {
		return ErrCorrupt
	}
	whole, stored := into, make([]byte, blocks(end-start)*sumSize)
	if end-start != len(into) {
		whole = make([]byte, end-start)
	}
	if _, err := f.ReadAt(whole, int64(start)); err != nil {
		return fmt.Errorf("%w: %w", ErrCorrupt, err)
	}
	if _, err := f.ReadAt(stored, int64(length+first*sumSize)); err != nil || string(stored) != string(sums(name, first, whole)) {
		return ErrCorrupt
	}
	if len(whole) != len(into) {
		copy(into, whole[offset-start:])
	}
	return nil
}
