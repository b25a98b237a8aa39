package scenarios_test

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/testenv"
)

// newRunSite is for tests that make mount namespaces.
func newRunSite(t *testing.T, input string) *site {
	testenv.NeedPrograms(t, "unshare", "bash")
	s := newSite(t, input)
	if s.exec(nil, "unshare", "--map-current-user", "--keep-caps", "--mount", "true").code != 0 {
		testenv.Lacks(t, "this user may not make a mount namespace")
	}
	command(t)
	return s
}

// run runs a script in home/ of a private mount.
func (s *site) run(script string, flags ...string) outcome {
	s.t.Helper()
	return s.cli(append(append([]string{"run"}, flags...), "--", "bash", "-ec", "cd /fabric/home; "+script)...)
}

// running is a run whose script has printed its first line: its own and its parent's IDs.
type running struct {
	*exec.Cmd
	output           *bufio.Scanner
	workload, runner int
}

func (s *site) start(script string, flags ...string) *running {
	r := &running{Cmd: exec.CommandContext(context.Background(), command(s.t), append(append([]string{"run"}, flags...), "bash", "-c", script)...)}
	r.Env, r.Dir, r.SysProcAttr = s.env, s.root, &syscall.SysProcAttr{Setpgid: true}
	output, err := r.StdoutPipe()
	require.NoError(s.t, err)
	require.NoError(s.t, r.Start())
	s.t.Cleanup(func() {
		_ = r.Process.Kill()
		_ = r.Wait()
	})
	r.output = bufio.NewScanner(output)
	_, err = fmt.Sscan(r.line(), &r.workload, &r.runner)
	require.NoError(s.t, err)
	return r
}

const announce = `echo $$ $PPID; while sleep 0.02; do :; done`

func (r *running) line() string {
	defer time.AfterFunc(waitLimit, func() { _ = r.Process.Kill() }).Stop()
	r.output.Scan()
	return r.output.Text()
}

func ended(pid int) bool {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return err != nil || strings.Contains(string(stat), ") Z ")
}

func (s *site) runsLeft() int {
	entries, _ := os.ReadDir(filepath.Join(s.root, "state/runs"))
	return len(entries)
}

func TestARunPassesOnStreamsAndStatusAndLeavesNothing(t *testing.T) {
	s := newRunSite(t, `{"a":"old"}`)
	_, before := os.Stat("/fabric")
	m := s.newMount()
	require.Equal(t, outcome{stdout: s.root + "\nin\nthree\n", stderr: "err\n", code: 7},
		m.shell(`echo in | fabricfs run bash -c 'pwd; tee /fabric/home/pieces/p/input/a; cat <&3; echo err >&2; exit 7' 3<<<three`))
	s.requireStored(`{"a":"in"}`)
	_, after := os.Stat("/fabric")
	require.Equal(t, before, after)

	require.Equal(t, "team\n", s.ok("run", "--at", "made/for/it", "--space", "team", "ls", "made/for/it"))
	require.NoDirExists(t, filepath.Join(s.root, "made"))
	require.Equal(t, 128+int(syscall.SIGKILL), s.run(`kill -9 $$`).code)
	require.Equal(t, outcome{stderr: "fabricfs: no-such-program: command not found\n", code: 127}, s.cli("run", "no-such-program"))
	require.Equal(t, 2, s.cli("run").code)
	require.Equal(t, 2, s.run("true", "--scratch", "../x").code)
	require.Zero(t, s.runsLeft())
}

func TestARunListsTheWritesThatFailedUnseen(t *testing.T) {
	s := newRunSite(t, `{"a":1}`)
	o := s.run(`printf '{"a":' > pieces/p/input.json; for i in $(seq 300); do ! echo 2>/dev/null > space.json; done`)
	require.Equal(t, 1, o.code)
	require.Regexp(t, `^home/pieces/p/input.json: EINVAL: bad JSON.*\nfabricfs: 1 of the command's writes failed`, o.stderr)
	require.Equal(t, outcome{}, s.run(`! echo 2>/dev/null '{bad' > pieces/p/input.json`), "the shell has seen that")
}

func TestARunPassesOnSignalsOnceAndHasTheTerminal(t *testing.T) {
	testenv.NeedPrograms(t, "script")
	s := newRunSite(t, `{}`)
	r := s.start(`trap 'echo int' INT; trap 'echo usr' USR1; trap 'echo end > /fabric/home/files/f; exit 5' TERM; echo $$ $PPID; while :; do sleep 0.02; done`)
	require.NoError(t, syscall.Kill(-r.Process.Pid, syscall.SIGINT))
	require.Equal(t, "int", r.line())
	require.NoError(t, r.Process.Signal(syscall.SIGUSR1))
	require.Equal(t, "usr", r.line())
	require.NoError(t, r.Process.Signal(syscall.SIGINT))
	require.Equal(t, "int", r.line())
	require.NoError(t, r.Process.Signal(syscall.SIGTERM))
	require.Empty(t, r.line())
	require.EqualError(t, r.Wait(), "exit status 5")
	require.Equal(t, "end\n", s.storedFile("f"))

	require.Contains(t, s.newMount().sh(`echo 'cat /fabric/home/files/f & wait; [ -t 0 ] && echo "$-"; exit' | script -qec 'fabricfs run -- bash --norc' /dev/null`), "himB")
}

func TestTheMountEndsWithTheMonitorOrTheKeeper(t *testing.T) {
	s := newRunSite(t, `{}`)
	for name, signal := range map[string]syscall.Signal{"dead": syscall.SIGKILL, "frozen": syscall.SIGSTOP} {
		r := s.start(`exec 3>/fabric/home/files/`+name+`; echo unsaved >&3; `+announce, "--watchdog=700ms")
		require.NoError(t, r.Process.Signal(signal))
		eventually(t, "all has ended", func() bool { return ended(r.workload) && ended(r.runner) })
		require.Equal(t, "unsaved\n", s.storedFile(name))
		_ = r.Process.Signal(syscall.SIGCONT)
		eventually(t, "nothing is left", func() bool { return s.runsLeft() == 0 })
	}

	r := s.start(`echo work > at/home/files/f; `+announce, "--scratch", "work", "--at", "at")
	idle := s.start(announce, "--scratch", "idle")
	require.Empty(t, s.ok("sandbox", "prune", "--force"), "both are in use")
	for _, r := range []*running{r, idle} {
		require.NoError(t, syscall.Kill(-r.Process.Pid, syscall.SIGKILL))
	}
	eventually(t, "the serving processes have let go", func() bool { return !strings.Contains(s.ok("sandbox", "ls"), "in use") })
	require.Regexp(t, `^cleared +2 dead runs\nremoved +idle\nkept +work +has changes`, s.ok("sandbox", "prune"))
	require.NoDirExists(t, filepath.Join(s.root, "at"))
	require.Equal(t, "work\n", s.ok("get", "--scratch", "work", "home/files/f"))
	require.Empty(t, s.ok("sandbox", "prune", "--force", "--older-than", "1h"))
	require.Equal(t, "removed  work\n", s.ok("sandbox", "prune", "--force"))
}

func TestAnUnprivilegedRunKeepsItsUserAndGetsNoCapability(t *testing.T) {
	testenv.NeedRoot(t, "act as another user")
	testenv.NeedPrograms(t, "setpriv", "mount")
	s := newRunSite(t, `{}`)
	s.letOthersIn()
	s.file("script", `cd /fabric/home/files; id -u; grep CapEff /proc/self/status; echo x > f; stat -c %u . f
		chmod 0 f; cat f 2>&1; chown 0 f 2>/dev/null || echo refused; unshare --user true`)
	require.Equal(t, "65534\nCapEff:\t0000000000000000\n65534\n65534\ncat: f: Permission denied\nrefused\n", s.newMount().sh(`unshare --mount bash -ec '
		mkdir dev own; chmod 777 own; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
		cd own; FABRICFS_STORE=fabric.db FABRICFS_STATE_DIR=state `+asNobody+`fabricfs run --scratch l bash ../script'`))
}

func TestALayerFromItsFirstRunToItsCommit(t *testing.T) {
	s := newRunSite(t, `{"a":"old","b":"old"}`)
	base := s.embed(noOptions)
	base.sh(`echo old | tee $F/edited > $F/gone`)
	require.Equal(t, outcome{}, s.run(`ino=$(stat -c %i files/edited); echo new >> files/edited; [ $(stat -c %i files/edited) = $ino ]
		rm files/gone; echo new > pieces/p/input/a; echo 1 | fabricfs set home/pieces/p/input/c; touch $'files/a\nb'`, "--scratch", "l"))
	s.requireStored(`{"a":"old","b":"old"}`)
	require.Equal(t, outcome{stdout: "edited\ngone\nold\nold"}, s.run(`ls files; cat files/edited pieces/p/input/a`, "--scratch", "other"))
	require.Equal(t, `added    "home/files/a\nb"
modified home/files/edited
removed  home/files/gone
modified home/pieces/p/input/a  "old" -> "new"
added    home/pieces/p/input/c  1
`, s.ok("sandbox", "diff", "l"))

	base.sh(`echo theirs | tee $C/a > $C/b`)
	o := s.cli("sandbox", "commit", "l")
	require.Equal(t, 1, o.code)
	require.Regexp(t, "^conflict home/pieces/p/input/a\nfabricfs: nothing was committed", o.stderr)
	require.Equal(t, "old\n", s.storedFile("edited"))

	require.Equal(t, outcome{stdout: "old\nnew\nnew"}, s.run(`cat files/edited pieces/p/input/a; echo old > pieces/p/input/a`, "--scratch", "l"))
	s.ok("sandbox", "commit", "l")
	s.requireStored(`{"a":"theirs","b":"theirs","c":1}`)
	eventually(t, "a mount of the base shows it", func() bool {
		return base.shows(base.inFiles("edited"), "old\nnew\n")() && base.shows(base.in("c"), "1")() && syscall.Access(base.inFiles("gone"), 0) != nil
	})
	s.ok("sandbox", "discard", "other")
	require.Empty(t, s.ok("sandbox", "ls"))
	require.Contains(t, s.cli("sandbox", "diff", "l").stderr, "sandbox ls")
}

func TestALayerFollowsTheBaseWhereItHasChangedNothing(t *testing.T) {
	s := newSite(t, `{"a":"old"}`)
	s.addPiece("home", "q", `{"a":"old"}`)
	base, layer := s.embed(noOptions), s.serve("--scratch", "l")
	const all = `cat $F/mine $F/free $C/a $P/../q/input/a`
	base.sh(`printf old | tee $F/mine > $F/free`)
	layer.sh(`printf ours | tee $F/mine > $C/a; ` + all)
	base.sh(`printf new | tee $F/mine $C/a $P/../q/input/a > /dev/null; printf new > $F/free`)
	eventually(t, "the layer has the base's changes", func() bool { return layer.sh(all) == "oursnewoursnew" })
	layer.killChild()
	require.Equal(t, "oursnewoursnew", layer.sh(all))
	require.Equal(t, "newnewnewnew", base.sh(all))
}

func TestCFCCannotBeDodgedThroughALayer(t *testing.T) {
	s := newRunSite(t, `{"a":"old"}`).label(map[string]string{"/a": "secret"})
	const write = `echo new > pieces/p/input/a`
	require.Contains(t, s.run(write, "--scratch", "strict", "--cfc-mode", "enforce-strict").stderr, "Permission denied")
	require.Contains(t, s.run(write, "--scratch", "strict").stderr, "--cfc-mode enforce-strict")
	require.Contains(t, s.cli("set", "--scratch", "strict", "home/pieces/p/input/a", "/dev/null").stderr, "--cfc-mode enforce-strict")
	require.Empty(t, s.ok("sandbox", "diff", "strict"))

	require.Zero(t, s.run(`mv pieces/p/input/{a,b}`, "--scratch", "lax").code)
	require.Contains(t, s.exec([]string{"CF_CFC_MODE=enforce-explicit"}, command(t), "sandbox", "commit", "lax").stderr, "denied by CFC")
	s.requireStored(`{"a":"old"}`)
	s.ok("sandbox", "commit", "lax")
	m := s.embed(s.cfcOptions("observe"))
	require.Equal(t, []string{"secret"}, m.atoms(m.in("b")), "the label has moved with its value")
}
