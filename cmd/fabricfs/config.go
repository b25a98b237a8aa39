package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fabricfs/fabricfs/internal/configfile"
)

const remotesTable = "remotes"

// config is the configuration file. Its zero value is an empty one.
type config struct {
	path     string
	settings []configfile.Setting
	remotes  map[string]string
	// given has the flags that it has set.
	given []string
}

// readConfig checks all of the file, whichever command is run. Only the default one may be missing.
func readConfig(root *cobra.Command, path string) (c config, err error) {
	c.path = path
	if path == "" {
		dir, err := os.UserConfigDir()
		if err != nil {
			return c, nil //nolint:nilerr // without a home, there is no default
		}
		c.path = filepath.Join(dir, "fabricfs", "config.toml")
	}
	if c.path, err = filepath.Abs(c.path); err != nil {
		return c, err
	}
	text, err := os.ReadFile(c.path)
	// After a change of user, HOME may still be the last one's.
	if _, unreachable := os.Stat(c.path); path == "" && unreachable != nil && (errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.ENOTDIR)) {
		return config{}, nil
	} else if err != nil {
		return c, fmt.Errorf("the configuration cannot be read: %w", err)
	}
	if c.settings, err = configfile.Parse(text); err != nil {
		return c, fmt.Errorf("%s: %w", c.path, err)
	}
	c.remotes = map[string]string{}
	for _, s := range c.settings {
		if err := c.check(root, s); err != nil {
			return c, c.mistake(s, err)
		}
	}
	return c, nil
}

func (c *config) mistake(s configfile.Setting, err error) error {
	return fmt.Errorf("%s: line %d: %w", c.path, s.Line, err)
}

func (c *config) check(root *cobra.Command, s configfile.Setting) error {
	tables, name := s.Key[:len(s.Key)-1], s.Key[len(s.Key)-1]
	if s.Key[0] == remotesTable {
		if len(s.Key) == 2 && !s.IsTable && !s.IsList && s.Values[0] != "" && !strings.Contains(name, "/") {
			c.remotes[name] = c.resolve(s.Values[0])
		} else if len(s.Key) > 1 || !s.IsTable {
			return errors.New(`[remotes] has a line such as origin = "postgres://db/fabric" for each, and no slash in a name`)
		}
		return nil
	}
	if s.IsTable {
		tables = s.Key
	}
	cmd := root
	for _, table := range tables {
		i := slices.IndexFunc(cmd.Commands(), func(sub *cobra.Command) bool { return sub.Name() == table })
		if i < 0 {
			return fmt.Errorf("there is no table %q; there are remotes, and one for each command", strings.Join(tables, "."))
		}
		cmd = cmd.Commands()[i]
	}
	if meant := strings.ToLower(strings.ReplaceAll(name, "_", "-")); !s.IsTable && meant != name && takesFlag(cmd, meant) {
		return fmt.Errorf("there is no key %q; write %s", name, meant)
	} else if !s.IsTable && !takesFlag(cmd, name) {
		return fmt.Errorf("there is no key %q; the keys are the flags of `%s` and its commands, without dashes in front", name, cmd.CommandPath())
	}
	return nil
}

func isSettable(f *pflag.Flag) bool {
	return f != nil && !f.Hidden && !slices.Contains([]string{"help", "version", "config"}, f.Name)
}

func takesFlag(cmd *cobra.Command, name string) bool {
	return isSettable(cmd.Flag(name)) || slices.ContainsFunc(cmd.Commands(), func(sub *cobra.Command) bool { return takesFlag(sub, name) })
}

// resolve takes a path from the file's directory, and leaves a URL alone.
func (c *config) resolve(place string) string {
	home, _ := os.UserHomeDir() // without one, the tilde stays
	if rest, inHome := strings.CutPrefix(place, "~/"); inHome && home != "" {
		return filepath.Join(home, rest)
	} else if place == "" || filepath.IsAbs(place) || strings.Contains(place, "://") {
		return place
	}
	return filepath.Join(filepath.Dir(c.path), place)
}

// remote returns the store that a name stands for, or else the name. A mistyped one must not become a new store.
func (c *config) remote(name string) (string, error) {
	if _, err := os.Stat(name); err != nil && name != "" && len(c.remotes) > 0 && c.remotes[name] == "" && !strings.ContainsAny(name, "./") {
		return "", badUsage("there is no remote %q; %s has %s, and a new file is written ./%[1]s", name, c.path, strings.Join(slices.Sorted(maps.Keys(c.remotes)), ", "))
	}
	return cmp.Or(c.remotes[name], name), nil
}

func (c *config) valueFor(cmd *cobra.Command, flag, value string) string {
	namesStore := flag == "remote" || flag == "to" && cmd.Name() == "push" || flag == "from" && cmd.Name() == "pull"
	switch spaces, store, isRoute := strings.Cut(value, "="); {
	case flag == "route" && isRoute:
		return spaces + "=" + c.resolve(store)
	case namesStore && c.remotes[value] == "",
		slices.Contains([]string{"store", "identity", "state-dir", "workspace-dir", "cache-dir", "service-dir", "cfc-writeback-state"}, flag):
		return c.resolve(value)
	}
	return value
}

// isDecided reports whether a flag, or one of the flags and variables that stand for the same, has been given.
func isDecided(flags *pflag.FlagSet, name string) bool {
	switch {
	case name == "store" || name == "api-url":
		return flags.Changed("store") || flags.Changed("api-url") || os.Getenv("CF_API_URL") != ""
	case name == "log-level" && (flags.Changed("debug") || os.Getenv("CF_FUSE_DEBUG") == "1"),
		name == "identity" && os.Getenv("CF_IDENTITY") != "",
		name == "cfc-mode" && os.Getenv("CF_CFC_MODE") != "":
		return true
	}
	return flags.Changed(name)
}

// apply comes after the variables. A command's own table beats those above it.
func (c *config) apply(cmd *cobra.Command) error {
	flags, tables := cmd.Flags(), strings.Fields(cmd.CommandPath())[1:]
	for depth := len(tables); depth >= 0; depth-- {
		for _, s := range c.settings {
			name := s.Key[len(s.Key)-1]
			f := flags.Lookup(name)
			if s.IsTable || !slices.Equal(s.Key[:len(s.Key)-1], tables[:depth]) || !isSettable(f) || isDecided(flags, name) {
				continue
			}
			if _, isRepeatable := f.Value.(pflag.SliceValue); s.IsList && !isRepeatable {
				return c.mistake(s, fmt.Errorf("%s takes one value, and no list", name))
			}
			for _, value := range s.Values {
				if err := flags.Set(name, c.valueFor(cmd, name, value)); err != nil {
					return c.mistake(s, err)
				}
			}
			f.Changed, c.given = true, append(c.given, name)
		}
	}
	return nil
}

// general returns a setting that is in no table, for a command that has no such flag.
func (c *config) general(name string) string {
	for _, s := range c.settings {
		if slices.Equal(s.Key, []string{name}) && len(s.Values) == 1 {
			return s.Values[0]
		}
	}
	return ""
}

// configure sets the flags that are still open from the file. A process in a role has had those from its starter, and a later edit must not keep it from starting.
func (p *storeFlags) configure(cmd *cobra.Command) (err error) {
	if cmd.Flags().Changed("role") || cmd.Name() == "exec" {
		return nil
	}
	if p.config, err = readConfig(cmd.Root(), p.configPath); err == nil {
		err = p.config.apply(cmd)
	}
	if err != nil {
		return fmt.Errorf("%w\n--config /dev/null does without the file", err)
	}
	p.remote, err = p.config.remote(p.remote)
	if err == nil && p.configPath != "" { // for the commands in a run, in whichever directory
		err = os.Setenv("FABRICFS_CONFIG", p.config.path)
	}
	return err
}
