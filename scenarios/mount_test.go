package scenarios_test

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric/sqlite"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
)

// mount is a mount of a site's store.
type mount struct {
	*site
	dir string

	// For a gateway in the test's process.
	gateway *fusegw.Gateway
	backend *faults.Backend
	// For the mount command.
	process *exec.Cmd
	exited  chan struct{}
	logPath string
}

func (s *site) newMount() *mount {
	s.mounts++
	m := &mount{site: s, dir: filepath.Join(s.root, "m"+strings.Repeat("+", s.mounts-1))}
	s.t.Cleanup(func() { _ = fusemount.Unmount(m.dir, true) }) // for a test that failed midway
	return m
}

// embed mounts in the test's process, on a store that can be made to misbehave.
func (s *site) embed(opts fusegw.Options) *mount {
	s.t.Helper()
	m := s.newMount()
	store, err := sqlite.Open(s.t.Context(), s.path)
	require.NoError(s.t, err)
	m.backend = faults.Wrap(store)
	if opts.Deadlines.Lookup == 0 {
		opts.Deadlines.Lookup = waitLimit / 2 // a slow machine is not what is tested
	}
	opts.Backend = m.backend
	m.gateway, err = fusegw.Mount(s.t.Context(), m.dir, opts)
	require.NoError(s.t, err)
	s.t.Cleanup(func() {
		m.backend.Set(faults.None)
		select {
		case <-m.gateway.Done(): // the test has seen to it
		default:
			_, err := m.gateway.Sync(context.Background()) // takes the failures of files left open
			require.NoError(s.t, errors.Join(err, m.gateway.Close()))
		}
		require.NoError(s.t, store.Close())
	})
	return m
}

// embedded is the usual start of a test: one mount of a fresh site.
func embedded(t testing.TB, input string) *mount {
	t.Helper()
	return newSite(t, input).embed(fusegw.Options{})
}

// serve runs the mount command in the foreground.
func (s *site) serve(flags ...string) *mount {
	s.t.Helper()
	return s.serveWith(command(s.t), flags...)
}

func (s *site) serveWith(program string, flags ...string) *mount {
	s.t.Helper()
	m := s.newMount()
	m.logPath, m.exited = m.dir+".log", make(chan struct{})
	log, err := os.Create(m.logPath)
	require.NoError(s.t, err)
	defer log.Close()
	m.process = exec.CommandContext(context.Background(), program, append([]string{"mount", m.dir}, flags...)...)
	m.process.Env, m.process.Stderr = s.env, log
	require.NoError(s.t, m.process.Start())
	go func() {
		defer close(m.exited)
		_ = m.process.Wait()
	}()
	s.t.Cleanup(func() {
		_ = m.process.Process.Signal(syscall.SIGTERM)
		m.exitCode()
		require.NotContains(s.t, m.log(), "DATA RACE")
		require.NotContains(s.t, m.log(), "actor panicked")
		if s.t.Failed() {
			s.t.Log(m.log()[max(0, len(m.log())-3000):])
		}
	})
	eventually(s.t, "the mount answers", func() bool {
		select {
		case <-m.exited:
			require.FailNow(s.t, "the mount command ended", m.log())
		default:
		}
		_, err := os.Stat(m.at(".status"))
		return err == nil
	})
	return m
}

func (m *mount) exitCode() int {
	m.t.Helper()
	select {
	case <-m.exited:
	case <-time.After(waitLimit):
		_ = m.process.Process.Kill()
		require.FailNow(m.t, "the mount command does not end", m.log())
	}
	return m.process.ProcessState.ExitCode()
}

func (m *mount) log() string {
	text, _ := os.ReadFile(m.logPath)
	return string(text)
}

func (m *mount) mounted() bool {
	_, found, err := fusemount.Find(m.dir)
	require.NoError(m.t, err)
	return found
}

// at returns a path from the mount's root, and in one from the input of home/p.
func (m *mount) at(path string) string { return filepath.Join(m.dir, path) }
func (m *mount) in(path string) string { return filepath.Join(m.dir, "home/pieces/p/input", path) }

func (m *mount) inFiles(path string) string { return filepath.Join(m.dir, "home/files", path) }

// shell runs a script with $M the mount, $P the piece, $C its input and $F home/files.
func (m *mount) shell(script string) outcome {
	m.t.Helper()
	testenv.NeedPrograms(m.t, "bash")
	return m.exec([]string{"M=" + m.dir, "P=" + m.in(".."), "C=" + m.in(""), "F=" + m.inFiles("")}, "bash", "-e", "-o", "pipefail", "-c", script)
}

// sh is shell for a script that must succeed, and say nothing on stderr.
func (m *mount) sh(script string) string {
	m.t.Helper()
	o := m.shell(script)
	require.Equal(m.t, outcome{stdout: o.stdout}, o, script)
	return o.stdout
}

func (m *mount) read(path string) string {
	m.t.Helper()
	text, err := os.ReadFile(path)
	require.NoError(m.t, err)
	return string(text)
}

func (m *mount) shows(path, want string) func() bool {
	return func() bool {
		text, err := os.ReadFile(path)
		return err == nil && string(text) == want
	}
}

func (m *mount) write(path, text string) {
	m.t.Helper()
	require.NoError(m.t, put(path, text))
}

func put(path, text string) error { return os.WriteFile(path, []byte(text), 0o644) }

func (m *mount) open(path string, flags int) *os.File {
	m.t.Helper()
	file, err := os.OpenFile(path, flags, 0o644)
	require.NoError(m.t, err)
	m.t.Cleanup(func() { _ = file.Close() })
	return file
}

// begin truncates a file and writes to it, and leaves it open.
func (m *mount) begin(path, text string) *os.File {
	m.t.Helper()
	file := m.open(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC)
	m.add(file, text)
	return file
}

func (m *mount) add(file *os.File, text string) {
	m.t.Helper()
	_, err := file.WriteString(text)
	require.NoError(m.t, err)
}

func (m *mount) names(dir string) (names []string) {
	m.t.Helper()
	entries, err := os.ReadDir(dir)
	require.NoError(m.t, err)
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

func (m *mount) stat(path string) (stat syscall.Stat_t) {
	m.t.Helper()
	require.NoError(m.t, syscall.Lstat(path, &stat))
	return stat
}

func (m *mount) fstat(file *os.File) os.FileInfo {
	m.t.Helper()
	info, err := file.Stat()
	require.NoError(m.t, err)
	return info
}

// requireSees checks what a descriptor reads from its start, and that fstat agrees.
func (m *mount) requireSees(file *os.File, want string) {
	m.t.Helper()
	require.Equal(m.t, want, readFrom(m.t, file, 0, len(want)+100))
	require.EqualValues(m.t, len(want), m.fstat(file).Size())
}

func (m *mount) status() fusegw.Status {
	m.t.Helper()
	status, err := fusegw.ReadStatus(context.Background(), m.dir)
	require.NoError(m.t, err)
	return status
}

func (m *mount) awaitState(state string) {
	m.t.Helper()
	eventually(m.t, "the connection is "+state, func() bool { return m.status().Connection.State == state })
}

// sync returns the writes that failed since the last sync.
func (m *mount) sync() []fusegw.Failure {
	m.t.Helper()
	report, err := fusegw.Sync(context.Background(), m.dir)
	require.NoError(m.t, err)
	return report.Failures
}

func (m *mount) errors() (failures []fusegw.Failure) {
	m.t.Helper()
	for line := range strings.Lines(m.read(m.at(".errors"))) {
		failures = append(failures, fusegw.Failure{})
		require.NoError(m.t, json.Unmarshal([]byte(line), &failures[len(failures)-1]))
	}
	return failures
}

func (m *mount) lastError() fusegw.Failure {
	m.t.Helper()
	failures := m.errors()
	require.NotEmpty(m.t, failures)
	return failures[len(failures)-1]
}

var noOptions fusegw.Options

// readFrom makes one read at an offset.
func readFrom(t testing.TB, file *os.File, offset int64, size int) string {
	t.Helper()
	data := make([]byte, size)
	n, err := syscall.Pread(int(file.Fd()), data, offset)
	require.NoError(t, err)
	return string(data[:n])
}
