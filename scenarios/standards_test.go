package scenarios_test

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

// embedderVariable gives the mount point to the process that embeds a mount and dies.
const embedderVariable = "SCENARIOS_EMBEDDER"

// embedUntilDeath crashes when its input ends.
func embedUntilDeath(t *testing.T, dir string) {
	_, err := fusegw.Mount(t.Context(), dir, fusegw.Options{Store: dir + ".db", Promises: fusegw.Promises{Dir: t.TempDir()}})
	require.NoError(t, err)
	file, err := os.Create(dir + "/home/files/open")
	require.NoError(t, err)
	defer file.Close()
	fmt.Println("open")
	_, _ = io.Copy(io.Discard, os.Stdin)
	go panic("crash")
	select {}
}

func TestAnEmbedderExitsWithAFileOpenInItsOwnMount(t *testing.T) {
	for name, end := range map[string]string{"kill": "signal: killed", "crash": "exit status 2"} {
		t.Run(name, func(t *testing.T) {
			if dir := os.Getenv(embedderVariable); dir != "" {
				embedUntilDeath(t, dir)
			}
			testenv.NeedRoot(t, "reach fusectl where it is not mounted")
			m := newSite(t, `{}`).newMount()
			embedder := selfRunning(t)
			embedder.Env = append(embedder.Env, embedderVariable+"="+m.dir, "GOTRACEBACK=single")
			input, err := embedder.StdinPipe()
			require.NoError(t, err)
			output, err := embedder.StdoutPipe()
			require.NoError(t, err)
			require.NoError(t, embedder.Start())
			line, _ := bufio.NewReader(output).ReadString('\n')
			require.Equal(t, "open\n", line)
			entry, _, err := fusemount.Find(m.dir)
			require.NoError(t, err)
			defer func() { _ = entry.Abort() }() // frees an embedder that hangs

			if name == "kill" {
				require.NoError(t, embedder.Process.Kill())
			} else {
				require.NoError(t, input.Close())
			}
			exited := make(chan error, 1)
			go func() { exited <- embedder.Wait() }()
			eventually(t, "the embedder has exited", func() bool { return len(exited) > 0 })
			require.EqualError(t, <-exited, end)
		})
	}
}

func TestCommandsAndARunWorkUnderAnAddressSpaceLimit(t *testing.T) {
	if raceDetectorOn() {
		t.Skip("the race detector reserves terabytes")
	}
	o := newRunSite(t, `{"a":"x"}`).exec(nil, "bash", "-ec", `ulimit -v $((8 << 20))
		fabricfs run -- bash -ec 'cd /fabric/home; head -c 20M /dev/zero > files/f; stat -c %s files/f; printf y > pieces/p/input/a'
		fabricfs get home/pieces/p/input.json | tr -d ' \n'`)
	require.Zero(t, o.code, o.stderr)
	require.Equal(t, "20971520\n"+`{"a":"y"}`, o.stdout)
}

func TestTelemetrySettingsWarnAndOneInstanceOutlivesARestart(t *testing.T) {
	s := newSite(t, `{"a":"x"}`)
	s.env = append(s.env, "OTEL_TRACES_EXPORTER=zipkin,Console", "OTEL_METRICS_EXPORTER=prometheus",
		"OTEL_EXPORTER_PROMETHEUS_HOST=127.0.0.1", "OTEL_EXPORTER_PROMETHEUS_PORT=0")
	m := s.serve()
	require.Contains(t, m.log(), `\"zipkin\" is ignored`)
	instanceIn := func(text string) string {
		found := regexp.MustCompile(`service.instance.id[^,]*?(?:,"Value":\{"Type":"STRING","Value":)?"([-0-9a-f]{36})"`).FindStringSubmatch(text)
		require.NotNil(t, found, text)
		return found[1]
	}
	address := m.metricsAddress()
	first := instanceIn(get("http://" + address + "/metrics"))
	m.killChild()
	require.Equal(t, first, instanceIn(get("http://"+address+"/metrics")))

	_, port, _ := strings.Cut(address, ":")
	s.env = append(s.env, "OTEL_EXPORTER_PROMETHEUS_PORT="+port)
	second := s.serve()
	require.Contains(t, second.log(), "metrics are not served", "the port is taken")
	require.Equal(t, "x", second.read(second.in("a")))
	s.ok("unmount", second.dir)
	require.Zero(t, second.exitCode())
	require.NotEqual(t, first, instanceIn(second.log()))
}

func TestATerminalGetsNoEscapeSequenceButInData(t *testing.T) {
	testenv.NeedPrograms(t, "script")
	const name = "a\x1b[2J\u009bb"
	s := newSite(t, `{"a":"\u001b[1m"}`)
	command(t)
	s.addPiece("home", name, `{}`)
	source := s.file("bad.js", `throw new Error("\u001b[2J")`)
	onTerminal := func(line string) string {
		return s.exec([]string{"NAME=" + name, "SHELL=/bin/sh"}, "script", "-qec", "fabricfs "+line, "/dev/null").stdout
	}
	for _, line := range []string{"piece ls", "piece ls --json", `status "$NAME"`, "piece new home/q --source " + source} {
		shown := onTerminal(line)
		require.Contains(t, shown, `\u001b[2J`, line)
		require.NotRegexp(t, "[\x1b\u009b]", shown, line)
	}
	require.Contains(t, onTerminal("get home/pieces/p/input/a"), "\x1b[1m")
}

// systemd removes a RuntimeDirectory at a stop, and keeps a StateDirectory.
func TestTheDocumentedUnitKeepsItsStateDirectory(t *testing.T) {
	manual, err := os.ReadFile("../docs/operations.md")
	require.NoError(t, err)
	require.Contains(t, string(manual), "\nStateDirectory=fabricfs\n")
	require.Regexp(t, `(?m)^ExecStart=.* --state-dir /var/lib/fabricfs/`, string(manual))
}
