package scenarios_test

import (
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/observability"
	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
)

func (m *mount) prepareMkdir() {
	m.t.Helper()
	m.prepare(intent{on: m.in(""), operation: "mkdir", target: `,"name":"new"`})
}

func (m *mount) mkdirNew() error { return os.Mkdir(m.in("new"), 0o755) }

// remount ends a mount, and starts another on the state file as edit leaves it.
func (m *mount) remount(opts fusegw.Options, edit func(state string) string) *mount {
	m.t.Helper()
	m.sync()
	require.NoError(m.t, m.gateway.Close())
	m.write(m.cfcState(), edit(m.read(m.cfcState())))
	next := m.embed(opts)
	next.cfc(next.in(""), "generation") // it waits for the file to be read
	return next
}

func TestAQuarantinedEntryIsOutOfReachUntilItCommits(t *testing.T) {
	m := enforcing(t)
	m.prepareMkdir()
	require.Equal(t, observability.QuarantineStatus{Held: 1}, m.status().CFC.Quarantine)
	_, err := os.Lstat(m.in("new"))
	require.ErrorIs(t, err, syscall.ENOENT)
	require.NotContains(t, m.names(m.in("")), "new")
	require.NotContains(t, m.cfc(m.in(""), "entries"), `"new"`)
	m.backend.Set(faults.Reject)
	require.ErrorIs(t, m.mkdirNew(), syscall.EIO)
	m.backend.Set(faults.None)
	require.ErrorIs(t, m.mkdirNew(), syscall.EACCES, "a prepare is used once")
	require.Equal(t, []string{"runner-commit-failed"}, m.records())
	m.prepareMkdir()
	require.NoError(t, m.mkdirNew())
	require.Equal(t, observability.QuarantineStatus{Completed: 1, Aborted: 1}, m.status().CFC.Quarantine)
	require.Equal(t, []string{"prepared"}, m.atoms(m.in("new")))
}

func TestRecordsExpireAtTheStartAndAfterIt(t *testing.T) {
	m := enforcing(t)
	m.prepareMkdir()
	brief := m.cfcOptions(fusegw.CFCEnforceStrict)
	brief.Chaos.RecordLifetime = 20 * time.Millisecond
	m = m.remount(brief, strings.Clone)
	for expired := 1; expired <= 2; expired++ {
		eventually(t, "it expires", func() bool { return m.status().CFC.Quarantine == observability.QuarantineStatus{Expired: expired} })
		require.ErrorIs(t, m.mkdirNew(), syscall.EACCES)
		m.prepareMkdir()
	}
}

// resealed changes a list's first entry in a state file, and keeps its checksum right.
func resealed(t *testing.T, list, old, replacement string) func(string) string {
	return func(state string) string {
		sealed := parse(t, state).At(fabric.Path{list, "0"})
		entry := strings.Replace(sealed.Get("entry").String(), old, replacement, 1)
		require.Contains(t, state, sealed.String())
		return strings.Replace(state, sealed.String(), fmt.Sprintf(`{"crc32":%d,"entry":%s}`, crc32.ChecksumIEEE([]byte(entry)), entry), 1)
	}
}

func TestAMountThatEndedAtAnyRecordStateIsReconciled(t *testing.T) {
	for state, want := range map[string]struct {
		records []string
		mkdir   error
	}{
		"pending-prepare":               {[]string{"pending-prepare"}, nil},
		"mutation-applied":              {[]string{"runner-commit-failed"}, syscall.EACCES},
		"runner-commit-failed":          {[]string{"runner-commit-failed"}, syscall.EACCES},
		"stale-generation":              {[]string{"stale-generation"}, syscall.ESTALE},
		"malformed-prepare":             {[]string{"malformed-prepare"}, syscall.EACCES},
		"ready-for-exact-recomputation": {nil, syscall.EACCES},
		"finalized-pending-cleanup":     {nil, syscall.EACCES},
	} {
		m := enforcing(t)
		m.prepareMkdir()
		m = m.remount(m.cfcOptions(fusegw.CFCEnforceStrict), resealed(t, "records", "pending-prepare", state))
		require.Equal(t, want.records, m.records(), state)
		require.ErrorIs(t, m.mkdirNew(), want.mkdir, state)
	}
}

func TestDamagedStateFailsClosed(t *testing.T) {
	for name, damage := range map[string]func(string) string{
		"cut short":     func(state string) string { return state[:len(state)/2] },
		"another label": func(state string) string { return strings.Replace(state, "prepared", "Prepared", 1) },
		"newer version": func(state string) string { return strings.Replace(state, `"version":1`, `"version":2`, 1) },
	} {
		m := enforcing(t)
		m.prepareMkdir()
		m = m.remount(m.cfcOptions(fusegw.CFCEnforceStrict), damage)
		require.ErrorIs(t, m.mkdirNew(), syscall.EACCES, name)
		require.Equal(t, 1, m.status().CFC.Writeback.Damaged, name)
		require.Contains(t, m.status().CFC.Diagnostics[0], "damaged")
		require.FileExists(t, m.cfcState()+".damaged")
		m.prepareMkdir()
		require.NoError(t, m.mkdirNew())
	}
}

func TestCompletionChecksEveryFieldOfACreation(t *testing.T) {
	for _, field := range []string{"operationId", "name", "generation", "operation", "digest"} {
		m := enforcing(t)
		m.prepareMkdir()
		m = m.remount(m.cfcOptions(fusegw.CFCEnforceStrict), resealed(t, "quarantine", `"`+field+`":"`, `"`+field+`":"x`))
		require.ErrorIs(t, m.mkdirNew(), syscall.EACCES, field)
	}
}

func TestRecordsAreReconciledAfterAReconnect(t *testing.T) {
	m := enforcing(t)
	m.prepareMkdir()
	m.prepare(intent{on: m.in("file"), operation: "truncate"})
	m.backend.Set(faults.Down)
	require.Error(t, os.Truncate(m.in("file"), 0))
	m.awaitState("readOnly-reconnecting")
	m.set("/other", "1")
	m.backend.Set(faults.None)
	eventually(t, "the prepare is stale", func() bool { return m.records()[0] == "stale-generation" })
}

func TestPreparesAndGrantsOutliveTheServingProcess(t *testing.T) {
	testenv.NeedRoot(t, "use trusted.* attributes")
	m := newSite(t, labelledInput).serve("--cfc-mode=enforce-strict", "--cfc-writeback-xattrs")
	m.prepare(intent{on: m.in("file"), operation: "write"})
	m.killChild()
	file := m.open(m.in("file"), os.O_WRONLY|os.O_TRUNC)
	m.killChild()
	m.add(file, "new")
	require.NoError(t, file.Close())
	require.Contains(t, m.atoms(m.in("file")), "prepared")

	m.prepare(intent{on: m.in(""), operation: "create", target: `,"name":"new"`})
	unlock, made := m.lockStore(), make(chan error)
	go func() { made <- put(m.in("new"), "made") }()
	eventually(t, "the commit has begun", func() bool { return m.status().Mutations.Committing == 1 })
	m.killChild()
	unlock()
	require.NoError(t, <-made)
	require.Equal(t, []string{"prepared"}, m.atoms(m.in("new")))
	require.Empty(t, m.records())
	m.requireStored(`{"file":"new","empty":{},"other":0,"new":"made"}`)
}

func TestUntrustedPreparesCannotCrowdOutATrustedOne(t *testing.T) {
	const files, padding = 80, 60 << 10
	m := enforcing(t)
	m.set("/other", "["+strings.Repeat("0,", files-1)+"0]")
	eventually(t, "the files show", m.shows(m.in("other/0"), "0"))
	m.prepareMkdir()
	payload := m.payload(intent{on: m.in("file"), operation: "write", extra: `,"x":"` + strings.Repeat("x", padding) + `"`})
	flood := func(prefix string) error {
		var all sync.WaitGroup
		errs := make([]error, files)
		for i := range files {
			all.Go(func() { errs[i] = declare(m.in("other/"+strconv.Itoa(i)), prefix, payload) })
		}
		all.Wait()
		return errors.Join(errs...)
	}
	require.NoError(t, flood(cfc.CompatPrefix))
	require.Less(t, len(m.records()), files)
	require.ErrorIs(t, flood(cfc.TrustedPrefix), syscall.ENOSPC)
	require.NoError(t, m.mkdirNew())
}

func TestTwoMountsCannotShareAStateFile(t *testing.T) {
	m := enforcing(t)
	second := m.cli("mount", "second", "--cfc-writeback-xattrs", "--cfc-writeback-state="+m.cfcState())
	require.Equal(t, 1, second.code)
	require.Contains(t, second.stderr, "another mount uses the CFC state")
}
