package main

import (
	"errors"
	"fmt"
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
	switch err := (&storeFlags{store: p.store, stateDir: p.stateDir, remote: p.remote, author: p.author}).withClient(cmd, work); {
	case errors.Is(err, fabric.ErrInUse):
		return fmt.Errorf("%w; end the run or the mount that has it first", err)
	case errors.Is(err, fabric.ErrNotFound) && strings.HasPrefix(err.Error(), "scratch layer"):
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
					row(append([]string{l.Name, state, count(l.Changes, "change"), humanize.Time(l.Modified)}, describeGround(l.Layer)...)...)
				}
			})
		})
	}
	return cmd
}

func describeGround(l fabric.Layer) (words []string) {
	members := strings.Split(l.From, "+")
	for i, digest := range members {
		members[i] = fmt.Sprintf("%.12s", digest)
	}
	if l.From != "" {
		words = append(words, "from "+strings.Join(members, "+"))
	} else if l.Pinned {
		words = append(words, "pinned")
	}
	if l.Workspace != nil {
		words = append(words, "workspace on "+escape(l.Workspace.Host))
	}
	return words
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
			for _, dir := range report.RemovedWorkspaces {
				row("removed", safePath(dir))
			}
			for _, dir := range report.KeptWorkspaces {
				row("kept", safePath(dir), "has a workspace's files that its layer has gone on without; copy them, or pass --force")
			}
		}))
	}
	return cmd
}
