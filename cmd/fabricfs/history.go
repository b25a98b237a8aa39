package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
)

func newRestoreCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use: "restore SPACE REF [PATH...]", Short: "Put a space, or some paths in it, back as in a snapshot", Args: needsAtLeast("SPACE", "REF"),
		Long: `Make a space, or some paths in it, equal to a snapshot, in one transaction. First save what
that replaces, and print its digest: a restore of that undoes this one.
With --scratch, or inside a run that has a layer, only the layer changes.`,
		Example: `  fabricfs restore home before
  undo=$(fabricfs restore home before files/src pieces/todo)
  fabricfs restore home $undo`,
	}
	mode, asJSON := cfcModeFlag(cmd, "refuse if this CFC `mode` enforces: a restore cannot be prepared"), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if mode, err := mode(); err != nil {
			return err
		} else if mode == fusegw.CFCEnforceExplicit || mode == fusegw.CFCEnforceStrict {
			return fmt.Errorf("under CFC mode %s every write needs a prepare, which a restore cannot have; copy from %s/.snapshots instead", mode, args[0])
		}
		if p.scratch != "" { // which would otherwise be created
			if err := p.withLayers(cmd, func(client *fusegw.Client) error { return checkLayer(cmd, client, p.scratch) }); err != nil {
				return err
			}
		}
		return p.withSnapshots(cmd, func(client *fusegw.Client) error {
			undo, err := client.Restore(cmd.Context(), args[0], args[1], plainPaths(args[2:])...)
			if err != nil {
				return err
			}
			return printDigest(cmd, undo, *asJSON)
		})
	}
	return cmd
}

func checkLayer(cmd *cobra.Command, client *fusegw.Client, name string) error {
	_, err := client.LayerChanges(cmd.Context(), name)
	return err
}

const errEnough fabric.Error = "enough entries"

func newLogCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use: "log [PATH]", Short: "Show who changed what, newest first", Args: needs(1, "PATH"),
		Long: `Show the changes at or below PATH, newest first: the time, author, host, user ID and layer,
and what was done. A layer in parentheses has not committed the change yet.`,
		Example: "  fabricfs log -n 20\n  fabricfs log home/files/src --json | jq -r '.[].author'",
	}
	limit, asJSON := cmd.Flags().UintP("limit", "n", 0, "show at most this `number` of changes"), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		entries := []fabric.LogEntry{}
		err := p.withClient(cmd, func(client *fusegw.Client) error {
			return client.Log(cmd.Context(), append(plainPaths(args), "")[0], func(entry fabric.LogEntry) error {
				if entries = append(entries, entry); uint(len(entries)) == *limit {
					return errEnough
				}
				return nil
			})
		})
		if err != nil && !errors.Is(err, errEnough) {
			return err
		} else if *asJSON {
			return printJSON(streamOut(cmd), entries)
		}
		out := bufio.NewWriter(streamOut(cmd))
		return errors.Join(printTable(out, func(row rowFunc) {
			for _, e := range entries {
				layer := cmp.Or(e.Layer, "-")
				if e.Pending {
					layer = "(" + layer + ")"
				}
				row(localTime(e.Time), cmp.Or(e.Name, "-"), cmp.Or(e.Host, "-"), fmt.Sprint(e.UID), layer, describeChange(fabric.LayerChange{Kind: e.Kind, Path: e.Path, From: e.From}))
			}
		}), out.Flush())
	}
	return cmd
}
