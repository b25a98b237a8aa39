package vfs_test

import (
	"context"
	"errors"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/supervisor/sim"
)

// source has the files 0 to 39, each holding its name three times. A key is a name.
type source struct {
	// pause is how long a read takes.
	pause time.Duration
}

const files = 40

func (source) Top(string) string { return "" }

func (source) Stat(_ context.Context, file string) (vfs.Info, error) {
	if file == "" {
		return vfs.Info{Mode: syscall.S_IFDIR | 0o555}, nil
	}
	return vfs.Info{Mode: syscall.S_IFREG | 0o444, Size: int64(3 * len(file))}, nil
}

func (source) Lookup(_ context.Context, _, name string) (string, error) {
	if n, err := strconv.Atoi(name); err != nil || n >= files {
		return "", fabric.ErrNotFound
	}
	return name, nil
}

func (source) List(_ context.Context, _ string, after int, add func(vfs.Child) bool) error {
	for after < files && add(vfs.Child{Name: strconv.Itoa(after), Mode: syscall.S_IFREG, Position: after + 1}) {
		after++
	}
	return nil
}

func (s source) Read(ctx context.Context, file string, into []byte, offset int64) error {
	select {
	case <-time.After(s.pause):
		copy(into, strings.Repeat(file, 3)[offset:])
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// top is where the source is shown, in place of the promises.
const top = ".promises/"

func mount(w *sim.World, s source, cfg vfs.Config) *sim.Mount {
	w.Replace(messages.Promises, func(env actors.Env) actor.Actor { return vfs.NewReadOnly[string](env, cfg, messages.PromiseTree, s) })
	return w.Mount()
}

func TestASourceIsListedAndReadButNotChanged(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		c := mount(w, source{}, vfs.Config{NodeBudget: 100}).Client(1)
		names, err := c.ReadDir(top)
		require.NoError(t, err)
		require.Len(t, names, files)
		for i, name := range names {
			require.Equal(t, strconv.Itoa(i), name)
			require.Equal(t, strings.Repeat(name, 3), c.MustRead(top+name))
		}
		for offset, want := range map[int]string{1: "21", 5: "2", 6: "", 99: ""} {
			text, err := c.MustOpen(top+"12", os.O_RDONLY).ReadAt(offset, 2)
			require.NoError(t, err)
			require.Equal(t, want, text)
		}
		_, err = c.Lookup(top + "40")
		require.ErrorIs(t, err, syscall.ENOENT)
		for _, err := range []error{c.WriteFile(top+"1", os.O_TRUNC, "x"), c.WriteFile(top+"new", os.O_TRUNC, "x"), c.Remove(top + "1"), c.Rename(top+"1", "2")} {
			require.ErrorIs(t, err, messages.ErrImmutable)
		}
	})
}

func TestAReadUnderWayOutlastsEveryCrash(t *testing.T) {
	for _, crash := range []sim.Crash{sim.Panic, sim.Hang, sim.Kill} {
		sim.Run(t, 1, func(w *sim.World) {
			m := mount(w, source{pause: time.Second}, vfs.Config{NodeBudget: 100})
			f := m.Client(1).MustOpen(top+"7", os.O_RDONLY)
			time.AfterFunc(time.Second/2, func() { m.Restart(messages.Promises, crash) })
			text, err := f.ReadAt(0, 10)
			require.NoError(t, errors.Join(err, f.Close()), crash)
			require.Equal(t, "777", text)
		})
	}
}

func TestASourceThatHangsIsAnsweredForByTheDeadline(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		c, start := mount(w, source{pause: time.Hour}, vfs.Config{NodeBudget: 100}).Client(1), time.Now()
		_, err := c.ReadFile(top + "7")
		require.ErrorIs(t, err, syscall.ETIMEDOUT)
		require.LessOrEqual(t, time.Since(start), sim.Deadline)
	})
}

func TestPastTheBudgetTheKernelIsAskedToForgetFilesThatAreNotOpen(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m := mount(w, source{}, vfs.Config{NodeBudget: 8})
		m.Client(1).MustOpen(top+"0", os.O_RDONLY)
		for i := range files {
			_, err := m.Client(1).Lookup(top + strconv.Itoa(i))
			require.NoError(t, err)
		}
		evicted := m.TakeInvalidated().Entries
		require.GreaterOrEqual(t, len(evicted), files-8)
		for _, name := range evicted {
			require.NotContains(t, []string{"0", ""}, name.Name)
		}
	})
}
