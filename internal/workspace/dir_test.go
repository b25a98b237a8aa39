package workspace_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/workspace"
)

func TestOnlyAWorkspacesOwnDirectoryIsFound(t *testing.T) {
	parent := filepath.Join(t.TempDir(), "workspaces")
	dir, lock, err := workspace.Create(parent, "store")
	require.NoError(t, err)
	defer lock.Close()
	link := filepath.Join(t.TempDir(), dir.ID())
	require.NoError(t, os.Symlink(parent, link))
	for path, id := range map[string]string{parent: "workspaces", string(dir): "other", link: dir.ID(), "": ""} {
		_, found := workspace.Find(path, id)
		require.False(t, found, path)
	}
	require.Equal(t, []workspace.Dir{dir}, workspace.List(parent))
	require.Equal(t, "store", dir.Store())
}

func TestAWorkspaceIsLockedUntilItsMakerLetsGo(t *testing.T) {
	dir, lock, err := workspace.Create(filepath.Join(t.TempDir(), "workspaces"), "")
	require.NoError(t, err)
	second, err := dir.TryLock()
	require.NoError(t, err)
	require.Nil(t, second)
	require.NoError(t, lock.Close())
	second, err = dir.TryLock()
	require.NoError(t, err)
	require.NoError(t, second.Close())

	require.NoError(t, dir.Overlay(0).Start(workspace.Top{Mode: 0o755, UID: uint32(os.Getuid()), GID: uint32(os.Getgid())}))
	require.False(t, dir.HasChanges())
	require.NoError(t, os.Mkdir(filepath.Join(dir.Overlay(0).Upper(), "closed"), 0))
	require.True(t, dir.HasChanges())
	require.NoError(t, dir.Remove())
	require.NoDirExists(t, string(dir))
}
