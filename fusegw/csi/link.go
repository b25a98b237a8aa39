package csi

import (
	"context"
	"os/exec"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rs/zerolog"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/internal/nodewire"
	"github.com/fabricfs/fabricfs/internal/statedir"
)

const (
	// A node service is looked for this often, and started no more often than this.
	checkEvery = 50 * time.Millisecond
	startPause = time.Second
	// probeWait spares a caller the answer that the driver is not ready, just after its start.
	probeWait = 500 * time.Millisecond
	// lastKeeperWait is how long a plugin that is told to stop waits for a service to take its mounts.
	lastKeeperWait = 15 * time.Second
	// serviceWait bounds a request to the node service, for a caller without a deadline.
	serviceWait = 2 * time.Minute
)

// link is the driver's part in the node service: it keeps that one's descriptors, and starts it if it is to.
type link struct {
	dir     nodewire.Dir
	command []string
	log     *zerolog.Logger
	// wanted is the identity of the driver's store, if it has one, and found that of the service's.
	wanted string
	found  atomic.Pointer[string]
	// synced is closed once it has had the descriptors.
	synced chan struct{}
	// alone is set while it keeps mounts that have no server.
	alone atomic.Bool
}

func newLink(cfg Config) (*link, error) {
	l := &link{dir: nodewire.Dir(cfg.Node.ServiceDir), command: cfg.Node.ServiceCommand, log: cfg.Logger, synced: make(chan struct{})}
	if cfg.Controller != nil && cfg.Controller.Backend == nil {
		where, err := location.Resolve(cfg.Controller.Store)
		if err != nil {
			return nil, err
		}
		l.wanted = location.Identity(where)
	}
	return l, statedir.Ensure(cfg.Node.ServiceDir)
}

func (l *link) run(ctx context.Context) {
	var starter sync.WaitGroup
	defer starter.Wait()
	if len(l.command) > 0 {
		starter.Go(func() { l.keepStarted(ctx) })
	}
	noteSynced := sync.OnceFunc(func() { close(l.synced) })
	keeper := &nodewire.Keeper{Dir: l.dir, Plugin: true}
	keeper.Synced = func(store string) {
		if l.alone.Store(store == "" && keeper.Holds() > 0); store == "" {
			l.log.Info().Msg("the node service has ended; its mounts wait for the next")
			return
		}
		l.found.Store(&store)
		noteSynced()
	}
	keeper.Run(ctx)
}

// awaitService delays the plugin's end while that would end the mounts, as when both are upgraded at once.
func (l *link) awaitService() {
	for end := time.Now().Add(lastKeeperWait); l.alone.Load(); time.Sleep(checkEvery) {
		if time.Now().After(end) {
			l.log.Warn().Msg("no node service has come; the mounts end with this plugin, and the next service mounts them again")
			return
		}
	}
}

func (l *link) keepStarted(ctx context.Context) {
	for {
		pause := checkEvery
		if !l.dir.HasSupervisor() {
			pause = startPause
			if err := l.start(); err != nil {
				l.log.Error().Err(err).Msg("the node service cannot be started")
			}
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}

// start leaves the service in a session of its own, so that it outlives this process.
func (l *link) start() error {
	output, err := statedir.OpenLog(string(l.dir))
	if err != nil {
		return err
	}
	defer output.Close()
	service := &exec.Cmd{Path: l.command[0], Args: l.command, Dir: "/", Stdout: output, Stderr: output, SysProcAttr: &syscall.SysProcAttr{Setsid: true}}
	if err := service.Start(); err != nil {
		return err
	}
	l.log.Info().Int("pid", service.Process.Pid).Str("log", output.Name()).Msg("started the node service")
	go func() {
		if err := service.Wait(); err != nil {
			l.log.Warn().Err(err).Str("log", output.Name()).Msg("the node service has failed")
		}
	}()
	return nil
}

func (l *link) isReady(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, probeWait)
	defer cancel()
	select {
	case <-l.synced:
		return true
	case <-ctx.Done():
		return false
	}
}

// ask sends a request once this process keeps the service's mounts.
func (l *link) ask(ctx context.Context, request func(context.Context, nodewire.Dir) error) error {
	ctx, cancel := context.WithTimeout(ctx, serviceWait)
	defer cancel()
	select {
	case <-l.synced:
	case <-ctx.Done():
		return status.Errorf(codes.Unavailable, "no node service answers in %s; its log says why", l.dir)
	}
	if found := *l.found.Load(); l.wanted != "" && found != l.wanted {
		return status.Errorf(codes.FailedPrecondition, "the node service in %s has the store %s, and this driver %s", l.dir, found, l.wanted)
	}
	return request(ctx, l.dir)
}
