package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/location"
)

func newScanCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "scan PATH",
		Short:   "Read a mounted subtree from the store again, now",
		Long:    "Compare what a mount has cached at and below PATH with the store, and drop what differs.\nIt does not use the change feed, and works in any state in which the store can be read.\nWith --fleet, PATH may also be one from the store's root.",
		Example: "  fabricfs scan /fabric/home/pieces/todo\n  fabricfs scan --fleet home/files",
		Args:    needs(0, "PATH"),
	}
	asJSON := jsonFlag(cmd)
	fleet := cmd.Flags().Bool("fleet", false, "have every gateway of the store scan, at its next heartbeat")
	wait := cmd.Flags().Duration("wait", 30*time.Second, "with --fleet, how long to wait for those that are silent")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *wait <= 0 {
			return badUsage("--wait needs a duration above zero, such as 30s")
		} else if *fleet {
			return p.scanFleet(cmd, args[0], *wait, *asJSON)
		}
		report, err := fusegw.Scan(cmd.Context(), args[0])
		switch {
		case errors.Is(err, fusegw.ErrNotMounted):
			return err
		case err != nil:
			return fmt.Errorf("scan %s: %w", args[0], err)
		case *asJSON:
			return printJSON(cmd.OutOrStdout(), report)
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%d checked, %d repaired\n", report.Checked, report.Repaired)
		return err
	}
	return cmd
}

// scanFleet takes a path in a mount, whose store is then the default, or else one from the store's root.
func (p *storeFlags) scanFleet(cmd *cobra.Command, path string, wait time.Duration, asJSON bool) error {
	flags := *p
	if mount, unmounted := fusegw.MountOf(path); unmounted == nil {
		status, unread := fusegw.ReadStatus(cmd.Context(), mount)
		resolved, err := fusemount.Resolve(path)
		if err = cmp.Or(unread, err); err != nil {
			return err
		}
		path = "." + strings.TrimPrefix(resolved, mount)
		// A store that is named has the password, which the status lacks.
		if named, _ := location.Resolve(p.store); len(p.routes) == 0 && location.Identity(named) != location.Identity(status.APIURL) {
			flags.store = status.APIURL
		}
		if status.APIURL == "" {
			return fmt.Errorf("%s has no store that this command can open", mount)
		}
	}
	return flags.withClient(cmd, func(client *fusegw.Client) error {
		results, failure := client.ScanFleet(cmd.Context(), path, wait)
		if results == nil {
			return failure
		}
		if slices.ContainsFunc(results, func(r fabric.ScanResult) bool { return !r.Answered || r.Error != "" }) {
			failure = errors.Join(failure, errors.New("not every gateway has scanned"))
		}
		if asJSON {
			return errors.Join(failure, printJSON(cmd.OutOrStdout(), results))
		}
		return errors.Join(failure, printTable(cmd.OutOrStdout(), func(row rowFunc) { scanRows(results, wait, row) }))
	})
}

func scanRows(results []fabric.ScanResult, wait time.Duration, row rowFunc) {
	if len(results) == 0 {
		row("The store has no gateway.")
		return
	}
	row("GATEWAY", "HOST", "MOUNT", "RESULT")
	for _, r := range results {
		result := fmt.Sprintf("%d checked, %d repaired", r.Checked, r.Repaired)
		if !r.Answered {
			result = fmt.Sprint("silent for ", wait)
		} else if r.Error != "" {
			result = "failed: " + safePath(r.Error)
		}
		row(safePath(r.Gateway), safePath(r.Host), safePath(r.Mount), result)
	}
}
