package textdiff_test

import (
	"bytes"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/internal/textdiff"
)

func TestMerge(t *testing.T) {
	for name, c := range map[string]struct {
		origin, ours, theirs, merged string
		conflicts                    int
	}{
		"apart":          {"a\nb\nc\n", "A\nb\nc\n", "a\nb\nC\n", "A\nb\nC\n", 0},
		"the same":       {"a\nb\nc\n", "a\nB\nc\n", "a\nB\nc\nd\n", "a\nB\nc\nd\n", 0},
		"no last break":  {"a\nb\nc", "A\nb\nc", "a\nb\nc\nd", "A\nb\nc\nd", 0},
		"not UTF-8":      {"\xff\r\nb\r\nc\r\n", "\xfe\r\nb\r\nc\r\n", "\xff\r\nb\r\n", "\xfe\r\nb\r\n", 0},
		"one line":       {"a\nb\nc\n", "a\nL\nc\n", "a\nB\nc\n", "a\nL\nc\n", 1},
		"touching":       {"a\nb\n", "A\nb\n", "a\nB\n", "A\nb\n", 1},
		"both append":    {"a\n", "a\nL\n", "a\nB\n", "a\nL\n", 1},
		"one removes it": {"a\nb\nc\n", "", "a\nB\nc\n", "", 1},
	} {
		merged, conflicts := textdiff.Merge([]byte(c.origin), []byte(c.ours), []byte(c.theirs), true)
		require.Equal(t, c.merged, string(merged), name)
		require.Len(t, conflicts, c.conflicts, name)
		mirrored, _ := textdiff.Merge([]byte(c.origin), []byte(c.theirs), []byte(c.ours), false)
		require.Equal(t, c.merged, string(mirrored), name)
	}
}

func TestThousandsOfScatteredChangesMerge(t *testing.T) {
	text := func(changed ...int) (lines []byte) {
		for i := range 20_000 {
			lines = fmt.Appendln(lines, i, slices.Contains(changed, i%6))
		}
		return lines
	}
	merged, conflicts := textdiff.Merge(text(), text(0), text(3), true)
	require.Empty(t, conflicts)
	require.True(t, bytes.Equal(text(0, 3), merged))
}

func TestGitAppliesEveryPatch(t *testing.T) {
	testenv.NeedPrograms(t, "git")
	random, dir := rand.New(rand.NewPCG(1, 0)), t.TempDir()
	file := func() (f textdiff.File) {
		f.Mode = []uint32{0, textdiff.Regular, textdiff.Regular, textdiff.Regular, textdiff.Executable, textdiff.Symlink}[random.IntN(6)]
		if f.Mode == textdiff.Symlink {
			f.Content = fmt.Append(nil, "target", random.IntN(2))
		}
		for i := range random.IntN(4) * random.IntN(30) {
			if f.Mode != 0 && f.Mode != textdiff.Symlink {
				odd := []string{"\n", "x", "-- \n", "\r\n", "\xff\n", "\\ No newline\n", "\x00"}
				f.Content = append(f.Content, append(odd, slices.Repeat([]string{fmt.Sprintln(i)}, 60)...)[random.IntN(67)]...)
			}
		}
		return f
	}
	var patch []byte
	want := map[string]textdiff.File{}
	for i := range 400 {
		name, from := fmt.Sprint([]string{"plain", "a space ", "tab\t\"\\", "é\n"}[i%4], i), file()
		want[name] = file()
		patch = append(patch, textdiff.Patch(name, from, want[name])...)
		if from.Mode == textdiff.Symlink {
			require.NoError(t, os.Symlink(string(from.Content), filepath.Join(dir, name)))
		} else if from.Mode != 0 {
			require.NoError(t, os.WriteFile(filepath.Join(dir, name), from.Content, fs.FileMode(from.Mode).Perm()))
		}
	}
	apply := exec.CommandContext(t.Context(), "git", "apply", "--whitespace=nowarn")
	apply.Dir, apply.Stdin = dir, bytes.NewReader(patch)
	apply.Env = append(os.Environ(), "GIT_CEILING_DIRECTORIES="+filepath.Dir(dir))
	output, err := apply.CombinedOutput()
	require.NoError(t, err, "%s", output)
	for name, f := range want {
		path := filepath.Join(dir, name)
		info, err := os.Lstat(path)
		switch content, _ := os.ReadFile(path); f.Mode {
		case 0:
			require.ErrorIs(t, err, fs.ErrNotExist, name)
		case textdiff.Symlink:
			target, _ := os.Readlink(path)
			require.Equal(t, string(f.Content), target, name)
		default:
			require.Equal(t, string(f.Content), string(content), name)
			require.Equal(t, f.Mode == textdiff.Executable, info.Mode()&0o100 != 0, name)
		}
	}
}
