package sim

import (
	"errors"
	"math"
	"os"
	"syscall"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// File is a descriptor.
type File struct {
	*walk
	on      messages.On
	appends bool
	offset  int
}

// Open takes the flags of open(2).
func (c Client) Open(path string, flags int) (*File, error) {
	f, err := c.open(path, flags)
	if errors.Is(err, syscall.ESTALE) { // the kernel tries once more
		return c.open(path, flags)
	}
	return f, err
}

func (c Client) open(path string, flags int) (*File, error) {
	asked := messages.OpenFlags{Read: flags&os.O_WRONLY == 0, Write: flags&syscall.O_ACCMODE != os.O_RDONLY, Truncate: flags&os.O_TRUNC != 0, Append: flags&os.O_APPEND != 0}
	op := messages.OpOpen
	if asked.Write {
		op = messages.OpOpenWrite
	}
	w, name, err := c.name(path)
	f, at := &File{walk: w, appends: asked.Append}, messages.At{Node: w.last().Node}
	if err == nil {
		var opened messages.Opened
		opened, err = Ask[messages.Opened](c, op, func(s *messages.Slot) messages.Request { return &messages.Open{Slot: s, At: at, Flags: asked} })
		f.on.Handle = opened.Handle
	} else if errors.Is(err, syscall.ENOENT) && flags&os.O_CREATE != 0 {
		var created messages.Created
		created, err = Ask[messages.Created](c, messages.OpCreate, func(s *messages.Slot) messages.Request {
			if name.Parent.Tree().Info().Posix {
				return &messages.MakeFile{Slot: s, Name: name, Mode: syscall.S_IFREG | 0o644, Open: &asked}
			}
			return &messages.Create{Slot: s, Name: name, Flags: asked}
		})
		f.on.Handle, w.entries = created.Handle, append(w.entries, created.Entry)
	}
	if err != nil {
		w.forget()
		return nil, err
	}
	return f, nil
}

// Write writes at the descriptor's offset.
func (f *File) Write(text string) error {
	offset := f.offset
	f.offset += len(text)
	_, err := Ask[messages.Done](f.Client, messages.OpWrite, func(s *messages.Slot) messages.Request {
		return &messages.Write{Slot: s, On: f.on, Offset: offset, Data: []byte(text), Append: f.appends}
	})
	return err
}

// ReadAt makes one read.
func (f *File) ReadAt(offset, size int) (string, error) {
	data, err := Ask[messages.Data](f.Client, messages.OpRead, func(s *messages.Slot) messages.Request {
		return &messages.Read{Slot: s, On: f.on, Offset: offset, Size: size}
	})
	return string(data), err
}

// Lock is flock(2), for an exclusive lock.
func (f *File) Lock(action messages.LockAction) error {
	_, err := Ask[messages.Done](f.Client, messages.OpLock, func(s *messages.Slot) messages.Request {
		whole := fabric.Lock{Flock: true, Exclusive: true, End: math.MaxInt64}
		return &messages.Lock{Slot: s, At: messages.At{Node: f.last().Node}, Action: action, Handle: f.on.Handle, Owner: uint64(f.on.Handle), Range: whole}
	})
	return err
}

// Flush makes the request of a close, for Ask.
func (f *File) Flush(s *messages.Slot) messages.Request {
	return &messages.Flush{Slot: s, On: f.on, Node: f.last().Node}
}

// Close waits for the release too.
func (f *File) Close() error {
	defer f.forget()
	node := f.last().Node
	_, err := Ask[messages.Done](f.Client, messages.OpFlush, f.Flush)
	_, lost := Ask[messages.Done](f.Client, messages.OpRelease, func(s *messages.Slot) messages.Request { return &messages.Release{Slot: s, On: f.on, Node: node} })
	return errors.Join(err, lost)
}

// ReadFile returns the content of a small file.
func (c Client) ReadFile(path string) (string, error) {
	f, err := c.Open(path, os.O_RDONLY)
	if err != nil {
		return "", err
	}
	text, err := f.ReadAt(0, 16<<10)
	return text, errors.Join(err, f.Close())
}

// WriteFile creates or opens a file with O_TRUNC or O_APPEND, writes it and closes it.
func (c Client) WriteFile(path string, flag int, text string) error {
	f, err := c.Open(path, os.O_WRONLY|os.O_CREATE|flag)
	if err != nil {
		return err
	}
	return errors.Join(f.Write(text), f.Close())
}

// ReadDir returns the names in a directory, which it asks for a few at a time.
func (c Client) ReadDir(path string) (names []string, err error) {
	f, err := c.Open(path, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	for offset, more := 0, true; more && err == nil; {
		var page messages.Entries
		page, err = f.List(offset, 128)
		for _, e := range page {
			names, offset = append(names, e.Name), e.Next
		}
		more = len(page) > 0
	}
	return names[min(messages.Dots, len(names)):], errors.Join(err, f.Close())
}

// MustOpen is Open, and fails the test if that fails.
func (c Client) MustOpen(path string, flags int) *File {
	f, err := c.Open(path, flags)
	require.NoError(c.mount.world.t, err, path)
	return f
}

// MustRead is that for ReadFile.
func (c Client) MustRead(path string) string {
	text, err := c.ReadFile(path)
	require.NoError(c.mount.world.t, err, path)
	return text
}

// MustWrite is that for a WriteFile that replaces the content.
func (c Client) MustWrite(path, text string) {
	require.NoError(c.mount.world.t, c.WriteFile(path, os.O_TRUNC, text), path)
}

// Stat makes the request of an fstat, for Ask.
func (f *File) Stat(s *messages.Slot) messages.Request { return &messages.Fstat{Slot: s, On: f.on} }

// ListWithNodes returns the request for a directory's first page, as READDIRPLUS makes it.
func (f *File) ListWithNodes(s *messages.Slot) messages.Request {
	return &messages.Readdir{Slot: s, On: f.on, Size: 4096, WithNodes: true}
}

// SetModified is futimens.
func (f *File) SetModified(to time.Time) (messages.Attr, error) {
	return Ask[messages.Attr](f.Client, messages.OpSetattr, func(s *messages.Slot) messages.Request {
		return &messages.ChangeFile{Slot: s, At: messages.At{Node: f.last().Node}, Change: fabric.ChangeFile{Modified: &to}, Opened: true}
	})
}

// CopyFrom is copy_file_range, from the start of one file to that of this one.
func (f *File) CopyFrom(source *File, length int) error {
	_, err := Ask[messages.Done](f.Client, messages.OpWrite, func(s *messages.Slot) messages.Request {
		return &messages.CopyRange{Slot: s, On: f.on, From: source.on.Handle, Length: int64(length)}
	})
	return err
}

// List returns one page of a directory.
func (f *File) List(offset, size int) (messages.Entries, error) {
	return Ask[messages.Entries](f.Client, messages.OpReaddir, func(s *messages.Slot) messages.Request {
		return &messages.Readdir{Slot: s, On: f.on, Offset: offset, Size: size}
	})
}
