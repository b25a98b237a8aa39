package filetree

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
)

// copyBytes gives the file another's extents. Only a last part of a chunk is read and written.
func (w *rewrite) copyBytes(e fabric.FileEdit) error {
	switch source := w.inode(e.From); {
	case source == nil:
		return fabric.ErrStale
	case e.Offset > fabric.MaxFileSize-e.Length || e.FromOffset > fabric.MaxFileSize-e.Length:
		return errFileTooLarge()
	case typeOf(source) != unix.S_IFREG || e.FromOffset < 0 || e.FromOffset%ChunkSize != 0 || e.Offset%ChunkSize != 0:
		return fmt.Errorf("%w: a copy is from a regular file, and begins with a chunk on both sides", fabric.ErrInvalid)
	}
	w.store() // the source may be this file
	first, shift, whole := e.FromOffset/ChunkSize, (e.Offset-e.FromOffset)/ChunkSize, e.Length/ChunkSize
	shared := slices.Collect(w.extents(w.extentRecords(e.From), e.From, first, first+whole))
	rest := make([]byte, e.Length%ChunkSize)
	if err := w.ReadAt(e.From, rest, (first+whole)*ChunkSize); err != nil {
		return err
	}
	w.zero(e.Offset, e.Offset+whole*ChunkSize)
	chunks := make([]Chunk, len(shared))
	for i, r := range shared {
		x := w.decodeExtent(r.Value)
		chunks[i].Hash, w.file.Stored = x.hash, w.file.Stored+x.size
		w.write(w.writeTarget(), w.extentKey(int64(numberOf(r.Key))+shift), r.Value)
	}
	if w.err == nil {
		w.recordError(w.chunks.Retain(chunks))
	}
	w.stored = max(w.stored, e.Offset/ChunkSize+whole)
	w.writeAt(e.Offset+whole*ChunkSize, rest)
	return nil
}
