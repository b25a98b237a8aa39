package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
)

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

func printChanges(cmd *cobra.Command, changes []fabric.LayerChange, asJSON bool) (err error) {
	if asJSON {
		return printJSON(cmd.OutOrStdout(), changes)
	}
	for i := 0; i < len(changes) && err == nil; i++ {
		_, err = fmt.Fprintln(cmd.OutOrStdout(), describeChange(changes[i]))
	}
	return err
}

// diffFlags adds the two forms that a diff can take besides a list.
func diffFlags(cmd *cobra.Command) (asPatch, asJSON *bool) {
	asPatch, asJSON = cmd.Flags().Bool("patch", false, "print a unified diff, which git apply takes in a mount's root"), jsonFlag(cmd)
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if *asPatch && *asJSON {
			return badUsage("give --patch or --json, not both")
		}
		return nil
	}
	return asPatch, asJSON
}

func newSandboxDiffCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use: "diff NAME", Short: "Show what a layer has changed", Args: needs(0, "NAME"),
		Example: "  fabricfs sandbox diff try1\n  fabricfs sandbox diff try1 --patch | less\n  fabricfs sandbox diff try1 --json | jq -r '.[].path'",
	}
	asPatch, asJSON := diffFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return p.withLayers(cmd, func(client *fusegw.Client) error {
			if *asPatch {
				return client.LayerPatch(cmd.Context(), args[0], streamOut(cmd))
			}
			changes, err := client.LayerChanges(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return printChanges(cmd, changes, *asJSON)
		})
	}
	return cmd
}

// cfcModeFlag returns the function that reads a mode from the flag, or from Common Fabric's variable.
func cfcModeFlag(cmd *cobra.Command, usage string) func() (fusegw.CFCMode, error) {
	given := cmd.Flags().String("cfc-mode", "", usage)
	return func() (fusegw.CFCMode, error) {
		policy := fusegw.CFC{Mode: fusegw.CFCMode(cmp.Or(*given, os.Getenv("CF_CFC_MODE")))}
		if err := (fusegw.Options{CFC: policy}).Validate(); err != nil {
			return "", usageError{error: err}
		}
		return policy.Mode, nil
	}
}

func newSandboxCommitCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use: "commit NAME [PATH...]", Short: "Apply a layer's changes, all or none", Args: needsAtLeast("NAME"),
		Long: `Apply all of a layer's changes in one transaction, and remove the layer. With paths,
apply the changes at or below those, and keep the layer with the rest.

What the store has changed meanwhile is merged: directories by name, objects by key
and text by line. If there is a conflict, nothing is applied, and both sides are listed.`,
		Example: `  fabricfs sandbox commit try1
  fabricfs sandbox commit try1 --dry-run
  fabricfs sandbox commit try1 home/files/src --prefer layer`,
	}
	var opts fusegw.MergeOptions
	mode, asJSON := cfcModeFlag(cmd, "refuse a layer that was written under a weaker CFC `mode`"), jsonFlag(cmd)
	cmd.Flags().StringVar((*string)(&opts.Prefer), "prefer", "", "the `side` that wins each conflict: layer or base")
	cmd.Flags().BoolVar(&opts.DryRun, "dry-run", false, "list the changes and the conflicts, and change nothing")
	completeWith(cmd, "prefer", "layer", "base")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		opts.Paths = plainPaths(args[1:])
		opts.CFCMode, err = mode()
		if err != nil {
			return err
		} else if !slices.Contains([]fabric.Side{"", fabric.LayerSide, fabric.BaseSide}, opts.Prefer) {
			return badUsage("there is no side %q; prefer layer or base", opts.Prefer)
		}
		return p.withLayers(cmd, func(client *fusegw.Client) error {
			merged, err := client.MergeLayer(cmd.Context(), args[0], opts)
			_, conflicts := errors.AsType[*fabric.LayerConflict](err)
			if err != nil && !conflicts {
				return err
			}
			if err := printMerge(cmd, merged, opts, *asJSON); err != nil || !conflicts {
				return err
			}
			return errConflicts(args, merged.Conflicts)
		})
	}
	return cmd
}

func pathsOf(conflicts []fabric.Conflict) (paths []string) {
	for _, c := range conflicts {
		paths = append(paths, c.Path)
	}
	return slices.Compact(paths)
}

func printMerge(cmd *cobra.Command, merged fabric.Merged, opts fusegw.MergeOptions, asJSON bool) (err error) {
	if asJSON {
		return printJSON(cmd.OutOrStdout(), merged)
	} else if opts.DryRun {
		err = printChanges(cmd, merged.Changes, false)
	}
	for _, path := range pathsOf(merged.Conflicts) {
		if opts.Prefer == "" {
			cmd.PrintErrln("conflict", safePath(path))
		} else {
			cmd.PrintErrf("settled  %s for the %s\n", safePath(path), opts.Prefer)
		}
	}
	return err
}

func errConflicts(args []string, conflicts []fabric.Conflict) error {
	paths := pathsOf(conflicts)
	var sides strings.Builder
	for _, c := range conflicts {
		fmt.Fprintf(&sides, "%s\n  layer: %s\n  base:  %s\n", safePath(c.Path), escape(c.Layer), escape(c.Base))
	}
	return fmt.Errorf(`nothing was committed: %s changed underneath the layer, which is kept

%s
To take the layer's side:  fabricfs sandbox commit %[3]s --prefer layer
To keep the base's:        fabricfs sandbox commit %[3]s --prefer base
To settle just one path:   fabricfs sandbox commit %[4]s --prefer layer
To edit the layer:         fabricfs run --scratch %[5]s -- sh`, count(len(paths), "path"), sides.String(), shellWords(args), shellWords([]string{args[0], safePath(paths[0])}), args[0])
}

func shellWords(words []string) string {
	quoted := slices.Clone(words)
	for i, word := range words {
		if strings.TrimFunc(word, func(r rune) bool { return unicode.In(r, unicode.L, unicode.N) || strings.ContainsRune("._-/", r) }) != "" {
			quoted[i] = "'" + strings.ReplaceAll(escape(word), "'", `'\''`) + "'"
		}
	}
	return strings.Join(quoted, " ")
}
