// Package kubelet does a kubelet's part for the CSI driver: it runs the plugin and the node service, and calls the plugin.
package kubelet

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/fabricfs/fabricfs/internal/unixsock"
	"github.com/fabricfs/fabricfs/supervisor/watchdog"
)

// waitLimit is how long a process may take to start or to end.
const waitLimit = 30 * time.Second

// Process is a plugin, or a node service's supervisor.
type Process struct {
	*os.Process
	// Exited is closed once it has.
	Exited chan struct{}
}

// End signals the process, and waits for it.
func (p *Process) End(signal syscall.Signal) error {
	_ = p.Signal(signal) // it may have ended
	select {
	case <-p.Exited:
		return nil
	case <-time.After(waitLimit):
		return errors.Join(fmt.Errorf("process %d does not end on %v", p.Pid, signal), p.Kill())
	}
}

// Node is one host. Its processes keep their files in Dir.
type Node struct {
	Program, Dir string
	// Env has the store.
	Env                       []string
	PluginFlags, ServiceFlags []string
	// Plugin and Service are the last that were started.
	Plugin, Service *Process

	spec.ControllerClient
	spec.NodeClient
	conn *grpc.ClientConn
	// starter has none of this process's files on the volumes. A new process would close its copies, and so wait for the service that it is to be.
	starter *watchdog.Isolated
}

// Socket returns the plugin's.
func (n *Node) Socket() string { return filepath.Join(n.Dir, "csi.sock") }

// ServiceDir returns the node service's.
func (n *Node) ServiceDir() string { return filepath.Join(n.Dir, "service") }

func (n *Node) logPath() string { return filepath.Join(n.Dir, "driver.log") }

// Log returns what all of its processes have written.
func (n *Node) Log() string {
	text, _ := os.ReadFile(n.logPath()) // there may be none yet
	return string(text)
}

func (n *Node) start(args ...string) (*Process, error) {
	if n.starter == nil {
		n.starter = watchdog.NewIsolated()
	}
	var (
		pid, log int
		err      error
	)
	env := (&exec.Cmd{Env: n.Env}).Environ() // of two values, that keeps the last
	n.starter.Run(func() {
		if log, err = syscall.Open(n.logPath(), os.O_WRONLY|os.O_CREATE|os.O_APPEND|syscall.O_CLOEXEC, 0o600); err == nil {
			line := slices.Concat([]string{n.Program}, args, []string{"--service-dir=" + n.ServiceDir()})
			pid, err = syscall.ForkExec(n.Program, line, &syscall.ProcAttr{Env: env, Files: []uintptr{0, uintptr(log), uintptr(log)}, Sys: &syscall.SysProcAttr{Setpgid: true}})
			_ = syscall.Close(log) // nothing was written through it
		}
	})
	if err != nil {
		return nil, fmt.Errorf("start %s: %w", n.Program, err)
	}
	p := &Process{Exited: make(chan struct{})}
	if p.Process, err = os.FindProcess(pid); err != nil {
		return nil, err
	}
	go func() {
		defer close(p.Exited)
		_, _ = p.Wait() // the log says why
	}()
	return p, nil
}

// StartService does not wait for it.
func (n *Node) StartService() (err error) {
	n.Service, err = n.start(append([]string{"csi", "node-service"}, n.ServiceFlags...)...)
	return err
}

// StartPlugin returns once that is ready, and so keeps the service's mounts.
func (n *Node) StartPlugin(ctx context.Context) (err error) {
	if n.conn != nil {
		_ = n.conn.Close() // its plugin is gone
	}
	if n.Plugin, err = n.start(slices.Concat([]string{"csi", "--endpoint=unix://" + n.Socket(), "--node-id=node"}, n.PluginFlags)...); err != nil {
		return err
	}
	retries := grpc.ConnectParams{Backoff: backoff.Config{BaseDelay: 5 * time.Millisecond, Multiplier: 1}, MinConnectTimeout: waitLimit}
	dial := grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return unixsock.Dial(ctx, n.Socket()) })
	if n.conn, err = grpc.NewClient("passthrough:plugin", dial, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithConnectParams(retries)); err != nil {
		return err
	}
	n.ControllerClient, n.NodeClient = spec.NewControllerClient(n.conn), spec.NewNodeClient(n.conn)
	ctx, cancel := context.WithTimeout(ctx, waitLimit)
	defer cancel()
	for {
		reply, err := spec.NewIdentityClient(n.conn).Probe(ctx, &spec.ProbeRequest{}, grpc.WaitForReady(true))
		if reply.GetReady().GetValue() {
			return nil
		} else if ctx.Err() != nil {
			return fmt.Errorf("the plugin is not ready: %w; the log has:\n%s", errors.Join(err, ctx.Err()), n.Log())
		}
	}
}

// Close ends the node service, and then the plugin. Any mount that is left is dead from then on.
func (n *Node) Close() (err error) {
	if n.Service != nil {
		err = n.Service.End(syscall.SIGTERM)
	}
	if n.Plugin != nil {
		err = errors.Join(err, n.Plugin.End(syscall.SIGKILL)) // or it would wait for the next service
	}
	if n.starter != nil {
		n.starter.Close()
	}
	if n.conn != nil {
		err = errors.Join(err, n.conn.Close())
	}
	return err
}

// Shared returns the capability of a volume with many writers.
func Shared(options ...string) *spec.VolumeCapability {
	return &spec.VolumeCapability{
		AccessType: &spec.VolumeCapability_Mount{Mount: &spec.VolumeCapability_MountVolume{MountFlags: options}},
		AccessMode: &spec.VolumeCapability_AccessMode{Mode: spec.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER},
	}
}

// Publish mounts a volume for many writers.
func (n *Node) Publish(ctx context.Context, id, target string, options ...string) error {
	_, err := n.NodePublishVolume(ctx, &spec.NodePublishVolumeRequest{VolumeId: id, TargetPath: target, VolumeCapability: Shared(options...)})
	return err
}

// Unpublish ends a volume's mount.
func (n *Node) Unpublish(ctx context.Context, id, target string) error {
	_, err := n.NodeUnpublishVolume(ctx, &spec.NodeUnpublishVolumeRequest{VolumeId: id, TargetPath: target})
	return err
}
