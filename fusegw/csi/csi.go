// Package csi is fabricfs's driver for the Container Storage Interface, through which Kubernetes and
// other orchestrators make volumes and mount them.
//
// A volume is a space, its capacity a quota, and an ephemeral inline volume a scratch layer. The driver
// keeps no state, and mounts nothing itself: that is left to a node service, from fusegw.SuperviseNode.
// It holds copies of that one's descriptors, so the mounts outlive either.
package csi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/rs/zerolog"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/internal/unixsock"
)

// DefaultName is the driver's.
const DefaultName = "fabricfs"

// stopWait is how long the calls in progress may take at the end. Any can be repeated.
const stopWait = 5 * time.Second

// Config sets a driver up.
type Config struct {
	// Endpoint is unix://PATH.
	Endpoint      string
	Name, Version string
	// Controller, if set, has the driver serve that service, on a store.
	Controller *fusegw.Options
	// Node, if set, has it serve that service.
	Node *NodeConfig
	// Logger is off while nil.
	Logger *zerolog.Logger
}

// NodeConfig sets the Node service up.
type NodeConfig struct {
	ID string
	// ServiceDir is that of the host's node service.
	ServiceDir string
	// ServiceCommand, if set, starts one whenever none is running.
	ServiceCommand []string
	Inline         InlinePolicy
}

// SocketPath returns that of an endpoint.
func SocketPath(endpoint string) (string, error) {
	socket, isUnix := strings.CutPrefix(endpoint, "unix:")
	if socket = strings.TrimPrefix(socket, "//"); !isUnix || socket == "" {
		return "", fmt.Errorf("the endpoint %q is not of the form unix://PATH", endpoint)
	}
	return filepath.Abs(socket)
}

// Validate reports a configuration that no driver can have.
func (c Config) Validate() error {
	_, err := SocketPath(c.Endpoint)
	switch {
	case err != nil:
		return err
	case c.Controller != nil && (len(c.Controller.Routes) > 0 || c.Controller.Scratch != "" || location.IsServer(c.Controller.Store)):
		return errors.New("volumes are kept in one SQLite or PostgreSQL store, without routes or a scratch layer")
	case c.Node == nil:
		return nil
	case c.Node.ID == "":
		return errors.New("the Node service needs this host's ID; pass --node-id")
	}
	for _, pattern := range c.Node.Inline.From {
		if _, err := path.Match(pattern, ""); err != nil || pattern == "" {
			return fmt.Errorf("%q is no pattern of tags; one looks like base/* or {namespace}/*", pattern)
		}
	}
	return nil
}

// Serve answers at the endpoint until the context ends. The mounts stay.
func Serve(ctx context.Context, cfg Config) (err error) {
	if err := cfg.Validate(); err != nil {
		return err
	}
	cfg.Name, cfg.Logger = cmp.Or(cfg.Name, DefaultName), cmp.Or(cfg.Logger, new(zerolog.Nop()))
	socket, _ := SocketPath(cfg.Endpoint) // it is valid
	if other, err := unixsock.Dial(ctx, socket); err == nil {
		return errors.Join(fmt.Errorf("a driver is listening at %s already; end that one first", socket), other.Close())
	}
	server, self := grpc.NewServer(grpc.UnaryInterceptor(logCalls(cfg.Logger))), &identity{Config: cfg}
	spec.RegisterIdentityServer(server, self)
	if cfg.Controller != nil {
		client, err := fusegw.Open(ctx, *cfg.Controller)
		if err != nil {
			return err
		}
		defer client.Close() //nolint:errcheck // it has no write of its own
		spec.RegisterControllerServer(server, &controller{client: client})
	}
	if cfg.Node != nil {
		if self.link, err = newLink(cfg); err != nil {
			return err
		}
		linked, unlink := context.WithCancel(context.WithoutCancel(ctx))
		var link sync.WaitGroup
		defer link.Wait()
		defer unlink()
		defer self.link.awaitService()
		link.Go(func() { self.link.run(linked) })
		spec.RegisterNodeServer(server, &node{NodeConfig: *cfg.Node, link: self.link})
	}
	if err := os.MkdirAll(filepath.Dir(socket), 0o750); err != nil {
		return err
	}
	listener, err := unixsock.Listen(socket)
	if err != nil {
		return err
	}
	cfg.Logger.Info().Str("endpoint", socket).Str("driver", cfg.Name).Msg("serving CSI")
	defer context.AfterFunc(ctx, func() {
		defer time.AfterFunc(stopWait, server.Stop).Stop()
		server.GracefulStop()
	})()
	if err := server.Serve(listener); ctx.Err() == nil {
		return err
	}
	return nil
}

// logCalls also gives each error its code. It logs no request: those may have secrets.
func logCalls(log *zerolog.Logger) grpc.UnaryServerInterceptor {
	return func(ctx context.Context, request any, call *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
		start := time.Now()
		reply, err := handle(ctx, request)
		err = withCode(err)
		event := log.Debug()
		if code := status.Code(err); code != codes.OK && code != codes.NotFound {
			event = log.Warn()
		}
		event.Err(err).Dur("took", time.Since(start)).Msg(path.Base(call.FullMethod))
		return reply, err
	}
}
