package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

func newPieceCommand(p *storeFlags) *cobra.Command {
	cmd := group("piece", "Create, list and remove pieces, mounted or not")
	cmd.AddCommand(newPieceNewCommand(p), newPieceListCommand(p), newPieceRemoveCommand(p))
	return cmd
}

func splitPiece(argument string) (space, name string, err error) {
	space, name, _ = strings.Cut(argument, "/")
	if space == "" || name == "" || strings.Contains(name, "/") {
		return "", "", badUsage("%q is not SPACE/NAME, as in home/todo", argument)
	}
	return space, name, nil
}

func newPieceNewCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "new SPACE/NAME",
		Short: "Create a piece, and its space if needed, and print its ID",
		Example: `  fabricfs piece new home/notes
  echo '{"retries": 3}' | fabricfs piece new team/config --input -
  fabricfs piece new home/counter --input counter.json --source counter.js`,
		Args: needs(0, "SPACE/NAME"),
	}
	input := cmd.Flags().String("input", "", "JSON `file` for the input cell, or - for standard input")
	result := cmd.Flags().String("result", "", "JSON `file` for the result cell, or - for standard input")
	source := cmd.Flags().String("source", "", "JavaScript `file` that computes the result and has the handlers and tools")
	labels := cmd.Flags().String("labels", "", "JSON `file` with CFC label views under input and result")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		space, name, err := splitPiece(args[0])
		if err != nil {
			return err
		}
		switch {
		case *source != "" && *result != "":
			return badUsage("a piece with --source computes its result; leave --result out")
		case len(slices.DeleteFunc([]string{*input, *result, *source, *labels}, func(name string) bool { return name != "-" })) > 1:
			return badUsage("only one file can come from standard input")
		}
		var content fusegw.PieceContent
		if *source != "" {
			content.Source, err = readInput(cmd, *source, layout.MaxSource)
			if err != nil {
				return err
			}
		}
		content.Input, err = readValue(cmd, *input)
		if err != nil {
			return err
		}
		content.Result, err = readValue(cmd, *result)
		if err != nil {
			return err
		}
		if *labels != "" {
			content.Labels, err = readValue(cmd, *labels)
			if err != nil {
				return err
			}
		}
		return p.withClient(cmd, func(client *fusegw.Client) error {
			piece, err := client.NewPiece(cmd.Context(), space, name, content)
			switch {
			case errors.Is(err, fabric.ErrExists):
				return fmt.Errorf("%w; choose another name, or change it with `fabricfs set`", err)
			case err != nil:
				return err
			case *asJSON:
				return printJSON(cmd.OutOrStdout(), piece)
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), piece.ID)
			return err
		})
	}
	return cmd
}

// readValue returns {} if no file is named.
func readValue(cmd *cobra.Command, name string) (*fabric.Value, error) {
	if name == "" {
		return fabric.NewObject(), nil
	}
	source, err := openInput(cmd, name)
	if err != nil {
		return nil, err
	}
	defer source.Close()
	value, err := layout.ReadValue(source)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return value, nil
}

func newPieceListCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "ls [SPACE]",
		Aliases: []string{"list"},
		Short:   "List the pieces of one space, or of all",
		Example: "  fabricfs piece ls --json home",
		Args:    needs(1, "SPACE"),
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return p.withClient(cmd, func(client *fusegw.Client) error {
			pieces, err := client.Pieces(cmd.Context(), strings.TrimSuffix(append(args, "")[0], "/"))
			switch {
			case err != nil:
				return err
			case *asJSON:
				return printJSON(cmd.OutOrStdout(), pieces)
			}
			return printTable(cmd.OutOrStdout(), func(row rowFunc) {
				for _, piece := range pieces {
					row(piece.Space+"/"+piece.Name, string(piece.ID), fmt.Sprintf("%.60s", printable(fabric.NewString(piece.Summary))))
				}
			})
		})
	}
	return cmd
}

func newPieceRemoveCommand(p *storeFlags) *cobra.Command {
	return &cobra.Command{
		Use:     "rm SPACE/NAME",
		Short:   "Remove a piece with all that it holds",
		Example: "  fabricfs piece rm home/notes",
		Args:    needs(0, "SPACE/NAME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			space, name, err := splitPiece(args[0])
			if err != nil {
				return err
			}
			return p.withClient(cmd, func(client *fusegw.Client) error {
				err := client.RemovePiece(cmd.Context(), space, name)
				if errors.Is(err, fabric.ErrNotFound) {
					return fmt.Errorf("%w; `fabricfs piece ls` lists those there are", err)
				}
				return err
			})
		},
	}
}
