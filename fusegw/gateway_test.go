package fusegw_test

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	"go.uber.org/goleak"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

func TestMain(m *testing.M) {
	// An example cannot skip itself.
	if err := testenv.CanMount(); err != nil && !testenv.Strict() {
		fmt.Println("skipping Example:", err)
		_ = flag.Set("test.skip", "^Example$")
	}
	goleak.VerifyTestMain(m)
}

func mount(t *testing.T, opts fusegw.Options) *fusegw.Gateway {
	testenv.NeedFUSE(t)
	dir := t.TempDir()
	opts.Store, opts.Demo = filepath.Join(dir, "fabric.db"), true
	g, err := fusegw.Mount(t.Context(), filepath.Join(dir, "mount"), opts)
	require.NoError(t, err)
	t.Cleanup(func() { _ = g.Close() })
	return g
}

func theme(g *fusegw.Gateway) string {
	return filepath.Join(g.Dir(), "home/pieces/settings/input/theme")
}

func descriptors(t *testing.T) int {
	entries, err := os.ReadDir("/proc/self/fd")
	require.NoError(t, err)
	return len(entries)
}

func TestCloseLeavesNoGoroutineDescriptorOrMount(t *testing.T) {
	require.NoError(t, mount(t, fusegw.Options{}).Close()) // the runtime opens its own on first use
	before := descriptors(t)
	g := mount(t, fusegw.Options{Chaos: fusegw.Chaos{StuckAfter: 300 * time.Millisecond}})
	for _, actor := range fusegw.Actors() {
		require.NoError(t, g.Inject(fusegw.Kill, actor))
	}
	require.NoError(t, g.Inject(fusegw.Jam, "projection"))
	require.NoError(t, os.WriteFile(theme(g), []byte("light"), 0o644))
	open, err := os.Open(theme(g))
	require.NoError(t, err)

	require.NoError(t, g.Close())
	require.NoError(t, g.Close())
	_, err = open.Read(make([]byte, 1))
	require.ErrorIs(t, err, syscall.ENOTCONN)
	_ = open.Close()
	goleak.VerifyNone(t)
	require.Equal(t, before, descriptors(t))
	_, err = fusegw.MountOf(g.Dir())
	require.ErrorIs(t, err, fusegw.ErrNotMounted)
	_, err = g.Sync(t.Context())
	require.Error(t, err)
}

func TestTwoGatewaysDoNotInterfere(t *testing.T) {
	reader := sdkmetric.NewManualReader()
	shared := fusegw.Options{MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))}
	first, second := mount(t, shared), mount(t, shared)
	require.NoError(t, first.Inject(fusegw.Kill, "projection"))
	require.NoError(t, os.WriteFile(theme(first), []byte("first"), 0o644))
	require.Error(t, os.WriteFile(theme(first), []byte("\xff"), 0o644))

	status := second.Status()
	require.Nil(t, status.LastMutation)
	require.Zero(t, status.Actors[1].Restarts)
	var metrics metricdata.ResourceMetrics
	require.NoError(t, reader.Collect(context.Background(), &metrics))
	require.Contains(t, fmt.Sprint(metrics), second.Dir())

	require.NoError(t, first.Close())
	text, err := os.ReadFile(theme(second))
	require.NoError(t, err)
	require.Equal(t, "dark", string(text))
}

func TestAnUnmountFromOutsideEndsTheGateway(t *testing.T) {
	g := mount(t, fusegw.Options{})
	require.NoError(t, fusemount.Unmount(g.Dir(), true))
	<-g.Done()
	require.NoError(t, g.Close())
}

func TestAClientsErrorsMatchBothCauseAndErrno(t *testing.T) {
	opts := fusegw.Options{Store: filepath.Join(t.TempDir(), "fabric.db"), Demo: true}
	client, err := fusegw.Open(t.Context(), opts)
	require.NoError(t, err)
	defer client.Close()
	err = client.Set(t.Context(), "home/pieces/settings/input.json", strings.NewReader("{"))
	require.ErrorIs(t, err, fabric.ErrIncomplete)
	require.ErrorIs(t, err, syscall.EINVAL)
	require.ErrorIs(t, client.Get(t.Context(), "home/none", os.Stdout), os.ErrNotExist)

	opts.ReadOnly = true
	viewer, err := fusegw.Open(t.Context(), opts)
	require.NoError(t, err)
	defer viewer.Close()
	require.ErrorContains(t, viewer.RemovePiece(t.Context(), "home", "settings"), "read-only")
}
