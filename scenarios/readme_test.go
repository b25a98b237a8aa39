package scenarios_test

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/testenv"
)

func TestTheReadmesTour(t *testing.T) { runConsoleBlocks(t, "../README.md") }

func TestTheSnapshotsExampleRuns(t *testing.T) { runConsoleBlocks(t, "../docs/snapshots.md") }

// runConsoleBlocks runs a page's commands beside a demo mount, and compares their output with the page's.
func runConsoleBlocks(t *testing.T, page string) {
	newSite(t, `{}`).serve("--demo").runConsoleBlocks(page, "ln -s $M fabric-demo")
}

func (m *mount) runConsoleBlocks(page, setUp string) {
	t := m.t
	testenv.NeedPrograms(t, "jq", "sed", "xargs")
	testenv.NeedRoot(t, "run without depending on user namespaces")
	script, want := consoleBlocks(t, page)
	o := m.shell(setUp + "\n" + script)
	require.Zero(t, o.code, o.stderr)
	require.Equal(t, want, strings.TrimSpace(o.stdout))
}

// consoleBlocks returns the commands of a page's console blocks, and what they are to print.
func consoleBlocks(t testing.TB, page string) (script, want string) {
	readme, err := os.ReadFile(page)
	require.NoError(t, err)
	tour := ""
	for _, rest := range strings.Split(string(readme), "```console\n")[1:] {
		block, _, _ := strings.Cut(rest, "```")
		tour += block
	}
	for line := range strings.Lines(tour) {
		if command, ok := strings.CutPrefix(line, "$ "); ok {
			script += command
		} else {
			want += line
		}
	}
	require.NotEmpty(t, want)
	return script, strings.TrimSpace(want)
}

func TestTheCFCExampleRuns(t *testing.T) {
	testenv.NeedRoot(t, "use trusted.* attributes")
	testenv.NeedPrograms(t, "getfattr", "setfattr", "jq")
	page, err := os.ReadFile("../docs/cfc.md")
	require.NoError(t, err)
	_, example, _ := strings.Cut(string(page), "```sh\n")
	example, _, _ = strings.Cut(example, "```")
	command(t)
	result := newSite(t, `{}`).newMount().shell("trap 'fabricfs unmount fabric' EXIT\n" + example)
	require.Zero(t, result.code, result.stderr)
	require.Contains(t, result.stdout, strings.TrimSpace(example[strings.LastIndex(example, "# ")+2:]))
}
