package messages_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

func TestDfShowsAQuotaButNoMoreRoomThanTheDiskHas(t *testing.T) {
	room := messages.Room{Disk: messages.Capacity{Total: 9000, Free: 500}, Quotas: map[string]fabric.Quota{
		"small": {Limit: fabric.Usage{Bytes: 100, Inodes: 10}, Used: fabric.Usage{Bytes: 130, Inodes: 4}},
		"large": {Limit: fabric.Usage{Bytes: 2000}, Used: fabric.Usage{Bytes: -50}},
	}}
	require.Equal(t, messages.Capacity{Total: 100, Inodes: 10, FreeInodes: 6}, room.Of("small"))
	require.Equal(t, messages.Capacity{Total: 2000, Free: 500, Reserved: 1500}, room.Of("large"))
	require.Equal(t, room.Disk, room.Of("other"))
	require.Equal(t, room.Disk, room.Of(""))
	room.Covers = true
	require.Equal(t, messages.Capacity{Total: 2100, Free: 500, Reserved: 1500}, room.Of(""))
}
