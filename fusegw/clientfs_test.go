package fusegw_test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/sqlite"
	"github.com/fabricfs/fabricfs/fusegw"
)

func newClient(t *testing.T) *fusegw.Client {
	t.Helper()
	path := filepath.Join(t.TempDir(), "fabric.db")
	store, err := sqlite.Open(t.Context(), path)
	require.NoError(t, err)
	defer store.Close()
	for _, op := range []fabric.MakeFile{
		{At: fabric.Link{Dir: fabric.RootIno, Name: "d"}, Mode: syscall.S_IFDIR | 0o755},
		{At: fabric.Link{Dir: fabric.RootIno, Name: "soft"}, Mode: syscall.S_IFLNK | 0o777, Target: "d/f"},
	} {
		op.UID = uint32(os.Getuid())
		_, err = store.Commit(t.Context(), fabric.Commit{ID: fabric.NewOpID(), Space: fabric.HomeSpace, File: op})
		require.NoError(t, err)
	}
	client, err := fusegw.Open(t.Context(), fusegw.Options{Store: path})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, client.Close()) })
	input, err := fabric.Parse([]byte(`{"k":"v","list":[1,2],"o":{}}`))
	require.NoError(t, err)
	_, err = client.NewPiece(t.Context(), "home", "p", fusegw.PieceContent{Input: input})
	require.NoError(t, err)
	require.NoError(t, client.Set(t.Context(), "home/files/d/f", strings.NewReader("text")))
	return client
}

func TestASpaceAndASnapshotAreFileSystems(t *testing.T) {
	client, ctx := newClient(t), t.Context()
	_, err := client.CreateSnapshot(ctx, "home", fusegw.SnapshotOptions{Tag: "v"})
	require.NoError(t, err)
	require.NoError(t, client.Set(ctx, "home/files/d/f", strings.NewReader("new")))
	saved, err := client.SnapshotFS(ctx, "v")
	require.NoError(t, err)
	for want, system := range map[string]fs.FS{"new": client.FS(ctx, "home"), "text": saved} {
		require.NoError(t, fstest.TestFS(system, "files/d/f", "files/soft", "pieces/p/input/list/1", "pieces/p/input.json"))
		data, err := fs.ReadFile(system, "files/soft")
		require.NoError(t, err)
		require.Equal(t, want, string(data))
		_, err = system.Open("files/missing")
		require.ErrorIs(t, err, fs.ErrNotExist)
	}
}

func TestAClientListsRenamesAndRemoves(t *testing.T) {
	client, ctx := newClient(t), t.Context()
	list := func(dir string) (names []string) {
		infos, err := client.List(ctx, dir)
		require.NoError(t, err)
		for _, info := range infos {
			names = append(names, info.Mode().String()[:1]+info.Name())
		}
		return names
	}
	require.Equal(t, []string{"dd", "Lsoft"}, list("home/files"))
	info, err := client.Stat(ctx, "home/files/soft")
	require.NoError(t, err)
	require.EqualValues(t, len("text"), info.Size())

	for errno, err := range map[syscall.Errno]error{
		syscall.ENOTEMPTY: client.Remove(ctx, "home/files/d"),
		syscall.ENOENT:    client.Remove(ctx, "home/files/missing"),
		syscall.EXDEV:     client.Rename(ctx, "home/files/d/f", "home/pieces/p/input/f"),
		syscall.EINVAL:    client.Rename(ctx, "home/pieces/p/input/o", "home/pieces/p/input/o/below"),
		syscall.EISDIR:    client.Rename(ctx, "home/pieces/p/input/k", "home/pieces/p/input/list"),
		syscall.EACCES:    client.Remove(ctx, "home/space.json"),
	} {
		require.ErrorIs(t, err, errno)
	}
	require.Error(t, client.Remove(ctx, "home/files"))
	require.NoError(t, errors.Join(
		client.Rename(ctx, "home/files/d/f", "home/files/g"), client.Remove(ctx, "home/files/d"), client.Remove(ctx, "home/files/soft"),
		client.Rename(ctx, "home/pieces/p", "home/pieces/q"), client.Rename(ctx, "home/pieces/q/input/k", "home/pieces/q/input/o/k"), client.Remove(ctx, "home/pieces/q/input/list/0"),
	))
	require.Equal(t, []string{"-g"}, list("home/files"))
	var input bytes.Buffer
	require.NoError(t, client.Get(ctx, "home/pieces/q/input.json", &input))
	require.JSONEq(t, `{"list":[2],"o":{"k":"v"}}`, input.String())
}
