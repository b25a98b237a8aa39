package scenarios_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

// killChild kills the serving process, and waits for its successor.
func (m *mount) killChild() {
	m.t.Helper()
	before := m.status().Process
	require.NoError(m.t, syscall.Kill(before.ChildPID, syscall.SIGKILL))
	m.awaitSuccessor(before.Restarts)
}

func (m *mount) awaitSuccessor(restarts int) {
	m.t.Helper()
	eventually(m.t, "a new process serves", func() bool {
		status, err := fusegw.ReadStatus(context.Background(), m.dir)
		return err == nil && status.Process.Restarts > restarts
	})
}

// freeze stops a process, and waits for that: its threads run on after the signal is sent.
func freeze(t testing.TB, pid int) {
	t.Helper()
	require.NoError(t, syscall.Kill(pid, syscall.SIGSTOP))
	eventually(t, "every thread has stopped", func() bool {
		threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", pid))
		require.NoError(t, err)
		return !slices.ContainsFunc(threads, func(thread string) bool {
			stat, err := os.ReadFile(thread)
			return err == nil && !strings.Contains(string(stat), ") T ")
		})
	})
}

// lockStore keeps every other connection from writing, as a hung neighbour would.
func (s *site) lockStore() (unlock func()) {
	db, err := sql.Open("sqlite", s.path+"?_pragma=busy_timeout(60000)")
	require.NoError(s.t, err)
	db.SetMaxOpenConns(1)
	_, err = db.ExecContext(s.t.Context(), "BEGIN IMMEDIATE")
	require.NoError(s.t, err)
	unlock = func() { require.NoError(s.t, db.Close()) }
	s.t.Cleanup(unlock)
	return unlock
}

func TestEveryAcknowledgedWriteSurvivesKillingBothProcesses(t *testing.T) {
	s := newSite(t, `{"n":0}`)
	m := s.serve()
	var acknowledged atomic.Int64
	failed := make(chan error)
	go func() {
		var err error
		for err == nil {
			if err = put(m.in("n"), fmt.Sprint(acknowledged.Load()+1)); err == nil {
				acknowledged.Add(1)
			}
		}
		failed <- err
	}()
	eventually(t, "writes flow", func() bool { return acknowledged.Load() > 50 })
	processes := m.status().Process
	// Either would clean up after the other. The supervisor is the one to hold still,
	// since the kernel wakes a stopped child whose parent dies.
	freeze(t, processes.SupervisorPID)
	require.NoError(t, errors.Join(syscall.Kill(processes.ChildPID, syscall.SIGKILL), m.process.Process.Kill()))
	require.Error(t, <-failed)
	last := acknowledged.Load()
	require.Contains(t, []string{fmt.Sprintf(`{"n":%d}`, last), fmt.Sprintf(`{"n":%d}`, last+1)}, s.stored())

	o := s.cli("status", m.dir)
	require.Equal(t, 1, o.code)
	require.Contains(t, o.stderr, "its server is gone")
	require.Regexp(t, m.dir+` +dead`, s.cli("status").stdout)
	require.Zero(t, s.cli("mount", "--background", m.dir).code, "the stale mount is cleared away")
	m.write(m.in("n"), "0")
	require.Zero(t, s.cli("unmount", m.dir).code)
	require.False(t, m.mounted())
}

func TestDescriptorsAndNodesOutliveTheServingProcess(t *testing.T) {
	for _, flags := range [][]string{nil, {"--no-resend"}} {
		m := newSite(t, `{"o":{"same":"0123456789","changes":"0123456789"},"gone":1,"tmp":"moved"}`).serve(flags...)
		require.NoError(t, os.Rename(m.in("tmp"), m.in("renamed")))
		dir, renamed, gone := m.open(m.in("o"), os.O_RDONLY), m.open(m.in("renamed"), os.O_RDONLY), m.open(m.in("gone"), os.O_RDONLY)
		same, changes := m.open(m.in("o/same"), os.O_RDONLY), m.open(m.in("o/changes"), os.O_RDONLY)
		require.Equal(t, "0101", readFrom(t, same, 0, 2)+readFrom(t, changes, 0, 2))
		inode := m.stat(m.in("o/same")).Ino
		m.stat(m.in("o/changes"))
		require.Error(t, put(m.in("o.json"), "bad"))

		before := m.status().Process
		freeze(t, before.ChildPID)
		m.set("/o/changes", `"new"`)
		m.patch(fabric.Patch{Op: fabric.Remove, Path: fabric.Path{"gone"}})
		require.NoError(t, syscall.Kill(before.ChildPID, syscall.SIGKILL))
		m.awaitSuccessor(before.Restarts)
		for i := range 20 {
			m.write(m.in(fmt.Sprint("fresh", i)), "takes no old ID")
		}

		require.Equal(t, "23456789", readFrom(t, same, 2, 100))
		require.Equal(t, "moved", readFrom(t, renamed, 0, 100))
		_, err := changes.ReadAt(make([]byte, 1), 2)
		require.ErrorIs(t, err, syscall.ESTALE, "never a splice")
		require.Equal(t, "new", readFrom(t, changes, 0, 100))
		_, err = gone.Read(make([]byte, 1))
		require.ErrorIs(t, err, syscall.ESTALE)
		names, err := dir.Readdirnames(0)
		require.NoError(t, err)
		require.Equal(t, []string{"same", "changes"}, names)
		require.Equal(t, inode, m.stat(m.in("o/same")).Ino)
		eventually(t, "the kernel's cache is dropped", func() bool { return m.stat(m.in("o/changes")).Size == 3 })
		require.Len(t, m.sync(), 1, "a failure from before is not forgotten")
		require.Equal(t, before.SupervisorPID, m.status().Process.SupervisorPID)
	}
}

func TestAContainerNeverSeesTheMountDisconnected(t *testing.T) {
	testenv.NeedRoot(t, "bind a mount in a namespace of its own")
	testenv.NeedPrograms(t, "unshare", "mount", "jq")
	m := newSite(t, `{"o":{"n":0}}`).serve()
	require.Equal(t, "3 inside/o\n", m.sh(`mkdir inside; unshare --mount bash -ec '
		mount --bind $C inside; cd inside/o
		for i in 1 2 3; do
			kill -9 $(jq .process.childPid $M/.status)
			echo $(($(cat n) + 1)) > n
		done
		echo $(cat n) $(env pwd -P | grep -o "inside/o$")'`))
	m.requireStored(`{"o":{"n":3}}`)
}

func TestABufferLostInACrashFailsItsClose(t *testing.T) {
	m := newSite(t, `{"a":[0],"b":"old","log":""}`).serve()
	lost, unwritten, appender := m.begin(m.in("a.json"), "[1,"), m.begin(m.in("b"), ""), m.open(m.in("log"), os.O_WRONLY|os.O_APPEND)
	m.add(appender, "before\n")
	require.NoError(t, appender.Sync())
	eventually(t, "the handle knows of its commit", func() bool { return m.status().Writes.Flushed == 1 })
	m.killChild()

	require.ErrorIs(t, lost.Close(), syscall.EIO)
	require.Contains(t, m.lastError().Cause, "lost in a crash")
	m.add(unwritten, "new")
	m.add(appender, "after\n")
	require.NoError(t, errors.Join(unwritten.Close(), appender.Close()), "these had nothing to lose")
	m.requireStored(`{"a":[0],"b":"new","log":"before\nafter\n"}`)
}

func TestAMutationInFlightAtACrashIsAppliedOnce(t *testing.T) {
	for flag, want := range map[string]string{"--no-resend=false": `{"list":[2,3]}`, "--no-resend": `{"list":[1,2,3]}`} {
		m := newSite(t, `{"list":[1,2,3]}`).serve(flag)
		m.stat(m.in("list/0"))
		unlock, removed := m.lockStore(), make(chan error)
		go func() { removed <- syscall.Unlink(m.in("list/0")) }()
		eventually(t, "the commit has begun", func() bool { return m.status().Mutations.Committing == 1 })
		m.killChild()
		unlock()
		if err := <-removed; flag == "--no-resend" {
			require.ErrorIs(t, err, syscall.EIO)
		} else {
			require.NoError(t, err)
		}
		eventually(t, "the first attempt is settled", func() bool { return m.status().Unknown[0].Settled == "not-committed" })
		m.requireStored(want)
	}
}

// The thread that drops a name cannot die while a request holds its directory.
func TestAChildKilledInsideTheKernelIsReplacedWithoutTheWatchdog(t *testing.T) {
	m := newSite(t, `{"d":{"gone":1}}`).serve("--watchdog=1h")
	m.stat(m.in("d/gone"))
	child := m.status().Process.ChildPID
	freeze(t, child)
	m.patch(fabric.Patch{Op: fabric.Remove, Path: fabric.Path{"d", "gone"}})
	unlock, made := m.lockStore(), make(chan error)
	go func() { made <- os.Mkdir(m.in("d/new"), 0o755) }()
	inKernel := func(pid int, function string) func() bool {
		return func() bool {
			return strings.Contains(m.sh(fmt.Sprintf("cat /proc/%d/task/*/wchan 2>/dev/null || true", pid)), function)
		}
	}
	eventually(t, "mkdir holds the directory", inKernel(os.Getpid(), "request_wait_answer"))
	require.NoError(t, syscall.Kill(child, syscall.SIGCONT))
	eventually(t, "the commit has begun", func() bool { return m.status().Mutations.Committing == 1 })
	m.killChild()
	unlock()
	require.NoError(t, <-made)
	m.requireStored(`{"d":{"new":{}}}`)
}

func TestAHungChildIsDumpedAndReplaced(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	m := newSite(t, `{"a":1}`).serve("--watchdog=1s", "--chaos")
	freeze(t, m.status().Process.ChildPID)
	require.Equal(t, "1", m.read(m.in("a")))
	require.Contains(t, m.log(), "stopped beating")
	require.Contains(t, m.log(), "goroutine 1 ")

	restarts := m.status().Process.Restarts
	require.NoError(t, fusegw.Inject(t.Context(), m.dir, fusegw.Deafen, "adapter"))
	m.awaitSuccessor(restarts)
	require.Contains(t, m.log(), "beats but takes no requests")
}

func TestAStalledStoreIsNoReasonToReplaceTheChild(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	m := newSite(t, `{"a":1}`).serve("--watchdog=2s", "--deadline=cell-write=3s")
	unlock := m.lockStore()
	require.ErrorIs(t, put(m.in("a"), "2"), syscall.ETIMEDOUT)
	unlock()
	m.awaitState("online")
	require.Zero(t, m.status().Process.Restarts)
}

func TestACrashLoopEndsClearly(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	s := newSite(t, `{}`)
	m := s.serve()
	child := m.status().Process.ChildPID
	require.NoError(t, os.Rename(s.path, s.path+".away"))
	require.NoError(t, os.Mkdir(s.path, 0o755))
	require.NoError(t, syscall.Kill(child, syscall.SIGKILL))
	_, err := os.Stat(m.in("waits"))
	require.Error(t, err, "a caller is let go")
	require.Equal(t, 1, m.exitCode())
	require.Regexp(t, "giving up on .*keeps failing: cannot open the store", m.log())
	require.False(t, m.mounted())
}

func TestEveryWayToEndLeavesNoMountAndCommitsOpenFiles(t *testing.T) {
	for name, end := range map[string]func(*mount) error{
		"SIGTERM":         func(m *mount) error { return m.process.Process.Signal(syscall.SIGTERM) },
		"SIGINT":          func(m *mount) error { return m.process.Process.Signal(syscall.SIGINT) },
		"unmount --force": func(m *mount) error { return fusegw.Unmount(context.Background(), m.dir, true) },
		"supervisor dies": func(m *mount) error { return m.process.Process.Kill() },
	} {
		t.Run(name, func(t *testing.T) {
			m := newSite(t, `{"a":0}`).serve()
			m.begin(m.in("a"), "open")
			require.NoError(t, end(m))
			if code := m.exitCode(); name != "supervisor dies" {
				require.Zero(t, code)
			}
			eventually(t, "it is committed and unmounted", func() bool { return m.stored() == `{"a":"open"}` && !m.mounted() })
		})
	}
	m := newSite(t, `{}`).serve()
	require.NoError(t, fusemount.Unmount(m.dir, true))
	require.Zero(t, m.exitCode(), "a plain umount ends it too")
}

func TestAnUpgradeKeepsBufferedWritesAndABadOneChangesNothing(t *testing.T) {
	s := newSite(t, `{"a":0}`)
	program := filepath.Join(s.root, "fabricfs")
	install := func(content []byte) {
		require.NoError(t, os.WriteFile(program+".new", content, 0o755))
		require.NoError(t, os.Rename(program+".new", program))
	}
	good, err := os.ReadFile(command(t))
	require.NoError(t, err)
	install(good)
	m := s.serveWith(program)
	file := m.begin(m.in("a.json"), "[1,")

	install(good)
	require.NoError(t, m.process.Process.Signal(syscall.SIGHUP))
	m.awaitSuccessor(0)
	running, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", m.status().Process.ChildPID))
	require.NoError(t, err)
	require.Equal(t, program, running, "the old file would be marked as deleted")

	install([]byte("#!/bin/sh\nexit 1\n"))
	require.NoError(t, m.process.Process.Signal(syscall.SIGHUP))
	eventually(t, "the upgrade is given up", func() bool { return strings.Contains(m.log(), "the old one goes on serving") })
	m.add(file, "2]")
	require.NoError(t, file.Close())
	m.requireStored(`{"a":[1,2]}`)

	m.killChild()
	require.Equal(t, "2", m.read(m.in("a/1")), "a restart runs the program that worked")
}

func TestSystemdIsToldWhenTheMountAnswers(t *testing.T) {
	s := newSite(t, `{}`)
	address := fmt.Sprintf("@fabricfs-test-%d", os.Getpid())
	systemd, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: address, Net: "unixgram"})
	require.NoError(t, err)
	defer systemd.Close()
	require.NoError(t, systemd.SetDeadline(time.Now().Add(waitLimit)))
	s.env = append(s.env, "NOTIFY_SOCKET="+address, "WATCHDOG_USEC=200000", "WATCHDOG_PID=")
	m := s.serve("--watchdog=1h") // its checks set no pace for the pings
	hear := func(want string) {
		for message := make([]byte, 64); ; {
			n, err := systemd.Read(message)
			require.NoError(t, err, want)
			if string(message[:n]) == want {
				return
			}
		}
	}
	hear("READY=1")
	hear("WATCHDOG=1")
	require.NoError(t, m.process.Process.Signal(syscall.SIGTERM))
	hear("STOPPING=1")
}

func TestTheWatchdogImportsNoFUSELibrary(t *testing.T) {
	imports, err := exec.CommandContext(t.Context(), "go", "list", "-deps", "../supervisor/watchdog").Output()
	require.NoError(t, err)
	require.Contains(t, string(imports), "internal/fusemount")
	require.NotRegexp(t, "bazil.org|go-fuse", string(imports))
}
