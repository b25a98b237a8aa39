package promise

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/promisewire"
	"github.com/fabricfs/fabricfs/internal/publish"
)

// copiers is how many files of a directory are copied at once, since each waits for a sync.
const copiers = 8

// folder is an open directory of the copy. Everything is made relative to its
// descriptor, so a symlink that is put on the way meanwhile leads nowhere.
type folder struct {
	*os.File
	publisher *publish.Dir
	// path is from the job's parent.
	path string
}

func (f folder) fd() int { return int(f.Fd()) }

func (f folder) failed(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: filepath.Join(f.Name(), name), Err: err}
}

// createdName is a name that the job has created, or a directory that it has taken over.
type createdName struct {
	path      string
	item      *item
	takenOver bool
}

func (j *job) copyTop(ctx context.Context, top *item, name string) error {
	parent, err := os.Open(j.parent.Name())
	if err != nil {
		return err
	}
	defer parent.Close()
	into := folder{parent, publish.In(parent), "."}
	if !top.IsDir() {
		_, _ = into.publisher.RemoveStaleTemps() // of a run that was killed
	}
	j.advance(0)
	name, err = j.copy(ctx, top, into, name)
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return err
	}
	j.report.Path = filepath.Join(j.parent.Name(), name)
	// A directory gets its mode and time last, since it may be read-only, and every new name changes the time.
	for _, m := range slices.Backward(j.created) {
		if m.item.IsDir() {
			err = cmp.Or(err, j.finishDir(m))
		}
	}
	return cmp.Or(err, parent.Sync())
}

func (j *job) finishDir(m createdName) error {
	dir, err := j.parent.OpenFile(m.path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer dir.Close()
	return cmp.Or(setTime(int(dir.Fd()), ".", m.item.ModTime()), dir.Chmod(m.item.Mode()&keptBits))
}

// setTime takes any time, which package os does not. Without a name, it sets that of fd.
func setTime(fd int, name string, t time.Time) error {
	spec, flags := unix.Timespec{Sec: t.Unix(), Nsec: int64(t.Nanosecond())}, unix.AT_SYMLINK_NOFOLLOW
	if name == "" {
		fd, name, flags = unix.AT_FDCWD, fmt.Sprintf("/proc/self/fd/%d", fd), 0
	}
	return unix.UtimesNanoAt(fd, name, []unix.Timespec{spec, spec}, flags)
}

// copy returns the name that the item got.
func (j *job) copy(ctx context.Context, it *item, into folder, name string) (string, error) {
	switch {
	case ctx.Err() != nil:
		return "", ctx.Err()
	case it.IsDir():
		return j.copyDir(ctx, it, into, name)
	case it.Mode().IsRegular():
		return j.copyFile(ctx, it, into, name)
	}
	target, err := os.Readlink(j.source(it.inside))
	if err == nil {
		name, err = j.create(it, into, name, func(name string) error { return unix.Symlinkat(target, into.fd(), name) })
	}
	if err != nil {
		return "", err
	}
	j.finished(it, into, name)
	return name, into.failed("set the time of", name, setTime(into.fd(), name, it.ModTime()))
}

func (j *job) copyDir(ctx context.Context, it *item, into folder, name string) (_ string, err error) {
	open := func() (int, error) {
		return unix.Openat(into.fd(), name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	}
	fd, err := open()
	if err == nil && j.Whole && into.path == "." {
		err = cmp.Or(unix.Close(fd), error(unix.ENOTDIR)) // it is in the way, as a file would be
	}
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) {
		if name, err = j.create(it, into, name, func(name string) error { return unix.Mkdirat(into.fd(), name, 0o700) }); err != nil {
			return "", err
		}
		fd, err = open()
	} else if err == nil && j.OnConflict == Overwrite && into.path != "." {
		// It may be read-only, or left by a killed run. If it is another user's, it stays as it is.
		if unix.Fchmod(fd, uint32(it.Mode().Perm())|0o700) == nil {
			j.created = append(j.created, createdName{filepath.Join(into.path, name), it, true}) // no file is being copied now
		}
	}
	if err != nil {
		return "", into.failed("open", name, err)
	}
	file := os.NewFile(uintptr(fd), filepath.Join(into.Name(), name))
	defer file.Close()
	j.finished(it, into, name)
	dir := folder{file, publish.In(file), filepath.Join(into.path, name)}
	_, _ = dir.publisher.RemoveStaleTemps() // of a run that was killed

	files, filesCtx := errgroup.WithContext(ctx)
	files.SetLimit(copiers)
	for _, child := range it.children {
		if !child.IsDir() {
			files.Go(func() error {
				_, err := j.copy(filesCtx, child, dir, child.Name())
				return err
			})
		}
	}
	err = files.Wait()
	for _, child := range it.children {
		if child.IsDir() && err == nil {
			_, err = j.copy(ctx, child, dir, child.Name())
		}
	}
	return name, cmp.Or(err, dir.Sync())
}

// create makes a directory or a symlink, by the conflict policy.
func (j *job) create(it *item, into folder, name string, attempt func(name string) error) (string, error) {
	outcome, err := publish.Outcome{Name: name}, attempt(name)
	if errors.Is(err, unix.EEXIST) && j.OnConflict == Overwrite {
		if err = unix.Unlinkat(into.fd(), name, 0); err == nil {
			outcome.Replaced, err = true, attempt(name)
		}
	}
	for n := 1; errors.Is(err, unix.EEXIST) && j.OnConflict == Rename; n++ {
		outcome.Name = otherName(name, it.IsDir(), n)
		err = attempt(outcome.Name)
	}
	if err == nil {
		j.recordCreated(it, into, name, outcome)
	}
	return outcome.Name, into.failed("create", name, err)
}

func otherName(name string, isDir bool, n int) string {
	ending, ext := fmt.Sprintf(" (%d)", n), filepath.Ext(name)
	if !isDir && ext != name && len(ext) < layout.MaxName/2 {
		name, ending = strings.TrimSuffix(name, ext), ending+ext
	}
	if room := layout.MaxName - len(ending); len(name) > room {
		name = strings.ToValidUTF8(name[:room], "")
	}
	return name + ending
}

func (j *job) copyFile(ctx context.Context, it *item, into folder, name string) (string, error) {
	var written unix.Stat_t
	var unread error
	file := publish.File{Name: name, Write: func(temp *os.File) error {
		if err := j.fill(ctx, temp, it); err != nil {
			if failed, ok := errors.AsType[*fs.PathError](err); ok && failed.Path == j.source(it.inside) {
				unread = err
			}
			return err
		}
		fd := int(temp.Fd())
		return cmp.Or(temp.Chmod(it.Mode()&keptBits), setTime(fd, "", it.ModTime()), unix.Fstat(fd, &written))
	}}
	switch j.OnConflict {
	case Overwrite:
		file.OnExisting = func() publish.Action { return publish.Replace }
	case Rename:
		file.OtherName = func(n int) string { return otherName(name, false, n) }
	case Fail:
	}
	outcome, err := into.publisher.Publish(ctx, file)
	if err != nil {
		return "", cmp.Or(unread, err)
	}
	j.recordCreated(it, into, name, outcome)
	j.finished(it, into, outcome.Name)

	// Its ctime is final only now that the temporary name is gone.
	var now unix.Stat_t
	if it.Size() > 0 && unix.Fstatat(into.fd(), outcome.Name, &now, unix.AT_SYMLINK_NOFOLLOW) == nil {
		j.mu.Lock()
		defer j.mu.Unlock()
		j.copies = append(j.copies, promisewire.Copy{
			Path: it.inside, At: filepath.Join(into.Name(), outcome.Name), Inode: written.Ino, Changed: now.Ctim.Nano(), Modified: written.Mtim.Nano(),
		})
	}
	return outcome.Name, nil
}

func (j *job) recordCreated(it *item, into folder, wanted string, outcome publish.Outcome) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if !it.IsDir() {
		j.report.Files++
	}
	if outcome.Replaced {
		j.report.Replaced++
	} else if outcome.Name != wanted {
		j.report.Renamed++
	}
	if !outcome.Replaced || it.IsDir() {
		j.created = append(j.created, createdName{filepath.Join(into.path, outcome.Name), it, false})
	}
}

// undo leaves a directory that someone else has put something in.
func (j *job) undo() (err error) {
	for _, m := range slices.Backward(j.created) {
		if m.takenOver {
			continue
		} else if failed := j.parent.Remove(m.path); !errors.Is(failed, fs.ErrNotExist) && !errors.Is(failed, unix.ENOTEMPTY) {
			err = cmp.Or(err, failed)
		}
	}
	return err
}
