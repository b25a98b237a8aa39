package actors_test

import (
	"context"
	"errors"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/supervisor/sim"
)

func TestAStoresErrorIsNotBlamedOnTheCaller(t *testing.T) {
	err := actors.StoreError(errors.Join(fabric.ErrNotFound, errors.New("no such table")))
	require.Equal(t, syscall.EIO, messages.Errno(err))
	require.ErrorContains(t, err, "no such table")
}

func TestAStoreWithoutReceiptsCannotSettleACommit(t *testing.T) {
	env := actors.Env{Backend: sim.NewStore(), Slots: &messages.Slots{Deadlines: messages.Deadlines{Probe: time.Minute}}}
	receipt, err := env.Receipt(context.Background(), "home", fabric.OpID{1})
	require.NoError(t, err)
	require.False(t, receipt.Committed)

	env.Backend = struct{ fabric.Backend }{env.Backend}
	_, err = env.Receipt(context.Background(), "home", fabric.OpID{1})
	require.ErrorIs(t, err, fabric.ErrCompacted)
}
