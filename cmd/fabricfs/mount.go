package main

import (
	"cmp"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/internal/statedir"
)

// The command runs itself again in these roles.
const (
	roleDaemon = "daemon" // the supervisor of a background mount
	roleServer = "server"
	roleRunner = "keeper" // the supervisor of a run's mount
)

// mountCommand holds the mount command's flags, and the values derived from them.
type mountCommand struct {
	*storeFlags
	flags      *pflag.FlagSet
	opts       fusegw.Options
	ack        string
	spaces     []string
	deadlines  []string
	logLevel   string
	watchdog   time.Duration
	metrics    string
	background bool
	// fromHelper is set if mount(8) has called.
	fromHelper bool
	chaos      bool
	role       string
	instance   string
	debug      bool
	// confined makes --space block access to other spaces, even on a Common Fabric server.
	confined bool

	dir string
	// home is this mount's folder in the state directory.
	home  string
	level zerolog.Level
}

func newMountCommand(p *storeFlags) *cobra.Command {
	m := &mountCommand{storeFlags: p}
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
	m.flags.BoolVar(&m.fromHelper, "from-helper", false, "")
	m.flags.Lookup("from-helper").Hidden = true
	return cmd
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
	// mount -a cannot tell that it has mounted a store whose URL has a password.
	if m.fromHelper && hasSecret(m.store) && m.isMounted() {
		return nil
	}
	if m.background && m.role != roleDaemon {
		return m.detach(cmd)
	}
	return m.supervise(cmd.Context())
}

// isMounted reports whether the directory has a live mount of the same store.
func (m *mountCommand) isMounted() bool {
	mounted, found, _ := fusemount.Find(m.dir) // if the table cannot be read, it is taken for none
	return found && mounted.Source == location.Redact(m.store) && !fusemount.Dead(m.dir)
}

// resolvePaths makes the paths absolute, since the other roles run elsewhere.
func (m *mountCommand) resolvePaths(dir string) (err error) {
	m.dir, err = fusemount.Resolve(dir)
	if err != nil {
		return err
	}
	m.opts.Store, err = location.Resolve(m.store)
	if err != nil {
		return err
	}
	for i, route := range m.opts.Routes {
		m.opts.Routes[i].Store, err = location.Resolve(route.Store)
		if err != nil {
			return err
		}
		m.routes[i] = route.Spaces + "=" + m.opts.Routes[i].Store
	}
	if m.remote != "" {
		m.remote, err = location.Resolve(m.remote)
		m.opts.Remote = m.remote
		if err = cmp.Or(err, fusemount.RefuseInside(m.dir, "remote store", m.remote)); err != nil {
			return err
		}
	}
	m.stateDir, err = m.resolveStateDir()
	if err != nil {
		return err
	}
	if m.opts.Workspace { // a run's other processes have another state directory
		dir, err := fusemount.Resolve(cmp.Or(m.opts.WorkspaceDir, statedir.Workspaces(m.stateDir)))
		if err = cmp.Or(err, m.flags.Set("workspace-dir", dir)); err != nil {
			return err
		}
	}
	if cache := &m.opts.Promises.CacheDir; *cache != "" {
		*cache, err = fusemount.Resolve(*cache)
		if err != nil {
			return err
		}
	}
	m.store = m.opts.Store
	caches := cmp.Or(m.opts.Chunks.CacheDir, m.opts.Promises.CacheDir, m.stateDir) // likewise
	return errors.Join(
		m.flags.Set("host-cache-dir", caches),
		m.export(), fusemount.RefuseInside(m.dir, "store", m.opts.Store), fusemount.RefuseInside(m.dir, "state directory", m.stateDir),
	)
}

// resolve also makes the mount's folder.
func (m *mountCommand) resolve(dir string) (err error) {
	if err := m.resolvePaths(dir); err != nil {
		return err
	}
	m.home, err = statedir.ForMount(m.stateDir, m.dir)
	if err != nil || !m.opts.CFC.WritebackXattrs {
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
		if !slices.Contains([]string{"role", "store", "route", "remote", "state-dir", "at", "link", "api-url", "identity", "confined", "from-helper", "config"}, f.Name) {
			line = appendFlag(line, f)
		}
	})
	return line, err
}

// appendFlag passes a flag on to another process, once for each of its values.
func appendFlag(line []string, f *pflag.Flag) []string {
	values := []string{f.Value.String()}
	if repeated, ok := f.Value.(pflag.SliceValue); ok {
		values = repeated.GetSlice()
	}
	for _, value := range values {
		line = append(line, "--"+f.Name+"="+value)
	}
	return line
}
