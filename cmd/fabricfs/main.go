// Command fabricfs mounts a transactional store as files.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"syscall"

	"github.com/spf13/cobra"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

// usageError is a mistake on the command line.
type usageError struct {
	error
	// help is the program whose --help applies, if not the command that ran.
	help string
}

func badUsage(format string, args ...any) error {
	return usageError{error: fmt.Errorf(format, args...)}
}

// exitStatus is a failure that has been described already.
type exitStatus int

func (exitStatus) Error() string { return "failed" }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	code := run(ctx, &storeFlags{})
	stop()
	os.Exit(code)
}

func run(ctx context.Context, p *storeFlags) int {
	root := newRoot(p)
	var err error
	if os.Args, err = helperArguments(os.Args); err != nil {
		return report(root, err, true, "fabricfs mount")
	}
	// Any failure before a command's own code runs is a usage error.
	started := false
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		storeGiven := cmd.Flags().Changed("store")
		if err := errors.Join(readEnvironment(cmd.Flags()), p.configure(cmd), cmd.ValidateRequiredFlags(), p.applyCommonFabricEnv(storeGiven)); err != nil {
			return err
		}
		if cmd.Flags().Changed("scratch") && p.scratch == "" && p.config.general("scratch") != "" {
			return errors.New("--scratch is empty; name a layer, or pass --config /dev/null to change the store itself")
		} else if cmd.Flags().Changed("scratch") && p.scratch == "" {
			return errors.New("--scratch is empty; name a layer, or leave the flag out to change the store itself")
		}
		started = true
		return p.hideSecrets()
	}
	cmd, err := root.ExecuteContextC(ctx)
	return report(root, err, started, cmd.CommandPath())
}

// report prints an error, and returns the exit status.
func report(root *cobra.Command, err error, started bool, command string) int {
	usage, isUsage := errors.AsType[usageError](err)
	status, isStatus := errors.AsType[exitStatus](err)
	switch {
	case err == nil:
		return 0
	case isStatus:
		return int(status)
	case !started || isUsage:
		root.PrintErrf("fabricfs: %v\nRun '%s --help' for usage.\n", err, cmp.Or(usage.help, command))
		return exitUsage
	}
	root.PrintErrf("fabricfs: %v\n", err)
	return exitFailure
}

func newRoot(stores *storeFlags) *cobra.Command {
	root := group("fabricfs", "Mount a transactional store as files")
	root.Long = `fabricfs mounts a transactional store, so that programs read and write JSON data
with ordinary tools. A write that succeeds is committed.

Every flag can be set in the environment: --state-dir is FABRICFS_STATE_DIR.
A configuration file can give defaults: see --config.`
	root.Example = `  fabricfs run --demo -- bash
  fabricfs mount --demo --background ./fabric-demo
  cat fabric-demo/home/pieces/todo/input.json
  fabricfs unmount ./fabric-demo`
	root.Version, root.SilenceErrors, root.SilenceUsage = programVersion(), true, true
	escapeOutput(root)
	stores.register(root.PersistentFlags())
	for _, task := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Mounts", []*cobra.Command{newMountCommand(stores), newUnmountCommand(), newStatusCommand(), newSyncCommand()}},
		{"Sandboxes and history", []*cobra.Command{
			newRunCommand(stores), newSandboxCommand(stores), newSnapshotCommand(stores), newRestoreCommand(stores), newLogCommand(stores),
		}},
		{"Data", []*cobra.Command{
			newPieceCommand(stores), exact(newGetCommand(stores)), newSetCommand(stores), newPutCommand(stores), newWatchCommand(stores), newExecCommand(),
			newExportCommand(stores), newImportCommand(stores), newPromiseCommand(), newMaterializeCommand(),
		}},
		{"Platforms", []*cobra.Command{newQuotaCommand(stores), newChunksCommand(stores), newCSICommand(stores)}},
		{"Checks", []*cobra.Command{newDoctorCommand(stores), newFsckCommand(stores), newScanCommand(stores), newChaosCommand()}},
	} {
		root.AddGroup(&cobra.Group{ID: task.title, Title: task.title + ":"})
		for _, cmd := range task.commands {
			cmd.GroupID = task.title
			root.AddCommand(cmd)
		}
	}
	return root
}

// group returns a command that has only subcommands.
func group(name, short string) *cobra.Command {
	return &cobra.Command{
		Use: name, Short: short, SuggestionsMinimumDistance: 2,
		Args: cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				cmd.SetOut(cmd.ErrOrStderr())
				return errors.Join(cmd.Help(), badUsage("a command is needed"))
			}
			if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
				return badUsage("there is no command %q; did you mean %q?", args[0], similar[0])
			}
			return badUsage("there is no command %q", args[0])
		},
	}
}

// needs checks the number of arguments, of which the last optional may be left out.
func needs(optional int, names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		switch {
		case len(args) > len(names):
			return fmt.Errorf("unexpected argument %q", args[len(names)])
		case len(args) < len(names)-optional:
			return fmt.Errorf("%s is missing", names[len(args)])
		case slices.Contains(args, ""):
			return fmt.Errorf("%s is empty", names[slices.Index(args, "")])
		}
		return nil
	}
}

// needsAtLeast is needs for a command that takes any number of paths after those.
func needsAtLeast(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if slices.Contains(args[min(len(args), len(names)):], "") {
			return errors.New("a PATH is empty")
		}
		return needs(0, names...)(cmd, args[:min(len(args), len(names))])
	}
}

// version is set by the release build.
var version string

func programVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
