package csi

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/nodewire"
)

type node struct {
	spec.UnimplementedNodeServer
	NodeConfig
	link *link
}

func (n *node) NodeGetInfo(context.Context, *spec.NodeGetInfoRequest) (*spec.NodeGetInfoResponse, error) {
	return &spec.NodeGetInfoResponse{NodeId: n.ID}, nil
}

func (*node) NodeGetCapabilities(context.Context, *spec.NodeGetCapabilitiesRequest) (*spec.NodeGetCapabilitiesResponse, error) {
	reply := &spec.NodeGetCapabilitiesResponse{}
	for _, kind := range []spec.NodeServiceCapability_RPC_Type{
		spec.NodeServiceCapability_RPC_GET_VOLUME_STATS, spec.NodeServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER, spec.NodeServiceCapability_RPC_VOLUME_MOUNT_GROUP,
	} {
		reply.Capabilities = append(reply.Capabilities, &spec.NodeServiceCapability{Type: &spec.NodeServiceCapability_Rpc{Rpc: &spec.NodeServiceCapability_RPC{Type: kind}}})
	}
	return reply, nil
}

func checkTarget(id, target string) error {
	const longestID = 1024
	switch err := cmp.Or(need("volume_id", id), need("target_path", target)); {
	case err != nil:
		return err
	case len(id) > longestID || len(target) > unix.PathMax:
		return invalid("volume_id or target_path is too long")
	case !filepath.IsAbs(target) || filepath.Clean(target) == "/":
		return invalid("target_path is the absolute path of a directory to be made")
	}
	return nil
}

func (n *node) NodePublishVolume(ctx context.Context, r *spec.NodePublishVolumeRequest) (*spec.NodePublishVolumeResponse, error) {
	v, err := n.volumeOf(r)
	if err != nil {
		return nil, err
	}
	return &spec.NodePublishVolumeResponse{}, n.link.ask(ctx, func(ctx context.Context, service nodewire.Dir) error { return service.Publish(ctx, v) })
}

// volumeOf leaves the request's secrets unread: a pod's author chooses those of an inline volume.
func (n *node) volumeOf(r *spec.NodePublishVolumeRequest) (nodewire.Volume, error) {
	capability, attributes := r.GetVolumeCapability(), r.GetVolumeContext()
	options, err := optionsOf(capability)
	v := nodewire.Volume{
		ID: r.GetVolumeId(), Target: filepath.Clean(r.GetTargetPath()), Options: options,
		Exclusive: capability.GetAccessMode().GetMode() == spec.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER,
	}
	if err = cmp.Or(checkTarget(v.ID, r.GetTargetPath()), err); err != nil {
		return v, err
	}
	v.ReadOnly = v.ReadOnly || r.GetReadonly()
	if pod := attributes[podKey]; pod != "" {
		v.Author = fmt.Sprintf("%.63s/%.63s", attributes[namespaceKey], pod)
	}
	if attributes[inlineKey] != "true" {
		v.Space = v.ID
		return v, checkAttributes(attributes)
	} else if len(capability.GetMount().GetMountFlags()) > 0 {
		return v, invalid("an inline volume has no mount options")
	}
	err = n.Inline.describe(&v, attributes)
	return v, err
}

func (n *node) NodeUnpublishVolume(ctx context.Context, r *spec.NodeUnpublishVolumeRequest) (*spec.NodeUnpublishVolumeResponse, error) {
	if err := checkTarget(r.GetVolumeId(), r.GetTargetPath()); err != nil {
		return nil, err
	}
	return &spec.NodeUnpublishVolumeResponse{}, n.link.ask(ctx, func(ctx context.Context, service nodewire.Dir) error {
		return service.Unpublish(ctx, r.GetVolumeId(), filepath.Clean(r.GetTargetPath()))
	})
}

func (n *node) NodeGetVolumeStats(ctx context.Context, r *spec.NodeGetVolumeStatsRequest) (*spec.NodeGetVolumeStatsResponse, error) {
	id, target := r.GetVolumeId(), r.GetVolumePath()
	if err := cmp.Or(need("volume_id", id), need("volume_path", target)); err != nil {
		return nil, err
	} else if checkTarget(id, target) != nil {
		return nil, fmt.Errorf("a volume at that path is %w", fabric.ErrNotFound)
	}
	reply := &spec.NodeGetVolumeStatsResponse{}
	return reply, n.link.ask(ctx, func(ctx context.Context, service nodewire.Dir) error {
		usage, err := service.Usage(ctx, id, filepath.Clean(target))
		add := func(unit spec.VolumeUsage_Unit, a nodewire.Amount) {
			if a.Total > 0 {
				reply.Usage = append(reply.Usage, &spec.VolumeUsage{Unit: unit, Total: a.Total, Used: a.Used, Available: a.Available})
			}
		}
		add(spec.VolumeUsage_BYTES, usage.Bytes)
		add(spec.VolumeUsage_INODES, usage.Inodes)
		return err
	})
}
