package fusegw

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/nodewire"
)

// resolve finds what a volume shows in the store. A layer on snapshots shows the lowest one's space, and one on nothing a space of its own.
func (v *volume) resolve(ctx context.Context, r *nodewire.Record) error {
	if r.Volume.Layer == "" {
		return v.checkSpace(ctx, r.Space)
	}
	snapshots, err := snapshotsOf(v.node.store.Backend)
	if r.Space = r.Volume.Layer; err != nil || r.Volume.From == "" {
		return err
	}
	var digests []string
	for ref := range strings.SplitSeq(r.Volume.From, "+") {
		// The plugin has allowed the ref by its text, so it must not be taken for the start of a digest.
		found, err := snapshots.FindSnapshot(ctx, "", ref)
		if err != nil && !fabric.NothingApplied(err) || errors.Is(err, fabric.ErrUnavailable) {
			return err
		} else if err != nil || !slices.Contains(found.Tags, ref) && found.Digest.String() != ref {
			return refuse(nodewire.NotFound, "no snapshot has the tag or the digest %s", ref)
		}
		if digests = append(digests, found.Digest.String()); len(digests) == 1 {
			r.Space = found.Space
		}
	}
	r.From = strings.Join(digests, "+")
	return nil
}

func (v *volume) checkSpace(ctx context.Context, name string) error {
	spaces, err := v.node.store.Spaces(ctx)
	if err == nil && !slices.ContainsFunc(spaces, func(s fabric.Space) bool { return s.Name == name }) {
		return refuse(nodewire.NotFound, "the store has no space %s", name)
	}
	return err
}

// beginLayer makes the volume's layer with its quota, and its workspace, as far as it is to have those.
func (v *volume) beginLayer(ctx context.Context, set settings) (w mountedWorkspace, err error) {
	asked := v.record.Volume
	if asked.Layer == "" {
		return w, v.checkSpace(ctx, v.record.Space) // a gateway would create it
	}
	if limit := (fabric.Usage{Bytes: asked.MaxBytes, Inodes: asked.MaxInodes}); limit != (fabric.Usage{}) {
		quotas, err := quotasOf(set.Backend)
		if err == nil {
			_, err = quotas.SetQuota(ctx, fabric.Quota{Space: v.record.Space, Layer: asked.Layer, Limit: limit})
		}
		if err != nil {
			return w, err
		}
	}
	if set.ReadOnly { // such a gateway makes no layer
		set.ReadOnly = false
		s, err := prepareLayer(ctx, set)
		if err != nil {
			return w, err
		}
		return w, s.close()
	}
	return beginWorkspace(ctx, set, v.target)
}

// endLayer makes the last checkpoint of one that is kept, and discards any other. It can be repeated.
func (v *volume) endLayer(ctx context.Context) error {
	set, s, name := v.settings(v.record), v.node.store, v.record.Volume.Layer
	if v.record.Volume.Keep {
		err := s.settleWorkspace(ctx, set, name, reading)
		if errors.Is(err, fabric.ErrQuota) { // the pod could never end
			set.Logger.Warn().Err(err).Msg("the layer is kept as of its last checkpoint; raise its quota, and use it on this host to get the rest")
			return nil
		}
		return err
	}
	layers, err := s.layers()
	for err == nil {
		if err = s.settleWorkspace(ctx, set, name, discarding); err == nil {
			err = layers.DiscardLayer(ctx, name, true)
		}
		if !errors.Is(err, fabric.ErrInUse) {
			break
		}
		// On PostgreSQL, the lease of an earlier server has to run out.
		select {
		case <-time.After(resumePause):
			err = nil
		case <-ctx.Done():
		}
	}
	if quotas, lacking := quotasOf(s.Backend); errors.Is(err, fabric.ErrNotFound) && lacking == nil { // it may never have been made
		err = quotas.RemoveQuota(ctx, v.record.Space, name)
	}
	if errors.Is(err, fabric.ErrNotFound) {
		return nil
	}
	return err
}
