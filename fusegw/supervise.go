package fusegw

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/rs/zerolog"

	"github.com/fabricfs/fabricfs/supervisor/watchdog"
)

// Bounds of Supervision.Watchdog.
const (
	DefaultWatchdog = 10 * time.Second
	MinWatchdog     = 200 * time.Millisecond
)

// Supervision configures Supervise.
type Supervision struct {
	// Command starts a process that calls Serve. It runs in the root directory.
	Command []string
	// Output takes that process's logs and stack dumps. The default is stderr.
	Output *os.File
	// Watchdog is how long a hung process may take to be replaced.
	Watchdog time.Duration
	// Listen, if set, is a TCP address that stays open across restarts. Each
	// serving process answers it with ServeOptions.Handler.
	Listen string
	// ListenOptional makes an address that cannot be had a warning, not an error.
	ListenOptional bool
	// Upgrade replaces the serving process by the program now at Command's
	// path, without losing buffered writes.
	Upgrade <-chan os.Signal
	// Hurry, once closed, cuts the draining at the end short.
	Hurry <-chan struct{}
	// Cover mounts over whatever is at the directory, which must exist.
	Cover bool
	// Ready, if set, is called when the mount first answers.
	Ready func()
}

// Supervise mounts at dir, and keeps the mount served by a child process that it
// replaces whenever that dies or hangs. It returns when the context ends or
// someone unmounts, after draining. Of the options it uses those that concern
// the mount itself; the child must be given the same.
func Supervise(ctx context.Context, dir string, opts Options, s Supervision) (err error) {
	if err := s.validate(); err != nil {
		return err
	}
	dir, err = prepareDir(dir, opts, s.Cover)
	if err != nil {
		return err
	}
	unlock, err := lockCFCState(opts.CFC, dir)
	if err != nil {
		return err
	}
	defer unlock()
	set := opts.mountSettings()
	w, err := beginWorkspace(ctx, set, dir)
	if err == nil && !set.Workspace {
		err = prepareAhead(ctx, set)
	}
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, w.endWorkspace(set)) }()
	cfg, err := s.config(ctx, dir, set)
	if err != nil {
		return err
	}
	defer cfg.Listener.Close()
	cfg.Mount, cfg.SetUp = opts.mountOptions(), func() error { return w.cover(dir, set) }
	return watchdog.Supervise(ctx, cfg)
}

func (s Supervision) validate() error {
	if cmp.Or(s.Watchdog, DefaultWatchdog) < MinWatchdog {
		return fmt.Errorf("the watchdog needs at least %s", MinWatchdog)
	} else if len(s.Command) == 0 {
		return errors.New("no command was given for the serving process")
	}
	return nil
}

// config opens the listener, if one is wanted.
func (s Supervision) config(ctx context.Context, dir string, set settings) (cfg watchdog.Config, err error) {
	period := cmp.Or(s.Watchdog, DefaultWatchdog)
	cfg = watchdog.Config{
		Dir: dir, Command: s.Command, Output: cmp.Or(s.Output, os.Stderr), Period: period, Drain: set.drainTimeout() + set.Deadlines.Probe + period,
		Log: *set.Logger, Upgrade: s.Upgrade, Hurry: s.Hurry, Ready: s.Ready,
	}
	if s.Listen == "" {
		return cfg, nil
	}
	if cfg.Listener, err = listenTCP(ctx, s.Listen, set.Logger); err != nil && !s.ListenOptional {
		return cfg, fmt.Errorf("cannot serve metrics: %w", err)
	} else if err != nil {
		set.Logger.Warn().Err(err).Msg("metrics are not served")
	}
	return cfg, nil
}

// listenTCP returns a socket that a child can inherit.
func listenTCP(ctx context.Context, address string, log *zerolog.Logger) (*os.File, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	defer func() { _ = listener.Close() }() // the file is a copy
	log.Info().Stringer("address", listener.Addr()).Msg("serving metrics and health checks")
	tcp, _ := listener.(*net.TCPListener)
	return tcp.File()
}
