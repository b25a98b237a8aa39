package scenarios_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/testenv"
)

func needGVisor(t *testing.T, programs ...string) {
	testenv.NeedRoot(t, "run gVisor")
	testenv.NeedPrograms(t, append(programs, "runsc")...)
}

// jobIn writes a script of testdata/jobs beside the store, where a sandbox can read it.
func (s *site) jobIn(name string) string {
	text, err := os.ReadFile(filepath.Join("testdata/jobs", name))
	require.NoError(s.t, err)
	path := filepath.Join(s.root, name)
	require.NoError(s.t, os.WriteFile(path, text, 0o644))
	return path
}

const jobSource = `
export const result = (input) => ({ said: input.said.length });
export const handlers = {
  say: { schema: { type: "string" }, run(input, text) { input.said.push(text + ":" + input.title); } },
  add: { schema: { type: "object" }, run(input, e) { input.n += e.by; } },
};
export const tools = { count: { schema: { type: "object" }, run: (input) => input.said.length } };`

// afterJob runs a job in a layer by the recipe of the docs, and returns what it printed and what is stored.
func afterJob(t *testing.T, job, ack, sandbox string) string {
	s := newSite(t, `{"k":"a long old value","zip":"12345","n":1,"o":{"a":[1,2]},"l":["a","b","c","d"],"empty":""}`)
	s.addPiece("home", "live", `{"title":"t","said":[],"n":0}`)
	require.NoError(t, os.WriteFile(filepath.Join(s.root, "main.js"), []byte(jobSource), 0o644))
	command(t)
	return s.newMount().sh(`fabricfs set home/pieces/live/.src/main.js < main.js
		fabricfs run --scratch l --allow-other --arrays stable --ack ` + ack + ` -- ` + sandbox + `bash -eu ` + s.jobIn(job) + `
		for cell in p/input p/result live/input; do fabricfs get --scratch l home/pieces/$cell.json; echo; done
		fabricfs run --scratch l -- bash -c 'cd /fabric/home/files; find . -name .git -prune -o -type f -print | sort | xargs -r sha256sum
			for r in */.git; do [ ! -d $r ] || { git -C $r fsck 2>&1; git -C $r log --format=%T%s; }; done'`)
}

func TestAJobStoresTheSameUnderGVisorAsOutside(t *testing.T) {
	needGVisor(t, "python3", "node", "git", "jq")
	for job, modes := range map[string][]string{"writes.sh": {"close", "write", "local"}, "agent.sh": {"close", "write"}} {
		if job == "agent.sh" && !testenv.Long() {
			continue
		}
		outside := afterJob(t, job, "close", "")
		require.True(t, strings.Contains(outside, "done\n"), outside)
		if !testenv.Long() {
			modes = modes[:1]
		}
		for _, ack := range modes {
			t.Run(job+"/"+ack, func(t *testing.T) { require.Equal(t, outside, afterJob(t, job, ack, underGVisor)) })
		}
	}
}

func TestUnderGVisorARefusedWriteFailsAndTheNextSucceeds(t *testing.T) {
	needGVisor(t)
	m := newSite(t, `{"a":[1],"s":"old"}`).serve("--allow-other")
	o := m.shell(underGVisor + `bash -c "cd $C; echo '{bad' > a.json; cat a/0; echo [2] > a.json
		printf '\377' >> s; echo more >> s; echo bad > new.json; fabricfs status $M >/dev/null; fabricfs sync $M >/dev/null 2>&1 || echo reported"`)
	require.Equal(t, "1reported\n", o.stdout)
	require.Equal(t, 3, strings.Count(o.stderr, "Invalid argument"), o.stderr)
	m.sync()
	m.requireStored(`{"a":[2],"s":"oldmore\n"}`)
}

func TestUnderGVisorAFileThatWasReplacedOutsideIsOpenedAgain(t *testing.T) {
	needGVisor(t)
	m := newSite(t, `{"k":"old","l":["a","b"]}`).serve("--allow-other")
	ended := make(chan outcome)
	go func() {
		ended <- m.shell(underGVisor + `bash -c "cd $C; echo first > k; echo B > l/1; echo 1 > ready
			until [ -e go ]; do sleep 0.02; done; cat k l/1; echo more >> k; echo C > l/1"`)
	}()
	eventually(t, "the sandbox has written", func() bool { return strings.Contains(m.stored(), `"ready":1`) })
	m.sh(`cd $C; echo c > l/2; rm l/0; printf outside > t; mv t k; touch go`)
	require.Equal(t, outcome{stdout: "outsidec"}, <-ended)
	m.requireStored(`{"k":"outsidemore\n","l":["B","C"],"ready":1,"go":""}`)
}

func TestUnderGVisorAnElementIsReplacedInARenumberingArrayToo(t *testing.T) {
	needGVisor(t, "git", "tar")
	m := newSite(t, letters).serve("--allow-other")
	m.sh(`mkdir -p t/l; printf C > t/l/2; tar -cC t l/2 > c.tar; printf A > a; printf '{oops' > bad; printf -- '` + diffOf(1) + `' > b.diff`)
	m.sh(underGVisor + `bash -ec "cd $C; git apply ~/b.diff; tar xf ~/c.tar; mv ~/a l/0; ! mv ~/bad ../input.json 2>/dev/null"`)
	m.sync()
	m.requireStored(`{"l":["A","B","C","d"],"zip":"12345"}`)
}
