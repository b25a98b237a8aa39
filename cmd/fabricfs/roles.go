package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"time"

	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/internal/statedir"
	"github.com/fabricfs/fabricfs/observability/export"
)

const (
	// readyFD is the descriptor on which a daemon reports the result of its startup to its parent.
	readyFD      = 3
	readyMessage = "ready"
	// warningEnd follows each warning that comes before that.
	warningEnd = "\x00"
	// flushTimeout bounds the wait for a collector when the serving process ends.
	flushTimeout = 2 * time.Second
	minProcs     = 4
)

// detach starts the supervisor in a session of its own, and waits for its startup result.
func (m *mountCommand) detach(cmd *cobra.Command) error {
	line, err := m.command(roleDaemon)
	if err != nil {
		return err
	}
	log, err := statedir.OpenLog(m.home)
	if err != nil {
		return err
	}
	defer log.Close()
	ours, theirs, err := os.Pipe()
	if err != nil {
		return err
	}
	defer ours.Close()
	// Until an automount is complete, autofs holds up all who touch its path from outside the process group of mount(8).
	daemon := &exec.Cmd{
		Path: line[0], Args: line, Dir: "/", Stdout: log, Stderr: log,
		ExtraFiles: []*os.File{theirs}, SysProcAttr: &syscall.SysProcAttr{Setsid: !m.fromHelper},
	}
	if err := errors.Join(daemon.Start(), theirs.Close()); err != nil {
		return err
	}
	defer context.AfterFunc(cmd.Context(), func() { _ = daemon.Process.Signal(syscall.SIGTERM) })()
	said, _ := io.ReadAll(ours)
	words := strings.Split(string(said), warningEnd)
	for _, warning := range words[:len(words)-1] {
		warn(warning)
	}
	switch word := words[len(words)-1]; word {
	case readyMessage:
		if !m.fromHelper {
			cmd.PrintErrf("Mounted %s; the log is %s\n", m.dir, log.Name())
		}
		return nil
	case "":
		return errors.Join(fmt.Errorf("the mount did not start; see %s", log.Name()), daemon.Wait())
	default:
		_ = daemon.Wait() // it has said why it failed
		return errors.New(word)
	}
}

// supervision returns what mount and run have in common. All of a mount's
// serving processes are one instance to a collector.
func (m *mountCommand) supervision() (fusegw.Supervision, error) {
	if err := m.flags.Set("instance", uuid.NewString()); err != nil {
		return fusegw.Supervision{}, err
	}
	line, err := m.command(roleServer)
	return fusegw.Supervision{
		Command: line, Watchdog: m.watchdog, Listen: cmp.Or(m.metrics, export.PrometheusAddress()), ListenOptional: m.metrics == "",
	}, err
}

func (m *mountCommand) supervise(ctx context.Context) error {
	s, err := m.supervision()
	if err != nil {
		return err
	}
	tell := func(string) {}
	if m.role == roleDaemon {
		syscall.CloseOnExec(readyFD)
		starter := os.NewFile(readyFD, "ready")
		tell = func(word string) {
			_, _ = starter.WriteString(word) // the pipe is closed after the first message
			_ = starter.Close()
		}
		m.opts.Warn = func(text string) {
			m.opts.Logger.Warn().Msg(text)
			_, _ = starter.WriteString(text + warningEnd)
		}
	}
	takeSignals(&s)
	s.Ready = func() {
		m.opts.Logger.Info().Str("dir", m.dir).Str("store", location.Redact(m.opts.Store)).Msg("mounted")
		if m.role == roleDaemon {
			_, _ = syscall.Setsid() // it has its own session already, unless the helper has started it
		}
		tell(readyMessage)
	}
	if err := fusegw.Supervise(ctx, m.dir, m.opts, s); err != nil {
		tell(err.Error())
		return err
	}
	m.opts.Logger.Info().Str("dir", m.dir).Msg("unmounted")
	return nil
}

// takeSignals gives a supervisor its own.
func takeSignals(s *fusegw.Supervision) {
	// A log that nobody reads any more must not end the mount.
	signal.Ignore(syscall.SIGPIPE)
	upgrade := make(chan os.Signal, 1)
	signal.Notify(upgrade, syscall.SIGHUP)
	s.Upgrade, s.Hurry = upgrade, secondSignal()
}

// secondSignal returns a channel that is closed on the user's second request to stop.
func secondSignal() <-chan struct{} {
	// One request can arrive twice: from the terminal, and from a wrapper.
	const duplicateWindow = 500 * time.Millisecond
	signals, second := make(chan os.Signal, 1), make(chan struct{})
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	go func() {
		<-signals
		for first := time.Now(); time.Since(first) < duplicateWindow; {
			<-signals
		}
		close(second)
	}()
	return second
}

func (m *mountCommand) serve(ctx context.Context) error {
	if m.opts.Program == "" {
		m.opts.Program = ownPath(m.background)
	}
	home, err := statedir.ForMount(m.stateDir, m.dir)
	if err != nil {
		return err
	}
	m.opts.Promises.Dir = home
	return serveWith(ctx, &m.opts, m.instance, m.metrics, func(serving fusegw.ServeOptions) error {
		if m.chaos {
			serving.ControlSocket = filepath.Join(home, "control.sock")
		}
		if m.background {
			serving.LogFile = statedir.LogPath(home)
		}
		return fusegw.Serve(ctx, m.opts, serving)
	})
}

// serveWith sets a serving process up, and adds its telemetry to the options.
func serveWith(ctx context.Context, opts *fusegw.Options, instance, metrics string, serve func(fusegw.ServeOptions) error) error {
	signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE, syscall.SIGTTOU)
	// Run from a file that has been replaced, the process would be named by a number.
	_ = os.WriteFile("/proc/self/comm", []byte(filepath.Base(os.Args[0])), 0)
	// The reader's wait and the store's sync each hold a processor of the runtime. With none to
	// spare, the runtime's sysmon thread takes them back, and wakes every 20 µs to do so.
	if os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) < minProcs {
		runtime.GOMAXPROCS(minProcs)
	}
	log := opts.Logger
	logTelemetryErrors(log)
	pipeline, err := export.New(ctx, export.Config{Version: programVersion(), Instance: instance, Scraped: metrics != "", Console: escaping{os.Stdout}})
	if err != nil {
		return err
	}
	opts.TracerProvider, opts.MeterProvider = pipeline.Tracing, pipeline.Metrics
	err = serve(fusegw.ServeOptions{Handler: pipeline.Handler})
	flush, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushTimeout)
	defer cancel()
	if err := pipeline.Shutdown(flush); err != nil {
		log.Warn().Err(err).Msg("telemetry was not flushed")
	}
	if err != nil {
		log.Debug().Err(err).Msg("the serving process failed")
		return exitStatus(exitFailure)
	}
	return nil
}

// ownPath returns a lasting path to this program. A binary built by go run is removed
// as soon as a background mount returns.
func ownPath(background bool) string {
	path, err := os.Executable()
	if err != nil || background && strings.Contains(path, "/go-build") && strings.Contains(path, "/exe/") {
		return ""
	}
	return path
}
