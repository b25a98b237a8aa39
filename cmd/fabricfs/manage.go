package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fusegw"
)

func newUnmountCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "unmount DIR",
		Aliases:           []string{"umount"},
		Short:             "Unmount, once the writes in flight are done",
		Example:           "  fabricfs unmount ./fabric-demo",
		Args:              needs(0, "DIR"),
		ValidArgsFunction: completeMounts,
	}
	force := cmd.Flags().Bool("force", false, "unmount even if the mount is in use, or hung")
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return fusegw.Unmount(cmd.Context(), args[0], *force) }
	return cmd
}

func newSyncCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sync DIR",
		Short: "Wait for a mount's writes, and list those that failed",
		Long: `Wait for the writes that are buffered or in flight. If any write failed since the
last sync, list them and exit 1. Shells ignore errors from close; this does not.`,
		Example:           "  echo 3 > /fabric/home/pieces/settings/input/retries && fabricfs sync /fabric",
		Args:              needs(0, "DIR"),
		ValidArgsFunction: completeMounts,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		report, err := fusegw.Sync(cmd.Context(), args[0])
		switch {
		case err != nil:
			return err
		case *asJSON:
			err = printJSON(cmd.OutOrStdout(), report)
		default:
			printFailures(cmd, report.Failures)
		}
		if err == nil && report.Failed > 0 {
			err = fmt.Errorf("%d of the writes since the last sync failed", report.Failed)
		}
		return err
	}
	return cmd
}

func printFailures(cmd *cobra.Command, failures []fusegw.Failure) {
	for _, f := range failures {
		cmd.PrintErrf("%s: %s: %s\n", safePath(f.Path), f.Errno, escape(f.Cause))
	}
}

func newDoctorCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "doctor",
		Short:   "Check FUSE, the kernel, permissions and the store",
		Example: "  fabricfs doctor --store ./fabric.db",
		Args:    needs(0),
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		stateDir, err := p.resolveStateDir()
		if err != nil {
			return err
		}
		checks := fusegw.Doctor(cmd.Context(), p.options(), stateDir)
		if *asJSON {
			err = printJSON(cmd.OutOrStdout(), checks)
		} else {
			err = printTable(cmd.OutOrStdout(), func(row rowFunc) {
				for _, c := range checks {
					row(string(c.Verdict), c.Name, c.Detail)
				}
			})
		}
		if err == nil && slices.ContainsFunc(checks, func(c fusegw.Check) bool { return c.Verdict == fusegw.Failed }) {
			err = errors.New("a mount will not work, or not in full, until the failed checks pass")
		}
		return err
	}
	return cmd
}
