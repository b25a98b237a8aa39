package localtree

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

// tree is a directory, and a graph that keeps all in memory.
type tree struct {
	t     *testing.T
	dir   string
	graph *merkle.Graph
}

func newTree(t *testing.T, script string) tree {
	tr := tree{t, t.TempDir(), merkle.New(nil, merkle.NewCache())}
	tr.sh(script)
	return tr
}

func (tr tree) sh(script string) {
	cmd := exec.CommandContext(tr.t.Context(), "sh", "-ec", script)
	cmd.Dir = tr.dir
	output, err := cmd.CombinedOutput()
	require.NoError(tr.t, err, "%s", output)
}

func (tr tree) read(name string, opts Options) Result {
	opts.UID, opts.GID = uint32(os.Getuid()), uint32(os.Getgid())
	result, err := Read(tr.t.Context(), tr.graph, filepath.Join(tr.dir, name), opts)
	require.NoError(tr.t, err)
	return result
}

func TestAnIndexSparesWhatHasNotChanged(t *testing.T) {
	tr := newTree(t, `mkdir -p a/b c; echo 1 | tee a/b/f a/b/g c/same > c/gone; ln a/b/g c/hard`)
	last := tr.read(".", Options{})
	for _, step := range []struct {
		change string
		read   int64
	}{{"true", 0}, {"echo 22 > a/b/f", 3}, {"mv a moved; rm c/gone", 0}, {"touch -r c/same ref; echo 2 > c/same; touch -r ref c/same", 2}, {"echo >> c/hard", 3}} {
		tr.sh(step.change)
		saved := filepath.Join(t.TempDir(), "index")
		last.Index.Save(saved, merkle.Hash{1})
		require.Nil(t, LoadIndex(saved, merkle.Hash{2}))
		last = tr.read(".", Options{Index: LoadIndex(saved, merkle.Hash{1})})
		require.Equal(t, tr.read(".", Options{}).Root, last.Root, step.change)
		require.Equal(t, step.read, last.Bytes, step.change)
	}
	require.Equal(t, [][]string{{"c/hard", "moved/b/g"}}, tr.graph.HardLinks(last.Root))
}

func TestADamagedIndexIsIgnored(t *testing.T) {
	tr := newTree(t, `touch f`)
	saved := filepath.Join(tr.dir, "index")
	tr.read(".", Options{}).Index.Save(saved, merkle.Hash{})
	data, err := os.ReadFile(saved)
	require.NoError(t, err)
	for i := range data {
		data[i] ^= 1
		require.NoError(t, os.WriteFile(saved, data[:len(data)-i%2*i], 0o600))
		require.Nil(t, LoadIndex(saved, merkle.Hash{}))
		data[i] ^= 1
	}
}

func TestAnOverlaysMarksChooseTheLowerDirectory(t *testing.T) {
	tr := newTree(t, `mkdir -p lower/d/e lower/o lower/r upper/moved/sub upper/o upper/r; cd lower; touch d/f d/e/g o/f r/f r/gone; ln d/f r/hard; ln r/gone r/left`)
	for path, mark := range map[string][2]string{"moved": {"redirect", "/d"}, "moved/sub": {"redirect", "e"}, "o": {"opaque", "y"}, "r": {"overlay.own", "v"}} {
		if unix.Setxattr(filepath.Join(tr.dir, "upper", path), "user.overlay."+mark[0], []byte(mark[1]), 0) != nil {
			testenv.Lacks(t, "the temporary directory takes no user attributes")
		}
	}
	for _, path := range []string{"d", "moved/e", "r/gone"} {
		if unix.Mknod(filepath.Join(tr.dir, "upper", path), unix.S_IFCHR, 0) != nil {
			testenv.Lacks(t, "this user cannot make a whiteout")
		}
	}
	root := tr.read("upper", Options{Marks: "user.overlay.", Lower: tr.read("lower", Options{}).Root}).Root
	for path, shows := range map[string]bool{"d": false, "moved/f": true, "moved/e": false, "moved/sub/g": true, "o/f": false, "r/f": true, "r/gone": false, "r/left": true} {
		require.Equal(t, shows, tr.graph.At(root.Files, path).Mode != 0, path)
	}
	require.Equal(t, [][]string{{"moved/f", "r/hard"}}, tr.graph.HardLinks(root))
	var stat unix.Stat_t
	require.NoError(t, unix.Stat(filepath.Join(tr.dir, "upper/r"), &stat))
	got := tr.graph.At(root.Files, "r")
	want := &fabric.Inode{Mode: got.Mode, UID: got.UID, GID: got.GID, Modified: time.Unix(stat.Mtim.Unix()), Xattrs: []fabric.Xattr{{Name: "user.overlay.own", Value: "v"}}}
	require.Equal(t, merkle.NewEntry("r", want, got.Children()), got)
}

func TestADirectoryTooLargeForOneEditIsWhole(t *testing.T) {
	tr := newTree(t, `mkdir -p d/sub; touch d/sub/f file`)
	for i := range maxEdits + 100 {
		require.NoError(t, os.Link(filepath.Join(tr.dir, "file"), filepath.Join(tr.dir, "d", fmt.Sprint(i))))
	}
	root := tr.read("d", Options{}).Root
	require.EqualValues(t, maxEdits+101, root.Files.Children().Count)
	require.NotZero(t, tr.graph.At(root.Files, "sub/f").Mode)
}

func TestAFileThatChangesUnderTheWalkIsReadAgain(t *testing.T) {
	tr := newTree(t, `echo old > f; ln -s /dev/zero soft; mkfifo pipe`)
	changes := 1
	change := func(read fabric.Stored) {
		if read.Bytes > 0 && changes > 0 {
			changes--
			tr.sh(`echo more >> f`)
		}
	}
	result := tr.read(".", Options{OnFile: change})
	require.Empty(t, result.Writing)
	require.Equal(t, tr.read(".", Options{}).Root, result.Root)
	changes = 100
	require.Equal(t, []string{"f"}, tr.read(".", Options{OnFile: change}).Writing)
}
