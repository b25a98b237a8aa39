package main

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/internal/model/pattern"
	"github.com/fabricfs/fabricfs/internal/statedir"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability/export"
)

// The command runs itself again in these roles.
const (
	roleDaemon = "daemon" // the supervisor of a background mount
	roleServer = "server"
	roleKeeper = "keeper" // the supervisor of a run's mount
)

// mountCommand is the mount command's flags, and what follows from them.
type mountCommand struct {
	*places
	flags      *pflag.FlagSet
	opts       fusegw.Options
	ack        string
	spaces     []string
	deadlines  []string
	logLevel   string
	watchdog   time.Duration
	metrics    string
	background bool
	chaos      bool
	role       string
	debug      bool
	// confined has --space keep other spaces out of reach even on a Common Fabric server.
	confined bool

	dir string
	// home is this mount's folder in the state directory.
	home  string
	level zerolog.Level
}

func newMountCommand(p *places) *cobra.Command {
	m := &mountCommand{places: p}
	cmd := &cobra.Command{
		Use:   "mount DIR",
		Short: "Mount the store",
		Long: `Mount the store at DIR, which is created if needed.

A supervisor holds the mount, and replaces the process that serves it if that dies
or hangs. SIGINT or SIGTERM drains and unmounts; a second one does not wait.
SIGHUP replaces the serving process by the program now at the same path.`,
		Example: `  fabricfs mount --demo ./fabric-demo
  fabricfs mount --background --space team --ack write /fabric
  fabricfs mount --deadline cell-write=5s --metrics 127.0.0.1:9464 /fabric`,
		Args: needs(0, "DIR"),
		RunE: m.run,
	}
	m.register(cmd)
	m.flags.BoolVar(&m.background, "background", false, "return once the mount answers")
	return cmd
}

// register adds the flags that mount and run share.
func (m *mountCommand) register(cmd *cobra.Command) {
	m.opts.CacheBudget, m.opts.BufferBudget = fusegw.DefaultCacheBudget, fusegw.DefaultBufferBudget
	f := cmd.Flags()
	m.flags = f
	f.BoolVar(&m.opts.Demo, "demo", false, "add sample pieces, once")
	f.StringArrayVarP(&m.spaces, "space", "s", nil, "show only the space with this `name` (repeatable)")
	f.BoolVar(&m.opts.ReadOnly, "read-only", false, "refuse all writes")
	f.BoolVar(&m.opts.AllowOther, "allow-other", false, "let other users in, as far as the files' modes allow")
	f.StringVar(&m.ack, "ack", string(fusegw.AckClose), "`mode` of acknowledgement: close, write or local")
	f.StringArrayVar(&m.deadlines, "deadline", nil,
		"`CLASS=DURATION` for cached, lookup, readdir, cell-write, handler, source-write, fsync or probe (repeatable)")
	f.Var(byteSize{&m.opts.CacheBudget}, "cell-memory", "memory for cached cells")
	f.Var(byteSize{&m.opts.BufferBudget}, "buffer-memory", "memory for writes not yet committed")
	f.DurationVar(&m.opts.PatternTimeLimit, "pattern-time", pattern.DefaultTimeLimit, "stop a pattern's code after this time")
	f.StringVar(&m.opts.Program, "exec-path", "", "`path` at which handlers and tools find this program (default where it is now)")
	labels := &m.opts.CFC
	f.StringVar((*string)(&labels.Mode), "cfc-mode", string(fusegw.CFCDisabled), "`mode`: disabled, observe, enforce-explicit or enforce-strict")
	f.BoolVar(&labels.Annotations, "cfc-annotations", false, "show labels as xattrs even in mode disabled")
	f.StringVar((*string)(&labels.Namespace), "cfc-xattr-namespace", string(fusegw.CFCBoth), "`prefixes` of those xattrs: trusted, compat or both")
	f.BoolVar(&labels.WritebackXattrs, "cfc-writeback-xattrs", false, "accept prepares, without which an enforcing mount cannot be written")
	f.StringVar(&labels.StatePath, "cfc-writeback-state", "", "`file` that keeps the prepares (default in the state directory)")
	promises := &m.opts.Promises
	promises.CacheSize = fusegw.DefaultCacheSize
	f.StringVar((*string)(&promises.Cache), "cache", string(fusegw.CacheOff), "`policy` for promised files: off, or read-through to keep them on disk")
	f.Var(byteSize{&promises.CacheSize}, "cache-size", "disk space for that cache")
	f.StringVar(&promises.CacheDir, "cache-dir", "", "`directory` for that cache (default the state directory)")
	f.DurationVar(&promises.Expiry, "promise-expiry", fusegw.DefaultPromiseExpiry, "destroy a promise this long after its provider has gone")
	f.DurationVar(&m.watchdog, "watchdog", fusegw.DefaultWatchdog, "replace a hung serving process within this time")
	f.DurationVar(&m.opts.LeaseTimeout, "lease-timeout", 0, "stay in the fleet for this time without a beat, if the store's own is shorter")
	f.DurationVar(&m.opts.SentinelEvery, "sentinel-interval", fusegw.DefaultSentinelEvery, "compare the hottest cells with the store this often")
	f.DurationVar(&m.opts.AuditEvery, "audit-interval", fusegw.DefaultAuditEvery, "compare all that is cached with the store this often")
	f.StringVar(&m.metrics, "metrics", "", "serve /metrics, /healthz and /readyz at this `address`")
	f.BoolVar(&m.chaos, "chaos", false, "let 'fabricfs chaos kill' at this mount's actors")
	f.StringVar(&m.logLevel, "log-level", "info", "`level`: trace, debug, info, warn or error")
	f.BoolVar(&m.debug, "debug", false, "log at level debug (default $CF_FUSE_DEBUG)")
	f.StringVar(&m.role, "role", "", "")
	f.BoolVar(&m.opts.Chaos.NoResend, "no-resend", false, "")
	f.BoolVar(&m.confined, "confined", cmd.Name() == "run", "")
	f.Lookup("role").Hidden, f.Lookup("no-resend").Hidden, f.Lookup("confined").Hidden = true, true, true
	completeWith(cmd, "cfc-mode", "disabled", "observe", "enforce-explicit", "enforce-strict")
	completeWith(cmd, "cfc-xattr-namespace", "trusted", "compat", "both")
	completeWith(cmd, "cache", "off", "read-through")
	completeWith(cmd, "ack", "close", "write", "local")
	completeWith(cmd, "log-level", "trace", "debug", "info", "warn", "error")
}

func (m *mountCommand) run(cmd *cobra.Command, args []string) error {
	if err := m.validate(); err != nil {
		return usageError{error: err}
	}
	if m.role == roleServer {
		m.dir = args[0] // it must not touch the mount, which nobody serves yet
		return m.serve(cmd.Context())
	}
	if err := m.resolve(args[0]); err != nil {
		return err
	}
	if m.background && m.role != roleDaemon {
		return m.detach(cmd)
	}
	return m.supervise(cmd.Context())
}

func (m *mountCommand) validate() (err error) {
	for _, assignment := range m.deadlines {
		if err := (*messages.Deadlines)(&m.opts.Deadlines).Set(assignment); err != nil {
			return err
		}
	}
	if (m.debug || os.Getenv("CF_FUSE_DEBUG") == "1") && !m.flags.Changed("log-level") {
		m.logLevel = zerolog.DebugLevel.String()
	}
	if m.level, err = zerolog.ParseLevel(m.logLevel); err != nil || m.level < zerolog.TraceLevel || m.level > zerolog.ErrorLevel {
		return fmt.Errorf("there is no log level %q; choose trace, debug, info, warn or error", m.logLevel)
	}
	if mode := os.Getenv("CF_CFC_MODE"); mode != "" && !m.flags.Changed("cfc-mode") {
		if err := m.flags.Set("cfc-mode", mode); err != nil {
			return err
		}
	}
	if m.opts.CFC.Mode == "" || m.opts.CFC.Namespace == "" {
		return errors.New("--cfc-mode and --cfc-xattr-namespace cannot be empty")
	}
	if (m.flags.Changed("cache-size") || m.flags.Changed("cache-dir")) && !m.flags.Changed("cache") {
		return errors.New("--cache-size and --cache-dir need --cache read-through")
	}
	if m.watchdog < fusegw.MinWatchdog {
		return fmt.Errorf("--watchdog needs at least %s", fusegw.MinWatchdog)
	}
	stores := m.options()
	m.opts.Ack, m.opts.Store, m.opts.Routes, m.opts.Scratch = fusegw.AckMode(m.ack), stores.Store, stores.Routes, stores.Scratch
	m.opts.Spaces, m.opts.CommonFabric.Identity = m.spaces, m.identity
	if location.IsServer(m.store) && !m.confined {
		m.opts.CommonFabric.Connect, m.opts.Spaces = m.opts.Spaces, nil
	}
	if m.metrics != "" {
		if _, _, err := net.SplitHostPort(m.metrics); err != nil {
			return errors.New("--metrics needs HOST:PORT, as in 127.0.0.1:9464")
		}
	}
	m.opts.Logger = new(newLogger(m.level))
	return errors.Join(m.opts.Validate(), export.CheckEnvironment())
}

// resolvePaths makes the paths absolute, since the other roles run elsewhere.
func (m *mountCommand) resolvePaths(dir string) (err error) {
	if m.dir, err = fusemount.Resolve(dir); err != nil {
		return err
	}
	if m.opts.Store, err = location.Resolve(m.store); err != nil {
		return err
	}
	for i, route := range m.opts.Routes {
		if m.opts.Routes[i].Store, err = location.Resolve(route.Store); err != nil {
			return err
		}
		m.routes[i] = route.Spaces + "=" + m.opts.Routes[i].Store
	}
	if m.stateDir, err = m.resolveStateDir(); err != nil {
		return err
	}
	if cache := &m.opts.Promises.CacheDir; *cache != "" {
		if *cache, err = fusemount.Resolve(*cache); err != nil {
			return err
		}
	}
	m.store = m.opts.Store
	return errors.Join(
		m.export(), fusemount.RefuseInside(m.dir, "store", m.opts.Store), fusemount.RefuseInside(m.dir, "state directory", m.stateDir),
	)
}

// resolve also makes the mount's folder.
func (m *mountCommand) resolve(dir string) (err error) {
	if err := m.resolvePaths(dir); err != nil {
		return err
	}
	if m.home, err = statedir.ForMount(m.stateDir, m.dir); err != nil || !m.opts.CFC.WritebackXattrs {
		return err
	}
	records, err := fusemount.Resolve(cmp.Or(m.opts.CFC.StatePath, statedir.WritebackPath(m.home)))
	if err != nil {
		return err
	}
	return m.flags.Set("cfc-writeback-state", records)
}

// command returns the command line that runs this mount in another role.
func (m *mountCommand) command(role string) ([]string, error) {
	line, err := m.commandLine("mount", role)
	return append(line, m.dir), err
}

// commandLine returns a command with the flags that mount and run share.
func (m *mountCommand) commandLine(name, role string) ([]string, error) {
	self, err := os.Executable()
	line := []string{self, name, "--role=" + role, "--state-dir=" + m.stateDir}
	if m.identity != "" {
		line = append(line, "--identity="+m.identity)
	}
	if m.confined {
		line = append(line, "--confined")
	}
	if !hasSecret(m.store) {
		line = append(line, "--store="+m.store) // for whoever reads the list of processes
	}
	m.flags.Visit(func(f *pflag.Flag) {
		values := []string{f.Value.String()}
		if repeated, ok := f.Value.(pflag.SliceValue); ok {
			values = repeated.GetSlice()
		}
		for _, value := range values {
			if !slices.Contains([]string{"role", "store", "route", "state-dir", "at", "link", "api-url", "identity", "confined"}, f.Name) {
				line = append(line, "--"+f.Name+"="+value)
			}
		}
	})
	return line, err
}
