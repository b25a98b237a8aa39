package scenarios_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/scenarios/internal/reaper"
)

// binaryDir holds the fabricfs command, which is built for the first test that needs it.
var binaryDir string

// builtVariable gives binaryDir, with the command in it, to a process that runs one test.
const builtVariable = "SCENARIOS_BINARY_DIR"

var buildOnce = sync.OnceValue(func() error {
	if os.Getenv(builtVariable) != "" {
		return nil
	}
	args, cgo := []string{"build", "-o", binaryDir}, "CGO_ENABLED=0"
	if raceDetectorOn() {
		args, cgo = append(args, "-race"), "CGO_ENABLED=1"
	}
	build := exec.CommandContext(context.Background(), "go", append(args, "../cmd/fabricfs")...)
	build.Env = append(os.Environ(), cgo)
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("build the command: %w\n%s", err, output)
	}
	return nil
})

func raceDetectorOn() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func command(t testing.TB) string {
	t.Helper()
	require.NoError(t, buildOnce())
	return filepath.Join(binaryDir, "fabricfs")
}

func TestMain(m *testing.M) {
	if len(os.Args) == 4 && os.Args[1] == loopbackRole {
		serveLoopback(os.Args[2], os.Args[3])
		return
	}
	reaper.Start()
	// GORACE is for the programs that tests start. Parallel tests mostly wait, so there are more than cores.
	err := errors.Join(os.Setenv("GORACE", "halt_on_error=1 atexit_sleep_ms=0"), flag.Set("test.parallel", "4"))
	binaryDir = os.Getenv(builtVariable)
	if binaryDir == "" {
		binaryDir = filepath.Join(os.TempDir(), fmt.Sprint("bin", os.Getpid())) // the reaper removes it
		// One test runs the command as another user.
		err = errors.Join(err, os.MkdirAll(binaryDir, 0o755), os.Chmod(binaryDir, 0o755))
	}
	if err != nil {
		panic(err)
	}
	defer server.Stop()
	defer s3Server.Stop()
	m.Run()
}
