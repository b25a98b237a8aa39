package scenarios_test

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
)

// onBothStores runs a test on two mounts of SQLite, and on two of PostgreSQL.
func onBothStores(t *testing.T, flags []string, test func(t *testing.T, a, b *mount)) {
	for _, name := range []string{"sqlite", "postgres"} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, `{}`)
			if name == "postgres" {
				_, url := newDatabase(t)
				s.env = append(s.env, "FABRICFS_STORE="+url)
				s.ok("piece", "new", "home/p")
			}
			test(t, s.serve(flags...), s.serve(flags...))
		})
	}
}

// places are a file in a cell, and one under files/.
func places(name string) []string {
	return []string{"home/pieces/p/input/" + name, "home/files/" + name}
}

// onEach runs a script on all mounts at once, and returns all that it printed.
func onEach(t *testing.T, script string, mounts ...*mount) string {
	var group errgroup.Group
	outcomes := make([]outcome, len(mounts))
	for i, m := range mounts {
		group.Go(func() error {
			outcomes[i] = m.shell(script)
			return nil
		})
	}
	require.NoError(t, group.Wait())
	var printed string
	for _, o := range outcomes {
		require.Equal(t, outcome{stdout: o.stdout}, o)
		printed += o.stdout
	}
	return printed
}

func tryFlock(file *os.File, how int) error { return unix.Flock(int(file.Fd()), how|unix.LOCK_NB) }

// tryRange takes a lock that belongs to the open file, so that one process can be its own rival.
func tryRange(file *os.File, kind int16, start, length int64) error {
	return unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: start, Len: length})
}

func TestAnOpenSeesWhatAnotherMountHasAcknowledged(t *testing.T) {
	onBothStores(t, nil, func(t *testing.T, a, b *mount) {
		for round := range 15 {
			text := "round " + strings.Repeat("x", round%4) + strconv.Itoa(round)
			for _, dir := range places("") {
				a.write(a.at(dir+"same"), text)
				b.requireSees(b.open(b.at(dir+"same"), os.O_RDONLY), text)
				a.write(a.at(dir+text), text)
				require.Equal(t, text, b.read(b.at(dir+text)), "a new name")
				require.NoError(t, os.Rename(a.at(dir+text), a.at(dir+"replaced")))
				require.Equal(t, text, b.read(b.at(dir+"replaced")))
				_, err := os.Open(b.at(dir + text))
				require.ErrorIs(t, err, syscall.ENOENT)
				a.sh(fmt.Sprintf(`cd $M/%s; [ ! -d d ] || mv d old%d; mkdir d; printf '%s' | tee d/f > d/%[2]d`, dir, round, text))
				require.Equal(t, text, b.read(b.at(dir+"d/"+[]string{"f", strconv.Itoa(round)}[round%2])), "another directory has the name")
				b.read(b.at(dir + "d/f"))
			}
		}
		for _, dir := range places("") {
			for _, target := range []string{"same", "d/f", "same"} {
				a.write(a.at(dir+target), target)
				a.sh(`cd $M/` + dir + `; ln -s ` + target + ` next; mv -T next current`)
				require.Equal(t, target, b.read(b.at(dir+"current")), "a link leads elsewhere")
				require.NoError(t, a.open(a.at(dir+"lock"), os.O_CREATE|os.O_EXCL).Close())
				b.read(b.at(dir + "lock"))
				require.NoError(t, os.Remove(a.at(dir+"lock")))
				require.NoError(t, b.open(b.at(dir+"lock"), os.O_CREATE|os.O_EXCL).Close())
				require.NoError(t, os.Remove(b.at(dir+"lock")))
			}
		}
		a.write(a.in("lines"), "one\n")
		require.Equal(t, "one\ntwo\n", b.sh(`echo two >> $C/lines; cat $C/lines`))
		require.Contains(t, b.names(b.at("home/pieces")), "p")
		a.sh(`cd $M/home/pieces; mv p was; mkdir p; printf new > p/input/same`)
		require.Equal(t, "new", b.read(b.in("same")), "another piece has the name")
	})
}

func TestAFileThatAnotherMountKeepsReplacingCanAlwaysBeOpened(t *testing.T) {
	s := newSite(t, `{}`)
	a, b := s.embed(noOptions), s.embed(noOptions)
	for _, path := range places("k") {
		a.write(a.at(path), "text")
		read := func() error {
			text, err := os.ReadFile(b.at(path))
			if err == nil && string(text) != "text" {
				err = fmt.Errorf("read %q", text)
			}
			return err
		}
		during(t, func() {
			for range 200 {
				a.write(a.at(path+".tmp"), "text")
				require.NoError(t, os.Rename(a.at(path+".tmp"), a.at(path)))
			}
		}, read, read)
	}
}

func TestAnOpenIsServedFromTheCacheWhileTheStoreIsOutOfReach(t *testing.T) {
	for _, fault := range []faults.Fault{faults.Down, faults.Hang} {
		m := embedded(t, `{"k":"old"}`)
		require.Equal(t, "old", m.read(m.in("k")))
		m.backend.Set(fault)
		m.set("/k", `"new"`)
		require.Equal(t, "old", m.read(m.in("k")))
		require.True(t, m.status().Connection.Disconnected, "the mount says that it may be behind")
		m.backend.Set(faults.None)
		m.awaitState("online")
		require.Equal(t, "new", m.read(m.in("k")))
	}
}

func TestATruncationDoesNotUndoAnotherMountsWrite(t *testing.T) {
	onBothStores(t, nil, func(t *testing.T, a, b *mount) {
		for _, path := range places("k") {
			a.write(a.at(path), "old")
			held := a.begin(a.at(path), "")
			b.write(b.at(path), "new")
			require.NoError(t, held.Close())
			require.Empty(t, a.sync())
			require.Equal(t, "new", b.read(b.at(path)))

			b.write(b.at(path), "before")
			a.write(a.at(path), "")
			a.sync()
			require.Empty(t, b.read(b.at(path)), "a later truncation stands")
		}
	})
}

func TestLocksHoldBetweenDescriptorsAndMounts(t *testing.T) {
	onBothStores(t, nil, func(t *testing.T, a, b *mount) {
		for i, other := range []*mount{a, b} {
			for _, path := range places(fmt.Sprint("f", i)) {
				a.write(a.at(path), "old")
				mine, theirs := a.open(a.at(path), os.O_RDWR), other.open(other.at(path), os.O_RDWR)
				other.requireSees(theirs, "old")
				require.NoError(t, tryFlock(mine, unix.LOCK_EX))
				require.ErrorIs(t, tryFlock(theirs, unix.LOCK_SH), syscall.EAGAIN)
				a.add(mine, "written under the lock")
				require.NoError(t, tryFlock(mine, unix.LOCK_UN))
				require.NoError(t, tryFlock(theirs, unix.LOCK_SH))
				require.Equal(t, "under the lock", readFrom(t, theirs, 8, 100))
				other.requireSees(theirs, "written under the lock")
				require.NoError(t, tryFlock(mine, unix.LOCK_SH))
				require.ErrorIs(t, tryFlock(theirs, unix.LOCK_EX), syscall.EAGAIN)

				require.NoError(t, tryRange(mine, unix.F_WRLCK, 0, 10))
				require.NoError(t, tryRange(theirs, unix.F_WRLCK, 10, 10))
				require.ErrorIs(t, tryRange(theirs, unix.F_RDLCK, 9, 1), syscall.EAGAIN)
				found := unix.Flock_t{Type: unix.F_RDLCK, Start: 5, Len: 1}
				require.NoError(t, unix.FcntlFlock(theirs.Fd(), unix.F_OFD_GETLK, &found))
				require.Equal(t, []int64{unix.F_WRLCK, 0, 10}, []int64{int64(found.Type), found.Start, found.Len})
				require.NoError(t, tryRange(mine, unix.F_UNLCK, 5, 5))
				require.NoError(t, tryRange(theirs, unix.F_RDLCK, 9, 1))

				require.NoError(t, mine.Close())
				eventually(t, "a close frees both kinds", func() bool {
					return tryFlock(theirs, unix.LOCK_EX) == nil && tryRange(theirs, unix.F_WRLCK, 0, 0) == nil
				})
			}
		}
	})
}

func TestLocksOfAProcessFollowPOSIX(t *testing.T) {
	testenv.NeedPrograms(t, "python3")
	m := newSite(t, `{"k":"text"}`).serve()
	m.write(m.inFiles("k"), "text")
	script := `python3 - <<'EOF'
import errno, fcntl, os, signal, time
def in_child(work):
    pid = os.fork()
    if pid == 0:
        try: work(); os._exit(0)
        except OSError as e: os._exit(e.errno)
    return lambda: errno.errorcode.get(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), "free")
attempt = lambda: in_child(lambda: fcntl.lockf(open("k", "r+"), fcntl.LOCK_EX | fcntl.LOCK_NB))()
f = open("k", "r+")
fcntl.lockf(f, fcntl.LOCK_EX); print(attempt())
open("k").close(); print(attempt())
r = open("k"); fcntl.lockf(r, fcntl.LOCK_SH); print(attempt())
r.close(); print(attempt())

fcntl.lockf(f, fcntl.LOCK_EX, 1, 0)
def interrupted():
    def ring(*_): raise OSError(errno.EINTR, "")
    signal.signal(signal.SIGUSR1, ring)
    if os.fork() == 0: time.sleep(0.1); os.kill(os.getppid(), signal.SIGUSR1); os._exit(0)
    fcntl.lockf(open("k", "r+"), fcntl.LOCK_EX, 1, 0)
print(in_child(interrupted)())
def cross():
    g = open("k", "r+"); fcntl.lockf(g, fcntl.LOCK_EX, 1, 1); fcntl.lockf(g, fcntl.LOCK_EX, 1, 0)
child = in_child(cross)
while '"waiting": 1' not in open(os.environ["M"] + "/.status").read().split('"locks"')[1][:60]: time.sleep(0.002)
try: fcntl.lockf(f, fcntl.LOCK_EX, 1, 1)
except OSError as e: print(errno.errorcode[e.errno])
f.close(); print(child())
EOF`
	for _, dir := range []string{"$C", "$F"} {
		got := strings.ReplaceAll(m.sh("cd "+dir+"; "+script), "EDEADLOCK", "EDEADLK")
		require.Equal(t, "EAGAIN free EAGAIN free EINTR EDEADLK free", strings.Join(strings.Fields(got), " "))
	}
}

func TestALockAndItsWaiterOutlastActorsAndTheServer(t *testing.T) {
	s := newSite(t, `{"k":"old"}`)
	a, b := s.serve("--chaos", "--deadline=cell-write=2s"), s.serve()
	a.write(a.inFiles("k"), "old")
	for _, path := range places("k") {
		held, local, remote := a.open(a.at(path), os.O_RDWR), a.open(a.at(path), os.O_RDONLY), b.open(b.at(path), os.O_RDONLY)
		require.NoError(t, tryFlock(held, unix.LOCK_EX))
		waited := make(chan error, 1)
		go func() { waited <- unix.Flock(int(local.Fd()), unix.LOCK_SH) }()
		for _, victim := range []string{"lock", "adapter", "files", "projection", "handle", "kill", "upgrade"} {
			eventually(t, "one waits", func() bool { return a.status().Locks.Waiting == 1 })
			before := a.status().Process
			switch victim {
			case "kill":
				require.NoError(t, syscall.Kill(before.ChildPID, syscall.SIGKILL))
			case "upgrade":
				require.NoError(t, a.process.Process.Signal(syscall.SIGHUP))
			default:
				before.Restarts--
				require.NoError(t, fusegw.Inject(t.Context(), a.dir, fusegw.Kill, victim))
			}
			eventually(t, "the mount is back", func() bool { return a.status().Process.Restarts > before.Restarts })
			require.ErrorIs(t, tryFlock(remote, unix.LOCK_SH), syscall.EAGAIN, victim)
			require.Empty(t, waited, victim)
		}
		require.NoError(t, held.Close())
		require.NoError(t, <-waited)
		require.NoError(t, tryFlock(remote, unix.LOCK_SH))
	}
}

func TestAMountThatLosesItsSessionLosesItsLocks(t *testing.T) {
	s := newSite(t, `{"k":"old"}`)
	a, b := s.serve(), s.serve()
	a.write(a.inFiles("k"), "old")
	for _, path := range places("k") {
		held, theirs := a.open(a.at(path), os.O_RDWR), b.open(b.at(path), os.O_RDWR)
		require.NoError(t, tryFlock(held, unix.LOCK_EX))
		require.NoError(t, s.store.Leave(t.Context(), a.status().Fleet.ID))
		require.NoError(t, tryFlock(theirs, unix.LOCK_EX))
		b.add(theirs, "new")
		require.NoError(t, theirs.Close())

		_, _ = held.WriteString("too late") // whether or not the mount knows by now, the store does
		require.ErrorIs(t, held.Sync(), syscall.EIO)
		eventually(t, "reads fail too", func() bool {
			_, err := unix.Pread(int(held.Fd()), make([]byte, 1), 0)
			return err == syscall.EIO //nolint:errorlint // it is not wrapped
		})
		require.ErrorIs(t, tryFlock(held, unix.LOCK_EX), syscall.EIO)
		again := a.open(a.at(path), os.O_RDWR)
		require.NoError(t, unix.Flock(int(again.Fd()), unix.LOCK_EX))
		a.requireSees(again, "new")
		a.add(again, "!")
		require.NoError(t, again.Close())
		a.sync()
	}
}

func TestProgramsOnTwoMountsKeepAllThatTheyAccepted(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	testenv.NeedPrograms(t, "python3", "git", "flock")
	updates, inserts, commits := 4, 10, 2
	if testenv.Long() {
		updates, inserts, commits = 15, 40, 6
	}
	onBothStores(t, nil, func(t *testing.T, a, b *mount) {
		a.sh(`echo 0 | tee $C/n > $F/n; touch $F/lock; git init -q -b main $F/repo`)
		onEach(t, `for i in {1..`+strconv.Itoa(updates)+`}; do for n in $C/n $F/n; do flock $F/lock bash -c "echo \$((\$(cat $n) + 1)) > $n"; done; done`, a, b)
		require.Equal(t, fmt.Sprintf("%d%[1]d\n", 2*updates), b.sh(`cat $C/n $F/n`))

		for _, mode := range []string{"delete", "wal"} {
			python := `cd $F; python3 -c "import sqlite3; db = sqlite3.connect('` + mode + `.db', timeout=50, isolation_level=None)` + "\n"
			a.sh(python + `db.execute('pragma journal_mode=` + mode + `'); db.execute('create table t(x)')"`)
			onEach(t, python+`db.execute('pragma synchronous=normal')
for i in range(`+strconv.Itoa(inserts)+`): db.execute('insert into t values (randomblob(3000))')"`, a, b)
			require.Equal(t, fmt.Sprintf("('ok',) (%d,)\n", 2*inserts), b.sh(python+`print(db.execute('pragma integrity_check').fetchone(), db.execute('select count(*) from t').fetchone())"`), mode)
		}

		accepted := onEach(t, `cd $F/repo; export GIT_{AUTHOR,COMMITTER}_{NAME,EMAIL}=a@example.com
			for i in {1..`+strconv.Itoa(commits)+`}; do name=${M##*/}$i; echo $i > $name; if git add $name && git commit -qm $name; then echo $name; fi 2>/dev/null >&1; done | grep ^m || true`, a, b)
		require.NotEmpty(t, accepted)
		require.ElementsMatch(t, strings.Fields(accepted), strings.Fields(a.sh(`cd $F/repo; git fsck --no-dangling; git log --format=%s`)))
	})
}

func TestLocalLocksHoldOnTheirOwnMountAlone(t *testing.T) {
	s := newSite(t, `{"k":"old"}`)
	a, b := s.serve("--local-locks"), s.serve()
	require.NoError(t, tryFlock(a.open(a.in("k"), os.O_RDONLY), unix.LOCK_EX))
	require.ErrorIs(t, tryFlock(a.open(a.in("k"), os.O_RDONLY), unix.LOCK_EX), syscall.EAGAIN)
	require.NoError(t, tryFlock(b.open(b.in("k"), os.O_RDONLY), unix.LOCK_EX))
}

func TestSharedMemoryIsRefusedToASecondMount(t *testing.T) {
	s := newSite(t, `{}`)
	a, b := s.serve(), s.serve()
	first := a.open(a.inFiles("db-shm"), os.O_RDWR|os.O_CREATE)
	require.NoError(t, tryRange(first, unix.F_RDLCK, 128, 1))
	second, beside := b.open(b.inFiles("db-shm"), os.O_RDWR), a.open(a.inFiles("db-shm"), os.O_RDWR)
	require.ErrorIs(t, tryRange(second, unix.F_RDLCK, 128, 1), syscall.EAGAIN)
	require.NoError(t, tryRange(beside, unix.F_RDLCK, 128, 1))
}

func TestAnAppendIsNeverSplit(t *testing.T) {
	testenv.NeedPrograms(t, "python3")
	onBothStores(t, []string{"--ack=write"}, func(t *testing.T, a, b *mount) {
		onEach(t, `python3 -c "
import os
fd = os.open('$F/log', os.O_WRONLY | os.O_APPEND | os.O_CREAT)
for i in range(30): os.write(fd, b'%07d' % os.getpid() * (143 if i % 3 else 17000) + b'\n')"`, a, b)
		require.Equal(t, "10\n10\n20\n20\n", a.sh(`sort $F/log | uniq -c | awk '{print $1}' | sort`))
	})
}
