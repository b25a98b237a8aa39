package fusegw

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/sqlite"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/statedir"
	"github.com/fabricfs/fabricfs/messages"
)

// ResolveStore returns the absolute path of a store, or of the default store if
// location is empty: $XDG_DATA_HOME/fabricfs/fabric.db.
func ResolveStore(location string) (string, error) {
	if scheme, _, isURL := strings.Cut(location, "://"); isURL {
		// The rest of a URL may hold a password.
		return "", fmt.Errorf("this version has no %s:// store; give the path of a SQLite file", scheme)
	}
	if location == "" {
		dir, err := statedir.XDG("XDG_DATA_HOME", ".local/share")
		if err != nil {
			return "", fmt.Errorf("%w; pass --store", err)
		}
		location = filepath.Join(dir, "fabric.db")
	}
	return fusemount.Resolve(location)
}

// store is a gateway's backend.
type store struct {
	fabric.Backend
	// path is empty for a backend that the caller gave, and closes.
	path string
	// base is set if Backend is a scratch layer of it.
	base fabric.Backend
}

func openStore(ctx context.Context, opts Options) (store, error) {
	if opts.Backend != nil {
		return store{Backend: opts.Backend}, nil
	}
	path, err := ResolveStore(opts.Store)
	if err != nil {
		return store{}, err
	}
	if err := fusemount.RefuseInsideAny("store", path); err != nil {
		return store{}, err
	}
	backend, err := sqlite.Open(ctx, path)
	return store{Backend: backend, path: path}, err
}

func (s store) close() (err error) {
	if s.base != nil {
		err, s.Backend = s.Close(), s.base
	}
	if s.path == "" {
		return err
	}
	return errors.Join(err, s.Close())
}

// capacity returns the function that measures the store's disk, or nil.
func (s store) capacity() func() (messages.Capacity, error) {
	if s.path == "" {
		return nil
	}
	return func() (messages.Capacity, error) {
		var disk unix.Statfs_t
		err := unix.Statfs(s.path, &disk)
		return messages.Capacity{Total: disk.Blocks * uint64(disk.Bsize), Free: disk.Bavail * uint64(disk.Bsize)}, err
	}
}

// prepare enters the scratch layer, if there is one. For a fresh gateway it adds
// what the options ask for, and returns the head of the feed.
func (s *store) prepare(ctx context.Context, opts Options, fresh bool) (fabric.Seq, error) {
	ctx, cancel := context.WithTimeout(ctx, opts.Deadlines.CellWrite+opts.Deadlines.Probe)
	defer cancel()
	if opts.Demo && fresh {
		if err := addDemo(ctx, s.Backend); err != nil && !errors.Is(err, fabric.ErrExists) {
			return 0, fmt.Errorf("add the demo pieces: %w", err)
		}
	}
	if opts.Scratch != "" {
		if err := s.enterLayer(ctx, opts, fresh && !opts.ReadOnly); err != nil {
			return 0, err
		}
	}
	if !fresh {
		return 0, nil
	}
	if err := s.ensureSpaces(ctx, opts); err != nil {
		return 0, err
	}
	head, err := s.Head(ctx)
	if err != nil {
		return 0, fmt.Errorf("read from the store: %w", err)
	}
	return head, nil
}

func (s store) ensureSpaces(ctx context.Context, opts Options) error {
	if len(opts.Spaces) == 0 {
		return nil
	}
	existing, err := s.Spaces(ctx)
	for _, name := range opts.Spaces {
		switch {
		case err != nil || slices.ContainsFunc(existing, func(s fabric.Space) bool { return s.Name == name }):
		case opts.ReadOnly:
			err = fmt.Errorf("the store has no space %q, and a read-only mount cannot create it", name)
		default:
			_, err = s.Commit(ctx, fabric.Commit{ID: fabric.NewOpID(), Space: name, CreateSpace: true})
		}
	}
	return err
}
