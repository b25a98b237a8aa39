package scenarios_test

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/sqlite"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

// waitLimit bounds every wait. It decides only how soon a broken test gives up.
const waitLimit = 60 * time.Second

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for end := time.Now().Add(waitLimit); !holds(); time.Sleep(2 * time.Millisecond) {
		require.True(t, time.Now().Before(end), "still waiting until %s", what)
	}
}

func parse(t require.TestingT, text string) *fabric.Value {
	v, err := fabric.Parse([]byte(text))
	require.NoError(t, err)
	return v
}

// site is a store with the piece home/p, and a place for mounts of it.
type site struct {
	t    testing.TB
	root string
	path string
	// location is that of the commands' store: path, or another.
	location string
	// store is the test's own connection, which no mount uses.
	store *sqlite.Store
	env   []string
	// mounts numbers the mount points.
	mounts int
}

func newSite(t testing.TB, input string) *site {
	t.Helper()
	testenv.NeedFUSE(t)
	root, err := filepath.EvalSymlinks(t.TempDir())
	require.NoError(t, err)
	s := &site{t: t, root: root, path: filepath.Join(root, "fabric.db")}
	s.location = s.path
	s.store, err = sqlite.Open(t.Context(), s.path)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.store.Close()) })
	for _, variable := range os.Environ() {
		if family, _, _ := strings.Cut(variable, "_"); !slices.Contains([]string{"FABRICFS", "CF", "OTEL", "NOTIFY"}, family) {
			s.env = append(s.env, variable)
		}
	}
	s.env = append(s.env, "FABRICFS_STORE="+s.path, "FABRICFS_STATE_DIR="+filepath.Join(root, "state"),
		"HOME="+root, "XDG_CONFIG_HOME=", "LC_ALL=C", "PATH="+binaryDir+":"+os.Getenv("PATH"), "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	s.addPiece("home", "p", input)
	return s
}

func (s *site) addPiece(space, name, input string) fabric.PieceID {
	s.t.Helper()
	piece := fabric.NewPiece{ID: fabric.NewPieceID(), Name: name, Input: parse(s.t, input)}
	_, err := s.store.Commit(s.t.Context(), fabric.Commit{ID: fabric.NewOpID(), Space: space, CreateSpace: true, Create: []fabric.NewPiece{piece}})
	require.NoError(s.t, err)
	return piece.ID
}

// cell returns a cell of home/p as the store has it.
func (s *site) cell(name fabric.CellName) fabric.Cell {
	s.t.Helper()
	found, err := s.store.Piece(s.t.Context(), fabric.PieceKey{Space: "home", Name: "p"})
	require.NoError(s.t, err)
	cell, err := s.store.Cell(s.t.Context(), fabric.CellRef{Space: "home", Piece: found.ID, Name: name})
	require.NoError(s.t, err)
	return cell
}

// stored returns the input of home/p as the store has it.
func (s *site) stored() string { return s.cell(fabric.Input).Value.String() }

func (s *site) requireStored(want string) {
	s.t.Helper()
	require.Equal(s.t, want, s.stored())
}

// patch changes the input of home/p behind every mount's back.
func (s *site) patch(patches ...fabric.Patch) {
	s.t.Helper()
	edit := fabric.Edit{Base: s.cell(fabric.Input), Patches: patches}
	_, err := s.store.Commit(s.t.Context(), fabric.Commit{ID: fabric.NewOpID(), Space: "home", Edits: []fabric.Edit{edit}})
	require.NoError(s.t, err)
}

func (s *site) set(pointer, text string) {
	s.t.Helper()
	s.patch(fabric.Patch{Op: fabric.Set, Path: fabric.ParsePointer(pointer), Value: parse(s.t, text)})
}

func (s *site) commits() int {
	s.t.Helper()
	head, err := s.store.Head(s.t.Context())
	require.NoError(s.t, err)
	return int(head)
}

// outcome is what a program did.
type outcome struct {
	stdout, stderr string
	code           int
}

func (s *site) exec(env []string, program string, args ...string) outcome {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), waitLimit)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = s.root, slices.Concat(s.env, env), &stdout, &stderr, time.Second
	if err := cmd.Run(); !errors.As(err, new(*exec.ExitError)) {
		require.NoError(s.t, err)
	}
	require.NoError(s.t, ctx.Err(), "%s %q hangs", program, args)
	return outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// cli runs the fabricfs command.
func (s *site) cli(args ...string) outcome {
	s.t.Helper()
	return s.exec(nil, command(s.t), args...)
}
