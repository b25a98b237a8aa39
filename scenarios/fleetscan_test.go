package scenarios_test

import (
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
)

const quickBeats = `UPDATE leader SET timeout_ms = 900`

func TestTheFleetsExampleRuns(t *testing.T) {
	s := newSite(t, `{}`)
	s.tamper(quickBeats)
	s.serve("--demo").runConsoleBlocks("../docs/fleet.md", `ln -s $M fabric-demo; until [ -n "$(jq -r ".fleet.gateways[]?" $M/.status)" ]; do sleep 0.01; done`)
}

func TestEveryGatewayScansWhenTheFleetIsToldTo(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	s := newSite(t, `{"a":"old"}`)
	s.tamper(quickBeats)
	opts := fusegw.Options{SentinelEvery: time.Hour, Consistency: fusegw.Eventual, LeaseTimeout: 2 * time.Second}
	feed := faults.Wrap(s.store)
	opts.Backend = struct {
		*faults.Backend
		fabric.Fleet
		fabric.Commands
	}{feed, s.store, s.store}
	flags := []string{"--lease-timeout=2s", "--sentinel-interval=1h"}
	deaf, other, writer := s.mountOn(opts), s.serve(append(flags, "--read-only")...), s.serve(flags...)
	writer.sh(`echo old > $F/f`)
	for _, m := range []*mount{deaf, other, writer} {
		eventually(t, "it has joined, and has the old values", func() bool {
			return m.shows(m.in("a"), "old")() && m.shows(m.inFiles("f"), "old\n")() && m.status().Audit.Audits > 0 && !m.status().Audit.Running
		})
	}
	repairs := func(path string) map[string]int {
		repaired := map[string]int{}
		for _, r := range decode[[]fabric.ScanResult](t, s.ok("scan", "--fleet", "--json", path)) {
			repaired[r.Mount] = r.Repaired
		}
		return repaired
	}
	feed.Set(faults.SilentFeed)
	writer.sh(`echo newer > $F/f`)
	s.tamper(tamperWithInput)
	require.Equal(t, 1, repairs("home/files")[deaf.dir])
	require.Equal(t, []string{"newer\n", "old"}, []string{deaf.read(deaf.inFiles("f")), other.read(other.in("a"))})
	require.Equal(t, map[string]int{deaf.dir: 1, other.dir: 1, writer.dir: 1}, repairs(other.in("a")))
	require.Equal(t, "new", other.read(other.in("a")))

	process := other.status().Process
	unlock := s.lockStore() // or it could be frozen with the lock
	freeze(t, process.ChildPID)
	unlock()
	o := s.cli("scan", "--fleet", "--wait=1500ms", "home/pieces/mistyped")
	require.NoError(t, syscall.Kill(process.ChildPID, syscall.SIGCONT))
	require.Equal(t, 1, o.code)
	require.Regexp(t, `m\+ +silent for 1.5s`, o.stdout)
	require.Regexp(t, `(?s)mistyped.*not every gateway`, o.stderr)
}

func TestOrdersReachTheGatewaysOfEachRoutedStore(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	name, url := newDatabase(t)
	s := newSite(t, `{}`)
	s.tamper(quickBeats)
	routed := fusegw.Options{Store: s.path, Routes: []fusegw.Route{{Spaces: "team", Store: url}}, Spaces: []string{"home", "team"}}
	client, err := fusegw.Open(t.Context(), routed)
	require.NoError(t, err)
	defer func() { require.NoError(t, client.Close()) }()
	require.NoError(t, server.Exec(name, `UPDATE fabricfs.leader SET timeout_ms = 900`))
	s.mountOn(routed)
	s.mountOn(fusegw.Options{Store: s.path})
	s.mountOn(fusegw.Options{Store: url})
	for path, want := range map[string]int{"/": 3, "team/files": 2} {
		eventually(t, "all have joined, and answered", func() bool {
			results, err := client.ScanFleet(t.Context(), path, waitLimit)
			require.NoError(t, err)
			for _, r := range results {
				require.True(t, r.Answered && r.Error == "", r)
			}
			return len(results) == want
		})
	}
}
