package scenarios_test

import (
	"os"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
)

func TestAWriteRefusedInAnOutageIsNeverRead(t *testing.T) {
	m := newSite(t, `{}`).embed(impatient)
	path := m.at("home/files/n")
	require.NoError(t, os.WriteFile(path, []byte("old"), 0o666))
	file := m.open(path, os.O_RDWR)
	_, err := file.ReadAt(make([]byte, 3), 0) // the kernel now has the page
	require.NoError(t, err)

	m.backend.Set(faults.Down)
	eventually(t, "the mount is read-only", func() bool {
		_ = os.Mkdir(m.at("home/files/d"), 0o777) // it meets the fault
		return m.gateway.Status().Connection.Disconnected
	})
	_, err = file.WriteAt([]byte("new"), 0)
	require.ErrorIs(t, err, syscall.EROFS)
	require.NoError(t, file.Close())
	m.backend.Set(faults.None)
	eventually(t, "the mount is online", func() bool { return m.gateway.Status().Connection.State == "online" })

	text, err := os.ReadFile(path)
	require.NoError(t, err)
	require.Equal(t, "old", string(text))
}
