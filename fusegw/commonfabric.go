package fusegw

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/commonfabric"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/observability"
)

// CommonFabric is the settings for a store that is a Common Fabric server.
type CommonFabric struct {
	// Identity is the path of a key file.
	Identity string
	// Connect names the spaces that are listed from the start. Others are connected
	// when their names are looked up, unless Options.Spaces keeps them out of reach.
	// The default is Options.Spaces, or else home for a mount and none for a Client.
	Connect []string
}

func (o Options) validateServer() error {
	switch routed := slices.ContainsFunc(o.Routes, func(r Route) bool { return location.IsServer(r.Store) }); {
	case routed || location.IsServer(o.Store) && len(o.Routes) > 0:
		return errors.New("a Common Fabric server is a mount's only store; it takes no routes")
	case !location.IsServer(o.Store):
		return nil
	case o.Demo || o.Scratch != "":
		return errors.New("a Common Fabric server has neither demo pieces nor scratch layers")
	case o.From != "" || o.Remote != "":
		return errors.New("a Common Fabric server has no snapshots")
	}
	_, err := location.ParseServer(o.Store)
	return err
}

func openServer(ctx context.Context, address string, opts settings) (fabric.Backend, error) {
	spaces := slices.Concat(opts.Spaces, opts.CommonFabric.Connect)
	return commonfabric.Open(ctx, address, commonfabric.Options{Identity: opts.CommonFabric.Identity, Spaces: spaces, OnDemand: opts.isClient})
}

// server returns the function that describes a Common Fabric server in the
// status, or nil for another store.
func (s store) server() func() *observability.Server {
	b, ok := s.Backend.(*commonfabric.Backend)
	if !ok {
		return nil
	}
	return func() *observability.Server {
		status := &observability.Server{Identity: b.DID(), ServerExecution: string(b.Execution()), Refused: b.Refusals()}
		status.Limits = []string{"writes are not checked against schemas, and defaults are not applied"}
		if b.Execution() != commonfabric.ExecutionOn {
			status.Limits = append(status.Limits, "without server execution, computed values can be stale and handlers fail")
		}
		return status
	}
}

// connectSpace connects a space of a store that does not list them. The empty name stands
// for those that are connected or, if there are none, for home.
func (c *Client) connectSpace(ctx context.Context, space string) error {
	open, ok := c.store.Backend.(fabric.Open)
	if !ok {
		return nil
	} else if space == "" {
		if connected, err := c.store.Spaces(ctx); err != nil || len(connected) > 0 {
			return err
		}
		space = fabric.HomeSpace
	}
	if !c.opts.reaches(space) {
		return nil
	} else if err := open.OpenSpace(ctx, space); err != nil {
		return fmt.Errorf("space %s: %w", space, err)
	}
	return nil
}
