package scenarios_test

import (
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
)

func (m *mount) awaitRestart(actor string) {
	m.t.Helper()
	eventually(m.t, "the "+actor+" actor is restarted", func() bool {
		for _, a := range m.gateway.Status().Actors {
			if a.Name == actor && a.Restarts > 0 {
				return true
			}
		}
		return false
	})
}

func TestAKilledActorLosesNoBufferAndNoWaitingRequest(t *testing.T) {
	for _, actor := range fusegw.Actors() {
		t.Run(actor, func(t *testing.T) {
			m := embedded(t, `{"open":0,"cut":"old","read":"0123","d":{}}`)
			open, reader := m.begin(m.in("open.json"), "[1,"), m.open(m.in("read"), os.O_RDONLY)
			require.Equal(t, "01", readFrom(t, reader, 0, 2))
			m.backend.Set(faults.SlowCommit)
			m.write(m.in("cut"), "")
			made := make(chan error)
			go func() { made <- os.Mkdir(m.in("d/new"), 0o755) }()
			eventually(t, "both wait", func() bool { s := m.gateway.Status().Mutations; return s.InFlight+s.Queued == 2 })

			require.NoError(t, m.gateway.Inject(fusegw.Kill, actor))
			m.awaitRestart(actor)
			require.Equal(t, "23", readFrom(t, reader, 2, 2))
			m.backend.Set(faults.None)
			require.NoError(t, <-made)
			m.add(open, "2]")
			require.NoError(t, open.Close())
			require.Empty(t, m.sync())
			m.requireStored(`{"open":[1,2],"cut":"","read":"0123","d":{"new":{}}}`)
			m.set("/read", `"fed"`)
			eventually(t, "the feed goes on", m.shows(m.in("read"), "fed"))
		})
	}
}

func TestAnActorIsRestartedHoweverOftenItDies(t *testing.T) {
	const kills = 16
	m := embedded(t, `{"a":1}`)
	for range kills {
		require.NoError(t, m.gateway.Inject(fusegw.Kill, "projection"))
	}
	require.Equal(t, "1", m.read(m.in("a")))
	require.Equal(t, kills, m.status().Actors[1].Restarts)
}

func TestDeadlinesHoldWhileAnActorIsStuck(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	opts := fusegw.Options{Deadlines: fusegw.Deadlines{Lookup: time.Second, CellWrite: time.Millisecond}, Chaos: fusegw.Chaos{StuckAfter: time.Hour}}
	m := newSite(t, `{"a":1}`).embed(opts)
	m.stat(m.in(""))
	require.NoError(t, m.gateway.Inject(fusegw.Jam, "mutation"))
	require.Equal(t, "1", m.read(m.in("a")), "reads do not need it")
	require.NoError(t, m.gateway.Inject(fusegw.Jam, "projection"))
	_, err := os.Stat(m.in("other"))
	require.ErrorIs(t, err, syscall.ETIMEDOUT)
	require.NoError(t, syscall.Statfs(m.dir, &syscall.Statfs_t{}), "the reader goes on")
	require.Error(t, m.gateway.Close(), "it cannot drain, and ends all the same")
	require.False(t, m.mounted())
}

func TestAStuckActorIsReplaced(t *testing.T) {
	m := newSite(t, `{"a":[0]}`).embed(fusegw.Options{Chaos: fusegw.Chaos{StuckAfter: 500 * time.Millisecond}})
	file := m.begin(m.in("a.json"), "[1,")
	require.NoError(t, m.gateway.Inject(fusegw.Jam, "handle"))
	require.Equal(t, "0", m.read(m.in("a/0")))
	require.ErrorIs(t, file.Close(), syscall.EIO, "it could not hand its buffers over")
	m.requireStored(`{"a":[0]}`)
}
