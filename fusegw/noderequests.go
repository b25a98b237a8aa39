package fusegw

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/internal/nodewire"
)

// volume is a target of a node service. Only the holder of its turn changes it.
type volume struct {
	node   *node
	target string
	// turn has room for one.
	turn chan struct{}
	// record is nil until it is published.
	record *nodewire.Record
	served atomic.Pointer[servedMount]
	// id and exclusive are the record's, under the node's lock.
	id        string
	exclusive bool
}

func refuse(kind nodewire.Refusal, format string, args ...any) error {
	return &nodewire.Error{Refusal: kind, Text: fmt.Sprintf(format, args...)}
}

// newVolume returns one whose turn the caller has. That has the node's lock, or is alone.
func (n *node) newVolume(target string) *volume {
	v := &volume{node: n, target: target, turn: make(chan struct{}, 1)}
	v.turn <- struct{}{}
	n.volumes[target] = v
	return v
}

// acquire waits for a target's turn.
func (n *node) acquire(ctx context.Context, target string) (*volume, error) {
	for {
		n.mu.Lock()
		v := n.volumes[target]
		if v == nil {
			defer n.mu.Unlock()
			return n.newVolume(target), nil
		}
		n.mu.Unlock()
		select {
		case v.turn <- struct{}{}:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		n.mu.Lock()
		isCurrent := n.volumes[target] == v
		n.mu.Unlock()
		if isCurrent {
			return v, nil
		}
		<-v.turn
	}
}

// release ends the turn, and forgets a target that has no record.
func (v *volume) release() {
	if v.record == nil {
		v.node.mu.Lock()
		delete(v.node.volumes, v.target)
		v.node.mu.Unlock()
	}
	<-v.turn
}

// onTarget runs a request in its target's turn. If the process is to hand over meanwhile, the request is left to the next.
func (n *node) onTarget(ctx context.Context, target string, request func(context.Context, *volume) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(n.lifetime, cancel)()
	// The target itself may be a mount that nobody serves yet.
	if parent, err := filepath.EvalSymlinks(filepath.Dir(target)); err == nil {
		target = filepath.Join(parent, filepath.Base(target))
	}
	v, err := n.acquire(ctx, target)
	if err == nil {
		defer v.release()
		err = n.working(func() error { return request(ctx, v) })
	}
	if err != nil && n.lifetime.Err() != nil {
		return nodewire.ErrNoService
	}
	return err
}

// working holds up a handover, and does nothing once that has begun.
func (n *node) working(work func() error) error {
	if !n.work.TryRLock() {
		return nodewire.ErrNoService
	}
	defer n.work.RUnlock()
	return work()
}

// Publish implements nodewire.Handler.
func (n *node) Publish(ctx context.Context, wanted nodewire.Volume) error {
	if err := os.MkdirAll(filepath.Dir(wanted.Target), 0o750); err != nil {
		return err
	}
	return n.onTarget(ctx, wanted.Target, func(ctx context.Context, v *volume) error {
		wanted.Target = v.target
		switch {
		case v.record == nil:
		case v.record.Volume != wanted && (v.served.Load() != nil || v.record.Volume.Layer != ""):
			return refuse(nodewire.Different, "%s has volume %s with other settings", v.target, v.record.Volume.ID)
		case v.served.Load() != nil:
			return nil
		case v.record.Volume == wanted:
			return v.mount(ctx)
		}
		return v.publish(ctx, wanted)
	})
}

func (v *volume) publish(ctx context.Context, wanted nodewire.Volume) error {
	r := &nodewire.Record{Volume: wanted, Space: wanted.Space, Store: location.Identity(v.node.store.location)}
	if err := v.resolve(ctx, r); err != nil {
		return err
	} else if err := v.settings(r).Validate(); err != nil {
		return refuse(nodewire.Invalid, "%v", err)
	} else if _, found, _ := fusemount.Find(v.target); found && v.record == nil {
		return refuse(nodewire.Different, "%s has a mount that is not this service's", v.target)
	} else if err := v.claim(r); err != nil {
		return err
	}
	// The record comes first, so that an unpublish finds whatever a crash has left.
	err := v.node.dir.Save(*r)
	if err == nil {
		err = v.mount(ctx)
	}
	if err != nil && ctx.Err() == nil {
		err = errors.Join(err, v.unpublish(ctx)) // after a failure, no unpublish need follow
	}
	return err
}

// claim gives the target its record, unless the volume is to have only one.
func (v *volume) claim(r *nodewire.Record) error {
	v.node.mu.Lock()
	defer v.node.mu.Unlock()
	for _, other := range v.node.volumes {
		if other != v && other.id == r.Volume.ID && (other.exclusive || r.Volume.Exclusive || r.Volume.Layer != "") {
			return refuse(nodewire.InUse, "volume %s is for one pod, and is published at %s", other.id, other.target)
		}
	}
	v.record, v.id, v.exclusive = r, r.Volume.ID, r.Volume.Exclusive
	return nil
}

// Unpublish implements nodewire.Handler.
func (n *node) Unpublish(ctx context.Context, id, target string) error {
	return n.onTarget(ctx, target, func(ctx context.Context, v *volume) error {
		if v.record != nil && v.record.Volume.ID != id {
			return nil
		}
		return v.unpublish(ctx)
	})
}

func (v *volume) unpublish(ctx context.Context) error {
	v.stop()
	if err := v.detach(); err != nil {
		return err
	}
	if err := os.Remove(v.target); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if v.record != nil && v.record.Volume.Layer != "" {
		if err := v.endLayer(ctx); err != nil {
			return err
		}
	}
	if err := v.node.dir.Forget(v.target); err != nil {
		return err
	}
	v.record = nil
	return nil
}

// Usage implements nodewire.Handler.
func (n *node) Usage(ctx context.Context, id, target string) (usage nodewire.Usage, err error) {
	err = n.onTarget(ctx, target, func(ctx context.Context, v *volume) error {
		m := v.served.Load()
		if m == nil || v.record.Volume.ID != id {
			return refuse(nodewire.NotFound, "volume %s is not published at %s", id, target)
		}
		room, err := m.store.room(ctx, m.opts.Spaces)
		shown, used := room.Of(""), room.Quotas[v.record.Space].Used
		if len(room.Quotas) == 0 {
			used = fabric.Usage{Bytes: int64(shown.Total - shown.Free)}
		}
		usage = nodewire.Usage{
			Bytes:  nodewire.Amount{Total: int64(shown.Total), Used: max(used.Bytes, 0), Available: int64(shown.Free)},
			Inodes: nodewire.Amount{Total: int64(shown.Inodes), Used: max(used.Inodes, 0), Available: int64(shown.FreeInodes)},
		}
		return err
	})
	return usage, err
}
