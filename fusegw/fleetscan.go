package fusegw

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
)

const scanPoll = 100 * time.Millisecond

// ScanFleet has every gateway of the store scan a path from the root, and returns once all have answered, or after a time.
// If the store lacks the path, they scan the nearest directory above it, and the results come with fabric.ErrNotFound.
func (c *Client) ScanFleet(ctx context.Context, name string, wait time.Duration) ([]fabric.ScanResult, error) {
	order, missing := c.scanOrder(ctx, name)
	if order.ID == (fabric.OpID{}) {
		return nil, missing
	}
	var shards []fabric.Commands
	for i, shard := range routed.Shards(c.store.Backend) {
		commands, hasFleet := shard.(fabric.Commands)
		if !hasFleet {
			return nil, fmt.Errorf("%w: this store does not know its gateways", messages.ErrUnsupported)
		} else if order.Space != "" && i != routed.ShardOf(c.store.Backend, order.Space) {
			continue
		} else if err := commands.OrderScan(ctx, order, wait+time.Minute); err != nil {
			return nil, err
		}
		shards = append(shards, commands)
	}
	for end := time.Now().Add(wait); ; {
		results, err := scanResults(ctx, shards, order.ID)
		if err != nil || !time.Now().Before(end) || !slices.ContainsFunc(results, func(r fabric.ScanResult) bool { return !r.Answered }) {
			return results, cmp.Or(err, missing)
		}
		select {
		case <-time.After(scanPoll):
		case <-ctx.Done():
			return results, ctx.Err()
		}
	}
}

// scanOrder has no ID if even the root cannot be read.
func (c *Client) scanOrder(ctx context.Context, name string) (_ fabric.ScanOrder, missing error) {
	for there := path.Clean(name); ; there = path.Dir(there) {
		w, err := c.walkTo(ctx, there)
		var at layout.Location
		if err == nil {
			at = w.last().Location
		}
		w.end()
		if err == nil {
			return fabric.ScanOrder{ID: fabric.NewOpID(), Space: at.Space, Files: at.Role == layout.FilesDir, Piece: at.Piece}, missing
		} else if !errors.Is(err, fabric.ErrNotFound) || there == path.Dir(there) {
			return fabric.ScanOrder{}, failedAt(name, err)
		}
		missing = cmp.Or(missing, failedAt(name, err))
	}
}

// scanResults has one for a gateway of several shards, which has scanned all if it has answered on any.
func scanResults(ctx context.Context, shards []fabric.Commands, id fabric.OpID) ([]fabric.ScanResult, error) {
	all, places := []fabric.ScanResult{}, map[string]int{}
	for _, shard := range shards {
		results, err := shard.ScanResults(ctx, id)
		if err != nil {
			return nil, err
		}
		for _, r := range results {
			if i, known := places[r.Gateway]; !known {
				all, places[r.Gateway] = append(all, r), len(all)
			} else if !all[i].Answered {
				all[i] = r
			}
		}
	}
	return all, nil
}
