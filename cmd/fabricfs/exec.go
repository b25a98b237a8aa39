package main

import (
	"errors"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
)

func newExecCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "exec FILE [invoke|run] [flags]",
		Short: "Run a .handler or .tool file",
		Long: `Run a .handler or .tool file of a mount, as running the file itself does. Its flags
come from its schema: see FILE --help. A tool prints JSON. The verb, invoke for a
handler and run for a tool, is optional.`,
		Example: `  fabricfs exec /fabric/home/pieces/todo/result/addItem.handler --text eggs
  /fabric/home/pieces/todo/result/search.tool --json '{"query": "egg"}'`,
		DisableFlagParsing: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			switch {
			case len(args) == 0:
				return badUsage("FILE is missing")
			case args[0] == "--help" || args[0] == "-h":
				return cmd.Help()
			}
			script, err := fusegw.OpenScript(args[0])
			if err != nil {
				return err
			}
			return runScript(cmd, script, args)
		},
	}
}

// withoutVerb drops the word that Common Fabric's scripts take before their flags.
func withoutVerb(script *fusegw.Script, args []string) []string {
	verb := "invoke"
	if script.IsTool {
		verb = "run"
	}
	if len(args) > 0 && args[0] == verb {
		return args[1:]
	}
	return args
}

func runScript(cmd *cobra.Command, script *fusegw.Script, args []string) error {
	flags := newSchemaFlags(script.Schema)
	argument, err := flags.parse(withoutVerb(script, args[1:]), func() (*fabric.Value, error) { return readValue(cmd, "-") })
	if errors.Is(err, pflag.ErrHelp) {
		_, err = fmt.Fprint(cmd.OutOrStdout(), flags.help(filepath.Base(script.Path)))
		return err
	} else if err != nil {
		return usageError{error: err, help: args[0]}
	}
	output, err := script.Call(argument)
	if err == nil && script.IsTool {
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s\n", output.View())
	}
	return err
}
