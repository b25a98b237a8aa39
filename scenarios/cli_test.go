package scenarios_test

import (
	"bufio"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
)

// ok runs the command, which must succeed.
func (s *site) ok(args ...string) string {
	s.t.Helper()
	o := s.cli(args...)
	require.Zero(s.t, o.code, "%q: %s", args, o.stderr)
	return o.stdout
}

func (s *site) file(name, content string) string {
	path := filepath.Join(s.root, name)
	require.NoError(s.t, put(path, content))
	return path
}

func decode[Document any](t testing.TB, text string) (document Document) {
	t.Helper()
	require.NoError(t, json.Unmarshal([]byte(text), &document), text)
	return document
}

func TestFailuresNameTheirCauseAndExitOneOrTwo(t *testing.T) {
	const content = `{"a":[1]}`
	s := newSite(t, content)
	bad, unsafe := s.file("bad.json", "{\n  oops"), filepath.Join(s.root, "shared")
	require.NoError(t, os.Mkdir(unsafe, 0o700))
	require.NoError(t, os.Chmod(unsafe, 0o777))
	for code, cases := range map[int]map[string]string{
		2: {
			"": "a command is needed", "munt": `did you mean "mount"`, "mount": "DIR is missing", "mount a b": `unexpected argument "b"`,
			"mount --nope m": "unknown flag", "mount --ack maybe m": "close, write or local", "mount --deadline slow=1s m": "cell-write",
			"mount --deadline lookup=0 m": "positive duration", "mount --log-level loud m": "log level", "mount --watchdog 1ms m": "at least",
			"mount --cell-memory lots m": "64MiB", "piece new p": "SPACE/NAME", "piece frob": "no command",
			"chaos kill nobody --mount m": "choose from adapter", "chaos kill handle": "mount", "chaos run nothing": "choose from actor-kill",
		},
		1: {
			"get home/pieces/p/input/b": `no "b" in home/pieces/p/input`, "get home/pieces/p/input": "get home/pieces/p/input.json instead",
			"get pieces/p": "there is no space", "set home/pieces/p/input/a.json " + bad: "line 2, column 3",
			"set home/pieces/p/input/a " + bad: "set a.json instead", "set home/pieces/p/meta.json " + bad: "generated",
			"set home/pieces/p/input/a/x " + bad: "an array has indices", "set home/pieces/p/input.json none": "no such file",
			"set home/pieces/p/input.json /dev/zero": "64 MiB", "piece new home/p": "already exists",
			"piece new home/q --input " + bad: "bad.json: bad JSON at line 2", "piece rm home/q": "piece ls", "piece ls team": "not found",
			"watch home/pieces/q": `no "q"`, "status .": "not a fabricfs mount", "sync .": "not a fabricfs mount", "unmount .": "not a fabricfs mount",
			"mount m --store m/s.db": "inside the mount", "mount m --state-dir m/state": "inside the mount", "mount m --state-dir shared": "chmod 700",
			"mount m --background --store " + bad: "not a database", "mount " + bad: "not a directory", "doctor --store " + bad: "will not work",
			"doctor --route team=" + bad:       "will not work",
			"mount m --read-only --space none": "cannot create it", "piece ls --store other://user:secret@host": "no other:// store",
		},
	} {
		for line, cause := range cases {
			o := s.cli(strings.Fields(line)...)
			require.Equal(t, code, o.code, "%s: %s", line, o.stderr)
			require.Contains(t, o.stderr, cause, line)
			require.NotContains(t, o.stderr, "secret")
		}
	}
	s.requireStored(content)
	require.False(t, s.newMount().mounted())
	require.Equal(t, 2, s.exec([]string{"FABRICFS_ACK=maybe"}, command(t), "mount", "m").code)
}

func TestPiecesGetAndSetWithoutAMount(t *testing.T) {
	s := newSite(t, `{}`)
	want, forms := savedForms()
	for i, form := range forms {
		name := string(rune('a' + i))
		id := s.ok("piece", "new", "team/"+name, "--input", s.file("saved.json", form), "--result", s.file("result.json", `{"summary":"s"}`))
		require.Equal(t, string(parse(t, want).View()), s.ok("get", "team/entities/"+strings.TrimSpace(id)+"/input.json"))
		s.ok("set", "home/pieces/p/input/"+name+".json", s.file("saved.json", form))
		require.Equal(t, want, s.cell(fabric.Input).Value.Get(name).String())
	}
	s.ok("piece", "rm", "team/b")
	pieces := decode[[]fusegw.PieceInfo](t, s.ok("piece", "ls", "--json", "team"))
	require.Len(t, pieces, 3)
	require.Equal(t, fusegw.PieceInfo{Space: "team", Name: "c", ID: pieces[1].ID, Summary: "s", Path: "team/pieces/c"}, pieces[1])
	require.Regexp(t, `(?s)^home/p +fid1:.*team/d +fid1:\S+ +s\n$`, s.ok("piece", "ls"))

	s.set("", `{"zip":"12345","link":{"/":{"link@1":{"path":["input","zip"]}}}}`)
	require.Zero(t, s.exec(nil, "sh", "-c", "echo 999 | fabricfs set /home/pieces/p/input/link").code)
	require.Equal(t, `"999"`, s.ok("get", "./home/pieces/p/input/zip.json"))
}

func TestABackgroundMountFromStartToEnd(t *testing.T) {
	s := newSite(t, `{"a":[1]}`)
	m := s.newMount()
	s.env = append(s.env, "FABRICFS_ACK=write", "FABRICFS_DEADLINE=cell-write=7s,lookup=20s")
	for range 2 {
		s.ok("mount", "--demo", "--background", "--chaos", "m")
		require.Equal(t, []string{".index.json", "note", "p", "pieces.json", "settings", "todo"}, m.names(m.at("home/pieces")))
		require.Contains(t, s.cli("mount", "m").stderr, "already mounted")
		status := decode[fusegw.Status](t, s.ok("status", "--json", "m/home"))
		require.Equal(t, "write", status.Ack)
		require.EqualValues(t, [2]int64{7000, 20000}, [2]int64{status.Deadlines.CellWriteMs, status.Deadlines.LookupMs})
		require.FileExists(t, *status.LogFile)
		require.Regexp(t, m.dir+` +online +`+s.path, s.ok("status"))
		require.Contains(t, s.ok("doctor"), m.dir+" is online")

		s.ok("chaos", "kill", "mutation", "--mount", "m")
		eventually(t, "the restart shows", func() bool { return m.status().Actors[3].Restarts == 1 })
		require.Error(t, put(m.in("a.json"), "bad"))
		o := s.cli("sync", "m")
		require.Equal(t, 1, o.code)
		require.Contains(t, o.stderr, "home/pieces/p/input/a.json: EINVAL: bad JSON")
		require.Zero(t, decode[fusegw.SyncReport](t, s.ok("sync", "--json", "m")).Failed)

		busy := m.open(m.in("a"), os.O_RDONLY)
		require.Contains(t, s.cli("unmount", "m").stderr, "--force")
		require.NoError(t, busy.Close())
		s.ok("unmount", "m")
		require.False(t, m.mounted())
	}
	require.Contains(t, s.cli("chaos", "kill", "handle", "--mount", s.serve().dir).stderr, "--chaos")
}

func TestStatusHasTheFieldsThatScriptsRead(t *testing.T) {
	m := newSite(t, `{}`).serve()
	m.write(m.in("a"), "1")
	status := parse(t, m.read(m.at(".status")))
	for _, field := range strings.Fields(`apiUrl debug startedAt logFile ack unknown
		rebuilds/pending rebuilds/scheduled rebuilds/coalesced rebuilds/completed rebuilds/errors rebuilds/maxPending rebuilds/lastDurationMs
		spaces/home/did spaces/home/pieces spaces/home/piecesLoaded
		connection/state connection/lastError connection/reconnectAttempts connection/disconnected connection/disconnectCount connection/lastDisconnectReason
		writes/opened writes/written writes/flushed writes/flushErrors writes/lastError writes/lastErrorAt
		cfc/mode cfc/annotations cfc/writebackXattrs cfc/writeback/counts/pending-prepare cfc/writeback/records cfc/diagnostics
		requests/inFlight requests/completed requests/timedOut requests/lastTimeoutAt
		mutations/queued mutations/inFlight mutations/succeeded mutations/failed mutations/unknown mutations/perCellQueueMax
		deadlines/cellWriteMs deadlines/handlerMs deadlines/sourceWriteMs lastMutation/id lastMutation/outcome lastMutation/errno
		process/supervisorPid process/childPid process/restarts actors/0/name actors/0/queued actors/0/capacity actors/0/restarts
		fleet/role fleet/realtime`) {
		require.NotNil(t, status.At(strings.Split(field, "/")), field)
	}
	require.Regexp(t, `^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z$`, status.Get("startedAt").Text())
	require.Equal(t, "succeeded", status.Get("lastMutation").Get("outcome").Text())
}

// lines starts the command, and returns its output line by line.
func (s *site) lines(args ...string) *bufio.Scanner {
	cmd := exec.CommandContext(s.t.Context(), command(s.t), args...)
	cmd.Env, cmd.Cancel = s.env, func() error { return cmd.Process.Signal(syscall.SIGINT) }
	cmd.WaitDelay = waitLimit
	out, err := cmd.StdoutPipe()
	require.NoError(s.t, err)
	require.NoError(s.t, cmd.Start())
	s.t.Cleanup(func() {
		_ = cmd.Wait() // it reports the context's end
		require.Zero(s.t, cmd.ProcessState.ExitCode())
	})
	return bufio.NewScanner(out)
}

func TestWatchPrintsEachChangeBelowItsPath(t *testing.T) {
	m := embedded(t, `{"o":{}}`)
	lines, started := m.lines("watch", "home/pieces/p/input/o"), make(chan bool, 1)
	go func() { started <- lines.Scan() }()
	eventually(t, "watch is listening", func() bool { m.set("/o/ping", "0"); return len(started) > 0 })
	require.True(t, <-started)
	m.write(m.in("elsewhere"), "1")
	m.set("/o/k", "1.50")
	eventually(t, "the mount has it", m.shows(m.in("o/k"), "1.50"))
	require.NoError(t, os.Rename(m.in("o/k"), m.in("out")))
	var got []string
	for len(got) < 2 && lines.Scan() {
		if event := parse(t, lines.Text()); !strings.HasSuffix(event.Get("path").Text(), "ping") {
			got = append(got, event.Get("patches").String())
		}
	}
	require.Equal(t, []string{
		`[{"op":"set","path":"home/pieces/p/input/o/k","value":1.50}]`,
		`[{"op":"move","path":"home/pieces/p/input/out","from":"home/pieces/p/input/o/k"}]`,
	}, got)

	// It is left with a full pipe, and SIGINT must still end it.
	m.set("/o/large", `"`+strings.Repeat("x", mebibyte)+`"`)
	require.False(t, lines.Scan())
	require.ErrorIs(t, lines.Err(), bufio.ErrTooLong)
}

func TestStatusWatchShowsRates(t *testing.T) {
	m := embedded(t, `{}`)
	lines := m.lines("status", "--watch", m.dir)
	for !strings.Contains(lines.Text(), "/s)") {
		require.True(t, lines.Scan())
	}
}

func TestHelpShowsExamplesAndCompletionKnowsTheChoices(t *testing.T) {
	s := newSite(t, `{}`)
	for line := range strings.SplitSeq("mount,unmount,status,sync,piece new,piece ls,piece rm,get,set,watch,exec,doctor,chaos kill,chaos run", ",") {
		require.Contains(t, s.ok(append(strings.Fields(line), "--help")...), "Examples:", line)
	}
	require.Contains(t, s.ok("completion", "bash"), "__start_fabricfs")
	require.Contains(t, s.ok("__complete", "mount", "--ack", ""), "local")
}

func TestAMistypedPlaceIsRefusedBeforeAnythingIsMade(t *testing.T) {
	s := newSite(t, `{}`)
	for _, store := range []string{"postgres:/fabric:secret@db/fabric", "postgres//fabric:secret@db/fabric", "host=db password=secret", "https:/secret"} {
		for _, args := range [][]string{{"mount", "--background", "m"}, {"piece", "ls"}} {
			o := s.cli(append(args, "--store", store)...)
			require.Contains(t, o.stderr, "mistyped URL")
			require.NotContains(t, o.stderr, "secret")
		}
	}
	require.Contains(t, s.cli("mount", "m", "--cache=read-through", "--cache-dir=m/cache").stderr, "lies inside the mount")
	require.Contains(t, s.cli("run", "--scratch=", "true").stderr, "--scratch is empty")
	require.NoDirExists(t, s.root+"/m")
	require.Contains(t, s.cli("scan", s.embed(noOptions).at("home/nothing")).stderr, "no such file")
}
