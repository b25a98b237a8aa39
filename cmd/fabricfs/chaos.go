package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/scenarios"
)

func newChaosCommand() *cobra.Command {
	cmd := group("chaos", "Inject faults into a mount, and check its guarantees")
	cmd.AddCommand(newChaosKillCommand(), newChaosRunCommand())
	return cmd
}

func newChaosKillCommand() *cobra.Command {
	actors := strings.Join(fusegw.Actors(), ", ")
	cmd := &cobra.Command{
		Use:       "kill ACTOR --mount DIR",
		Short:     "Make an actor of a live mount panic",
		Long:      "Make an actor of a mount started with --chaos panic. The actors are " + actors + ".\nThe name writeback is accepted for cfc.",
		Example:   "  fabricfs chaos kill mutation --mount /fabric",
		Args:      needs(0, "ACTOR"),
		ValidArgs: fusegw.Actors(),
	}
	dir := cmd.Flags().String("mount", "", "the mount's `directory`")
	jam := cmd.Flags().Bool("jam", false, "make the actor hang instead")
	cobra.CheckErr(cmd.MarkFlagRequired("mount"))
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if _, err := messages.ParseActor(args[0]); err != nil {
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

func newChaosRunCommand() *cobra.Command {
	var names []string
	list := "Run chaos scenarios against mounts and stores of their own, and check what their\nclients saw. Without SCENARIO, all of them run:\n\n"
	for _, s := range scenarios.All() {
		names, list = append(names, s.Name), list+fmt.Sprintf("  %-18s%s\n", s.Name, s.Summary)
	}
	cmd := &cobra.Command{
		Use:       "run [SCENARIO]",
		Short:     "Run seeded fault scenarios, and print a result for each",
		Long:      list,
		Example:   "  fabricfs chaos run\n  fabricfs chaos run child-kill --seed 7 --faults 100",
		Args:      needs(1, "SCENARIO"),
		ValidArgs: names,
	}
	var cfg scenarios.Config
	cmd.Flags().Uint64Var(&cfg.Seed, "seed", 1, "`number` that fixes the clients' choices and the faults' order")
	cmd.Flags().IntVar(&cfg.Faults, "faults", 0, "`number` of faults per scenario (default a quick set)")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			args = names
		} else if !slices.Contains(names, args[0]) {
			return badUsage("there is no scenario %q; choose from %s", args[0], strings.Join(names, ", "))
		}
		if cfg.Faults < 0 {
			return badUsage("--faults cannot be negative")
		}
		self, err := os.Executable()
		if err != nil {
			return err
		}
		cfg.Command, cfg.Driver = scenarios.Program(self), self
		return runScenarios(cmd, args, cfg, *asJSON)
	}
	return cmd
}

// runScenarios prints each result as it comes.
func runScenarios(cmd *cobra.Command, names []string, cfg scenarios.Config, asJSON bool) (failure error) {
	const columns = "%-18s%-9s%7s%11s%9s%9s%9s\n"
	out := cmd.OutOrStdout()
	if !asJSON {
		_, _ = fmt.Fprintf(out, columns, "SCENARIO", "RESULT", "FAULTS", "SUCCEEDED", "FAILED", "UNKNOWN", "SLOWEST")
	}
	var reports []scenarios.Report
	for _, name := range names {
		r, err := scenarios.Run(cmd.Context(), name, cfg)
		if err == nil && r.Skipped != "" {
			err = errors.New(r.Skipped)
		}
		if (errors.Is(err, scenarios.ErrNoPostgres) || r.Skipped != "") && len(names) > 1 {
			cmd.PrintErrf("%s is skipped: %v\n", name, err)
			continue
		} else if err != nil {
			return fmt.Errorf("scenario %s: %w", name, err)
		}
		result := "pass"
		if reports = append(reports, r); !r.Passed {
			result, failure = "FAIL", errors.New("a check failed")
		}
		if !asJSON {
			_, _ = fmt.Fprintf(out, columns, name, result, strconv.Itoa(r.Faults), strconv.Itoa(r.Succeeded), strconv.Itoa(r.Failed),
				strconv.Itoa(r.Unknown), time.Duration(r.SlowestMs)*time.Millisecond)
			for _, violation := range r.Violations {
				_, _ = fmt.Fprintln(out, "  "+violation)
			}
		}
	}
	if asJSON {
		return errors.Join(printJSON(out, reports), failure)
	}
	return failure
}
