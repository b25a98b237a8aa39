package scenarios_test

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/scenarios/internal/kubelet"
)

// host is a node of a cluster, with the driver on a site's store. Its shell runs in the site's directory, which has the targets.
type host struct {
	*mount
	*kubelet.Node
}

// newHost starts a node service, and a plugin with these flags.
func (s *site) newHost(flags ...string) host {
	h := s.idleHost(append(flags, "--external-service")...)
	require.NoError(s.t, h.StartService())
	require.NoError(s.t, h.StartPlugin(s.t.Context()))
	return h
}

func (s *site) idleHost(flags ...string) host {
	testenv.NeedRoot(s.t, "serve volumes to other users")
	m := s.newMount()
	h := host{m, &kubelet.Node{Program: command(s.t), Dir: m.dir, Env: s.env, PluginFlags: flags}}
	require.NoError(s.t, os.Mkdir(h.Dir, 0o700))
	s.t.Cleanup(func() {
		require.NoError(s.t, h.Close())
		mounts, err := fusemount.List()
		for _, left := range mounts {
			if strings.HasPrefix(left.Dir, s.root+"/") {
				_ = fusemount.Unmount(left.Dir, true) // it may be another host's, and gone
			}
		}
		require.NoError(s.t, err)
		require.NotContains(s.t, h.Log(), "DATA RACE")
		require.NotContains(s.t, h.Log(), "panic")
		if s.t.Failed() {
			s.t.Log(h.Log()[max(0, len(h.Log())-4000):])
		}
	})
	return h
}

func (h host) target(name string) string { return filepath.Join(h.root, name) }

// bounded is the context of one call.
func (h host) bounded() context.Context {
	ctx, cancel := context.WithTimeout(h.t.Context(), waitLimit)
	h.t.Cleanup(cancel)
	return ctx
}

func (h host) create(name string, bytes int64, source *spec.VolumeContentSource) {
	h.t.Helper()
	reply, err := h.CreateVolume(h.bounded(), &spec.CreateVolumeRequest{
		Name: name, CapacityRange: &spec.CapacityRange{RequiredBytes: bytes}, VolumeContentSource: source, VolumeCapabilities: []*spec.VolumeCapability{kubelet.Shared()},
	})
	require.NoError(h.t, err)
	require.Equal(h.t, name, reply.GetVolume().GetVolumeId())
}

func (h host) publish(id, target string, options ...string) {
	h.t.Helper()
	require.NoError(h.t, h.Publish(h.bounded(), id, h.target(target), options...))
}

func (h host) unpublish(id, target string) {
	h.t.Helper()
	require.NoError(h.t, h.Unpublish(h.bounded(), id, h.target(target)))
	require.NoDirExists(h.t, h.target(target))
}

// publishInline takes the attributes as KEY=VALUE, and has the pod in the namespace team. The pod's name is also the ID and the target.
func (h host) publishInline(pod string, attributes ...string) error {
	known := map[string]string{}
	for _, pair := range slices.Concat(attributes, []string{"csi.storage.k8s.io/ephemeral=true", "csi.storage.k8s.io/pod.namespace=team", "csi.storage.k8s.io/pod.name=" + pod}) {
		key, value, _ := strings.Cut(pair, "=")
		known[key] = value
	}
	_, err := h.NodePublishVolume(h.bounded(), &spec.NodePublishVolumeRequest{VolumeId: pod, TargetPath: h.target(pod), VolumeCapability: kubelet.Shared(), VolumeContext: known})
	return err
}

// on returns the mount at a target, for its status and its processes.
func (h host) on(target string) *mount { return &mount{site: h.site, dir: h.target(target)} }

func (s *site) layers() []fabric.Layer {
	layers, err := s.store.Layers(s.t.Context())
	require.NoError(s.t, err)
	return layers
}

func requireCode(t *testing.T, want codes.Code, err error) {
	t.Helper()
	require.Equal(t, want, status.Code(err), "%v", err)
}
