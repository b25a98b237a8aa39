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
	"sync"
	"syscall"

	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/promisewire"
)

// Conflict says what Materialize does when a name is taken. Two directories of one name are merged.
type Conflict string

// The conflict policies.
const (
	// Fail, the default, copies nothing.
	Fail Conflict = "fail"
	// Overwrite replaces a file or a symlink, and never a directory.
	Overwrite Conflict = "overwrite"
	// Rename calls the copy "name (1).ext".
	Rename Conflict = "rename"
)

// MaterializeOptions configure Materialize.
type MaterializeOptions struct {
	OnConflict Conflict
	// Progress, if set, is told how many bytes are copied. Its calls do not overlap.
	Progress func(done, total int64)
	// Watch, if set, is likewise told of each step. An error from it cancels the job, and is returned.
	Watch func(Progress) error
	// Whole has Fail and Rename apply to a directory at dst itself, which is otherwise merged with.
	Whole bool
	// Reads, unless zero, bounds those under way, for a provider that is slow, and answers one at a time.
	Reads int
}

// Validate reports a policy that does not exist.
func (o MaterializeOptions) Validate() error {
	if !slices.Contains([]Conflict{"", Fail, Overwrite, Rename}, o.OnConflict) {
		return fmt.Errorf("there is no conflict policy %q; choose fail, overwrite or rename", o.OnConflict)
	}
	return nil
}

// Report says what Materialize has made.
type Report struct {
	// Path is the copy's, which Rename may have changed.
	Path string `json:"path"`
	// Files counts symlinks too. Some of them have Replaced another, or were Renamed.
	Files    int   `json:"files"`
	Bytes    int64 `json:"bytes"`
	Replaced int   `json:"replaced"`
	Renamed  int   `json:"renamed"`
	// Unrecorded says why the mount will not read from the copy in place of the provider, if it will not.
	Unrecorded string `json:"unrecorded,omitempty"`
}

// job is one call of Materialize.
type job struct {
	MaterializeOptions
	from promised
	// parent is the directory that holds the copy, and what the paths in made start from.
	parent *os.Root
	// reads has room for each that may be under way.
	reads  chan struct{}
	cancel context.CancelCauseFunc

	mu       sync.Mutex // guards the rest
	progress Progress
	report   Report
	created  []createdName
	copies   []promisewire.Copy
}

// item is something to copy.
type item struct {
	fs.FileInfo
	inside   string
	children []*item
}

// Materialize copies a promised file or subtree to dst, with its modes and times.
// A file that is copied to a directory goes into it.
//
// Each file appears whole or not at all. If the work fails or the context ends,
// all that was created is removed; a file that was overwritten stays, whole. No
// symlink at or below dst is followed, unless dst itself ends in a slash.
func Materialize(ctx context.Context, src, dst string, opts MaterializeOptions) (Report, error) {
	j := &job{MaterializeOptions: opts}
	j.OnConflict, j.reads = cmp.Or(j.OnConflict, Fail), make(chan struct{}, cmp.Or(max(j.Reads, 0), copiers*stepsAhead))
	j.Whole = j.Whole && j.OnConflict != Overwrite
	ctx, j.cancel = context.WithCancelCause(ctx)
	defer j.cancel(nil)
	err := opts.Validate()
	if err == nil {
		j.from, err = locate(ctx, src)
	}
	if err != nil {
		return Report{}, err
	}
	top, err := j.scan(ctx, j.from.inside)
	if err != nil {
		return Report{}, err
	}
	if dst, err = target(dst, top); err != nil {
		return Report{}, err
	}
	if err := j.findConflict(top, dst); err != nil {
		return Report{}, err
	}
	j.parent, err = os.OpenRoot(filepath.Dir(dst))
	if err != nil {
		return Report{}, err
	}
	defer j.parent.Close()
	j.progress.Target = dst
	p, unconnected := j.from.host.connect(ctx)
	if unconnected == nil {
		defer p.Close()
		j.announce(p)
	}
	if err := j.copyTop(ctx, top, filepath.Base(dst)); err != nil {
		return Report{}, errors.Join(cmp.Or(context.Cause(ctx), j.explain(ctx, err)), j.undo())
	}
	if err := j.record(ctx, p, unconnected); err != nil {
		j.report.Unrecorded = err.Error()
	}
	return j.report, nil
}

// explain adds what the mount knows of a read that has failed.
func (j *job) explain(ctx context.Context, err error) error {
	if !errors.Is(err, syscall.EIO) {
		return err
	}
	now, _ := hostOf(ctx, j.from.host.mount)
	if slices.Contains(now.List, struct{ Name, State string }{j.from.name(), "provider-gone"}) {
		return fmt.Errorf("%w: %w", err, ErrProviderGone)
	} else if path, cause, _ := strings.Cut(now.LastError, ": "); strings.HasPrefix(path, j.from.inMount()) {
		return fmt.Errorf("%w: %s", err, cause)
	}
	return err
}

func (j *job) source(inside string) string {
	return promised{j.from.host, j.from.number, inside}.path()
}

func (j *job) scan(ctx context.Context, inside string) (*item, error) {
	info, err := os.Lstat(j.source(inside))
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return nil, err
	}
	it := &item{FileInfo: info, inside: inside}
	j.progress.Total.count(it)
	if info.Mode().IsRegular() {
		j.progress.Total.Bytes += info.Size()
	} else if info.IsDir() {
		entries, err := os.ReadDir(j.source(inside))
		for i := 0; i < len(entries) && err == nil; i++ {
			var child *item
			child, err = j.scan(ctx, filepath.Join(inside, entries[i].Name()))
			it.children = append(it.children, child)
		}
		return it, err
	}
	return it, nil
}

// target returns the absolute path of the copy, with no symlink above its last name.
func target(dst string, top *item) (string, error) {
	if dst == "" {
		return "", errors.New("the target is empty")
	}
	dir, name := filepath.Split(dst)
	info, err := os.Lstat(dst)
	switch isDir := err == nil && info.IsDir(); {
	case !top.IsDir() && (isDir || name == ""):
		dir, name = dst, top.Name()
	case isDir:
		dir, name = dst, ""
	case name == "":
		dir, name = filepath.Split(filepath.Clean(dst))
	}
	dir, err = filepath.EvalSymlinks(cmp.Or(dir, "."))
	if errors.Is(err, fs.ErrNotExist) {
		return "", fmt.Errorf("the directory for %s is missing; make it first: %w", dst, fs.ErrNotExist)
	} else if err == nil {
		dir, err = fusemount.Resolve(dir)
	}
	if dst = filepath.Join(dir, name); err == nil && dst == "/" {
		err = errors.New("the target cannot be the root directory")
	}
	return dst, err
}

// findConflict fails early, before a byte is fetched. A conflict that appears
// later is handled during the copy.
func (j *job) findConflict(it *item, dst string) error {
	switch info, err := os.Lstat(dst); {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case it.IsDir() && info.IsDir() && !j.Whole:
		for _, child := range it.children {
			if err := j.findConflict(child, filepath.Join(dst, child.Name())); err != nil {
				return err
			}
		}
	case j.OnConflict == Fail:
		return &fs.PathError{Op: "create", Path: dst, Err: fs.ErrExist}
	case j.OnConflict == Overwrite && info.IsDir():
		return fmt.Errorf("%s is a directory, which is never overwritten: %w", dst, syscall.EISDIR)
	}
	return nil
}

// record tells the mount of the copies.
func (j *job) record(ctx context.Context, p *Provider, unconnected error) error {
	if len(j.copies) == 0 {
		return nil
	}
	// A gateway that read from a mount could end up waiting for itself.
	if err := fusemount.RefuseInsideAny("copy", j.report.Path); err != nil {
		return errors.New("the copy is in a fabricfs mount")
	} else if unconnected != nil {
		return unconnected
	}
	j.copies = slices.DeleteFunc(j.copies, func(c promisewire.Copy) bool { return len(c.At) > promisewire.MaxPath })
	for some := range slices.Chunk(j.copies, batch) {
		id := p.lastID.Add(1)
		if _, err := p.call(ctx, id, &promisewire.Keep{ID: id, Promise: j.from.number, Copies: some}); err != nil {
			return err
		}
	}
	return nil
}
