package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"
	"github.com/mattn/go-isatty"
	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fabric"
)

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.Itoa(n) + " " + noun
}

// safePath quotes a path that could forge lines or move the cursor.
func safePath(path string) string {
	if quoted := strconv.Quote(path); quoted[1:len(quoted)-1] != path {
		return quoted
	}
	return path
}

// plainPaths reverses safePath.
func plainPaths(given []string) []string {
	paths := slices.Clone(given)
	for i, path := range paths {
		if plain, err := strconv.Unquote(path); err == nil && safePath(plain) == path {
			paths[i] = plain
		}
	}
	return paths
}

type rowFunc func(cells ...string)

func printTable(w io.Writer, rows func(rowFunc)) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	rows(func(cells ...string) {
		escaped := make([]string, len(cells))
		for i, cell := range cells {
			escaped[i] = escape(cell)
		}
		_, _ = fmt.Fprintln(table, strings.Join(escaped, "\t")) // Flush reports the error
	})
	return table.Flush()
}

func jsonFlag(cmd *cobra.Command) *bool { return cmd.Flags().Bool("json", false, "print JSON") }

func printJSON[Document any](w io.Writer, document Document) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	return encoder.Encode(document)
}

// printable keeps a workload's text from driving the terminal.
func printable(v *fabric.Value) string {
	if v == nil {
		return ""
	}
	return strings.Join(strings.FieldsFunc(v.Text(), unicode.IsControl), " ")
}

// progressFlag returns functions that update and finish a progress bar on
// stderr. By default only a terminal gets a bar.
func progressFlag(cmd *cobra.Command) (progress fabric.Progress, end func()) {
	cmd.Flags().Bool("progress", false, "show a progress bar (default if stderr is a terminal)")
	var bar *progressbar.ProgressBar
	progress = func(done, total, bytes int64) {
		if bar == nil && !showsProgress(cmd) {
			return
		}
		if bar == nil {
			bar = progressbar.NewOptions64(max(total, 1), progressbar.OptionSetWriter(os.Stderr),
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

func showsProgress(cmd *cobra.Command) bool {
	asked, _ := cmd.Flags().GetBool("progress") // progressFlag has added it
	return asked || !cmd.Flags().Changed("progress") && isatty.IsTerminal(os.Stderr.Fd())
}

// streamOut returns standard output for a stream of any length. A signal ends a
// write that waits for its reader, as it would without our handler.
func streamOut(cmd *cobra.Command) io.Writer {
	return interruptible{cmd.Context(), cmd.OutOrStdout()}
}

type interruptible struct {
	ctx context.Context
	out io.Writer
}

func (w interruptible) Write(p []byte) (int, error) {
	var n int
	written := make(chan error, 1)
	go func(own []byte) {
		var err error
		n, err = w.out.Write(own)
		written <- err
	}(bytes.Clone(p))
	select {
	case err := <-written:
		return n, err
	case <-w.ctx.Done():
		return 0, w.ctx.Err()
	}
}

// warn tells the user of something that a command gives up, and goes on without.
func warn(text string) { fmt.Fprintf(os.Stderr, "fabricfs: warning: %s\n", escape(text)) }
