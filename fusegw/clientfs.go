package fusegw

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"path"
	"sync/atomic"
	"syscall"

	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// FS returns a directory, such as "home" or "home/.snapshots/v1", as a file system. Its calls use the context.
// It also implements fs.StatFS, fs.ReadDirFS and fs.ReadLinkFS, and its files io.Seeker and io.ReaderAt.
func (c *Client) FS(ctx context.Context, dir string) fs.FS { return clientFS{ctx, c, dir} }

// SnapshotFS is FS for the snapshot that a ref names now.
func (c *Client) SnapshotFS(ctx context.Context, ref string) (fs.FS, error) {
	found, err := c.FindSnapshot(ctx, ref)
	if err != nil {
		return nil, err
	}
	return c.FS(ctx, path.Join(layout.Escape(found.Space), layout.SnapshotsName, found.Digest.String())), nil
}

type clientFS struct {
	ctx    context.Context
	client *Client
	dir    string
}

var (
	_ fs.StatFS     = clientFS{}
	_ fs.ReadDirFS  = clientFS{}
	_ fs.ReadLinkFS = clientFS{}
)

// call gives work the path from the mount's root, and words its failure as package fs does.
func call[Result any](f clientFS, op, name string, work func(whole string) (Result, error)) (result Result, err error) {
	if err = fs.ErrInvalid; fs.ValidPath(name) {
		result, err = work(path.Join(f.dir, name))
	}
	if err != nil {
		return *new(Result), &fs.PathError{Op: op, Path: name, Err: err}
	}
	return result, nil
}

func (f clientFS) Stat(name string) (fs.FileInfo, error) {
	return call(f, "stat", name, func(whole string) (fs.FileInfo, error) { return f.client.Stat(f.ctx, whole) })
}

func (f clientFS) Lstat(name string) (fs.FileInfo, error) {
	if name == "." {
		return f.Stat(name)
	}
	return call(f, "lstat", name, func(whole string) (fs.FileInfo, error) {
		info, _, err := f.client.lstat(f.ctx, whole)
		return info, err
	})
}

func (f clientFS) ReadLink(name string) (string, error) {
	return call(f, "readlink", name, func(whole string) (string, error) {
		_, target, err := f.client.lstat(f.ctx, whole)
		if err == nil && target == "" {
			err = fs.ErrInvalid
		}
		return target, err
	})
}

func (f clientFS) ReadDir(name string) ([]fs.DirEntry, error) {
	return call(f, "readdir", name, func(whole string) ([]fs.DirEntry, error) {
		infos, err := f.client.List(f.ctx, whole)
		entries := make([]fs.DirEntry, len(infos))
		for i, info := range infos {
			entries[i] = fs.FileInfoToDirEntry(info)
		}
		return entries, err
	})
}

func (f clientFS) Open(name string) (fs.File, error) {
	return call(f, "open", name, func(whole string) (fs.File, error) {
		w, err := f.client.walkTo(f.ctx, whole)
		defer w.end()
		info := fileInfo{path.Base(whole), w.last().Attr}
		switch {
		case err != nil:
			return nil, failedAt(whole, err)
		case info.IsDir():
			return &openDir{fs: f, name: name, info: info}, nil
		case !info.Mode().IsRegular():
			return nil, failedAt(whole, errIrregular())
		}
		on, err := f.client.open(f.ctx, w.last().Node, messages.OpenFlags{Read: true})
		if err != nil {
			return nil, failedAt(whole, err)
		}
		// The descriptor has one revision, which may be another than the walk's.
		opened := &openFile{fs: f, on: on, info: info}
		opened.info.attr, err = ask[messages.Attr](f.ctx, f.client.engine, messages.OpGetattr, func(s *messages.Slot) messages.Request {
			return &messages.Fstat{Slot: s, On: on}
		})
		if err != nil {
			return nil, errors.Join(failedAt(whole, err), opened.Close())
		}
		opened.SectionReader = io.NewSectionReader(descriptor{opened}, 0, opened.info.Size())
		return opened, nil
	})
}

type openFile struct {
	*io.SectionReader
	fs     clientFS
	on     messages.On
	info   fileInfo
	closed atomic.Bool
}

func (f *openFile) Stat() (fs.FileInfo, error) { return f.info, nil }

func (f *openFile) Close() error {
	if f.closed.Swap(true) {
		return fs.ErrClosed
	}
	f.fs.client.release(f.on)
	return nil
}

// descriptor reads an openFile.
type descriptor struct{ *openFile }

func (d descriptor) ReadAt(p []byte, offset int64) (n int, err error) {
	for n < len(p) {
		if d.closed.Load() {
			return n, fs.ErrClosed
		}
		data, err := ask[messages.Data](d.fs.ctx, d.fs.client.engine, messages.OpRead, func(s *messages.Slot) messages.Request {
			return &messages.Read{Slot: s, On: d.on, Offset: int(offset) + n, Size: min(len(p)-n, readSize)}
		})
		if err != nil || len(data) == 0 {
			return n, cmp.Or(failedAt(d.info.name, err), io.EOF)
		}
		n += copy(p[n:], data)
	}
	return n, nil
}

type openDir struct {
	fs   clientFS
	name string
	info fileInfo
	// rest is nil until the first ReadDir.
	rest []fs.DirEntry
}

func (d *openDir) Stat() (fs.FileInfo, error) { return d.info, nil }

func (d *openDir) Read([]byte) (int, error) {
	return 0, &fs.PathError{Op: "read", Path: d.name, Err: syscall.EISDIR}
}

func (*openDir) Close() error { return nil }

func (d *openDir) ReadDir(count int) (entries []fs.DirEntry, err error) {
	if d.rest == nil {
		d.rest, err = d.fs.ReadDir(d.name)
	}
	switch {
	case err != nil:
		return nil, err
	case count <= 0:
		count = len(d.rest)
	case len(d.rest) == 0:
		return nil, io.EOF
	}
	count = min(count, len(d.rest))
	entries, d.rest = d.rest[:count:count], d.rest[count:]
	return entries, nil
}
