// Package publish makes a file appear whole or not at all, whenever its writer
// dies. Every atomic file write in the project goes through it.
//
// A writer reserves the name, writes and syncs a temporary file beside it,
// checks that the reservation still holds, links the file, and marks it published.
// Reservations order the writers of one process. Between processes the link
// decides, and a lock on the temporary file shows that its writer is running.
package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Stage is how far a writer has come.
type Stage int

// The stages, in order.
const (
	Reserved Stage = iota + 1
	Written
	Checked
	Linked
	Published
)

// Action says what to do about a file that has the name already.
type Action int

const (
	// Refuse leaves it alone, and fails with fs.ErrExist unless there is another name.
	Refuse Action = iota
	// Adopt takes it as the published file.
	Adopt
	// Replace puts the new file in its place.
	Replace
)

// Error is a failure of the protocol.
type Error string

func (e Error) Error() string { return string(e) }

// ErrSuperseded is for a writer that took so long that its reservation was reaped.
const ErrSuperseded Error = "the reservation has lapsed"

// File is a file to publish.
type File struct {
	Name string
	// Write fills the temporary file, which has mode 0600.
	Write func(*os.File) error
	// OnExisting decides what to do with a file that has the name already. Nil means Refuse.
	OnExisting func() Action
	// OtherName, if set, gives the n-th name to try after a refusal.
	OtherName func(n int) string
	// Announce, if set, is called once the file is published or adopted. That may
	// be by Reap, and again by a writer that was only slow.
	Announce func()
}

// Outcome says how a file was published.
type Outcome struct {
	Name              string
	Adopted, Replaced bool
}

// Dir publishes files in one directory.
type Dir struct {
	// Lifetime is how long a reservation is safe from Reap. Zero is for ever.
	Lifetime time.Duration
	// Unsynced is for files whose readers notice one that a power cut has left incomplete.
	Unsynced bool
	// OnStage, if set, is called after each stage, for tests that stop a writer there.
	OnStage func(Stage)

	dir  *os.File
	mu   sync.Mutex // guards held, and the stages in it
	held map[string]*reservation
}

// In returns a Dir for an open directory, which the caller closes.
func In(dir *os.File) *Dir { return &Dir{dir: dir, held: map[string]*reservation{}} }

func (d *Dir) fd() int { return int(d.dir.Fd()) }

// Publish takes a file through the five stages. It waits for a writer that has
// reserved the name, and writes nothing if it can adopt that one's file.
func (d *Dir) Publish(ctx context.Context, f File) (Outcome, error) {
	r, waited, err := d.reserve(ctx, f)
	if err != nil {
		return Outcome{}, err
	}
	defer d.release(r)
	if waited && d.exists(f.Name) && f.onExisting() == Adopt {
		d.markPublished(r)
		return Outcome{Name: f.Name, Adopted: true}, nil
	}
	d.setStage(r, Reserved)

	temp, err := d.createTemp()
	if err != nil {
		return Outcome{}, d.failed("create", f.Name, err)
	}
	defer d.removeTemp(temp)
	if err = f.Write(temp.File); err == nil && !d.Unsynced {
		err = temp.Sync()
	}
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return Outcome{}, d.failed("write", f.Name, err)
	}
	d.setStage(r, Written)

	if !d.holds(r) {
		return Outcome{}, d.failed("publish", f.Name, ErrSuperseded)
	}
	d.setStage(r, Checked)

	outcome, err := d.link(temp.name, f)
	if err != nil {
		return Outcome{}, d.failed("publish", f.Name, err)
	}
	d.setStage(r, Linked)

	// A reservation that expired after its check leaves an orphan, unless Reap has removed that.
	if !d.holds(r) && (!d.exists(outcome.Name) || f.onExisting() != Adopt) {
		return Outcome{}, d.failed("publish", f.Name, ErrSuperseded)
	}
	d.markPublished(r)
	return outcome, nil
}

// failed names the file that was meant, where the cause names the temporary one.
func (d *Dir) failed(op, name string, err error) error {
	if cause, ok := errors.AsType[*fs.PathError](err); ok && isTemp(filepath.Base(cause.Path)) {
		err = cause.Err
	}
	return &fs.PathError{Op: op, Path: filepath.Join(d.dir.Name(), name), Err: err}
}

func (f File) onExisting() Action {
	if f.OnExisting == nil {
		return Refuse
	}
	return f.OnExisting()
}

func (d *Dir) exists(name string) bool {
	return unix.Fstatat(d.fd(), name, new(unix.Stat_t), unix.AT_SYMLINK_NOFOLLOW) == nil
}

// link replaces by a rename, so that the name never leads nowhere.
func (d *Dir) link(temp string, f File) (Outcome, error) {
	err := d.linkNew(temp, f.Name)
	if !errors.Is(err, unix.EEXIST) {
		return Outcome{Name: f.Name}, err
	}
	switch f.onExisting() {
	case Adopt:
		return Outcome{Name: f.Name, Adopted: true}, nil
	case Replace:
		return Outcome{Name: f.Name, Replaced: true}, unix.Renameat(d.fd(), temp, d.fd(), f.Name)
	case Refuse:
	}
	name := f.Name
	for n := 1; f.OtherName != nil && errors.Is(err, unix.EEXIST); n++ {
		name = f.OtherName(n)
		err = d.linkNew(temp, name)
	}
	return Outcome{Name: name}, err
}

func (d *Dir) linkNew(temp, name string) error {
	err := unix.Linkat(d.fd(), temp, d.fd(), name, 0)
	if errors.Is(err, unix.EPERM) || errors.Is(err, unix.ENOTSUP) { // a filesystem without hard links
		return unix.Renameat2(d.fd(), temp, d.fd(), name, unix.RENAME_NOREPLACE)
	}
	return err
}

// WriteFile publishes data at path in place of what is there, and makes the name durable too.
func WriteFile(path string, data []byte) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	_, err = In(dir).Publish(context.Background(), File{
		Name: filepath.Base(path), OnExisting: func() Action { return Replace },
		Write: func(f *os.File) error {
			_, err := f.Write(data)
			return err
		},
	})
	if err != nil {
		return err
	}
	if err := dir.Sync(); err != nil {
		return fmt.Errorf("publish %s: %w", path, err)
	}
	return nil
}
