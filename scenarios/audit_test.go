package scenarios_test

import (
	"database/sql"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
)

// tamper changes the store as no gateway would, and so without a word in the feed.
func (s *site) tamper(statement string) {
	db, err := sql.Open("sqlite", s.path+"?_pragma=busy_timeout(60000)")
	require.NoError(s.t, err)
	_, err = db.ExecContext(s.t.Context(), statement)
	require.NoError(s.t, err)
	require.NoError(s.t, db.Close())
}

const tamperWithInput = `UPDATE snapshots SET json = CAST('{"a":"new"}' AS BLOB) WHERE name = 'input'`

func TestAMountWithABrokenFeedGoesOnByPolling(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	s := newSite(t, `{"a":"old"}`)
	m, other := s.embed(fusegw.Options{CacheBudget: 1, SentinelEvery: time.Hour}), s.embed(noOptions)
	other.sh(`mkdir $P/../q $P/../evicted; echo old > $P/../evicted/input/a; echo old > $F/f`)
	m.sh(`stat $P/../evicted/input/a $P/../q >/dev/null; cat $C/a $F/f >/dev/null; ls $P/.. >/dev/null`)
	m.backend.Set(faults.BrokenFeed)
	other.sh(`echo new | tee $C/a $F/f >/dev/null; echo longer > $P/../evicted/input/a; mv $P/../{q,r}`)
	eventually(t, "polling has brought all changes", func() bool {
		return m.shows(m.in("a"), "new")() && m.shows(m.inFiles("f"), "new\n")() && m.stat(m.in("../../evicted/input/a")).Size == 6 &&
			syscall.Access(m.in("../../q"), 0) != nil
	})
	m.write(m.in("b"), "writable")
	status := m.status()
	require.Equal(t, []any{false, "online", 0, uint64(0)}, []any{status.Fleet.Realtime, status.Connection.State, status.Connection.DisconnectCount, status.Audit.Drift})

	m.backend.Set(faults.Down)
	m.awaitState("readOnly-reconnecting")
	m.backend.Set(faults.BrokenFeed)
	m.awaitState("online")
	m.backend.Set(faults.None)
	eventually(t, "the feed is back", func() bool { return m.status().Fleet.Realtime })
}

func TestTheSentinelFindsWhatASilentFeedHasNotBrought(t *testing.T) {
	m := newSite(t, `{"a":"old"}`).embed(fusegw.Options{SentinelEvery: 20 * time.Millisecond, Consistency: fusegw.Eventual})
	m.set("/a", `"late"`)
	eventually(t, "sentinels have passed", func() bool { return m.shows(m.in("a"), "late")() && m.status().Audit.Sentinels > 1 })
	require.Zero(t, m.status().Audit.Drift)
	m.backend.Set(faults.SilentFeed)
	m.set("/a", `"new"`)
	eventually(t, "it is repaired, and the feed distrusted", func() bool { return m.shows(m.in("a"), "new")() && !m.status().Fleet.Realtime })
	require.EqualValues(t, 1, m.status().Audit.Drift)
}

func TestTheSentinelComparesTheFilesThatWereUsedLast(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	s := newSite(t, `{}`)
	m, other := s.embed(fusegw.Options{SentinelEvery: 20 * time.Millisecond, Consistency: fusegw.Eventual}), s.embed(noOptions)
	m.sh(`echo old > $F/f`)
	m.backend.Set(faults.SilentFeed)
	other.sh(`echo newer > $F/f`)
	eventually(t, "it is repaired", func() bool { return m.status().Audit.Drift > 0 && m.shows(m.inFiles("f"), "newer\n")() })
}

func TestAuditsAreFullThenIncrementalAndAlwaysEnd(t *testing.T) {
	m := newSite(t, `{"a":"old"}`).embed(fusegw.Options{AuditEvery: 20 * time.Millisecond, Deadlines: fusegw.Deadlines{Probe: time.Second}})
	last := func(what string, holds func(kind string, checked int, failed bool) bool) {
		eventually(t, what, func() bool {
			report := m.status().Audit.Last
			return report != nil && holds(report.Kind, report.Checked, report.Error != nil)
		})
	}
	require.Equal(t, "old", m.read(m.in("a")))
	seen := m.status().Audit.Audits
	last("an incremental audit has the cell", func(kind string, checked int, _ bool) bool {
		return kind == "incremental" && checked > 0 && m.status().Audit.Audits > seen+1
	})
	m.tamper(tamperWithInput)
	m.backend.Set(faults.Down)
	last("an audit has failed", func(_ string, _ int, failed bool) bool { return failed })
	require.Equal(t, "old", m.read(m.in("a")))
	m.backend.Set(faults.None)
	eventually(t, "the full audit that follows has compared the values", m.shows(m.in("a"), "new"))
	eventually(t, "the drift is counted", func() bool { return m.status().Audit.Drift == 1 })
}

func TestScanRereadsASubtreeInAnyState(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	s := newSite(t, `{"a":"old"}`)
	m, other := s.embed(fusegw.Options{ReadOnly: true, SentinelEvery: time.Hour, Consistency: fusegw.Eventual}), s.embed(noOptions)
	other.sh(`mkdir $P/../q; echo old > $P/../q/input/a; echo old > $F/f`)
	const all = `cat $C/a $P/../q/input/a $F/f`
	eventually(t, "all is cached", func() bool { return m.shell(all).stdout == "oldoldold\n" })
	m.backend.Set(faults.SilentFeed)
	other.sh(`echo new | tee $C/a $C/added $P/../q/input/a >/dev/null; echo new > $F/f`)
	require.Equal(t, "oldoldold\n", m.sh(all))
	require.Regexp(t, `^\d+ checked, 1 repaired\n$`, s.ok("scan", m.in("added")))
	require.Equal(t, "newoldold\n", m.sh(all))
	require.Equal(t, 2, decode[fusegw.ScanReport](t, s.ok("scan", "--json", m.dir)).Repaired)
	require.Equal(t, "newnewnew\n", m.sh(all))

	m.backend.Set(faults.Down)
	require.Contains(t, s.cli("scan", m.dir).stderr, "the store cannot be read")
	require.Equal(t, 1, s.cli("scan", os.TempDir()).code)
}

// The kernel may remember more than the projection, which may since have loaded the newest state.
func TestScanFindsWhatOnlyTheKernelHasWrong(t *testing.T) {
	s := newSite(t, `{}`)
	s.addPiece("home", "q", `{"a":"old","b":1}`)
	m, other := s.embed(fusegw.Options{CacheBudget: 1, SentinelEvery: time.Hour}), s.embed(noOptions)
	m.backend.Set(faults.SilentFeed)
	m.sh(`cat $P/../q/input/b; stat $P/../q/input/a; cat $C.json`)
	other.sh(`echo longer > $P/../q/input/a`)
	m.sh(`cat $P/../q/input/b`)
	s.ok("scan", m.dir)
	require.EqualValues(t, 6, m.stat(m.in("../../q/input/a")).Size)

	m.sh(`cat $C.json`)
	other.sh(`mv $P/../{q,r}`)
	m.sh(`ls $P/../r`)
	s.ok("scan", m.dir)
	require.NoDirExists(t, m.in("../../q"))
	require.Contains(t, s.ok("scan", m.dir), " 0 repaired")
}
