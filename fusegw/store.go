package fusegw

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/postgres"
	"github.com/fabricfs/fabricfs/fabric/sqlite"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/internal/model/routed"
)

// store is a gateway's backend.
type store struct {
	fabric.Backend
	// location is the first shard's, without passwords. It is empty for a backend
	// that the embedder gave, and closes.
	location string
	// base is set if Backend is a scratch layer of it.
	base  fabric.Backend
	layer fabric.Layer
	// remote is the store of Options.Remote.
	remote fabric.Backend
	// isLast is set if no other process will serve the gateway after this one.
	isLast bool
	// workspace is set if Backend shows the lower side of one.
	workspace localWorkspace
}

func openStore(ctx context.Context, opts settings) (store, error) {
	if opts.PromisesOnly {
		return store{Backend: noStore{}}, nil
	} else if opts.Backend != nil {
		return store{Backend: opts.Backend, location: opts.backendLocation}, nil
	}
	locations := opts.locations()
	shards := routed.Backend{Of: func(space string) int { return max(0, slices.Index(locations, opts.locationOf(space))) }}
	var s store
	for _, given := range locations {
		where, err := location.Resolve(given)
		if err == nil {
			s.Backend, err = openLocation(ctx, where, opts)
		}
		if err != nil {
			return s, errors.Join(err, shards.Close())
		}
		shards.Stores = append(shards.Stores, s.Backend)
		if s.location == "" {
			s.location = location.Redact(where)
		}
	}
	if len(locations) > 1 {
		s.Backend = shards
	}
	return s, nil
}

func openLocation(ctx context.Context, where string, opts settings) (fabric.Backend, error) {
	backend, err := connect(ctx, where, opts)
	if buckets, has := backend.(fabric.Buckets); has && err == nil {
		buckets.ConfigureChunks(opts.Chunks)
	}
	return backend, err
}

func connect(ctx context.Context, where string, opts settings) (fabric.Backend, error) {
	connecting, cancel := context.WithTimeout(ctx, opts.Deadlines.CellWrite+opts.Deadlines.Probe)
	defer cancel()
	switch {
	case location.IsPostgres(where) && opts.resumes:
		return postgres.Reopen(connecting, where)
	case location.IsPostgres(where):
		return postgres.Open(connecting, where)
	case location.IsServer(where):
		return openServer(connecting, where, opts)
	}
	if err := fusemount.RefuseInsideAny("store", where); err != nil {
		return nil, err
	}
	return sqlite.Open(ctx, where)
}

func (s store) close() (err error) {
	if s.base != nil {
		err, s.Backend = s.Close(), s.base
		s.dropTemporaryLayer()
	}
	if s.remote != nil {
		err = errors.Join(err, s.remote.Close())
	}
	if s.location == "" {
		return err
	}
	return errors.Join(err, s.Close())
}

// realtime reports whether every shard is notified of commits.
func (s store) realtime() bool {
	return !slices.ContainsFunc(routed.Shards(s.Backend), func(shard fabric.Backend) bool {
		polling, ok := shard.(fabric.Polling)
		return ok && !polling.Realtime()
	})
}

// prepare enters the scratch layer, if there is one. For a fresh gateway it adds
// what the options ask for, and returns the heads of the shards' feeds.
func (s *store) prepare(ctx context.Context, opts settings, gateway string, fresh bool) (heads []fabric.Seq, err error) {
	s.isLast = fresh
	if err := s.openRemote(ctx, opts); err != nil {
		return nil, err
	}
	if opts.Scratch != "" && fresh && !opts.Workspace {
		use := reading
		if opts.mounts && !opts.ReadOnly {
			use = changing
		} else if opts.mounts {
			use = viewing
		}
		if err := s.settleWorkspace(ctx, opts, opts.Scratch, use); err != nil {
			return nil, err
		}
	}
	patient := ctx // the first snapshot of a large space takes a while
	ctx, cancel := context.WithTimeout(ctx, opts.Deadlines.CellWrite+opts.Deadlines.Probe)
	defer cancel()
	if opts.Demo && fresh && !opts.Workspace {
		if err := addDemo(ctx, s.Backend); err != nil && !errors.Is(err, fabric.ErrExists) {
			return nil, fmt.Errorf("add the demo pieces: %w", err)
		}
	}
	switch {
	case opts.showsOnlySnapshots():
		err = s.enterLayer(ctx, opts, fabric.TemporaryLayer+gateway, fresh)
	case opts.Workspace:
		err = s.enterWorkspace(ctx, opts)
	case opts.Pin:
		err = s.enterLayer(patient, opts, opts.Scratch, fresh && !opts.ReadOnly)
	case opts.Scratch != "":
		err = s.enterLayer(ctx, opts, opts.Scratch, fresh && !opts.ReadOnly)
	}
	if err != nil || !fresh {
		return nil, err
	}
	ctx, cancel = context.WithTimeout(patient, opts.Deadlines.CellWrite+opts.Deadlines.Probe)
	defer cancel()
	if err := s.ensureSpaces(ctx, opts); err != nil {
		return nil, err
	} else if opts.mounts {
		s.learnPlaces(ctx)
	}
	for _, shard := range routed.Shards(s.Backend) {
		head, err := shard.Head(ctx)
		if err != nil {
			return nil, fmt.Errorf("read from the store: %w", err)
		}
		heads = append(heads, head)
	}
	return heads, nil
}

func (s store) ensureSpaces(ctx context.Context, opts settings) error {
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
			_, err = s.Commit(ctx, fabric.Commit{ID: fabric.NewOpID(), Space: name, CreateSpace: true, By: opts.By})
		}
	}
	return err
}
