package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"syscall"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fusegw/promise"
)

func newMaterializeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "materialize SRC DST",
		Short: "Copy a promised file or subtree to real files",
		Long: "Copy SRC, which is in a promise, to DST with its modes and times. A directory's entries go into\n" +
			"DST, as does a file if DST is a directory. No symlink in DST is followed. If the copy fails or\n" +
			"is interrupted, what it has created is removed.",
		Example: "  fabricfs materialize /fabric/.promises/promise-1 ./dataset",
		Args:    needs(0, "SRC", "DST"),
	}
	policy := cmd.Flags().String("on-conflict", string(promise.Fail), "`policy` for a name that is taken: fail, overwrite or rename")
	completeWith(cmd, "on-conflict", "fail", "overwrite", "rename")
	progress, end := progressFlag(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		opts := promise.MaterializeOptions{OnConflict: promise.Conflict(*policy), Progress: func(done, total int64) { progress(done, total, done) }}
		if err := opts.Validate(); err != nil {
			return usageError{error: err}
		}
		report, err := promise.Materialize(cmd.Context(), args[0], args[1], opts)
		end()
		switch {
		case errors.Is(err, context.Canceled):
			return errors.New(strings.Replace(err.Error(), context.Canceled.Error(), "interrupted", 1))
		case errors.Is(err, fs.ErrExist):
			return fmt.Errorf("%w; pass --on-conflict overwrite or rename", err)
		case errors.Is(err, syscall.ETIMEDOUT):
			return fmt.Errorf("%w; a slow provider needs a mount with a longer --deadline lookup=DURATION", err)
		case err != nil:
			return err
		case *asJSON:
			return printJSON(cmd.OutOrStdout(), report)
		case report.Unrecorded != "":
			cmd.PrintErrf("The mount will not read from this copy: %s\n", report.Unrecorded)
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s: %s, %s, %d replaced, %d renamed\n",
			safePath(report.Path), count(report.Files, "file"), humanize.IBytes(uint64(report.Bytes)), report.Replaced, report.Renamed)
		return err
	}
	return cmd
}
