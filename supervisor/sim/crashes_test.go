package sim_test

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/supervisor/sim"
)

var (
	seeds  = flag.Uint64("seeds", 1, "how many seeds to crash each workload under")
	update = flag.Bool("update", false, "record the ledger's new tables")
)

// model is the content that each file must have. One that is absent has no entry.
type model map[string]string

func (m model) with(path, text string) model {
	next := maps.Clone(m)
	next[path] = text
	return next
}

func (m model) without(path string) model {
	next := maps.Clone(m)
	delete(next, path)
	return next
}

// workload works in a directory that has the files a and b, through two mounts. It returns the
// states that the directory passes, the last being the one that success promises.
type workload func(dir string, here, there sim.Client, before model) ([]model, error)

func workloads() map[string]workload {
	return map[string]workload{
		"overwrite": func(dir string, c, _ sim.Client, m model) ([]model, error) {
			return []model{m.with("a", ""), m.with("a", "new")}, c.WriteFile(dir+"a", os.O_TRUNC, "new")
		},
		"create": func(dir string, c, _ sim.Client, m model) ([]model, error) {
			return []model{m.with("c", ""), m.with("c", "new")}, c.WriteFile(dir+"c", os.O_TRUNC, "new")
		},
		"rename": func(dir string, c, _ sim.Client, m model) ([]model, error) {
			return []model{m.without("a").with("b", m["a"])}, c.Rename(dir+"a", "b")
		},
		"remove": func(dir string, c, _ sim.Client, m model) ([]model, error) {
			return []model{m.without("a")}, c.Remove(dir + "a")
		},
		"append": func(dir string, c, other sim.Client, m model) ([]model, error) {
			racing := make(chan error)
			go func() { racing <- other.WriteFile(dir+"a", os.O_APPEND, "+") }()
			return []model{m.with("a", m["a"]+"+"), m.with("a", m["a"]+"++")}, errors.Join(c.WriteFile(dir+"a", os.O_APPEND, "+"), <-racing)
		},
		"overtake": func(dir string, c, _ sim.Client, m model) ([]model, error) {
			states := []model{m.with("a", ""), m.with("a", "later")}
			earlier, err := c.Open(dir+"a", os.O_WRONLY|os.O_TRUNC)
			if err == nil {
				err = c.WriteFile(dir+"a", os.O_TRUNC, "later")
				_ = earlier.Close() // the write stands whatever comes of this
			}
			return states, err
		},
		"overtake-in-place": func(dir string, c, _ sim.Client, m model) ([]model, error) {
			earlier, err := c.Open(dir+"a", os.O_WRONLY|os.O_TRUNC)
			if err == nil {
				err = c.WriteFile(dir+"a", 0, "later")
				_ = earlier.Close()
			}
			return []model{m.with("a", ""), m.with("a", "later")}, err
		},
		"through-older": func(dir string, c, _ sim.Client, m model) ([]model, error) {
			states := []model{m.with("a", ""), m.with("a", "x")}
			older, err := c.Open(dir+"a", os.O_RDWR)
			if err != nil {
				return states, err
			}
			truncating, err := c.Open(dir+"a", os.O_WRONLY|os.O_TRUNC)
			if err == nil {
				err = errors.Join(older.Write("x"), truncating.Close())
			}
			return states, errors.Join(err, older.Close())
		},
		"lock": func(dir string, c, other sim.Client, m model) ([]model, error) {
			racing := make(chan error)
			go func() { racing <- extendUnderLock(other, dir+"a") }()
			return []model{m.with("a", m["a"]+"+"), m.with("a", m["a"]+"++")}, errors.Join(extendUnderLock(c, dir+"a"), <-racing)
		},
	}
}

// fileWorkloads are those that only files/ takes.
func fileWorkloads() map[string]workload {
	all := workloads()
	all["set-time"] = func(dir string, c, other sim.Client, m model) ([]model, error) {
		states, then := []model{m.with("a", ""), m.with("a", "new")}, time.Unix(1e9, 0)
		f, err := c.Open(dir+"a", os.O_WRONLY|os.O_TRUNC)
		if err != nil {
			return states, err
		}
		var answered messages.Attr
		if err = f.Write("new"); err == nil {
			answered, err = f.SetModified(then)
		}
		if err = errors.Join(err, f.Close()); err != nil {
			return states, err
		}
		stored, err := other.Lookup(dir + "a")
		if err == nil && (!answered.ModTime.Equal(then) || !stored.Attr.ModTime.Equal(then)) {
			err = fmt.Errorf("the time is %v in the reply, and %v in the store", answered.ModTime, stored.Attr.ModTime)
		}
		return states, err
	}
	all["copy"] = func(dir string, c, _ sim.Client, m model) ([]model, error) {
		states := []model{m.with("a", ""), m.with("a", m["b"])}
		from, err := c.Open(dir+"b", os.O_RDONLY)
		if err != nil {
			return states, err
		}
		to, err := c.Open(dir+"a", os.O_WRONLY|os.O_TRUNC)
		if err == nil {
			err = to.CopyFrom(from, len(m["b"]))
			if errors.Is(err, messages.ErrUnsupported) {
				err = to.Write(m["b"]) // as the kernel would
			}
			err = errors.Join(err, to.Close())
		}
		return states, errors.Join(err, from.Close())
	}
	return all
}

// extendUnderLock reads and writes in place, which loses an update unless the lock holds.
func extendUnderLock(c sim.Client, path string) error {
	f, err := c.Open(path, os.O_RDWR)
	if err != nil {
		return err
	}
	var text string
	if err = f.Lock(messages.LockWait); err == nil {
		text, err = f.ReadAt(0, 100)
	}
	if err == nil {
		err = f.Write(text + "+")
	}
	return errors.Join(err, f.Close())
}

func contentOf(t *testing.T, c sim.Client, dir, when string) model {
	names, err := c.ReadDir(dir)
	require.NoError(t, err, when)
	found := model{}
	for _, name := range names {
		found[name], err = c.ReadFile(dir + name)
		require.NoError(t, err, when)
	}
	return found
}

// crashOnce reports false if the workload has fewer effects than that.
func crashOnce(t *testing.T, seed uint64, dir string, work workload, effect int, crash sim.Crash) (reached bool) {
	sim.Run(t, seed, func(w *sim.World) {
		here, there, before := w.Mount().Client(1), w.Mount().Client(2), model{"a": "old", "b": "other"}
		for _, name := range []string{"a", "b"} {
			require.NoError(t, here.WriteFile(dir+name, os.O_TRUNC, before[name]))
		}
		w.CrashAt(effect, crash)
		states, err := work(dir, here, there, before)
		when := fmt.Sprintf("seed %d, effect %d: %s; error: %v", seed, effect, w.Crashed(), err)
		reached = w.Crashed() != ""
		w.CrashAt(0, crash)

		if err == nil {
			states = states[len(states)-1:]
		} else {
			// A crash may fail a request. It may not lose one, and a killed process loses nothing in files/.
			require.True(t, reached && errors.Is(err, syscall.EIO) && !errors.Is(err, syscall.ETIMEDOUT), when)
			require.False(t, crash == sim.Kill && dir == filesDir, when)
			states = append(states, before)
			time.Sleep(sim.Deadline)
		}
		seen := contentOf(t, there, dir, when)
		require.Contains(t, states, seen, when)
		require.Equal(t, seen, contentOf(t, here, dir, when), when)

		// Nothing lands late, and no lock or queue stays blocked.
		time.Sleep(sim.Deadline)
		require.NoError(t, errors.Join(here.WriteFile(dir+"a", os.O_APPEND, "."), extendUnderLock(there, dir+"a"), extendUnderLock(here, dir+"a")), when)
		require.Equal(t, seen.with("a", seen["a"]+".++"), contentOf(t, there, dir, when), when)
	})
	return reached
}

const filesDir = sim.Files + "/"

func TestACrashAtAnyEffectLosesNothingThatWasAcknowledged(t *testing.T) {
	for tree, dir := range map[string]string{"cells": sim.Input + "/", "files": filesDir} {
		for name, work := range map[string]map[string]workload{"cells": workloads(), "files": fileWorkloads()}[tree] {
			for _, crash := range []sim.Crash{sim.Panic, sim.Hang, sim.Kill} {
				t.Run(tree+"/"+name+"/"+string(crash), func(t *testing.T) {
					t.Parallel()
					for seed := range *seeds {
						effect, stride := 1, 1
						if !testenv.Long() {
							effect, stride = 1+len(t.Name())%7, 7
						}
						for crashOnce(t, seed, dir, work, effect, crash) && !t.Failed() {
							effect += stride
						}
						require.Greater(t, effect, 20)
					}
				})
			}
		}
	}
}

func TestTheLedgersLayoutIsThatOfItsFormat(t *testing.T) {
	sim.Run(t, 0, func(w *sim.World) {
		layout, path := w.Mount().Layout(), fmt.Sprintf("testdata/ledger-%d.txt", ledger.Format)
		recorded, _ := os.ReadFile(path)
		for table := range strings.Lines(string(recorded)) {
			require.Contains(t, strings.SplitAfter(layout, "\n"), table, "a table has changed: raise ledger.Format, and run this test with -update")
		}
		if *update {
			require.NoError(t, os.WriteFile(path, []byte(layout), 0o644))
			return
		}
		require.True(t, layout == string(recorded), "there are new tables: run this test with -update")
	})
}
