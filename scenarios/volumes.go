package scenarios

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"syscall"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/scenarios/internal/kubelet"
)

// lacksVolumes says why a scenario with the CSI driver cannot be run, if so.
func (c Config) lacksVolumes() string {
	if c.Driver == "" || c.Connect != nil {
		return "the CSI driver needs Config.Driver, and the default store"
	} else if os.Getuid() != 0 {
		return "only root can bind a volume as a container has it"
	}
	return ""
}

// top returns the root of the mount, which for a volume is its target.
func (r *runner) top() string {
	if r.node != nil {
		return r.dir + ".target"
	}
	return r.dir
}

func (r *runner) startNode(ctx context.Context) error {
	r.node = &kubelet.Node{
		Program: r.Driver, Dir: r.work, Env: append(r.environment(), "FABRICFS_STORE="+storeIn(r.work)),
		PluginFlags: []string{"--external-service"}, ServiceFlags: append(deadlineFlags(r.deadlines()), "--watchdog="+watchdog.String()),
	}
	if err := r.node.StartService(); err != nil {
		return err
	}
	return r.node.StartPlugin(ctx)
}

// publish binds the volume where the clients look for their space. Like a container, they would never see a new mount at the target.
func (r *runner) publish(ctx context.Context) error {
	inside := filepath.Join(r.dir, fabric.HomeSpace)
	if err := cmp.Or(r.node.Publish(ctx, fabric.HomeSpace, r.top()), os.MkdirAll(inside, 0o755)); err != nil {
		return err
	}
	return unix.Mount(r.top(), inside, "", unix.MS_BIND, "")
}

func (r *runner) unpublish() error {
	ctx, cancel := context.WithTimeout(context.Background(), waitLimit)
	defer cancel()
	_ = unix.Unmount(filepath.Join(r.dir, fabric.HomeSpace), unix.MNT_DETACH) // the run may have failed before
	if r.node.NodeClient == nil {
		return nil
	}
	return r.node.Unpublish(ctx, fabric.HomeSpace, r.top())
}

// checkVolumes shows that the driver's processes, whichever those are now, know each target.
func (r *runner) checkVolumes(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, waitLimit)
	defer cancel()
	for _, mounted := range r.mounts() {
		_, unknown := r.node.NodeGetVolumeStats(ctx, &spec.NodeGetVolumeStatsRequest{VolumeId: fabric.HomeSpace, VolumePath: mounted.top()})
		err = errors.Join(err, unknown, r.node.Publish(ctx, fabric.HomeSpace, mounted.top()))
	}
	return err
}

// replacePlugin shows that the clients go on without one, and upgrades the serving process while they do.
func replacePlugin(ctx context.Context, r *runner, n int) error {
	err := cmp.Or(r.node.Plugin.End([]syscall.Signal{syscall.SIGKILL, syscall.SIGTERM}[n%2]), r.awaitProgress(ctx))
	if err == nil && n%3 == 2 {
		err = r.replaceChild(ctx, 0, func(int) error { return r.node.Service.Signal(syscall.SIGHUP) })
	}
	return cmp.Or(err, r.node.StartPlugin(ctx), r.checkVolumes(ctx))
}

// replaceService goes through the ways in which one ends, each after a new plugin, which must have had the mounts from it.
func replaceService(ctx context.Context, r *runner, n int) error {
	node := r.node
	old := node.Service
	if err := cmp.Or(node.Plugin.End(syscall.SIGKILL), node.StartPlugin(ctx)); err != nil {
		return err
	}
	killChild := func(pid int) error { return syscall.Kill(pid, syscall.SIGKILL) }
	ways := []func(child int) error{
		killChild,
		func(child int) error { // as the end of its container does
			return errors.Join(old.Signal(syscall.SIGSTOP), killChild(child), old.End(syscall.SIGKILL), node.StartService())
		},
		func(int) error { return errors.Join(old.End(syscall.SIGKILL), node.StartService()) },
		func(int) error { return errors.Join(old.End(syscall.SIGTERM), node.StartService()) },
		func(int) error { return node.StartService() }, // as a rolling update does, which then ends the old one
		func(int) error { return old.Signal(syscall.SIGHUP) },
	}
	err := r.replaceChild(ctx, n, ways[n%len(ways)])
	if node.Service != old {
		err = errors.Join(err, old.End(syscall.SIGTERM))
	}
	return cmp.Or(err, r.checkVolumes(ctx))
}
