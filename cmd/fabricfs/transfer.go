package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/mattn/go-isatty"
	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
)

// progressFlag returns what makes a bar on stderr, and what ends it. By default only a terminal gets one.
func progressFlag(cmd *cobra.Command) (progress fabric.Progress, end func()) {
	shown := cmd.Flags().Bool("progress", false, "show a progress bar (default if stderr is a terminal)")
	var bar *progressbar.ProgressBar
	progress = func(done, total, bytes int64) {
		if !*shown && (cmd.Flags().Changed("progress") || !isatty.IsTerminal(os.Stderr.Fd())) {
			return
		}
		if bar == nil {
			*shown = true
			bar = progressbar.NewOptions64(max(total, 1), progressbar.OptionSetWriter(cmd.ErrOrStderr()),
				progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionSetWidth(30))
		}
		bar.Describe(fmt.Sprintf("%s %9s", cmd.Name(), humanize.IBytes(uint64(bytes))))
		_ = bar.Set64(max(done, 1-total)) // a terminal that is gone must not end the work
	}
	return progress, func() {
		if bar != nil {
			cmd.PrintErrln()
		}
	}
}

func newExportCommand(p *places) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export SPACE",
		Short: "Write a whole space to standard output",
		Long:  "Write one state of a space, with its pieces, labels and files, to standard output.\nOthers may go on using it meanwhile. Scratch layers are left out.",
		Example: `  fabricfs export home | zstd > home.fabric.zst
  fabricfs export home | fabricfs import home --store postgres://db/fabric`,
		Args: needs(0, "SPACE"),
	}
	progress, end := progressFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if isatty.IsTerminal(os.Stdout.Fd()) {
			return badUsage("the archive is not text; redirect it to a file or a pipe")
		}
		defer end()
		return p.withClient(cmd, func(client *fusegw.Client) error {
			return client.Export(cmd.Context(), args[0], cmd.OutOrStdout(), progress)
		})
	}
	return cmd
}

func newImportCommand(p *places) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "import SPACE [FILE]",
		Short:   "Fill a new or empty space with what export wrote",
		Long:    "Fill a new or empty space from FILE or standard input. All of it appears at once, or none.",
		Example: "  zstd -dc home.fabric.zst | fabricfs import home",
		Args:    needs(1, "SPACE", "FILE"),
	}
	progress, end := progressFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 1 && isatty.IsTerminal(os.Stdin.Fd()) {
			return badUsage("give the archive as FILE, or on standard input")
		}
		source, err := openInput(cmd, append(args, "-")[1])
		if err != nil {
			return err
		}
		defer source.Close()
		defer end()
		return p.withClient(cmd, func(client *fusegw.Client) error { return client.Import(cmd.Context(), args[0], source, progress) })
	}
	return cmd
}

func newScanCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "scan PATH",
		Short:   "Read a mounted subtree from the store again, now",
		Long:    "Compare what a mount has cached at and below PATH with the store, and drop what differs.\nIt does not use the change feed, and works in any state in which the store can be read.",
		Example: "  fabricfs scan /fabric/home/pieces/todo",
		Args:    needs(0, "PATH"),
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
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
