package promise

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// errChanged keeps a reader from getting parts of two versions.
const errChanged ending = "the source has changed since it was promised"

// identity is what changes when a file is written or replaced.
type identity struct {
	inode             uint64
	size              int64
	changed, modified int64
}

func identify(info fs.FileInfo) identity {
	stat, _ := info.Sys().(*syscall.Stat_t)
	return identity{stat.Ino, stat.Size, stat.Ctim.Nano(), stat.Mtim.Nano()}
}

type dirSource struct {
	root  string
	files map[string]identity
}

// FromPath returns the tree of a directory, or one that holds a single file. It
// reads no content. Sockets, pipes and devices are left out, and listed as skipped.
// A file that changes afterwards can no longer be read through the promise.
func FromPath(ctx context.Context, path string) (tree Tree, skipped []string, err error) {
	if path, err = filepath.Abs(path); err == nil {
		path, err = filepath.EvalSymlinks(path)
	}
	if err != nil {
		return tree, nil, err
	}
	source := &dirSource{root: path, files: map[string]identity{}}
	err = filepath.WalkDir(path, func(at string, d fs.DirEntry, err error) error {
		var info fs.FileInfo
		if err = errors.Join(err, ctx.Err()); err == nil {
			info, err = d.Info()
		}
		if err != nil {
			return err
		}
		if at == path && !d.IsDir() {
			source.root = filepath.Dir(path)
		}
		e := Entry{Mode: info.Mode() & (fs.ModeType | keptBits), ModTime: info.ModTime()}
		e.Path, err = filepath.Rel(source.root, at)
		switch d.Type() {
		case 0:
			e.Size, source.files[e.Path] = info.Size(), identify(info)
		case fs.ModeSymlink:
			e.Target, err = os.Readlink(at)
		case fs.ModeDir:
		default:
			skipped = append(skipped, at)
			return nil
		}
		tree.Entries = append(tree.Entries, e)
		return err
	})
	if err == nil && len(tree.Entries) == 0 {
		err = fmt.Errorf("%s is neither a directory nor a regular file", path)
	}
	tree.Source, tree.Label = source, path
	return tree, skipped, err
}

// ReadRange implements Source.
func (s *dirSource) ReadRange(_ context.Context, path string, offset int64, length int) ([]byte, error) {
	promised, found := s.files[path]
	if !found {
		return nil, fs.ErrNotExist
	}
	file, err := os.OpenFile(filepath.Join(s.root, path), os.O_RDONLY|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	bytes := make([]byte, length)
	_, failed := file.ReadAt(bytes, offset)
	if info, err := file.Stat(); err != nil {
		return nil, err
	} else if identify(info) != promised {
		return nil, errChanged
	}
	return bytes, failed
}
