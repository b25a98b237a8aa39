package scenarios_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/scenarios"
)

func TestChaos(t *testing.T) {
	testenv.NeedFUSE(t)
	quick := []string{"child-kill", "store-reject", "lost-connection", "handler-kill", "promise-kill", "workspace-kill", "workspace-crash", "lock-kill", "csi-service", "bucket-crash"}
	for _, scenario := range scenarios.All() {
		if !testenv.Long() && !slices.Contains(quick, scenario.Name) {
			continue
		}
		t.Run(scenario.Name, func(t *testing.T) {
			if scenario.Fleet {
				testenv.NeedPostgres(t)
			}
			// A fleet needs the cores, as do 200 clients: others beside them would make them miss their deadlines.
			if alone := scenario.Fleet || scenario.Name == "overload"; !alone && ranInParallel(t) {
				return
			}
			report, err := scenarios.Run(t.Context(), scenario.Name, scenarios.Config{Seed: 1, Command: scenarios.Program(command(t)), Driver: command(t)})
			require.NoError(t, err)
			require.Empty(t, report.Violations)
			if report.Skipped != "" {
				testenv.Lacks(t, report.Skipped)
			}
			require.Positive(t, report.Faults)
			require.Greater(t, report.Succeeded, 10*report.Faults)
		})
	}
}

func TestChaosKillTakesBothNamesOfTheCFCActor(t *testing.T) {
	s := newSite(t, `{}`)
	m := s.newMount()
	s.ok("mount", "--background", "--chaos", m.dir)
	defer s.ok("unmount", m.dir)
	for i, name := range []string{"writeback", "cfc"} {
		s.ok("chaos", "kill", name, "--mount", m.dir)
		eventually(t, "the restart shows", func() bool {
			for _, actor := range m.status().Actors {
				if actor.Name == "cfc" {
					return actor.Restarts == i+1
				}
			}
			return false
		})
	}
	require.Contains(t, s.ok("chaos", "kill", "--help"), "writeback")
}
