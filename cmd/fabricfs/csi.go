package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/google/uuid"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/fusegw/csi"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/internal/statedir"
	"github.com/fabricfs/fabricfs/observability/export"
)

// A volume's budgets are below a mount's, since a host has many.
const (
	volumeCacheBudget  = 32 << 20
	volumeBufferBudget = 128 << 20
)

// serviceFlags are those of a node service. The driver passes them to one that it starts.
type serviceFlags struct {
	*storeFlags
	flags             *pflag.FlagSet
	opts              fusegw.Options
	dir               string
	logLevel, metrics string
	watchdog          time.Duration
	deadlines         []string
	cacheSize         int
}

func newServiceFlags(p *storeFlags) *serviceFlags {
	s := &serviceFlags{storeFlags: p, flags: pflag.NewFlagSet("", pflag.ContinueOnError)}
	s.opts.CacheBudget, s.opts.BufferBudget = volumeCacheBudget, volumeBufferBudget
	s.flags.StringVar(&s.dir, "service-dir", "", "private `directory` of this host's node service (default in the state directory)")
	s.flags.Var(byteSize{&s.opts.CacheBudget}, "cell-memory", "memory for each volume's cached cells")
	s.flags.Var(byteSize{&s.opts.BufferBudget}, "buffer-memory", "memory for each volume's uncommitted writes")
	s.flags.Var(byteSize{&s.cacheSize}, "cache-size", "disk space for the host's cache of object storage (at first 1GiB)")
	s.flags.StringVar(&s.opts.Chunks.CacheDir, "cache-dir", "", "`directory` for that cache (default the service's)")
	s.flags.DurationVar(&s.opts.CheckpointEvery, "checkpoint", fusegw.DefaultCheckpointEvery, "pause between a workspace's checkpoints")
	s.flags.StringArrayVar(&s.deadlines, "deadline", nil, deadlineUsage)
	s.flags.DurationVar(&s.watchdog, "watchdog", fusegw.DefaultWatchdog, "replace a hung serving process within this time")
	s.flags.StringVar(&s.metrics, "metrics", "", "have the node service answer /metrics, /healthz and /readyz at this `address`")
	s.flags.StringVar(&s.logLevel, "log-level", "info", "`level`: trace, debug, info, warn or error")
	return s
}

// resolve checks the flags, and makes the paths absolute.
func (s *serviceFlags) resolve() error {
	level, err := parseLevel(s.logLevel)
	s.opts.Logger, s.opts.Chunks.CacheSize = new(newLogger(level)), int64(s.cacheSize)
	switch err = errors.Join(err, setDeadlines(&s.opts.Deadlines, s.deadlines), checkServing(s.watchdog, s.metrics), s.opts.Validate()); {
	case err != nil:
		return usageError{error: err}
	case len(s.routes) > 0 || s.scratch != "" || s.remote != "" || location.IsServer(s.store):
		return badUsage("volumes are kept in one SQLite or PostgreSQL store, without --route, --scratch or --remote")
	}
	if s.dir, err = fusemount.Resolve(s.dir); err == nil {
		s.opts.Chunks.CacheDir, err = fusemount.Resolve(cmp.Or(s.opts.Chunks.CacheDir, s.dir))
	}
	return err
}

// resolveStore is apart, since a driver that serves only the Node service needs none.
func (s *serviceFlags) resolveStore() (err error) {
	s.store, err = location.Resolve(s.store)
	s.opts.Store = s.store
	return cmp.Or(err, s.export())
}

// command returns the line that starts the node service. The store travels in the environment.
func (s *serviceFlags) command(more ...string) ([]string, error) {
	self, err := os.Executable()
	line := append([]string{self, "csi", "node-service", "--service-dir=" + s.dir}, more...)
	s.flags.VisitAll(func(f *pflag.Flag) {
		if f.Changed && f.Name != "service-dir" {
			line = appendFlag(line, f)
		}
	})
	return line, err
}

func newCSICommand(p *storeFlags) *cobra.Command {
	s, cfg, node := newServiceFlags(p), csi.Config{Version: programVersion()}, csi.NodeConfig{}
	cmd := &cobra.Command{
		Use: "csi", Short: "Serve volumes to Kubernetes, as a CSI driver", Args: needs(0),
		Long: `Serve the Container Storage Interface. A volume is a space, its capacity a quota,
and an ephemeral inline volume a scratch layer.

The mounts belong to a node service, which this starts unless one is running. They
outlive either process.`,
		Example: `  fabricfs csi --endpoint unix:///run/fabricfs/csi.sock --node-id "$(hostname)" --store postgres://db/fabric
  fabricfs csi --endpoint unix:///csi/csi.sock --services controller`,
	}
	f := cmd.Flags()
	f.StringVar(&cfg.Endpoint, "endpoint", "", "`unix://PATH` of the socket to serve")
	f.StringVar(&cfg.Name, "driver-name", csi.DefaultName, "`name` of the driver; a cluster needs one for each store")
	f.StringVar(&node.ID, "node-id", "", "this host's `name`")
	services := f.StringSlice("services", []string{"controller", "node"}, "`list` of those to serve")
	external := f.Bool("external-service", false, "start no node service; 'fabricfs csi node-service' is run apart, with the same --service-dir")
	f.StringArrayVar(&node.Inline.From, "allow-from", nil, "let inline volumes stand on this digest, or on the tags that match this `pattern`, such as '{namespace}/*' (repeatable)")
	f.BoolVar(&node.Inline.Keep, "allow-keep", true, "let an inline volume's layer outlast its pod")
	f.BoolVar(&node.Inline.Workspace, "allow-workspace", true, "let an inline volume be a workspace, on the host's disk")
	node.Inline.MaxBytes = 10 << 30
	f.Var((*limitSize)(&node.Inline.MaxBytes), "inline-bytes", "quota of each inline volume; 0 for none")
	f.AddFlagSet(s.flags)
	cobra.CheckErr(cmd.MarkFlagRequired("endpoint"))
	completeWith(cmd, "services", "controller", "node")
	cmd.AddCommand(newNodeServiceCommand(p))
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if len(*services) == 0 || slices.ContainsFunc(*services, func(name string) bool { return name != "controller" && name != "node" }) {
			return badUsage("--services takes controller, node or both")
		} else if *external && s.dir == "" {
			return badUsage("--external-service needs that one's --service-dir")
		}
		if slices.Contains(*services, "node") {
			cfg.Node = &node
		}
		if err := cfg.Validate(); err != nil {
			return usageError{error: err}
		}
		if err := s.complete(&cfg, slices.Contains(*services, "controller"), !*external); err != nil {
			return err
		}
		signal.Ignore(syscall.SIGPIPE)
		return csi.Serve(cmd.Context(), cfg)
	}
	return cmd
}

// complete gives a driver its store and its node service, as far as it needs those.
func (s *serviceFlags) complete(cfg *csi.Config, controls, startsService bool) (err error) {
	if s.dir == "" && cfg.Node != nil {
		socket, _ := csi.SocketPath(cfg.Endpoint) // it is valid
		state, err := s.resolveStateDir()
		if err != nil {
			return err
		}
		s.dir = statedir.MountDir(state, socket)
	}
	startsService = startsService && cfg.Node != nil
	if err = s.resolve(); err == nil && (controls || startsService) {
		err = s.resolveStore()
	}
	cfg.Logger = s.opts.Logger
	if controls {
		cfg.Controller = &fusegw.Options{Store: s.store, Author: cmp.Or(s.author, "csi"), Logger: s.opts.Logger}
	}
	if cfg.Node != nil {
		cfg.Node.ServiceDir = s.dir
	}
	if err == nil && startsService {
		cfg.Node.ServiceCommand, err = s.command("--on-demand")
	}
	return err
}

func newNodeServiceCommand(p *storeFlags) *cobra.Command {
	s, node := newServiceFlags(p), fusegw.Node{}
	cmd := &cobra.Command{
		Use: "node-service", Short: "Serve the mounts of a host's volumes", Args: needs(0),
		Long: `Serve the mounts of a host's volumes, in one process with one pool of connections.

One that is started on the --service-dir of another takes the mounts over. SIGHUP
replaces the serving process by the program now at the same path. After SIGTERM,
the mounts wait for the next service, for as long as the driver runs.`,
		Example: "  fabricfs csi node-service --service-dir /var/lib/fabricfs/node --store postgres://db/fabric",
	}
	f := cmd.Flags()
	f.AddFlagSet(s.flags)
	f.BoolVar(&node.OnDemand, "on-demand", false, "")
	role, instance := f.String("role", "", ""), f.String("instance", "", "")
	for _, name := range [...]string{"on-demand", "role", "instance"} {
		f.Lookup(name).Hidden = true
	}
	cobra.CheckErr(cmd.MarkFlagRequired("service-dir"))
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := s.resolve(); err != nil {
			return err
		} else if err := s.resolveStore(); err != nil {
			return err
		}
		if node.Dir = s.dir; *role != roleServer {
			return s.supervise(cmd.Context(), node)
		}
		return serveWith(cmd.Context(), &s.opts, *instance, s.metrics, func(serving fusegw.ServeOptions) error {
			if node.OnDemand {
				serving.LogFile = statedir.LogPath(s.dir)
			}
			return fusegw.ServeNode(cmd.Context(), node, s.opts, serving)
		})
	}
	return cmd
}

func (s *serviceFlags) supervise(ctx context.Context, node fusegw.Node) error {
	line, err := s.command("--role="+roleServer, "--instance="+uuid.NewString(), fmt.Sprint("--on-demand=", node.OnDemand))
	if err != nil {
		return err
	}
	warnOfIgnoredTelemetry(s.opts.Logger)
	supervision := fusegw.Supervision{
		Command: line, Watchdog: s.watchdog, Listen: cmp.Or(s.metrics, export.PrometheusAddress()), ListenOptional: s.metrics == "",
		Ready: func() {
			s.opts.Logger.Info().Str("dir", s.dir).Str("store", location.Redact(s.store)).Msg("serving volumes")
		},
	}
	takeSignals(&supervision)
	return fusegw.SuperviseNode(ctx, node, s.opts, supervision)
}
