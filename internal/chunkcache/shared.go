package chunkcache

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/publish"
)

const (
	// DefaultBudget is that of a shared cache that has never been given one.
	DefaultBudget = 1 << 30
	accountName   = "usage"
	// touchAfter spares most reads the write of a chunk's time.
	touchAfter = 10 * time.Second
	// lockLimit is how long a write waits for another process, which may be frozen.
	lockLimit = 2 * time.Second
)

// Shared is a cache that any number of processes use at once, for chunks that never change. None has an index:
// a chunk's last use is its file's time, and the budget and the space taken are in one file, under its lock.
type Shared struct {
	dir       *os.File
	publisher *publish.Dir
	seen      atomic.Pointer[Usage]
	// direct counts the writes that wait for the disk.
	direct  atomic.Int32
	mu      sync.Mutex // guards account, whose lock does not keep this process's own writers apart
	account *os.File
}

// Usage is in bytes of disk space.
type Usage struct{ Bytes, Budget int64 }

// OpenShared creates the directory if needed. A budget holds for all processes from then on, and zero leaves it as it is.
func OpenShared(path string, budget int64) (*Shared, error) {
	dir, err := openDir(path)
	if err != nil {
		return nil, err
	}
	s := &Shared{dir: dir, publisher: publish.In(dir)}
	s.seen.Store(&Usage{Budget: DefaultBudget})
	s.publisher.Lifetime, s.publisher.Unsynced = reservationTTL, true // the sums find what a power cut has torn
	err = s.change(func(u *Usage) error {
		if budget != 0 {
			u.Budget = max(budget, MinBudget)
		}
		return s.evict(u) // a power cut may have lost part of the count
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot use the cache directory: %w", err), s.Close())
	}
	return s, nil
}

// Close leaves the chunks where they are.
func (s *Shared) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.account != nil {
		_ = s.account.Close() // each write to it was checked
	}
	return s.dir.Close()
}

// lock opens the account anew if it was removed, as by one who has emptied the directory.
func (s *Shared) lock() error {
	var stat unix.Stat_t
	if s.account == nil || unix.Fstat(int(s.account.Fd()), &stat) != nil || stat.Nlink == 0 {
		fd, err := unix.Openat(int(s.dir.Fd()), accountName, unix.O_RDWR|unix.O_CREAT|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600)
		if err != nil {
			return err
		} else if s.account != nil {
			_ = s.account.Close() // nobody can read it any more
		}
		s.account = os.NewFile(uintptr(fd), accountName)
	}
	for start := time.Now(); ; time.Sleep(time.Millisecond) {
		if err := unix.Flock(int(s.account.Fd()), unix.LOCK_EX|unix.LOCK_NB); !errors.Is(err, unix.EWOULDBLOCK) {
			return err
		} else if time.Since(start) > lockLimit {
			return errors.New("another process keeps the cache locked")
		}
	}
}

func (s *Shared) change(apply func(*Usage) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.lock(); err != nil {
		return err
	}
	defer unix.Flock(int(s.account.Fd()), unix.LOCK_UN) //nolint:errcheck // it cannot fail on a descriptor that is open
	u, valid := readUsage(s.account)
	if !valid {
		u.Budget = s.Usage().Budget
		u.Bytes = u.Budget // so that the next write counts again
	}
	if err := apply(&u); err != nil {
		return err
	}
	s.seen.Store(&u)
	record, _ := binary.Append(nil, binary.LittleEndian, u) // its size is fixed
	_, err := s.account.WriteAt(append(record, sums(accountName, 0, record)...), 0)
	return err
}

func readUsage(account *os.File) (u Usage, valid bool) {
	record := make([]byte, binary.Size(u))
	if readChunk(account, accountName, len(record), 0, record) != nil {
		return u, false
	}
	_, err := binary.Decode(record, binary.LittleEndian, &u)
	return u, err == nil
}

// evict counts the directory. If that is nearly full, it removes the chunks used longest ago until an eighth of the budget is free.
func (s *Shared) evict(u *Usage) error {
	type file struct {
		name        string
		used, bytes int64
	}
	names, writing, err := s.publisher.Sweep()
	u.Bytes = int64(writing) * footprint(ChunkSize)
	var files []file
	for _, name := range names {
		var stat unix.Stat_t
		if _, ours := parseName(name); ours && unix.Fstatat(int(s.dir.Fd()), name, &stat, unix.AT_SYMLINK_NOFOLLOW) == nil {
			files = append(files, file{name, stat.Mtim.Nano(), int64(blocks(int(stat.Size))) * blockSize})
			u.Bytes += files[len(files)-1].bytes
		}
	}
	if u.Bytes <= u.Budget-u.Budget/16 {
		return err
	}
	slices.SortFunc(files, func(a, b file) int { return cmp.Compare(a.used, b.used) })
	for ; len(files) > 0 && u.Bytes > u.Budget-u.Budget/8; files = files[1:] {
		if unix.Unlinkat(int(s.dir.Fd()), files[0].name, 0) == nil {
			u.Bytes -= files[0].bytes
		}
	}
	return err
}

// Usage is as of this process's last write, and does not wait. It may count chunks that have been dropped since the last eviction.
func (s *Shared) Usage() Usage { return *s.seen.Load() }

// Has reports whether the chunk is there, without reading it.
func (s *Shared) Has(key Key) bool {
	return unix.Fstatat(int(s.dir.Fd()), key.name(), new(unix.Stat_t), unix.AT_SYMLINK_NOFOLLOW) == nil
}

// Read fills into from an offset of a chunk that has a length. A chunk that fails is dropped.
func (s *Shared) Read(key Key, length, offset int, into []byte) error {
	name := key.name()
	file, err := openChunk(s.dir, name)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := readChunk(file, name, length, offset, into); err != nil {
		s.Drop(key)
		return err
	}
	if info, err := file.Stat(); err == nil && time.Since(info.ModTime()).Abs() > touchAfter {
		_ = unix.UtimesNanoAt(int(s.dir.Fd()), name, nil, unix.AT_SYMLINK_NOFOLLOW) // or it is evicted sooner
	}
	return nil
}

// Drop removes a chunk.
func (s *Shared) Drop(key Key) { _ = unix.Unlinkat(int(s.dir.Fd()), key.name(), 0) }

// restoreDir makes the directory again, under the same descriptor, if somebody has removed it to free the space.
func (s *Shared) restoreDir() error {
	var stat unix.Stat_t
	if err := unix.Fstat(int(s.dir.Fd()), &stat); err != nil || stat.Nlink > 0 {
		return err
	}
	dir, err := openDir(s.dir.Name())
	if err != nil {
		return err
	}
	defer dir.Close()
	return unix.Dup3(int(dir.Fd()), int(s.dir.Fd()), unix.O_CLOEXEC)
}

// Put stores a chunk, in place of those used longest ago.
func (s *Shared) Put(ctx context.Context, key Key, data []byte) error {
	name := key.name()
	if err := s.restoreDir(); err != nil {
		return err
	}
	_, err := s.publisher.Publish(ctx, publish.File{
		Name: name, OnExisting: func() publish.Action { return publish.Replace },
		// The space is taken once the temporary file is there, so that every count from then on includes it.
		Write: func(f *os.File) error {
			if err := s.change(func(u *Usage) (err error) {
				if u.Bytes += footprint(len(data)); u.Bytes > u.Budget {
					err = s.evict(u)
				}
				if err == nil && u.Bytes > u.Budget {
					return errors.New("the writes under way fill the cache")
				}
				return err
			}); err != nil {
				return err
			}
			if !s.writeDirect(f, data) {
				return writeChunk(f, name, data)
			}
			_, err := f.WriteAt(sums(name, 0, data), int64(len(data)))
			return err
		},
	})
	return err
}

// writeDirect writes a whole chunk past the kernel's cache, where its reader's mount has the bytes already.
// While the disk is behind, it leaves chunks to the ordinary write, which does not wait. That also reports any error.
func (s *Shared) writeDirect(f *os.File, data []byte) bool {
	const mostAtOnce = 8
	defer s.direct.Add(-1)
	if s.direct.Add(1) > mostAtOnce || len(data) != ChunkSize {
		return false
	} else if _, err := unix.FcntlInt(f.Fd(), unix.F_SETFL, unix.O_DIRECT); err != nil {
		return false
	}
	_, err := f.WriteAt(data, 0)
	_, failure := unix.FcntlInt(f.Fd(), unix.F_SETFL, 0)
	return err == nil && failure == nil
}
