package scenarios

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

const (
	contentSpace = "content"
	keptFiles    = 3
)

// content is the clients whose files are in a bucket, and a collector that keeps nothing unneeded.
// Each client writes on one mount and reads on the other.
type content struct {
	bound    time.Duration
	stopping atomic.Bool
	running  sync.WaitGroup
	// rounds counts, by client, the large files that were written and read back.
	rounds []atomic.Int64

	mu sync.Mutex
	// files has those that were acknowledged, and that nobody has begun to change since.
	files      map[string][]byte
	errnos     map[syscall.Errno]int
	violations []string
}

func (r *runner) startContent(ctx context.Context) {
	store, has := r.store.(fabric.Buckets)
	if r.objects == nil || !has {
		return
	}
	mounts := r.mounts()
	c := &content{bound: r.bound(), rounds: make([]atomic.Int64, len(mounts)), files: map[string][]byte{}, errnos: map[syscall.Errno]int{}}
	for i, mounted := range mounts {
		dirOf := func(m *runner) string { return filepath.Join(m.dir, contentSpace, "files") }
		random := rand.New(rand.NewPCG(r.Seed, uint64(2000+i)))
		c.running.Go(func() { c.run(i, dirOf(mounted), dirOf(mounts[(i+1)%len(mounts)]), random) })
	}
	c.running.Go(func() {
		for ; !c.stopping.Load(); time.Sleep(collectPause) {
			if err := store.CollectChunks(ctx, nil); err != nil {
				c.violate("collection failed: %v", err)
			}
		}
	})
	r.content = c
}

// newContent is noise, text or an earlier file's, in a size that waits for the bucket or in one that does not.
func newContent(random *rand.Rand, earlier []byte) (data []byte, large bool) {
	size, kind := 1<<20+random.IntN(1<<19), random.IntN(5)
	if kind == 0 && earlier != nil {
		return earlier, false
	} else if kind == 1 {
		size = 5000 + random.IntN(50_000)
	}
	for seed := random.Uint64(); len(data) < size; {
		if kind == 2 {
			data = fmt.Appendf(data, "%x, at byte %d\n", seed, len(data))
		} else {
			data = binary.LittleEndian.AppendUint64(data, random.Uint64())
		}
	}
	for end := filetree.ChunkSize; kind == 2 && end < len(data); end += filetree.ChunkSize {
		clear(data[end-100 : end]) // which are not stored
	}
	return data, kind != 1
}

func (c *content) run(id int, writeIn, readIn string, random *rand.Rand) {
	var (
		names []string
		data  []byte
	)
	for n := 0; !c.stopping.Load(); n++ {
		var large bool
		name := fmt.Sprint(id, "-", n)
		data, large = newContent(random, data)
		if names = append(names, name); c.write(filepath.Join(writeIn, name), data) {
			c.note(name, data)
			if c.read(filepath.Join(readIn, name), data) && large {
				c.rounds[id].Add(1)
			}
		}
		if len(names) < keptFiles {
			continue
		}
		// A file is cut down before it goes, which leaves its pack mostly dead.
		older, oldest := filepath.Join(writeIn, names[1]), filepath.Join(writeIn, names[0])
		if rest := c.note(names[1], nil); len(rest) > 1<<17 && c.call(func() error { return syscall.Truncate(older, 1<<17) }) {
			c.note(names[1], rest[:1<<17])
		}
		if rest := c.note(names[0], nil); rest != nil {
			c.read(filepath.Join(readIn, names[0]), rest)
			c.call(func() error { return cmp.Or(syscall.Truncate(oldest, 0), syscall.Unlink(oldest)) })
		}
		names = names[1:]
		time.Sleep(4 * refusedPause) // the other clients need the cores too
	}
}

// note records a file's bytes, or with nil that they are unknown. It returns those that it had.
func (c *content) note(name string, data []byte) (before []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if before, c.files[name] = c.files[name], data; data == nil {
		delete(c.files, name)
	}
	return before
}

// call reports whether a system call has succeeded.
func (c *content) call(call func() error) bool {
	start := time.Now()
	err := call()
	errno, _ := errors.AsType[syscall.Errno](err)
	if took := time.Since(start); took > c.bound {
		c.violate("a call on a file in the bucket took %s", took)
	} else if !slices.Contains([]syscall.Errno{0, syscall.EIO, syscall.ETIMEDOUT, syscall.EACCES, syscall.EROFS}, errno) {
		c.violate("a call on a file in the bucket failed: %v", err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.errnos[errno]++
	return err == nil
}

func (c *content) failures(errno syscall.Errno) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.errnos[errno]
}

// use makes calls until one fails or is done, and closes the file.
func (c *content) use(path string, flags int, step func(fd int) (done bool, err error)) (succeeded bool) {
	var fd int
	if !c.call(func() (err error) {
		fd, err = syscall.Open(path, flags|syscall.O_CLOEXEC, 0o644)
		return err
	}) {
		return false
	}
	succeeded = true
	for done := false; succeeded && !done; {
		succeeded = c.call(func() (err error) {
			done, err = step(fd)
			return err
		})
	}
	return c.call(func() error { return syscall.Close(fd) }) && succeeded
}

func (c *content) write(path string, data []byte) bool {
	return c.use(path, syscall.O_WRONLY|syscall.O_CREAT, func(fd int) (bool, error) {
		n, err := syscall.Write(fd, data)
		data = data[max(n, 0):]
		return len(data) == 0, err
	})
}

// read bypasses the kernel's pages, which would hide the gateway. Each call is one request.
func (c *content) read(path string, want []byte) bool {
	var got []byte
	buffer := make([]byte, 64<<10)
	read := c.use(path, syscall.O_RDONLY|syscall.O_DIRECT, func(fd int) (bool, error) {
		n, err := syscall.Read(fd, buffer)
		got = append(got, buffer[:max(n, 0)]...)
		return n == 0, err
	})
	if !bytes.HasPrefix(want, got) || read && len(got) != len(want) {
		c.violate("%s gave wrong bytes", filepath.Base(path))
	}
	return read
}

func (c *content) violate(format string, args ...any) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.violations) < maxViolations {
		c.violations = append(c.violations, fmt.Sprintf(format, args...))
	}
}

// awaitContent shows that every mount has recovered.
func (r *runner) awaitContent(ctx context.Context) error {
	if r.content == nil {
		return nil
	}
	return r.awaitCounts(ctx, "files in the bucket are written and read", r.content.rounds, 1)
}

func (c *content) stop() []string {
	if c == nil {
		return nil
	}
	c.stopping.Store(true)
	c.running.Wait()
	return c.violations
}

// checkStored reads the acknowledged files over the checker's connection, whose cache is empty.
func (c *content) checkStored(ctx context.Context, store fabric.Backend) (violations []string) {
	files, _ := store.(fabric.Files)
	for _, name := range slices.Sorted(maps.Keys(c.files)) {
		var stored []byte
		err := files.ViewFiles(ctx, contentSpace, func(v fabric.FileView) error {
			n, err := v.Lookup(fabric.Link{Dir: fabric.RootIno, Name: name})
			if err != nil {
				return err
			}
			stored = make([]byte, n.Size)
			return v.ReadAt(n.Ino, stored, 0)
		})
		if err != nil || !bytes.Equal(stored, c.files[name]) {
			violations = append(violations, fmt.Sprintf("%s was acknowledged, and is not stored so: %v", name, err))
		}
	}
	return violations
}
