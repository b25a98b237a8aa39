package csi

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
)

// tagPrefix starts the ID of a snapshot that the driver has made. That is a tag, since two of equal content have one digest.
const tagPrefix = "csi/"

func isUnknownRef(err error) bool {
	return errors.Is(err, fabric.ErrNotFound) || errors.Is(err, fabric.ErrInvalid)
}

// snapshot takes any ref, so that an operator can declare one that was made by hand.
func (c *controller) snapshot(ctx context.Context, id string) (*spec.Snapshot, error) {
	found, err := c.client.FindSnapshot(ctx, id)
	if err != nil {
		return nil, err
	}
	if moves, err := c.client.TagHistory(ctx, id); len(moves) > 0 {
		found.Created = moves[0].Time
	} else if !isUnknownRef(err) {
		return nil, err
	}
	return &spec.Snapshot{SnapshotId: id, SourceVolumeId: found.Space, CreationTime: timestamppb.New(found.Created), ReadyToUse: !found.Partial}, nil
}

func (c *controller) CreateSnapshot(ctx context.Context, r *spec.CreateSnapshotRequest) (*spec.CreateSnapshotResponse, error) {
	id, source := tagPrefix+idFor(r.GetName()), r.GetSourceVolumeId()
	if err := cmp.Or(need("name", r.GetName()), need("source_volume_id", source)); err != nil {
		return nil, err
	}
	for key := range r.GetParameters() {
		if !strings.HasPrefix(key, kubernetesPrefix) {
			return nil, invalid("there is no parameter %q; a snapshot has none", key)
		}
	}
	reply := &spec.CreateSnapshotResponse{}
	return reply, c.exclusively(id, func() (err error) {
		if reply.Snapshot, err = c.snapshot(ctx, id); errors.Is(err, fabric.ErrNotFound) {
			if _, err = c.client.CreateSnapshot(ctx, source, fusegw.SnapshotOptions{Tag: id}); err == nil {
				reply.Snapshot, err = c.snapshot(ctx, id)
			}
		}
		if err == nil && reply.Snapshot.GetSourceVolumeId() != source {
			return status.Errorf(codes.AlreadyExists, "snapshot %s exists, and is of another volume", id)
		}
		return err
	})
}

func (c *controller) DeleteSnapshot(ctx context.Context, r *spec.DeleteSnapshotRequest) (*spec.DeleteSnapshotResponse, error) {
	id := r.GetSnapshotId()
	if err := need("snapshot_id", id); err != nil {
		return nil, err
	}
	return &spec.DeleteSnapshotResponse{}, c.exclusively(id, func() error {
		found, err := c.client.FindSnapshot(ctx, id)
		if err == nil && (!strings.HasPrefix(id, tagPrefix) || !slices.Contains(found.Tags, id)) {
			return status.Errorf(codes.FailedPrecondition, "snapshot %s was not made by this driver, which therefore does not remove it", id)
		} else if err == nil {
			_, err = c.client.RemoveSnapshot(ctx, id)
		}
		if isUnknownRef(err) {
			return nil
		}
		return err
	})
}

func (c *controller) ListSnapshots(ctx context.Context, r *spec.ListSnapshotsRequest) (*spec.ListSnapshotsResponse, error) {
	ids, source := []string{r.GetSnapshotId()}, r.GetSourceVolumeId()
	if ids[0] == "" {
		all, err := c.client.Snapshots(ctx, "") // those of a volume that is gone too
		if ids = nil; err != nil {
			return nil, err
		}
		for _, s := range all {
			if source == "" || s.Space == source {
				ids = append(ids, slices.DeleteFunc(s.Tags, func(tag string) bool { return !strings.HasPrefix(tag, tagPrefix) })...)
			}
		}
		slices.Sort(ids)
	}
	ids, next, err := page(ids, func(id string) string { return id }, r.GetStartingToken(), r.GetMaxEntries())
	reply := &spec.ListSnapshotsResponse{NextToken: next}
	for _, id := range ids {
		if s, err := c.snapshot(ctx, id); err != nil && !isUnknownRef(err) {
			return nil, err
		} else if err == nil && (source == "" || s.GetSourceVolumeId() == source) {
			reply.Entries = append(reply.Entries, &spec.ListSnapshotsResponse_Entry{Snapshot: s})
		}
	}
	return reply, err
}
