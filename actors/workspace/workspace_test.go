package workspace_test

import (
	"context"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/actors/workspace"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/supervisor"
	"github.com/fabricfs/fabricfs/supervisor/sim"
)

const (
	every = time.Hour
	takes = sim.Deadline / 10
)

// disk has a number for its content, which a checkpoint reads at its start, and stores at its end.
type disk struct {
	local, stored atomic.Int64
	full          atomic.Bool
}

func (d *disk) mount(w *sim.World) *sim.Mount {
	return w.Mount(func(cfg *supervisor.Config) {
		cfg.Workspace = workspace.Config{Every: every, Checkpoint: func(context.Context) (fabric.Checkpointed, error) {
			found := d.local.Load()
			if time.Sleep(takes); d.full.Load() {
				return fabric.Checkpointed{}, fabric.ErrFull
			}
			d.stored.Store(found)
			return fabric.Checkpointed{}, nil
		}}
	})
}

func sync(m *sim.Mount) error {
	_, err := sim.Ask[messages.Done](m.Client(1), messages.OpSync, func(s *messages.Slot) messages.Request { return &messages.Sync{Slot: s, Checkpoint: true} })
	return err
}

func TestASyncWaitsForACheckpointThatBeganAfterIt(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		d := &disk{}
		m := d.mount(w)
		time.Sleep(takes / 2)
		d.local.Store(1)
		require.NoError(t, sync(m))
		require.EqualValues(t, 1, d.stored.Load())
	})
}

func TestCheckpointsGoOnAfterAFailureAndACrash(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		d := &disk{}
		m := d.mount(w)
		d.full.Store(true)
		require.ErrorIs(t, sync(m), syscall.ENOSPC)
		require.NotNil(t, m.Status().Workspace.LastError)
		d.full.Store(false)
		m.Restart(messages.Workspace, sim.Panic)
		time.Sleep(2 * takes)
		d.local.Store(1)
		time.Sleep(every + takes)
		require.EqualValues(t, 1, d.stored.Load())
		require.Nil(t, m.Status().Workspace.LastError)
	})
}
