package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/internal/statedir"
	"github.com/fabricfs/fabricfs/messages"
)

// storeFlags holds the flags that locate the stores and the state directory.
type storeFlags struct {
	store, stateDir, scratch, remote, author string
	routes                                   []string
	// apiURL is another name for a store that is a Common Fabric server.
	apiURL, identity string
	configPath       string
	config           config
}

// options returns the gateway options that select the store.
func (p *storeFlags) options() (opts fusegw.Options) {
	opts.Store, opts.Scratch, opts.CommonFabric.Identity = p.store, p.scratch, p.identity
	opts.Remote, opts.Author = p.remote, p.author
	opts.Chunks.CacheDir = cmp.Or(os.Getenv("FABRICFS_CACHE_DIR"), p.config.resolve(p.config.general("cache-dir")), p.stateDir)
	for _, route := range p.routes {
		spaces, store, _ := strings.Cut(route, "=")
		opts.Routes = append(opts.Routes, fusegw.Route{Spaces: spaces, Store: store})
	}
	return opts
}

func (p *storeFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&p.configPath, "config", "", "TOML `file` with defaults for the flags, and named remotes (default $XDG_CONFIG_HOME/fabricfs/config.toml)")
	flags.StringVar(&p.store, "store", "", "`path` of a SQLite store, or the URL of PostgreSQL or of a Common Fabric server (default $XDG_DATA_HOME/fabricfs/fabric.db)")
	flags.StringVarP(&p.apiURL, "api-url", "a", "", "`URL` of a Common Fabric server, in place of --store (default $CF_API_URL)")
	flags.StringVarP(&p.identity, "identity", "i", "", "key `file` for that server (default $CF_IDENTITY)")
	flags.StringArrayVar(&p.routes, "route", nil, "`SPACE=STORE` for a space, or a pattern such as team-*, that lies in another store (repeatable)")
	flags.StringVar(&p.stateDir, "state-dir", "", "private `directory` for logs and sockets (default $XDG_STATE_HOME/fabricfs)")
	flags.StringVar(&p.scratch, "scratch", "", "work in the scratch layer with this `name`, and leave the rest of the store alone")
	flags.StringVar(&p.remote, "remote", "", "another `store`, or its name in the configuration, from which the snapshots that this one lacks are fetched as they are read")
	flags.StringVar(&p.author, "author", "", "`text` to record with each change, for log and watch")
}

// applyCommonFabricEnv uses Common Fabric's environment variables for the
// settings that no fabricfs flag or variable has set.
func (p *storeFlags) applyCommonFabricEnv(storeFlagGiven bool) (err error) {
	switch {
	case p.apiURL != "" && storeFlagGiven && p.apiURL != p.store:
		return errors.New("give --api-url or --store, not both")
	case p.apiURL == "" && p.store == "":
		p.apiURL = os.Getenv("CF_API_URL")
	}
	if p.apiURL != "" {
		if _, err := location.ParseServer(p.apiURL); err != nil {
			return err
		}
		p.store = p.apiURL
	}
	p.identity = cmp.Or(p.identity, os.Getenv("CF_IDENTITY"))
	if p.identity != "" {
		p.identity, err = filepath.Abs(p.identity)
	}
	return err
}

func (p *storeFlags) resolveStateDir() (string, error) {
	if p.stateDir == "" {
		dir, err := statedir.Default()
		if err != nil {
			return "", err
		}
		return fusemount.Resolve(dir)
	}
	return fusemount.Resolve(p.stateDir)
}

// withClient runs a command's work on the store.
func (p *storeFlags) withClient(cmd *cobra.Command, work func(*fusegw.Client) error) error {
	// No caller's system call is waiting, so a large cell may take its time to load.
	deadlines := fusegw.Deadlines(messages.Deadlines{}.WithDefaults())
	deadlines.Lookup = deadlines.CellWrite
	if _, err := location.Resolve(p.store); err != nil {
		return err
	}
	if p.lacksFile() && !slices.Contains([]string{"new", "import", "pull", "put", "move"}, cmd.Name()) {
		return fmt.Errorf("there is no store at %s; `fabricfs piece new` and `fabricfs mount` create one", p.store)
	}
	opts := p.options()
	opts.Deadlines, opts.Program, opts.Warn = deadlines, ownPath(false), warn
	if state, err := p.resolveStateDir(); err == nil {
		opts.WorkspaceDir = cmp.Or(os.Getenv("FABRICFS_WORKSPACE_DIR"), p.config.resolve(p.config.general("workspace-dir")), statedir.Workspaces(state))
	}
	opts.ReadOnly = slices.Contains([]string{"get", "watch", "ls", "diff", "export", "log", "push", "status"}, cmd.Name())
	if err := opts.Validate(); err != nil {
		return usageError{error: err}
	}
	client, err := fusegw.Open(cmd.Context(), opts)
	if err != nil {
		return err
	}
	return errors.Join(work(client), client.Close())
}

// lacksFile reports whether --store names a file that does not exist.
func (p *storeFlags) lacksFile() bool {
	_, err := os.Stat(p.store)
	return p.store != "" && !strings.Contains(p.store, "://") && errors.Is(err, os.ErrNotExist)
}
