package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/mattn/go-isatty"
	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fusegw"
)

func newGetCommand(p *storeFlags) *cobra.Command {
	return &cobra.Command{
		Use:   "get PATH",
		Short: "Print a file of the store, mounted or not",
		Example: `  fabricfs get home/pieces/todo/input.json
  fabricfs get home/pieces/todo/input/title`,
		Args: needs(0, "PATH"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return p.withClient(cmd, func(client *fusegw.Client) error {
				err := client.Get(cmd.Context(), args[0], streamOut(cmd))
				if err == nil && isatty.IsTerminal(os.Stdout.Fd()) {
					_, err = fmt.Fprintln(cmd.OutOrStdout()) // keeps the prompt off the value's line
				}
				return err
			})
		},
	}
}

func newSetCommand(p *storeFlags) *cobra.Command {
	return &cobra.Command{
		Use:   "set PATH [FILE]",
		Short: "Write a file of the store from FILE or standard input, mounted or not",
		Example: `  echo Errands | fabricfs set home/pieces/todo/input/title
  fabricfs set home/pieces/todo/input.json todo.json`,
		Args: needs(1, "PATH", "FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			source, err := openInput(cmd, append(args, "-")[1])
			if err != nil {
				return err
			}
			defer source.Close()
			return p.withClient(cmd, func(client *fusegw.Client) error { return client.Set(cmd.Context(), args[0], source) })
		},
	}
}

// openInput opens a file, or standard input for "-". An interrupt ends the reading.
func openInput(cmd *cobra.Command, name string) (io.ReadCloser, error) {
	source := io.NopCloser(cmd.InOrStdin())
	if name != "-" {
		file, err := os.Open(name)
		if err != nil {
			return nil, err
		}
		source = file
	}
	reader, writer := io.Pipe()
	context.AfterFunc(cmd.Context(), func() { writer.CloseWithError(errors.New("interrupted")) })
	go func() {
		_, err := io.Copy(writer, source)
		writer.CloseWithError(errors.Join(err, source.Close()))
	}()
	return reader, nil
}

// readInput reads at most limit+1 bytes, which is enough to detect oversized input.
func readInput(cmd *cobra.Command, name string, limit int64) ([]byte, error) {
	source, err := openInput(cmd, name)
	if err != nil {
		return nil, err
	}
	defer source.Close()
	return io.ReadAll(io.LimitReader(source, limit+1))
}

func newWatchCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch PATH",
		Short: "Print a line of JSON for each committed change",
		Long:  "Print a line of JSON for each change at or below PATH, by any writer, until interrupted.\ninotify sees only the changes made through its own mount.",
		Example: `  fabricfs watch home/pieces/todo/input/items
  fabricfs watch home | jq -r .path`,
		Args: needs(0, "PATH"),
		RunE: func(cmd *cobra.Command, args []string) error {
			lines := json.NewEncoder(streamOut(cmd))
			lines.SetEscapeHTML(false)
			return p.withClient(cmd, func(client *fusegw.Client) error {
				err := client.Watch(cmd.Context(), args[0], func(e fusegw.Event) error { return lines.Encode(e) })
				if errors.Is(err, context.Canceled) {
					return nil
				}
				return err
			})
		},
	}
	cmd.Flags().Bool("json", true, "print JSON, as it always does")
	return cmd
}
