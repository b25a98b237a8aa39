package sqlite

import (
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
	codes "modernc.org/sqlite/lib"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

// chunkFile holds the large chunks, one to a slot, beside the database. Through
// SQLite's pages and its log they would take nine times as long to write.
//
// Slots are given out and written under the database's write lock, and synced
// before the transaction that names them commits. Only free slots are written.
type chunkFile struct {
	database, path string
	// expected is set if the file had slots in use when the store was opened.
	expected bool
	// unsynced belongs to the store's writer.
	unsynced bool

	mu   sync.Mutex
	file *os.File // nil until first use
}

const chunkFileInfix = "-chunks-"

// newChunkFile names the file after the store's random ID, so that a new store
// at the same path never overwrites an old one's.
func newChunkFile(c *conn, database string) (*chunkFile, error) {
	f, id := &chunkFile{database: database}, "lost"
	err := c.one(func(rows *sql.Rows) error { return rows.Scan(&id, &f.expected) }, "SELECT id, slots > 0 FROM chunk_file")
	f.path = database + chunkFileInfix + id
	if !errors.Is(err, fabric.ErrNotFound) && resultCode(err) != codes.SQLITE_ERROR {
		return f, err
	}
	// The store opens without that row or its table, for fsck to repair it.
	entries, err := os.ReadDir(filepath.Dir(database))
	entries = slices.DeleteFunc(entries, func(e fs.DirEntry) bool { return !strings.HasPrefix(e.Name(), filepath.Base(database)+chunkFileInfix) })
	if len(entries) > 1 {
		return nil, fmt.Errorf("it has lost the name of its chunk file; move all but the right one of %s%s* away", database, chunkFileInfix)
	} else if len(entries) == 1 {
		f.path = filepath.Join(filepath.Dir(database), entries[0].Name())
	}
	return f, err
}

func (f *chunkFile) errMissing() error {
	return fmt.Errorf("%s is missing; it holds the content of files, and must be moved, renamed and copied with the store", f.path)
}

// openDescriptor returns a new descriptor. It is fs.ErrNotExist if there is no file, and it is not to create one.
func (f *chunkFile) openDescriptor(create bool) (*os.File, error) {
	file, err := os.OpenFile(f.path, os.O_RDWR, 0)
	if !errors.Is(err, fs.ErrNotExist) || !create {
		return file, err
	} else if f.expected {
		return nil, f.errMissing()
	}
	database, err := os.Stat(f.database)
	if err != nil {
		return nil, err
	}
	if file, err = createBeside(f.path, database); err != nil {
		return nil, err
	}
	dir, err := os.Open(filepath.Dir(f.path))
	if err == nil {
		err = errors.Join(dir.Sync(), dir.Close())
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

func (f *chunkFile) open(create bool) (file *os.File, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.file == nil {
		f.file, err = f.openDescriptor(create)
	}
	return f.file, err
}

func (f *chunkFile) read(slot int64, data []byte) error {
	file, err := f.open(false)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w: %w", sqlstore.ErrMissingChunk, f.errMissing())
	} else if err == nil {
		_, err = file.ReadAt(data, slot*filetree.ChunkSize)
	}
	return err
}

// checkFreeSpace keeps files from taking the last of the disk, which cells and names still need.
func (f *chunkFile) checkFreeSpace(chunks []filetree.Chunk) error {
	const margin = 32 << 20
	var needed int64
	for _, c := range chunks {
		needed += int64(len(c.Data))
	}
	if needed == 0 {
		return nil
	}
	r := reserve{f.database}
	if free, total := r.disk(); total > 0 && free < needed+min(margin, total/3) && free+min(r.held(), leastReserve) < needed+min(margin, total/3) {
		return errKeptForRemoving()
	}
	return nil
}

// slotted is a chunk on its way to its slot.
type slotted struct {
	slot int64
	data []byte
}

func (f *chunkFile) write(chunks []slotted) error {
	if len(chunks) == 0 {
		return nil
	}
	file, err := f.open(true)
	if err != nil {
		return fmt.Errorf("%w: %w", fabric.ErrRejected, err)
	}
	f.unsynced = true
	for len(chunks) > 0 {
		written := f.writeDirect(chunks)
		if written == 0 {
			if _, err := file.WriteAt(chunks[0].data, chunks[0].slot*filetree.ChunkSize); err != nil {
				return ifFull(err)
			}
		}
		chunks = chunks[max(written, 1):]
	}
	return nil
}

// writeDirect writes a run of whole slots past the page cache, where the mount
// has those bytes already, and returns their number. It ignores errors, which
// the ordinary write that follows reports.
func (f *chunkFile) writeDirect(chunks []slotted) int {
	const shortestRun, longestRun, block = 8, 256, 4096
	var run [][]byte
	for i, c := range chunks[:min(len(chunks), longestRun)] {
		aligned := uintptr(unsafe.Pointer(unsafe.SliceData(c.data)))%block == 0
		if c.slot != chunks[0].slot+int64(i) || !aligned || len(c.data) <= filetree.ChunkSize-block || cap(c.data) < filetree.ChunkSize {
			break
		}
		run = append(run, c.data[:filetree.ChunkSize]) // with the zeros that were cut off
	}
	if len(run) < shortestRun {
		return 0
	}
	direct, err := unix.Open(fmt.Sprintf("/proc/self/fd/%d", f.file.Fd()), unix.O_WRONLY|unix.O_DIRECT|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0
	}
	defer unix.Close(direct) //nolint:errcheck // the sync reports what matters
	written, _ := unix.Pwritev(direct, run, chunks[0].slot*filetree.ChunkSize)
	return max(written, 0) / filetree.ChunkSize
}

func (f *chunkFile) sync() error {
	if !f.unsynced {
		return nil
	}
	f.unsynced = false
	file, err := f.open(false)
	if err != nil {
		return err
	}
	held, err := file.Stat()
	if named, missing := os.Stat(f.path); err == nil && (missing != nil || !os.SameFile(held, named)) {
		return fmt.Errorf("%w: %s was removed or replaced; put it back", fabric.ErrRejected, f.path)
	}
	return ifFull(errors.Join(err, unix.Fdatasync(int(file.Fd()))))
}

// punch frees the disk space of some slots, where the filesystem can.
func (f *chunkFile) punch(first, count int64) {
	if file, err := f.open(false); err == nil {
		_ = unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, first*filetree.ChunkSize, count*filetree.ChunkSize)
	}
}

func (f *chunkFile) close() error {
	if f.file == nil {
		return nil
	}
	return f.file.Close()
}

func ifFull(err error) error {
	if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) {
		return fmt.Errorf("%w: %w", fabric.ErrFull, err)
	}
	return err
}
