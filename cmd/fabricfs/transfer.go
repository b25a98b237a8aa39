package main

import (
	"os"

	"github.com/mattn/go-isatty"
	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fusegw"
)

func newPutCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "put DIR PATH",
		Short: "Copy a local tree into files/ in one commit, mounted or not",
		Long: `Copy what is in DIR to PATH, which is made if needed. All of it appears at once, or none.
Modes, modification times, links, holes and attributes are kept, and for root the owners too.`,
		Example: `  fabricfs put ./project home/files/project
  fabricfs put --delete --scratch try1 ./dist home/files/www`,
		Args: needs(0, "DIR", "PATH"),
	}
	var opts fusegw.PutOptions
	cmd.Flags().BoolVar(&opts.Delete, "delete", false, "also remove all at PATH that DIR lacks")
	progress, end := progressFlag(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if showsProgress(cmd) {
			opts.Progress = progress // which takes a count of the files first
		}
		return p.withClient(cmd, func(client *fusegw.Client) error {
			stored, err := client.Put(cmd.Context(), args[0], args[1], opts)
			if end(); err != nil || !*asJSON {
				return err
			}
			return printJSON(cmd.OutOrStdout(), stored)
		})
	}
	return cmd
}

func newExportCommand(p *storeFlags) *cobra.Command {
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
			return client.Export(cmd.Context(), args[0], streamOut(cmd), progress)
		})
	}
	return cmd
}

func newImportCommand(p *storeFlags) *cobra.Command {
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
