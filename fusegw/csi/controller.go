package csi

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

const (
	// defaultCapacity is that of a volume for which none is asked.
	defaultCapacity = 1 << 30
	// A volume has an inode for so many bytes, and at least so many, or empty files could fill the store.
	defaultBytesPerInode = 4 << 10
	minInodes            = 1 << 10

	bytesPerInodeKey = "bytesPerInode"
	// kubernetesPrefix starts the keys that Kubernetes adds to parameters and attributes.
	kubernetesPrefix = "csi.storage.k8s.io/"
)

type controller struct {
	spec.UnimplementedControllerServer
	client *fusegw.Client
	// busy has the volumes and the snapshots that a call is changing.
	busy sync.Map
}

// exclusively refuses a call that overtakes its own earlier attempt.
func (c *controller) exclusively(name string, work func() error) error {
	if _, isBusy := c.busy.LoadOrStore(name, true); isBusy {
		return status.Errorf(codes.Aborted, "an earlier call about %s is still in progress", name)
	}
	defer c.busy.Delete(name)
	return work()
}

// idFor returns a name as it is if it can be both a space's and part of a tag, and else its digest.
func idFor(name string) string {
	if regexp.MustCompile(`^[a-zA-Z0-9][\w.-]{0,127}$`).MatchString(name) && layout.CheckName(name) == nil {
		return name
	}
	return fmt.Sprintf("_%x", sha256.Sum256([]byte(name)))
}

func (*controller) ControllerGetCapabilities(context.Context, *spec.ControllerGetCapabilitiesRequest) (*spec.ControllerGetCapabilitiesResponse, error) {
	reply := &spec.ControllerGetCapabilitiesResponse{}
	for _, kind := range []spec.ControllerServiceCapability_RPC_Type{
		spec.ControllerServiceCapability_RPC_CREATE_DELETE_VOLUME, spec.ControllerServiceCapability_RPC_LIST_VOLUMES,
		spec.ControllerServiceCapability_RPC_CREATE_DELETE_SNAPSHOT, spec.ControllerServiceCapability_RPC_LIST_SNAPSHOTS,
		spec.ControllerServiceCapability_RPC_CLONE_VOLUME, spec.ControllerServiceCapability_RPC_EXPAND_VOLUME,
		spec.ControllerServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
	} {
		reply.Capabilities = append(reply.Capabilities, &spec.ControllerServiceCapability{
			Type: &spec.ControllerServiceCapability_Rpc{Rpc: &spec.ControllerServiceCapability_RPC{Type: kind}},
		})
	}
	return reply, nil
}

func (c *controller) CreateVolume(ctx context.Context, r *spec.CreateVolumeRequest) (*spec.CreateVolumeResponse, error) {
	source := r.GetVolumeContentSource()
	wanted := fabric.Volume{Space: idFor(r.GetName()), FromSnapshot: source.GetSnapshot().GetSnapshotId(), FromSpace: source.GetVolume().GetVolumeId()}
	bytesPerInode, badParameter := parseParameters(r.GetParameters())
	capacity, badRange := chooseCapacity(r.GetCapacityRange())
	if err := cmp.Or(need("name", r.GetName()), checkCapabilities(r.GetVolumeCapabilities()), badParameter, badRange); err != nil {
		return nil, err
	} else if source != nil && wanted.FromSnapshot == "" && wanted.FromSpace == "" || len(r.GetMutableParameters()) > 0 {
		return nil, invalid("the content source is empty, or there are mutable parameters, of which this driver has none")
	}
	wanted.Limit = limitFor(capacity, bytesPerInode)
	var made []fabric.Volume
	if err := c.exclusively(wanted.Space, func() (err error) {
		// The source of one that exists may be gone by now.
		if made, err = c.client.Volumes(ctx, wanted.Space); err == nil && len(made) == 0 {
			made, err = []fabric.Volume{wanted}, c.client.CreateVolume(ctx, wanted)
		}
		return err
	}); err != nil {
		return nil, err
	}
	v := made[0]
	if v.FromSnapshot != wanted.FromSnapshot || v.FromSpace != wanted.FromSpace || !fits(v.Limit.Bytes, r.GetCapacityRange()) ||
		v.Limit.Bytes == capacity && v.Limit != wanted.Limit {
		return nil, status.Errorf(codes.AlreadyExists, "volume %s exists, with another source, capacity or number of inodes", v.Space)
	}
	return &spec.CreateVolumeResponse{Volume: describeVolume(v)}, nil
}

func limitFor(capacity, bytesPerInode int64) fabric.Usage {
	if bytesPerInode == 0 {
		return fabric.Usage{Bytes: capacity}
	}
	return fabric.Usage{Bytes: capacity, Inodes: max(capacity/bytesPerInode, minInodes)}
}

func parseParameters(parameters map[string]string) (bytesPerInode int64, err error) {
	bytesPerInode = defaultBytesPerInode
	for key, value := range parameters {
		if key == bytesPerInodeKey {
			if bytesPerInode, err = strconv.ParseInt(value, 10, 64); err != nil || bytesPerInode < 0 {
				return 0, invalid("%s is a number of bytes, or 0 for no limit of inodes", key)
			}
		} else if !strings.HasPrefix(key, kubernetesPrefix) {
			return 0, invalid("there is no parameter %q; the only one is %s, and the rest are mount options", key, bytesPerInodeKey)
		}
	}
	return bytesPerInode, nil
}

func chooseCapacity(r *spec.CapacityRange) (int64, error) {
	least, most := r.GetRequiredBytes(), r.GetLimitBytes()
	switch {
	case least < 0 || most < 0:
		return 0, invalid("a capacity cannot be negative")
	case least > cmp.Or(most, least) || least > fabric.MaxQuota:
		return 0, status.Error(codes.OutOfRange, "the required capacity is above the limit, or above 1 EiB")
	}
	return cmp.Or(least, min(cmp.Or(most, defaultCapacity), defaultCapacity)), nil
}

// fits takes zero for a capacity without a limit.
func fits(capacity int64, r *spec.CapacityRange) bool {
	capacity = cmp.Or(capacity, fabric.MaxQuota)
	return capacity >= r.GetRequiredBytes() && capacity <= cmp.Or(r.GetLimitBytes(), capacity)
}

func describeVolume(v fabric.Volume) *spec.Volume {
	volume := &spec.Volume{VolumeId: v.Space, CapacityBytes: v.Limit.Bytes}
	if v.FromSnapshot != "" {
		volume.ContentSource = &spec.VolumeContentSource{Type: &spec.VolumeContentSource_Snapshot{Snapshot: &spec.VolumeContentSource_SnapshotSource{SnapshotId: v.FromSnapshot}}}
	} else if v.FromSpace != "" {
		volume.ContentSource = &spec.VolumeContentSource{Type: &spec.VolumeContentSource_Volume{Volume: &spec.VolumeContentSource_VolumeSource{VolumeId: v.FromSpace}}}
	}
	return volume
}

// checkSpace is ErrNotFound unless a volume, made here or by hand, has the ID.
func (c *controller) checkSpace(ctx context.Context, id string) error {
	spaces, err := c.client.Spaces(ctx)
	if err == nil && !slices.ContainsFunc(spaces, func(s fabric.Space) bool { return s.Name == id }) {
		return fmt.Errorf("volume %s %w", id, fabric.ErrNotFound)
	}
	return err
}

func (c *controller) DeleteVolume(ctx context.Context, r *spec.DeleteVolumeRequest) (*spec.DeleteVolumeResponse, error) {
	id := r.GetVolumeId()
	if err := need("volume_id", id); err != nil {
		return nil, err
	}
	return &spec.DeleteVolumeResponse{}, c.exclusively(id, func() error {
		if err := c.checkSpace(ctx, id); errors.Is(err, fabric.ErrNotFound) {
			return nil
		} else if err != nil {
			return err
		} else if err := c.client.RemoveVolume(ctx, id); !errors.Is(err, fabric.ErrNotFound) {
			return err
		}
		return status.Errorf(codes.FailedPrecondition, "space %s was not made by this driver, which therefore does not remove it", id)
	})
}

func (c *controller) ValidateVolumeCapabilities(ctx context.Context, r *spec.ValidateVolumeCapabilitiesRequest) (*spec.ValidateVolumeCapabilitiesResponse, error) {
	if err := need("volume_id", r.GetVolumeId()); err != nil {
		return nil, err
	} else if len(r.GetVolumeCapabilities()) == 0 {
		return nil, need("volume_capabilities", "")
	} else if err := c.checkSpace(ctx, r.GetVolumeId()); err != nil {
		return nil, err
	}
	_, badParameter := parseParameters(r.GetParameters())
	if lack := cmp.Or(checkCapabilities(r.GetVolumeCapabilities()), badParameter, checkAttributes(r.GetVolumeContext())); lack != nil {
		return &spec.ValidateVolumeCapabilitiesResponse{Message: status.Convert(lack).Message()}, nil
	}
	return &spec.ValidateVolumeCapabilitiesResponse{Confirmed: &spec.ValidateVolumeCapabilitiesResponse_Confirmed{
		VolumeContext: r.GetVolumeContext(), VolumeCapabilities: r.GetVolumeCapabilities(), Parameters: r.GetParameters(),
	}}, nil
}

func (c *controller) ListVolumes(ctx context.Context, r *spec.ListVolumesRequest) (*spec.ListVolumesResponse, error) {
	volumes, err := c.client.Volumes(ctx, "")
	if err != nil {
		return nil, err
	}
	reply := &spec.ListVolumesResponse{}
	volumes, reply.NextToken, err = page(volumes, func(v fabric.Volume) string { return v.Space }, r.GetStartingToken(), r.GetMaxEntries())
	for _, v := range volumes {
		reply.Entries = append(reply.Entries, &spec.ListVolumesResponse_Entry{Volume: describeVolume(v)})
	}
	return reply, err
}

// page returns a part of a sorted list. A token names the next item, so it stays valid whatever is added or removed.
func page[Item any](items []Item, key func(Item) string, token string, most int32) (_ []Item, next string, _ error) {
	const prefix = "from:"
	from, isOurs := strings.CutPrefix(token, prefix)
	if token != "" && !isOurs {
		return nil, "", status.Errorf(codes.Aborted, "%q is no token of this driver; start again without one", token)
	} else if most < 0 {
		return nil, "", invalid("max_entries cannot be negative")
	}
	items = slices.DeleteFunc(items, func(item Item) bool { return key(item) < from })
	if most > 0 && int(most) < len(items) {
		return items[:most], prefix + key(items[most]), nil
	}
	return items, "", nil
}

// ControllerExpandVolume raises the quota, which every mount obeys at once. The inodes grow in proportion.
func (c *controller) ControllerExpandVolume(ctx context.Context, r *spec.ControllerExpandVolumeRequest) (*spec.ControllerExpandVolumeResponse, error) {
	id, wanted := r.GetVolumeId(), r.GetCapacityRange()
	capacity, badRange := chooseCapacity(wanted)
	if wanted.GetRequiredBytes() == 0 && wanted.GetLimitBytes() == 0 {
		badRange = need("capacity_range", "")
	}
	if err := cmp.Or(need("volume_id", id), badRange); err != nil {
		return nil, err
	}
	reply := &spec.ControllerExpandVolumeResponse{}
	return reply, c.exclusively(id, func() error {
		quotas, err := c.client.Quotas(ctx, id)
		if err = cmp.Or(err, c.checkSpace(ctx, id)); err != nil {
			return err
		}
		q := fabric.Quota{Space: id}
		if i := slices.IndexFunc(quotas, func(q fabric.Quota) bool { return q.Layer == "" }); i >= 0 {
			q = quotas[i]
		}
		if reply.CapacityBytes = max(q.Limit.Bytes, capacity); !fits(reply.CapacityBytes, wanted) {
			return status.Errorf(codes.OutOfRange, "volume %s has %d bytes, and cannot shrink", id, q.Limit.Bytes)
		} else if q.Limit.Bytes >= capacity {
			return nil
		} else if q.Limit.Bytes > 0 {
			q.Limit.Inodes = int64(min(float64(q.Limit.Inodes)*float64(capacity)/float64(q.Limit.Bytes), fabric.MaxQuota))
		}
		q.Limit.Bytes = capacity
		_, err = c.client.SetQuota(ctx, q)
		return err
	})
}
