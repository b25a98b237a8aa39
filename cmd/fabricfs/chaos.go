package main

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fusegw"
)

func newChaosCommand() *cobra.Command {
	cmd := group("chaos", "Break a mount on purpose, and check what it promises")
	cmd.AddCommand(newChaosKillCommand())
	return cmd
}

func newChaosKillCommand() *cobra.Command {
	actors := strings.Join(fusegw.Actors(), ", ")
	cmd := &cobra.Command{
		Use:       "kill ACTOR --mount DIR",
		Short:     "Make an actor of a live mount panic",
		Long:      "Make an actor of a mount started with --chaos panic. The actors are " + actors + ".",
		Example:   "  fabricfs chaos kill mutation --mount /fabric",
		Args:      needs(0, "ACTOR"),
		ValidArgs: fusegw.Actors(),
	}
	dir := cmd.Flags().String("mount", "", "the mount's `directory`")
	jam := cmd.Flags().Bool("jam", false, "make the actor hang instead")
	cobra.CheckErr(cmd.MarkFlagRequired("mount"))
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !slices.Contains(fusegw.Actors(), args[0]) {
			return badUsage("there is no actor %q; choose from %s", args[0], actors)
		}
		fault := fusegw.Kill
		if *jam {
			fault = fusegw.Jam
		}
		return fusegw.Inject(cmd.Context(), *dir, fault, args[0])
	}
	return cmd
}
