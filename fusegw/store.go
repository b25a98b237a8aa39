package fusegw

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/commonfabric"
	"github.com/fabricfs/fabricfs/fabric/postgres"
	"github.com/fabricfs/fabricfs/fabric/routed"
	"github.com/fabricfs/fabricfs/fabric/sqlite"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/statedir"
	"github.com/fabricfs/fabricfs/messages"
)

// ResolveStore returns a store's location in a form that holds in any working
// directory. The empty one is $XDG_DATA_HOME/fabricfs/fabric.db.
func ResolveStore(location string) (string, error) {
	if postgres.IsURL(location) {
		return postgres.Absolute(location), nil
	} else if commonfabric.IsURL(location) {
		_, err := commonfabric.ParseURL(location)
		return location, err
	} else if scheme, _, isURL := strings.Cut(location, "://"); isURL {
		// The rest of a URL may hold a password.
		return "", fmt.Errorf("there is no %s:// store; give the path of a SQLite file, or a postgres://, http:// or https:// URL", scheme)
	}
	if meantAsURL(location) {
		return "", errors.New("the store looks like a mistyped URL, which starts postgres:// or https://; for a file of that name, start with ./")
	} else if location == "" {
		dir, err := statedir.XDG("XDG_DATA_HOME", ".local/share")
		if err != nil {
			return "", fmt.Errorf("%w; pass --store", err)
		}
		location = path.Join(dir, "fabric.db")
	}
	return fusemount.Resolve(location)
}

// meantAsURL keeps a slip from making a private store, with a password in its name.
func meantAsURL(location string) bool {
	first, _, found := strings.Cut(strings.ToLower(location), ":")
	keyword, _, _ := strings.Cut(location, "=")
	return found && slices.Contains([]string{"postgres", "postgresql", "http", "https"}, first) ||
		strings.HasPrefix(first, "postgres//") || strings.HasPrefix(first, "postgresql//") ||
		keyword != location && slices.Contains([]string{"host", "hostaddr", "port", "dbname", "user", "password", "service"}, keyword)
}

// RedactStore returns a store's location without its passwords.
func RedactStore(location string) string { return postgres.Redact(location) }

// Route gives some spaces a store of their own.
type Route struct {
	// Spaces is a name, or a pattern as for path.Match.
	Spaces, Store string
}

// locationOf returns the store of a space.
func (o Options) locationOf(space string) string {
	for _, route := range o.Routes {
		if matches, _ := path.Match(route.Spaces, space); matches || route.Spaces == space {
			return route.Store
		}
	}
	return o.Store
}

// locations returns the stores that have the spaces in reach, each once.
func (o Options) locations() (all []string) {
	add := func(location string) {
		if !slices.Contains(all, location) {
			all = append(all, location)
		}
	}
	for _, space := range o.Spaces {
		add(o.locationOf(space))
	}
	if len(all) == 0 {
		add(o.Store)
		for _, route := range o.Routes {
			add(route.Store)
		}
	}
	return all
}

// store is a gateway's backend.
type store struct {
	fabric.Backend
	// location is the first shard's, without passwords. It is empty for a backend
	// that the caller gave, and closes.
	location string
	// base is set if Backend is a scratch layer of it.
	base fabric.Backend
}

func openStore(ctx context.Context, opts Options) (store, error) {
	if opts.Backend != nil {
		return store{Backend: opts.Backend}, nil
	}
	locations := opts.locations()
	shards := routed.Backend{Of: func(space string) int { return max(0, slices.Index(locations, opts.locationOf(space))) }}
	var s store
	for _, location := range locations {
		location, err := ResolveStore(location)
		if err == nil {
			s.Backend, err = openLocation(ctx, location, opts)
		}
		if err != nil {
			return s, errors.Join(err, shards.Close())
		}
		if shards.Stores = append(shards.Stores, s.Backend); s.location == "" {
			s.location = RedactStore(location)
		}
	}
	if len(locations) > 1 {
		s.Backend = shards
	}
	return s, nil
}

func openLocation(ctx context.Context, location string, opts Options) (fabric.Backend, error) {
	connecting, cancel := context.WithTimeout(ctx, opts.Deadlines.CellWrite+opts.Deadlines.Probe)
	defer cancel()
	if postgres.IsURL(location) {
		return postgres.Open(connecting, location)
	} else if commonfabric.IsURL(location) {
		return openServer(connecting, location, opts)
	}
	if err := fusemount.RefuseInsideAny("store", location); err != nil {
		return nil, err
	}
	return sqlite.Open(ctx, location)
}

func (s store) close() (err error) {
	if s.base != nil {
		err, s.Backend = s.Close(), s.base
	}
	if s.location == "" {
		return err
	}
	return errors.Join(err, s.Close())
}

// realtime reports whether every shard hears of commits as they happen.
func (s store) realtime() bool {
	return !slices.ContainsFunc(fabric.ShardsOf(s.Backend), func(shard fabric.Backend) bool {
		polling, ok := shard.(fabric.Polling)
		return ok && !polling.Realtime()
	})
}

// capacity returns the function that measures the store's disk, or nil.
func (s store) capacity() func() (messages.Capacity, error) {
	if !path.IsAbs(s.location) {
		return nil
	}
	return func() (messages.Capacity, error) {
		var disk unix.Statfs_t
		err := unix.Statfs(s.location, &disk)
		return messages.Capacity{Total: disk.Blocks * uint64(disk.Bsize), Free: disk.Bavail * uint64(disk.Bsize)}, err
	}
}

// prepare enters the scratch layer, if there is one. For a fresh gateway it adds
// what the options ask for, and returns the heads of the shards' feeds.
func (s *store) prepare(ctx context.Context, opts Options, fresh bool) (heads []fabric.Seq, err error) {
	ctx, cancel := context.WithTimeout(ctx, opts.Deadlines.CellWrite+opts.Deadlines.Probe)
	defer cancel()
	if opts.Demo && fresh {
		if err := addDemo(ctx, s.Backend); err != nil && !errors.Is(err, fabric.ErrExists) {
			return nil, fmt.Errorf("add the demo pieces: %w", err)
		}
	}
	if opts.Scratch != "" {
		err = s.enterLayer(ctx, opts, fresh && !opts.ReadOnly)
	}
	if err != nil || !fresh {
		return nil, err
	}
	if err := s.ensureSpaces(ctx, opts); err != nil {
		return nil, err
	}
	for _, shard := range fabric.ShardsOf(s.Backend) {
		head, err := shard.Head(ctx)
		if err != nil {
			return nil, fmt.Errorf("read from the store: %w", err)
		}
		heads = append(heads, head)
	}
	return heads, nil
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
