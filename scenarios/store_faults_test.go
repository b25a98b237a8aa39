package scenarios_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
)

// impatient has deadlines short enough to run into, and long enough for a
// healthy store on a busy machine.
var impatient = fusegw.Options{Deadlines: fusegw.Deadlines{Lookup: time.Second, CellWrite: time.Second, Probe: 500 * time.Millisecond}}

func TestAStoreThatStopsAnswering(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	for fault, want := range map[faults.Fault]struct{ settled, stored string }{
		faults.Stall:     {"not-committed", `{"a":"old"}`},
		faults.LateReply: {"committed", `{"a":"in doubt"}`},
	} {
		t.Run(string(fault), func(t *testing.T) {
			m := newSite(t, `{"a":"old"}`).embed(impatient)
			open := m.open(m.in("a"), os.O_WRONLY)
			m.backend.Set(fault)
			require.ErrorIs(t, put(m.in("a"), "in doubt"), syscall.ETIMEDOUT)
			status := m.status()
			require.Equal(t, "timed-out-unknown", status.LastMutation.Outcome)
			require.Equal(t, [2]string{m.lastError().ID, "pending"}, [2]string{status.Unknown[0].ID, string(status.Unknown[0].Settled)})

			m.awaitState("readOnly-reconnecting")
			_, err := os.OpenFile(m.in("a"), os.O_WRONLY, 0)
			require.ErrorIs(t, err, syscall.EROFS)
			_, err = open.WriteString("x")
			require.ErrorIs(t, err, syscall.EROFS)
			require.ErrorIs(t, os.Mkdir(m.in("d"), 0o755), syscall.EROFS)
			require.Equal(t, uint32(syscall.S_IFREG|0o444), m.stat(m.in("a")).Mode)
			require.Equal(t, "old", m.read(m.in("a")), "only what is confirmed shows")
			var disk syscall.Statfs_t
			require.NoError(t, syscall.Statfs(m.dir, &disk))
			require.NotContains(t, []uint64{disk.Blocks, disk.Bavail, disk.Files, uint64(disk.Bsize)}, uint64(0))

			m.backend.Set(faults.None)
			m.awaitState("online")
			require.Equal(t, want.settled, string(m.status().Unknown[0].Settled))
			require.Equal(t, string(parse(t, want.stored).View()), m.read(m.in("")+".json"), "it has caught up before it is online")
			m.requireStored(want.stored)
			eventually(t, "the write bits are back", func() bool { return m.stat(m.in("a")).Mode&0o200 != 0 })
			m.write(m.in("a"), "new")
			m.requireStored(`{"a":"new"}`)
		})
	}
}

func TestACommitThatArrivesLateIsSettledTruly(t *testing.T) {
	m := newSite(t, `{"a":"old"}`).embed(impatient)
	file := m.begin(m.in("a"), "") // the open loads all that the commit needs
	m.backend.Set(faults.Hang)
	m.add(file, "late")
	require.ErrorIs(t, file.Close(), syscall.ETIMEDOUT)
	require.ErrorIs(t, put(m.in("a"), "next"), syscall.EROFS)
	m.backend.Set(faults.None)
	m.awaitState("online")
	eventually(t, "the commit has arrived", func() bool { held, _ := m.backend.Commits(); return held == 0 })
	m.requireStored(map[bool]string{true: `{"a":"late"}`, false: `{"a":"old"}`}[m.status().Unknown[0].Settled == "committed"])
}

func TestALostReplyIsSettledWithinTheCall(t *testing.T) {
	m := embedded(t, `{"a":"old"}`)
	m.backend.Set(faults.LostReply)
	m.write(m.in("a"), "new")
	require.Equal(t, "new", m.read(m.in("a")))
	require.NoError(t, os.Mkdir(m.in("d"), 0o755))
	require.NoError(t, os.Rename(m.in("a"), m.in("d/b")))
	require.Equal(t, "new", m.read(m.in("d/b")))
	m.requireStored(`{"d":{"b":"new"}}`)
}

func TestARefusedCommitIsAKnownFailureAndShowsNothing(t *testing.T) {
	for fault, errno := range map[faults.Fault]syscall.Errno{faults.Reject: syscall.EIO, faults.Full: syscall.ENOSPC} {
		m := embedded(t, `{"a":"old"}`)
		m.backend.Set(fault)
		for _, err := range []error{put(m.in("a"), "new"), put(m.in("b"), "new"), os.Mkdir(m.in("d"), 0o755), os.Rename(m.in("a"), m.in("c")), syscall.Unlink(m.in("a"))} {
			require.ErrorIs(t, err, errno)
		}
		require.Len(t, m.sync(), 5)
		_, affected := m.backend.Commits()
		require.Equal(t, 5, affected, "release does not try again")
		require.Equal(t, []string{"a"}, m.names(m.in("")))
		require.Equal(t, "old", m.read(m.in("a")))
		status := m.status()
		require.Equal(t, [2]string{"failed-known", "online"}, [2]string{status.LastMutation.Outcome, status.Connection.State})
	}
}

func TestAStoreErrorIsNotAbsence(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	for fault, errno := range map[faults.Fault]syscall.Errno{faults.Down: syscall.EIO, faults.Hang: syscall.ETIMEDOUT} {
		m := newSite(t, `{"a":1}`).embed(impatient)
		m.stat(m.at("home/pieces"))
		m.backend.Set(fault)
		_, err := os.Stat(m.in("a"))
		require.ErrorIs(t, err, errno)
		m.awaitState("readOnly-reconnecting")
		m.backend.Set(faults.None)
		require.Equal(t, "1", m.read(m.in("a")))
		m.awaitState("online")
	}
}

func TestAPersistentFaultResetsTheBackend(t *testing.T) {
	m := embedded(t, `{"a":1}`)
	m.read(m.in("a"))
	m.backend.Set(faults.Wedged)
	require.Error(t, put(m.in("a"), "2"))
	eventually(t, "writes work again", func() bool { return put(m.in("a"), "3") == nil })
	require.Equal(t, 1, m.status().Connection.DisconnectCount)
	m.requireStored(`{"a":3}`)
}

func TestManyWritersAgainstAStalledStoreGetOneReplyEach(t *testing.T) {
	const writers = 200
	m := newSite(t, `{}`).embed(impatient)
	m.write(m.in("list.json"), records(writers))
	m.backend.Set(faults.Stall)
	results := make(chan error)
	for i := range writers {
		go func() { results <- put(m.in(fmt.Sprintf("list/%d/text", i)), "new") }()
	}
	for range writers {
		var errno syscall.Errno
		require.ErrorAs(t, <-results, &errno)
		require.Contains(t, []syscall.Errno{syscall.ETIMEDOUT, syscall.EROFS}, errno)
	}
	eventually(t, "nothing is held", func() bool {
		s := m.gateway.Status()
		return s.Requests.InFlight == 0 && s.Mutations.Queued+s.Mutations.InFlight+s.Memory.BufferBytes == 0
	})
	_, affected := m.backend.Commits()
	require.Equal(t, 1, affected, "one cell, one commit at a time")
}

func TestSignalsEndAQueuedMutationButNotAStartedOne(t *testing.T) {
	testenv.NeedPrograms(t, "mkdir")
	m := embedded(t, `{"a":{},"b":{},"c":{}}`)
	m.backend.Set(faults.SlowCommit)
	start := func(path string, queued int) *exec.Cmd {
		cmd := exec.CommandContext(context.Background(), "mkdir", m.in(path))
		require.NoError(t, cmd.Start())
		eventually(t, "the mkdir waits", func() bool { s := m.status().Mutations; return s.InFlight == 1 && s.Queued == queued })
		return cmd
	}
	started, killed, nudged := start("a/new", 0), start("b/new", 1), start("c/new", 2)
	require.NoError(t, started.Process.Kill())
	require.NoError(t, nudged.Process.Signal(syscall.SIGURG))
	require.NoError(t, killed.Process.Kill())
	require.Error(t, killed.Wait(), "it is let go while the store is still stalled")
	m.backend.Set(faults.None)
	require.Error(t, started.Wait())
	require.NoError(t, nudged.Wait())
	m.requireStored(`{"a":{"new":{}},"b":{},"c":{"new":{}}}`)
}
