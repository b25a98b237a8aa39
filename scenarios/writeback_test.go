package scenarios_test

import (
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
)

const labelledInput = `{"file":"text","empty":{},"other":0}`

func enforcing(t *testing.T) *mount {
	t.Helper()
	testenv.NeedRoot(t, "use trusted.* attributes")
	s := newSite(t, labelledInput).label(map[string]string{"/file": "secret"})
	return s.embed(s.cfcOptions(fusegw.CFCEnforceStrict))
}

// preparedOperation has paths from the input's directory.
type preparedOperation struct {
	intent
	do func(m *mount) error
	// marked is where the prepared label shows afterwards.
	marked string
}

func preparedOperations() []preparedOperation {
	const named = `,"name":"new"`
	return []preparedOperation{
		{intent{on: "file", operation: "write"}, func(m *mount) error { return overwrite(m.in("file"), "new") }, "file"},
		{intent{on: "file", operation: "truncate"}, func(m *mount) error { return os.Truncate(m.in("file"), 1) }, "file"},
		{intent{on: "file", operation: "setattr-metadata"}, func(m *mount) error { return os.Chmod(m.in("file"), 0o600) }, "file"},
		{intent{operation: "create", target: named}, func(m *mount) error { return put(m.in("new"), "made") }, "new"},
		{intent{operation: "mkdir", target: named}, func(m *mount) error { return os.Mkdir(m.in("new"), 0o755) }, "new"},
		{intent{operation: "symlink", target: named + `,"targetText":"file"`}, func(m *mount) error { return os.Symlink("file", m.in("new")) }, "new"},
		{intent{operation: "unlink", target: `,"name":"file"`}, func(m *mount) error { return syscall.Unlink(m.in("file")) }, ""},
		{intent{operation: "rmdir", target: `,"name":"empty"`}, func(m *mount) error { return syscall.Rmdir(m.in("empty")) }, ""},
		{
			intent{operation: "rename-source", target: `,"sourceName":"file","destinationName":"new"`},
			func(m *mount) error { return os.Rename(m.in("file"), m.in("new")) }, "new",
		},
	}
}

func TestEachModeJudgesEachOperation(t *testing.T) {
	testenv.NeedRoot(t, "use trusted.* attributes")
	for _, mode := range []fusegw.CFCMode{fusegw.CFCDisabled, fusegw.CFCObserve, fusegw.CFCEnforceExplicit, fusegw.CFCEnforceStrict} {
		t.Run(string(mode), func(t *testing.T) {
			s := newSite(t, labelledInput)
			m := s.embed(s.cfcOptions(mode))
			for _, op := range preparedOperations() {
				op.on = m.in(op.on)
				for flaw, refusal := range map[string]error{
					"valid": nil, "missing": syscall.EACCES, "stale": syscall.ESTALE, "malformed": syscall.EACCES,
					"wrong target": syscall.EACCES, "compat name": syscall.EACCES, "used": syscall.EACCES, "replayed": syscall.EACCES,
				} {
					if !cfc.Mode(mode).Enforces() {
						refusal = nil
					}
					m.tryPrepared(op, flaw, refusal, cfc.Mode(mode).Checks() && (flaw == "valid" || flaw == "compat name" && !cfc.Mode(mode).Enforces()))
				}
			}
		})
	}
}

// reset puts the value and the labels back, which gives the same generation again.
func (m *mount) reset(input string) {
	m.t.Helper()
	m.set("", input)
	m.label(map[string]string{"/file": "secret"})
	eventually(m.t, "the mount shows the reset", func() bool {
		return parse(m.t, m.read(m.in("../input.json"))).String() == input && strings.Join(m.atoms(m.in("file")), "") == "secret" &&
			!strings.Contains(m.cfc(m.in(".."), "entries"), `"prepared"`)
	})
}

func (m *mount) tryPrepared(op preparedOperation, flaw string, refusal error, labels bool) {
	t, what := m.t, op.operation+", "+flaw
	m.reset(labelledInput)
	for _, prefix := range []string{cfc.TrustedPrefix, cfc.CompatPrefix} {
		require.NoError(t, unix.Removexattr(op.on, prefix+cfc.PrepareAttribute))
	}
	if flaw == "replayed" {
		op.extra = `,"operationId":"once"`
	}
	switch payload := m.payload(op.intent); flaw {
	case "valid":
		m.prepare(op.intent)
	case "stale":
		m.prepare(op.intent)
		m.reset(strings.Replace(labelledInput, "0", "1", 1))
	case "malformed":
		require.ErrorIs(t, declare(op.on, cfc.TrustedPrefix, payload[1:]), syscall.EINVAL)
	case "wrong target":
		require.NoError(t, declare(op.on, cfc.TrustedPrefix, strings.Replace(payload, `"cell":"input"`, `"cell":"result"`, 1)))
	case "compat name":
		require.NoError(t, declare(op.on, cfc.CompatPrefix, payload))
	case "used", "replayed":
		m.prepare(op.intent)
		require.NoError(t, op.do(m), what)
		m.reset(labelledInput)
		if flaw == "replayed" {
			require.NoError(t, declare(op.on, cfc.TrustedPrefix, payload))
		}
	}
	before := m.commits()
	require.ErrorIs(t, op.do(m), refusal, what)
	if refusal != nil {
		require.Equal(t, before, m.commits(), what)
	}
	shown := m.cfc(m.in(".."), "entries")
	if op.marked != "" && refusal == nil {
		shown = m.cfc(m.in(op.marked), "metadataLabels")
	}
	require.Equal(t, labels, strings.Contains(shown, `"prepared"`), what)
}

func TestAPreparedWriteShowsItsOverlayAndEndsItsRecord(t *testing.T) {
	m := enforcing(t)
	payload := m.payload(intent{on: m.in("file"), operation: "write"})
	require.NoError(t, declare(m.in("file"), cfc.TrustedPrefix, payload))
	require.Equal(t, []string{"secret"}, m.atoms(m.in("file")))
	require.Equal(t, []string{"pending-prepare"}, m.records())
	file := m.open(m.in("file"), os.O_WRONLY|os.O_TRUNC|os.O_APPEND)
	require.Equal(t, []string{"mutation-applied"}, m.records())
	require.Contains(t, m.cfc(m.in("file"), "generation"), "prepared:sha256:")
	for _, text := range []string{"one\n", "two\n"} {
		m.add(file, text)
		require.NoError(t, file.Sync())
	}
	require.NoError(t, file.Close())
	require.Empty(t, m.records())
	require.Equal(t, []string{"secret", "prepared"}, m.atoms(m.in("file")))
	finalize := func(text string) error {
		return unix.Setxattr(m.in("file"), cfc.TrustedPrefix+cfc.FinalizeAttribute, []byte(text), 0)
	}
	require.NoError(t, declare(m.in("file"), cfc.TrustedPrefix, payload))
	require.ErrorIs(t, overwrite(m.in("file"), "again"), syscall.ESTALE)
	require.Equal(t, []string{"stale-generation"}, m.records())
	require.ErrorIs(t, finalize(`{"operation":"write","version":1}`), syscall.EINVAL)
	require.NoError(t, finalize(`{"committedGeneration":"any","operation":"write","version":1}`))
	require.Empty(t, m.records())
	require.ErrorIs(t, unix.Setxattr(m.in("file"), "trusted.cfc.contentLabel", []byte("{}"), 0), syscall.EACCES)
	require.ErrorIs(t, unix.Setxattr(m.in("file"), "user.other", nil, 0), syscall.ENOTSUP)
	require.ErrorIs(t, unix.Setxattr(m.in("file"), "trusted.cfc.other", nil, 0), syscall.ENOTSUP)
	require.ErrorIs(t, os.Symlink("/etc", m.in("link")), syscall.ENOTSUP)
}

func TestATruncatePrepareCoversNoText(t *testing.T) {
	m := enforcing(t)
	m.prepare(intent{on: m.in("file"), operation: "truncate"})
	require.ErrorIs(t, overwrite(m.in("file"), "new"), syscall.EACCES)
	m.sync()
	m.requireStored(labelledInput)

	m.prepare(intent{on: m.in("file"), operation: "truncate", atom: "cut"})
	file := m.open(m.in("file"), os.O_WRONLY|os.O_TRUNC)
	m.prepare(intent{on: m.in("file"), operation: "write", atom: "written"})
	m.add(file, "new")
	require.NoError(t, file.Close())
	require.Equal(t, []string{"secret", "cut", "written"}, m.atoms(m.in("file")))
	require.Empty(t, m.records())

	m.prepare(intent{on: m.in("file"), operation: "truncate", atom: "shortened"})
	m.prepare(intent{on: m.in("file"), operation: "write", atom: "written"})
	file = m.open(m.in("file"), os.O_WRONLY)
	require.NoError(t, errors.Join(file.Truncate(1), file.Close()))
	require.Equal(t, []string{"secret", "cut", "written", "shortened"}, m.atoms(m.in("file")))
}

func TestARacingWriterCannotSlipBetweenTheCheckAndTheCommit(t *testing.T) {
	m := enforcing(t)
	m.prepare(intent{on: m.in("file"), operation: "write"})
	file := m.begin(m.in("file"), "new")
	m.set("/other", "1")
	require.ErrorIs(t, file.Close(), syscall.ESTALE)

	eventually(t, "the change shows", m.shows(m.in("other"), "1"))
	m.prepare(intent{on: m.in(""), operation: "mkdir", target: `,"name":"new"`})
	m.backend.Set(faults.SlowCommit)
	made := make(chan error)
	go func() { made <- os.Mkdir(m.in("new"), 0o755) }()
	eventually(t, "the commit has begun", func() bool { return m.gateway.Status().Mutations.Committing == 1 })
	m.set("/other", "2")
	m.backend.Set(faults.None)
	require.ErrorIs(t, <-made, syscall.ESTALE)
	m.requireStored(`{"file":"text","empty":{},"other":2}`)
}

func TestOnlyStrictModeNeedsEveryLabel(t *testing.T) {
	testenv.NeedRoot(t, "use trusted.* attributes")
	for mode, want := range map[fusegw.CFCMode]error{fusegw.CFCEnforceExplicit: nil, fusegw.CFCEnforceStrict: syscall.EACCES} {
		s := newSite(t, labelledInput).label(map[string]string{"/file": "secret"})
		m := s.embed(s.cfcOptions(mode))
		payload := strings.Replace(m.payload(intent{on: m.in("file"), operation: "write"}), "contentLabel", "unused", 1)
		require.NoError(t, declare(m.in("file"), cfc.TrustedPrefix, payload))
		require.ErrorIs(t, overwrite(m.in("file"), "new"), want)
		if want == nil {
			require.Equal(t, []string{"secret", failClosed}, m.atoms(m.in("file")))
		}
		m.prepare(intent{on: m.in("file"), operation: "setattr-metadata"})
		require.ErrorIs(t, os.Chown(m.in("file"), 1, -1), syscall.EACCES, "only the mode has a label")
		require.ErrorIs(t, os.Mkdir(m.at("space"), 0o755), want, "the root has no annotation")
	}
}

func TestARenameBetweenDirectoriesNeedsBothPrepares(t *testing.T) {
	m := enforcing(t)
	const names = `,"sourceName":"file","destinationName":"in"`
	m.prepare(intent{on: m.in(""), operation: "rename-source", target: names})
	require.ErrorIs(t, os.Rename(m.in("file"), m.in("empty/in")), syscall.EACCES)
	m.prepare(intent{on: m.in("empty"), operation: "rename-destination", target: names})
	require.NoError(t, os.Rename(m.in("file"), m.in("empty/in")))
	require.Equal(t, []string{"secret", "prepared"}, m.atoms(m.in("empty/in")))
}

func TestEnforcementRefusesWhatHasNoLabelModel(t *testing.T) {
	testenv.NeedRoot(t, "use trusted.* attributes")
	m := newSite(t, labelledInput).serve("--demo", "--cfc-mode=enforce-explicit", "--cfc-writeback-xattrs")
	before, todo := m.commits(), m.at("home/pieces/todo")
	for _, file := range []string{todo + "/result/addItem.handler", todo + "/.src/main.js"} {
		m.prepare(intent{on: file, operation: "write"})
		require.ErrorIs(t, overwrite(file, `{"text":"x"}`), syscall.EACCES)
	}
	for _, dir := range []string{todo, m.at("home/pieces")} {
		m.prepare(intent{on: dir, operation: "create", target: `,"name":"new"`})
		m.prepare(intent{on: dir, operation: "mkdir", target: `,"name":"new"`})
		require.ErrorIs(t, put(dir+"/new", "x"), syscall.EACCES)
		require.ErrorIs(t, os.Mkdir(dir+"/new", 0o755), syscall.EACCES)
	}
	require.Equal(t, before, m.commits())
	require.Contains(t, m.lastError().Cause, "cannot be labelled")
	require.NotEmpty(t, m.sh(todo+"/result/search.tool --query e"), "a tool only reads")

	note := m.at("home/pieces/note")
	m.prepare(intent{on: note + "/index.md", operation: "write"})
	require.NoError(t, overwrite(note+"/index.md", strings.Replace(m.read(note+"/index.md"), "Welcome", "Hello", 1)))
	require.Contains(t, m.atoms(note+"/input/title"), "prepared")
}
