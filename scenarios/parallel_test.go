package scenarios_test

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// delegatedVariable is set in a process that runs one test for another.
const delegatedVariable = "SCENARIOS_DELEGATED"

// ranInParallel runs the test in a process of its own, alongside others. It is
// false in that process, where the test goes on.
//
// Tests with open files on a mount cannot share a process: each program that
// one starts would close copies of the others' descriptors, and so commit them.
func ranInParallel(t *testing.T) bool {
	t.Helper()
	if os.Getenv(delegatedVariable) != "" || testing.CoverMode() != "" {
		return false
	}
	t.Parallel()
	run := selfRunning(t, "-test.v")
	run.Env = append(run.Env, delegatedVariable+"=1")
	output, err := run.CombinedOutput()
	require.NoError(t, err, "%s", output)
	if strings.Contains(string(output), "--- SKIP: "+t.Name()+" ") {
		t.Skipf("%s", output)
	}
	require.Contains(t, string(output), "--- PASS: "+t.Name()+" ")
	return true
}

// selfRunning returns the command that runs just this test.
func selfRunning(t *testing.T, flags ...string) *exec.Cmd {
	t.Helper()
	self, err := os.Executable()
	require.NoError(t, err)
	require.NoError(t, buildOnce())
	selection := "-test.run=^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
	run := exec.CommandContext(t.Context(), self, append(flags, selection)...)
	run.Env = append(os.Environ(), builtVariable+"="+binaryDir)
	return run
}
