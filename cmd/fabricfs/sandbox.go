package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/privatens"
	"github.com/fabricfs/fabricfs/internal/statedir"
)

func newSandboxCommand(p *storeFlags) *cobra.Command {
	cmd := group("sandbox", "Review, commit and discard scratch layers")
	cmd.Example = `  fabricfs run --scratch try1 -- ./agent
  fabricfs sandbox diff try1
  fabricfs sandbox commit try1`
	cmd.AddCommand(
		newSandboxListCommand(p), newSandboxDiffCommand(p), newSandboxCommitCommand(p), newSandboxDiscardCommand(p), newSandboxPruneCommand(p),
	)
	return cmd
}

// withLayers runs a command's work on the store itself, whatever --scratch says.
func (p *storeFlags) withLayers(cmd *cobra.Command, work func(*fusegw.Client) error) error {
	switch err := (&storeFlags{store: p.store}).withClient(cmd, work); {
	case errors.Is(err, fabric.ErrInUse):
		return fmt.Errorf("%w; end the run or the mount that has it first", err)
	case errors.Is(err, fabric.ErrNotFound):
		return fmt.Errorf("%w; `fabricfs sandbox ls` lists those there are", err)
	default:
		return err
	}
}

func newSandboxListCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{Use: "ls", Aliases: []string{"list"}, Short: "List the scratch layers", Example: "  fabricfs sandbox ls --json", Args: needs(0)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return p.withLayers(cmd, func(client *fusegw.Client) error {
			layers, err := client.Layers(cmd.Context())
			if err != nil {
				return err
			} else if *asJSON {
				return printJSON(cmd.OutOrStdout(), layers)
			}
			return printTable(cmd.OutOrStdout(), func(row rowFunc) {
				for _, l := range layers {
					state := map[bool]string{true: "in use", false: "idle"}[l.InUse]
					row(l.Name, state, count(l.Changes, "change"), humanize.Time(l.Modified))
				}
			})
		})
	}
	return cmd
}

func abbreviate(v *fabric.Value) string {
	const room = 60
	text := []rune(strings.ToValidUTF8(fmt.Sprintf("%.*s", room+1, v.String()), "?"))
	if len(text) > room {
		text = append(text[:room-1], '…')
	}
	return strings.Map(func(r rune) rune { return map[bool]rune{true: r, false: '?'}[strconv.IsGraphic(r)] }, string(text))
}

func describeChange(c fabric.LayerChange) string {
	line := fmt.Sprintf("%-9s%s", c.Kind, safePath(c.Path))
	switch {
	case c.From != "":
		return line + "  from " + safePath(c.From)
	case c.Before != nil && c.After != nil:
		return line + "  " + abbreviate(c.Before) + " -> " + abbreviate(c.After)
	case c.Before != nil || c.After != nil:
		return line + "  " + abbreviate(cmp.Or(c.Before, c.After))
	}
	return line
}

func newSandboxDiffCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use: "diff NAME", Short: "Show what a layer has changed", Args: needs(0, "NAME"),
		Example: "  fabricfs sandbox diff try1\n  fabricfs sandbox diff try1 --json | jq -r '.[].path'",
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return p.withLayers(cmd, func(client *fusegw.Client) error {
			changes, err := client.LayerChanges(cmd.Context(), args[0])
			if err == nil && *asJSON {
				return printJSON(cmd.OutOrStdout(), changes)
			}
			for i := 0; i < len(changes) && err == nil; i++ {
				_, err = fmt.Fprintln(cmd.OutOrStdout(), describeChange(changes[i]))
			}
			return err
		})
	}
	return cmd
}

func newSandboxCommitCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use: "commit NAME", Short: "Apply all of a layer's changes, or none, and remove it", Args: needs(0, "NAME"),
		Long: `Apply all of a layer's changes in one transaction, and remove the layer. If the store
has changed underneath them, apply none, keep the layer, and list those paths.`,
		Example: "  fabricfs sandbox commit try1",
	}
	mode := cmd.Flags().String("cfc-mode", "", "refuse a layer that was written under a weaker CFC `mode`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		policy := fusegw.CFC{Mode: fusegw.CFCMode(cmp.Or(*mode, os.Getenv("CF_CFC_MODE")))}
		if err := (fusegw.Options{CFC: policy}).Validate(); err != nil {
			return usageError{error: err}
		}
		return p.withLayers(cmd, func(client *fusegw.Client) error {
			err := client.CommitLayer(cmd.Context(), args[0], policy.Mode)
			conflict, ok := errors.AsType[*fabric.LayerConflict](err)
			if !ok {
				return err
			}
			for _, path := range conflict.Paths {
				cmd.PrintErrln("conflict", safePath(path))
			}
			return fmt.Errorf("nothing was committed: %s changed underneath the layer, which is kept; `fabricfs run --scratch %s` enters it",
				count(len(conflict.Paths), "path"), args[0])
		})
	}
	return cmd
}

func newSandboxDiscardCommand(p *storeFlags) *cobra.Command {
	return &cobra.Command{
		Use: "discard NAME", Short: "Remove a layer with all its changes", Example: "  fabricfs sandbox discard try1", Args: needs(0, "NAME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return p.withLayers(cmd, func(client *fusegw.Client) error { return client.DiscardLayer(cmd.Context(), args[0]) })
		},
	}
}

func newSandboxPruneCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use: "prune", Short: "Clear what dead runs left, and the layers that have no changes", Args: needs(0),
		Example: "  fabricfs sandbox prune\n  fabricfs sandbox prune --force --older-than 168h",
	}
	force := cmd.Flags().Bool("force", false, "also discard idle layers that have changes")
	age := cmd.Flags().Duration("older-than", 0, "leave the layers that have changed within this time")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var report struct {
			Runs int `json:"runs"`
			fusegw.Pruned
		}
		stateDir, err := p.resolveStateDir()
		if err == nil {
			report.Runs, err = privatens.ClearAll(statedir.Runs(stateDir))
		}
		if err = errors.Join(err, p.withLayers(cmd, func(client *fusegw.Client) (err error) {
			report.Pruned, err = client.PruneLayers(cmd.Context(), time.Now().Add(-*age), *force)
			return err
		})); *asJSON {
			return errors.Join(err, printJSON(cmd.OutOrStdout(), report))
		}
		return errors.Join(err, printTable(cmd.OutOrStdout(), func(row rowFunc) {
			if report.Runs > 0 {
				row("cleared", count(report.Runs, "dead run"))
			}
			for _, name := range report.Removed {
				row("removed", name)
			}
			for _, name := range report.Kept {
				row("kept", name, "has changes; commit it, discard it, or pass --force")
			}
		}))
	}
	return cmd
}
