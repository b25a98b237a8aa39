package scenarios_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/testenv"
)

const echoSource = `export const tools = {
  echo: {
    schema: { description: "Echoes. $(touch pwned) \n touch pwned", required: ["dueDate"], $defs: { zip: { type: "string" } }, properties: {
      zip: { $ref: "#/$defs/zip" }, zips: { type: "array", items: { $ref: "#/$defs/zip" } },
      dueDate: { type: "string", description: "when" }, max_count: { type: "integer" }, done: { type: "boolean" },
      tags: { type: "array", items: { type: "string" } }, extra: { type: "object" }, help: { type: "string" },
    } },
    run: (input, args) => args,
  },
  "a/b $(touch pwned)": { schema: { type: "number" }, run: (input, n) => n * 2 },
  throws: { run() { null.x; } },
};`

func TestFlagsComeFromTheSchema(t *testing.T) {
	s := newSite(t, `{}`)
	s.ok("set", "home/pieces/p/.src/main.js", s.file("echo.js", echoSource))
	m, before := s.serve("--read-only"), s.commits()
	long := strings.Repeat("x", 20_000)
	for flags, want := range map[string]string{
		`--due-date 5 --max-count 5 --done`:                          `{"dueDate":"5","max_count":5,"done":true}`,
		`--due-date --json --done false --tags a --tags '["b","c"]'`: `{"dueDate":"--json","done":false,"tags":["a","b","c"]}`,
		`--due-date x --zip 5 --zips 6`:                              `{"zip":"5","zips":["6"],"dueDate":"x"}`,
		`--due-date= --extra '{"n":1.10}'`:                           `{"dueDate":"","extra":{"n":1.10}}`,
		`--json '{"dueDate":"x","help":"y"}'`:                        `{"dueDate":"x","help":"y"}`,
		`--json <<< '{"dueDate":"` + long + `"}'`:                    `{"dueDate":"` + long + `"}`,
	} {
		require.Equal(t, want, parse(t, m.sh(`$P/result/echo.tool `+flags)).String())
	}
	for line, want := range map[string]outcome{
		`echo.tool`:                            {code: 2, stderr: "--due-date is missing"},
		`echo.tool --due-date x --max-count y`: {code: 2, stderr: "expected integer"},
		`echo.tool --due-date x --nope`:        {code: 2, stderr: "echo.tool --help"},
		`echo.tool --due-date x --json {}`:     {code: 2, stderr: "not both"},
		`echo.tool --json {}`:                  {code: 1, stderr: "missing property 'dueDate'"},
		`throws.tool`:                          {code: 1, stderr: "main.js:11:"},
	} {
		o := m.shell("$P/result/" + line)
		require.Equal(t, want.code, o.code, line)
		require.Contains(t, o.stderr, want.stderr)
	}
	require.Regexp(t, `--due-date string +when \(required\)`, m.sh(`$P/result/echo.tool --help`))
	require.Equal(t, "42\n-42\n42\n", m.sh(`ln -s $P/result/a%2Fb* link; ./link 21; ./link -21; sh link --value 21; sh $P/result/echo.tool --due-date x >/dev/null`))
	require.NoFileExists(t, filepath.Join(s.root, "pwned"), "names and schemas stay text")
	require.Contains(t, m.shell(`cp $P/result/echo.tool .; ./echo.tool`).stderr, "a copy of a script")
	require.Equal(t, before, s.commits())
}

func TestAHandlersScriptReportsItsVerdict(t *testing.T) {
	s := newSite(t, `{}`)
	s.ok("piece", "rm", "home/p")
	require.Contains(t, s.cli("piece", "new", "home/p", "--source", s.file("bad.js", "\nnull.x")).stderr, "main.js:2:")
	s.ok("piece", "new", "home/p", "--input", s.file("input.json", `{"n":0}`), "--source", s.file("counter.js", counterSource))
	s.ok("set", "home/pieces/p/result/add.handler", s.file("event.json", `{"by":1}`))
	m := s.serve()
	require.Empty(t, m.sh(`$P/result/add.handler --by 5; $P/result/add.handler; $P/result/say.handler '"as typed"'`))
	require.Equal(t, "8\n", m.sh(`$P/result/peek.tool --json '{"plus":1}'`))
	o := m.shell(`$P/result/fail.handler --json '{"cause":"in full"}'`)
	require.Equal(t, 1, o.code)
	require.Contains(t, o.stderr, "Error: in full")
	m.requireStored(`{"n":7,"said":"\"as typed\""}`)
}

func TestScriptsRunWhereThereIsOnlyTheMountAndTheProgram(t *testing.T) {
	testenv.NeedRoot(t, "change the root directory")
	testenv.NeedPrograms(t, "unshare", "mount", "chroot")
	m := newSite(t, `{"n":0}`).serve("--exec-path=/fabricfs").live(counterSource)
	// Built apart, since the race detector's build is not static.
	static := m.exec([]string{"CGO_ENABLED=0", "HOME=" + os.Getenv("HOME")}, "go", "build", "-C", mustAbs(t, ".."), "-o", m.root+"/jail/fabricfs", "./cmd/fabricfs")
	require.Zero(t, static.code, static.stderr)
	require.Equal(t, "4\n", m.sh(`mkdir jail/fabric; unshare --mount bash -ec '
		mount --bind $M jail/fabric
		env -i $(command -v chroot) jail /fabric/home/pieces/p/result/add.handler --by 3
		env -i $(command -v chroot) jail /fabric/home/pieces/p/result/peek.tool --json "{\"plus\":1}"'`))
}

func mustAbs(t testing.TB, path string) string {
	absolute, err := filepath.Abs(path)
	require.NoError(t, err)
	return absolute
}

func TestScriptsRunUnderGVisor(t *testing.T) {
	testenv.NeedRoot(t, "run gVisor")
	testenv.NeedPrograms(t, "runsc")
	m := newSite(t, `{"n":0}`).serve().live(counterSource)
	o := m.shell(`runsc --root=$PWD/runsc --network=none --ignore-cgroups --overlay2=none --file-access=shared do --force-overlay=false \
		bash -c "cd $P/result; ./add.handler --by 3; ./add.handler; ./peek.tool --json '{\"plus\":1}'; ./fail.handler || echo failed"`)
	require.Equal(t, "5\nfailed\n", o.stdout, o.stderr)
	m.sync()
	m.requireStored(`{"n":4}`)
}

func TestAScriptTakesItsVerb(t *testing.T) {
	m := newSite(t, `{}`).serve("--demo")
	in := "cd $M/home/pieces/todo/result; "
	require.Contains(t, m.sh(in+`./addItem.handler invoke --text quince; echo '{"query":"quince"}' | ./search.tool run --json`), "quince")
	require.Contains(t, m.sh(in+"./addItem.handler invoke --help"), "--text")
	require.Contains(t, m.shell(in+"./addItem.handler run --text x").stderr, `unexpected argument "run"`)
	require.Contains(t, m.shell(in+"./search.tool invoke --query x").stderr, `unexpected argument "invoke"`)
}
