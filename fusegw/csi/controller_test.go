package csi

import (
	"path/filepath"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/nodewire"
)

func newController(t *testing.T) *controller {
	client, err := fusegw.Open(t.Context(), fusegw.Options{Store: filepath.Join(t.TempDir(), "fabric.db")})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, client.Close()) })
	return &controller{client: client}
}

func mounted(group string, options ...string) *spec.VolumeCapability {
	return &spec.VolumeCapability{
		AccessType: &spec.VolumeCapability_Mount{Mount: &spec.VolumeCapability_MountVolume{MountFlags: options, VolumeMountGroup: group}},
		AccessMode: &spec.VolumeCapability_AccessMode{Mode: spec.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER},
	}
}

func claim(name string, bytes int64) *spec.CreateVolumeRequest {
	return &spec.CreateVolumeRequest{Name: name, CapacityRange: &spec.CapacityRange{RequiredBytes: bytes}, VolumeCapabilities: []*spec.VolumeCapability{mounted("")}}
}

func TestAClaimNeverTakesOverASpaceThatIsThere(t *testing.T) {
	c := newController(t)
	_, err := c.CreateVolume(t.Context(), claim(fabric.HomeSpace, 1<<20))
	require.Equal(t, codes.AlreadyExists, status.Code(withCode(err)), err)
}

func TestACloneCanBeAskedForAgainAfterItsSourceIsGone(t *testing.T) {
	c, clone := newController(t), claim("a name/with anything", 1<<20)
	clone.VolumeContentSource = describeVolume(fabric.Volume{FromSpace: "source"}).GetContentSource()
	_, err := c.CreateVolume(t.Context(), claim("source", 1<<20))
	require.NoError(t, err)
	first, err := c.CreateVolume(t.Context(), clone)
	require.NoError(t, err)
	_, err = c.DeleteVolume(t.Context(), &spec.DeleteVolumeRequest{VolumeId: "source"})
	require.NoError(t, err)
	again, err := c.CreateVolume(t.Context(), clone)
	require.NoError(t, err)
	require.Equal(t, first.GetVolume().GetVolumeId(), again.GetVolume().GetVolumeId())
}

func TestAVolumeGrowsWithItsInodesAndNeverShrinks(t *testing.T) {
	c := newController(t)
	_, err := c.CreateVolume(t.Context(), claim("v", 1<<30))
	require.NoError(t, err)
	for _, asked := range []int64{2 << 30, 2 << 30, 1 << 20} {
		reply, err := c.ControllerExpandVolume(t.Context(), &spec.ControllerExpandVolumeRequest{VolumeId: "v", CapacityRange: &spec.CapacityRange{RequiredBytes: asked}})
		require.NoError(t, err)
		require.EqualValues(t, 2<<30, reply.GetCapacityBytes())
	}
	quotas, err := c.client.Quotas(t.Context())
	require.NoError(t, err)
	require.Equal(t, fabric.Usage{Bytes: 2 << 30, Inodes: 2 << 30 / defaultBytesPerInode}, quotas[0].Limit)
}

func TestSnapshotsOfEqualContentAreRemovedOneByOne(t *testing.T) {
	c := newController(t)
	for _, name := range []string{"first", "second"} {
		_, err := c.CreateSnapshot(t.Context(), &spec.CreateSnapshotRequest{Name: name, SourceVolumeId: fabric.HomeSpace})
		require.NoError(t, err)
	}
	_, err := c.DeleteSnapshot(t.Context(), &spec.DeleteSnapshotRequest{SnapshotId: "csi/first"})
	require.NoError(t, err)
	left, err := c.ListSnapshots(t.Context(), &spec.ListSnapshotsRequest{})
	require.NoError(t, err)
	require.Len(t, left.GetEntries(), 1)
	require.Equal(t, "csi/second", left.GetEntries()[0].GetSnapshot().GetSnapshotId())
}

func TestMountOptions(t *testing.T) {
	options, err := optionsOf(mounted("2000", "ro,noatime", "uid=1000", "local_locks", "ack=write"))
	require.NoError(t, err)
	require.Equal(t, nodewire.Options{ReadOnly: true, LocalLocks: true, UID: 1000, GID: 2000, GroupWrites: true, Ack: "write"}, options)
	for _, bad := range []string{"store=postgres://u:hunter2@db", "scratch=l", "suid", "uid=-1", "uid=4294967295", "ack=never", "ro=no"} {
		_, err := optionsOf(mounted("", bad))
		require.Equal(t, codes.InvalidArgument, status.Code(err), bad)
		require.NotContains(t, err.Error(), "hunter2")
	}
}
