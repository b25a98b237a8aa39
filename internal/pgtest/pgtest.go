// Package pgtest starts PostgreSQL servers of their own for tests and chaos
// scenarios, on loopback.
package pgtest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
)

const timeout = time.Minute

// ErrNotInstalled reports a machine without the server's programs.
var ErrNotInstalled = errors.New("the PostgreSQL server is not installed (package postgresql)")

// Programs returns the directory of initdb and the other server programs.
func Programs() (string, error) {
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if path, err := exec.LookPath("initdb"); err == nil {
		found = append(found, path)
	}
	if len(found) == 0 {
		return "", ErrNotInstalled
	}
	path, err := filepath.EvalSymlinks(found[len(found)-1])
	return filepath.Dir(path), err
}

// Server is a cluster in a temporary directory. Its superuser, fabric, needs no password.
type Server struct {
	// Dir is the data directory, and Address where it listens.
	Dir, Address string

	programs  string
	owner     *syscall.Credential
	process   *exec.Cmd
	exited    chan struct{}
	databases atomic.Int64
}

func newServer() (s *Server, err error) {
	s = &Server{}
	s.programs, err = Programs()
	if err != nil {
		return nil, err
	}
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	s.Address = listener.Addr().String()
	s.Dir, err = os.MkdirTemp("", "fabricfs-postgres-")
	if errors.Join(err, listener.Close()) != nil || os.Getuid() != 0 {
		return s, err
	}
	// The server refuses to run as root.
	nobody, err := user.Lookup("nobody")
	if err != nil {
		return nil, err
	}
	uid, _ := strconv.Atoi(nobody.Uid)
	gid, _ := strconv.Atoi(nobody.Gid)
	s.owner = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	return s, os.Chown(s.Dir, uid, gid)
}

func (s *Server) command(program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(context.Background(), filepath.Join(s.programs, program), args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "PG") })
	cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: s.owner, Setpgid: true, Pdeathsig: syscall.SIGQUIT}
	return cmd
}

func (s *Server) create(program string, args ...string) (*Server, error) {
	output, err := s.command(program, append(args, "--no-sync", "--username=fabric", "--pgdata="+s.Dir)...).CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s: %w: %s", program, err, output)
	} else if err = s.Start(); err == nil {
		return s, nil
	}
	return nil, errors.Join(err, s.Close())
}

// New starts an empty server.
func New() (*Server, error) {
	s, err := newServer()
	if err != nil {
		return nil, err
	}
	return s.create("initdb", "--auth=trust", "--no-locale", "--encoding=UTF8", "--wal-segsize=4")
}

// Standby starts a synchronous standby: from then on, every commit on the server waits for it.
func (s *Server) Standby() (*Server, error) {
	standby, err := newServer()
	if err != nil {
		return nil, err
	}
	if _, err := standby.create("pg_basebackup", "--write-recovery-conf", "--checkpoint=fast", "--dbname="+s.URL("postgres")); err != nil {
		return nil, err
	}
	if err = s.Exec("postgres", "ALTER SYSTEM SET synchronous_standby_names = '*'", "SELECT pg_reload_conf()"); err == nil {
		err = s.await("SELECT 1 / count(*) FROM pg_stat_replication WHERE sync_state = 'sync'")
	}
	if err != nil {
		return nil, errors.Join(err, standby.Close())
	}
	return standby, nil
}

// Promote makes a standby the primary, with no standby of its own.
func (s *Server) Promote() error {
	if err := s.Exec("postgres", "ALTER SYSTEM RESET synchronous_standby_names", "SELECT pg_reload_conf()", "SELECT pg_promote(false)"); err != nil {
		return err
	}
	return s.await("SELECT 1 / (NOT pg_is_in_recovery())::int")
}

// Start starts a server that is not running, and returns when it answers.
func (s *Server) Start() error {
	_, port, _ := net.SplitHostPort(s.Address)
	log, err := os.OpenFile(filepath.Join(s.Dir, "server.log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd, exited := s.command("postgres", "-D", s.Dir, "-p", port, "-h", "127.0.0.1", "-k", "",
		"-c", "shared_buffers=32MB", "-c", "max_wal_size=256MB", "-c", "min_wal_size=8MB", "-c", "dynamic_shared_memory_type=mmap"), make(chan struct{})
	cmd.Stderr = log
	started := make(chan error)
	go func() {
		defer close(exited)
		runtime.LockOSThread() // the signal at a parent's death comes with the end of its thread
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait() // it ends by a signal
		}
	}()
	if err := <-started; err != nil {
		return err
	}
	s.process, s.exited = cmd, exited
	return s.await("SELECT 1")
}

// await repeats a statement until it succeeds.
func (s *Server) await(statement string) (err error) {
	for end := time.Now().Add(timeout); time.Now().Before(end); time.Sleep(10 * time.Millisecond) {
		select {
		case <-s.exited:
			log, _ := os.ReadFile(filepath.Join(s.Dir, "server.log"))
			return fmt.Errorf("the server has ended: %s", log[max(0, len(log)-1000):])
		default:
		}
		if err = s.Exec("postgres", statement); err == nil {
			break
		}
	}
	return err
}

// Crash ends the server without a checkpoint or a message to its clients, so
// that it has to recover.
func (s *Server) Crash() {
	if s.process != nil {
		_ = s.process.Process.Signal(syscall.SIGQUIT) // it may have ended
		<-s.exited
	}
}

// Close ends the server, and removes its directory.
func (s *Server) Close() error {
	s.Crash()
	return os.RemoveAll(s.Dir)
}

// URL returns that of a database.
func (s *Server) URL(database string) string { return URL(database, s.Address) }

// URL returns that of a database at any of some addresses.
func URL(database string, addresses ...string) string {
	return "postgres://fabric@" + strings.Join(addresses, ",") + "/" + database + "?sslmode=disable"
}

// Exec runs statements, each in a transaction of its own.
func (s *Server) Exec(database string, statements ...string) error {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	conn, err := pgx.Connect(ctx, s.URL(database))
	if err != nil {
		return err
	}
	for i := 0; i < len(statements) && err == nil; i++ {
		_, err = conn.Exec(ctx, statements[i])
	}
	return errors.Join(err, conn.Close(ctx))
}

// NewDatabase creates an empty one, and returns its name.
func (s *Server) NewDatabase() (string, error) {
	name := fmt.Sprint("db", s.databases.Add(1))
	return name, s.Exec("postgres", "CREATE DATABASE "+name)
}
