package scenarios_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

// binaryDir holds the fabricfs command, which is built for the first test that needs it.
var binaryDir string

var buildOnce = sync.OnceValue(func() error {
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
	var err error
	if binaryDir, err = os.MkdirTemp("", "fabricfs-bin-"); err == nil {
		err = os.Chmod(binaryDir, 0o755) // one test runs it as another user
	}
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(binaryDir)
	defer server.Stop()
	m.Run()
}
