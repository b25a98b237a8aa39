package watchdog

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/ledger"
)

// startTimeout is the least time that a child gets to open its store.
const startTimeout = 30 * time.Second

// Config sets a supervisor up.
type Config struct {
	// Dir is the mount point, resolved.
	Dir   string
	Mount fusemount.Options
	// Command starts a child, which must call Join.
	Command []string
	// Output takes the children's logs and stack dumps.
	Output *os.File
	// Listener, if set, is a socket that every child is given.
	Listener *os.File
	// Period is how long a hung child may take to be replaced.
	Period time.Duration
	// Drain is how long a child may take to stop or to hand over.
	Drain time.Duration
	Log   zerolog.Logger
	// Upgrade replaces the child by the program now at Command's path.
	Upgrade <-chan os.Signal
	// Hurry, once closed, cuts the draining short.
	Hurry <-chan struct{}
	// SetUp, if set, is called when the mount first answers, and may use it. An error ends the mount.
	SetUp func() error
	// Ready, if set, is called after that.
	Ready func()
}

type supervisor struct {
	Config
	// device and ledger are nil for a service.
	device *fusemount.Device
	entry  fusemount.Entry
	ledger *os.File
	// pings ticks when systemd is due a ping, and is nil if it wants none.
	pings <-chan time.Time

	binary   *binary
	child    *process // nil between two children
	restarts int
	crashes  crashLoop
}

// Supervise mounts, and keeps the mount served until the context ends or
// someone unmounts it. It leaves no mount behind.
func Supervise(ctx context.Context, cfg Config) (err error) {
	s, err := newSupervisor(cfg)
	if err != nil {
		return err
	}
	defer func() { _ = s.binary.file.Close() }()
	s.ledger, err = ledger.NewFile()
	if err != nil {
		return err
	}
	defer s.ledger.Close()
	s.device, err = fusemount.Mount(cfg.Dir, cfg.Mount)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.entry.Detach(), s.device.File.Close()) }()
	s.entry, _, err = fusemount.Find(cfg.Dir)
	if err != nil {
		return err
	}
	if err := s.start(ctx, ""); err != nil {
		return err
	}
	return s.watch(ctx)
}

// SuperviseService keeps a child running that makes its mounts itself, until the context ends or the child has finished. Dir only names it.
func SuperviseService(ctx context.Context, cfg Config) error {
	s, err := newSupervisor(cfg)
	if err != nil {
		return err
	}
	defer func() { _ = s.binary.file.Close() }()
	if err := s.start(ctx, ""); err != nil {
		return err
	}
	return s.watch(ctx)
}

func newSupervisor(cfg Config) (*supervisor, error) {
	interval, err := pingInterval()
	if err != nil {
		return nil, err
	}
	s := &supervisor{Config: cfg, pings: time.Tick(interval)}
	s.binary, err = openBinary(cfg.Command[0])
	return s, err
}

// backlog is that of the device, if there is one.
func (s *supervisor) backlog() (unread, gone bool) {
	if s.device == nil {
		return false, false
	}
	return s.device.Backlog()
}

// setUp runs beside the watch, since it would wait for ever on a child that has died.
func (s *supervisor) setUp() <-chan error {
	done := make(chan error, 1)
	if s.SetUp == nil {
		done <- nil
	} else {
		go func() { done <- s.SetUp() }()
	}
	return done
}

// prepare starts a child that opens its store, and then stands by.
func (s *supervisor) prepare(ctx context.Context, b *binary, restarts int, cause string) (*process, error) {
	p, err := s.spawn(b, Assignment{
		Mount: s.entry, LedgerFormat: ledger.Format, SupervisorPID: os.Getpid(),
		Restarts: restarts, Cause: cause, BeatEvery: s.Period / checksPerPeriod / 2,
	})
	if err != nil {
		return nil, err
	}
	if err := p.await(verbPrepared, max(s.Period, startTimeout), ctx.Done()); err != nil {
		p.kill(s.Period)
		return nil, err
	}
	return p, nil
}

func (s *supervisor) promote(p *process, handedOver bool) error {
	p.send(controlMessage{Verb: verbServe, HandedOver: handedOver})
	if err := p.await(verbServing, max(s.Period, startTimeout), s.Hurry); err != nil {
		p.kill(s.Period)
		return err
	}
	s.child, p.servingSince = p, time.Now()
	return nil
}

func (s *supervisor) start(ctx context.Context, cause string) error {
	p, err := s.prepare(ctx, s.binary, s.restarts, cause)
	if err != nil {
		return err
	}
	return s.promote(p, false)
}

func (s *supervisor) watch(ctx context.Context) error {
	checks := time.NewTicker(s.Period / checksPerPeriod)
	defer checks.Stop()
	for setUp := s.setUp(); s.child != nil; {
		var err error
		select {
		case err := <-setUp:
			if err != nil {
				return errors.Join(err, s.stop())
			}
			notify(daemon.SdNotifyReady)
			if s.Ready != nil {
				s.Ready()
			}
		case msg, alive := <-s.child.inbox:
			switch {
			case !alive:
				err = s.replace(ctx, s.child.describeExit())
			case msg.Verb == verbFinished:
				return s.awaitFinish(msg)
			case msg.Beat != nil:
				s.child.health.beat(*msg.Beat)
			}
		case <-checks.C:
			err = s.checkHealth(ctx)
		case <-s.pings:
			ping()
		case <-s.Upgrade:
			err = s.upgrade(ctx)
		case <-ctx.Done():
			return s.stop()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *supervisor) checkHealth(ctx context.Context) error {
	unread, _ := s.backlog()
	diagnosis := s.child.health.check(unread)
	if diagnosis == "" {
		return nil
	}
	if err := s.killHung(diagnosis); err != nil {
		return err
	}
	return s.replace(ctx, diagnosis)
}

// killHung ends a hung child: a dump of its goroutines, then a kill, and if even
// that fails, the end of the connection, which frees every caller.
func (s *supervisor) killHung(diagnosis string) error {
	last := s.child.health.latest
	s.Log.Error().Int("pid", s.child.cmd.Process.Pid).Uint64("lastRequest", last.LastRequest).Uint64("pending", last.Pending).
		Int("waiting", s.entry.Waiting()).Str("backend", last.Backend).Msg(diagnosis + "; dumping its goroutines")
	s.child.signal(unix.SIGQUIT, unix.SIGCONT)
	if s.child.awaitDisconnect(s.Period/checksPerPeriod) || s.child.kill(s.Period) {
		return nil
	} else if s.device == nil {
		return fmt.Errorf("%s, and cannot be killed", diagnosis)
	}
	return errors.Join(fmt.Errorf("%s, and cannot be killed; the connection was aborted", diagnosis), s.entry.Abort())
}

// replace starts children until one serves. It leaves none if the mount is no
// longer wanted.
func (s *supervisor) replace(ctx context.Context, cause string) error {
	since := s.child.servingSince
	for s.child = nil; ; since = (time.Time{}) {
		if _, gone := s.backlog(); gone {
			return nil
		}
		wait, again := s.crashes.recordExit(since)
		if !again {
			return fmt.Errorf("giving up on %s, whose serving process keeps failing: %s", s.Dir, cause)
		}
		s.Log.Warn().Str("cause", cause).Dur("after", wait).Msg("replacing the serving process")
		if !s.pause(ctx, wait) {
			return nil
		}
		s.restarts++
		err := s.start(ctx, cause)
		if err == nil {
			return nil
		}
		cause = err.Error()
	}
}

// pause reports whether the time passed before the context ended.
func (s *supervisor) pause(ctx context.Context, wait time.Duration) bool {
	for over := time.After(wait); ; {
		select {
		case <-over:
			return true
		case <-s.pings:
			ping()
		case <-ctx.Done():
			return false
		}
	}
}

// upgrade lets the old child go only once the new one has opened the store.
func (s *supervisor) upgrade(ctx context.Context) error {
	const cause = "upgrade"
	fresh, err := openBinary(s.binary.path)
	var next *process
	if err == nil {
		if next, err = s.prepare(ctx, fresh, s.restarts+1, cause); err != nil {
			_ = fresh.file.Close()
		}
	}
	if err != nil {
		s.Log.Error().Err(err).Msg("the new program does not start; the old one goes on serving")
		return nil
	}
	s.child.send(controlMessage{Verb: verbHandOver})
	if err = s.child.await(verbHandedOver, s.Drain, s.Hurry); err != nil || !s.child.awaitDisconnect(s.Period) {
		s.Log.Error().Err(err).Msg("the old serving process did not hand over")
		if err := s.killHung("the serving process does not end"); err != nil {
			next.kill(s.Period)
			return err
		}
	}
	s.restarts++
	if err := s.promote(next, err == nil); err != nil {
		_ = fresh.file.Close()
		return s.replace(ctx, err.Error())
	}
	_ = s.binary.file.Close()
	s.binary = fresh
	s.Log.Info().Int("pid", next.cmd.Process.Pid).Msg("upgraded")
	return nil
}

// awaitFinish lets a child that has unmounted flush its telemetry and exit.
func (s *supervisor) awaitFinish(msg controlMessage) error {
	if !s.child.awaitDisconnect(max(s.Period, startTimeout)) {
		s.child.kill(s.Period)
	}
	s.child.describeExit()
	if msg.Error != "" {
		return errors.New(msg.Error)
	}
	return nil
}

func (s *supervisor) stop() error {
	notify(daemon.SdNotifyStopping)
	s.child.send(controlMessage{Verb: verbStop})
	checks := time.NewTicker(s.Period / checksPerPeriod)
	defer checks.Stop()
	diagnosis := ""
	for limit := time.After(s.Drain); diagnosis == ""; {
		select {
		case msg, alive := <-s.child.inbox:
			switch {
			case !alive:
				return errors.New(s.child.describeExit() + ", before it had drained")
			case msg.Verb == verbFinished || msg.Verb == verbHandedOver:
				return s.awaitFinish(msg)
			case msg.Beat != nil:
				s.child.health.beat(*msg.Beat)
			}
		case <-checks.C:
			// It no longer reads requests, so only missing heartbeats count.
			s.child.health.notReading, s.child.health.unresponsive = 0, 0
			diagnosis = s.child.health.check(false)
		case <-s.pings:
			ping()
		case <-limit:
			diagnosis = fmt.Sprintf("the serving process did not drain within %s", s.Drain)
		case <-s.Hurry:
			s.child.kill(s.Period)
			return errors.New("stopped without draining; writes in flight may or may not have landed")
		}
	}
	return errors.Join(errors.New(diagnosis), s.killHung(diagnosis))
}
