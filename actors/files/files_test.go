package files_test

import (
	"errors"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/supervisor/sim"
)

func TestUncommittedBytesOutlastEveryCrash(t *testing.T) {
	for _, crash := range []sim.Crash{sim.Panic, sim.Hang, sim.Kill} {
		sim.Run(t, 1, func(w *sim.World) {
			m := w.Mount()
			f := m.Client(1).MustOpen(sim.Files+"/f", os.O_WRONLY|os.O_CREATE)
			require.NoError(t, f.Write("one "))
			m.Restart(messages.Files, crash)
			require.NoError(t, errors.Join(f.Write("two"), f.Close()))
			require.Equal(t, "one two", w.Mount().Client(2).MustRead(sim.Files+"/f"))
			require.Zero(t, m.Status().Files.BufferBytes)
		})
	}
}

func TestAnOpenFileOutlastsItsName(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		c := w.Mount().Client(1)
		c.MustWrite(sim.Files+"/old", "kept")
		c.MustWrite(sim.Files+"/new", "replacement")
		f := c.MustOpen(sim.Files+"/old", os.O_RDONLY)
		require.NoError(t, c.Rename(sim.Files+"/new", "old"))
		text, err := f.ReadAt(0, 100)
		require.NoError(t, err)
		require.Equal(t, []string{"kept", "replacement"}, []string{text, c.MustRead(sim.Files + "/old")})
	})
}

func TestAnotherMountsWriteDropsTheKernelsPages(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m := w.Mount()
		m.Client(1).MustWrite(sim.Files+"/f", "mine")
		entry, err := m.Client(1).Lookup(sim.Files + "/f")
		require.NoError(t, err)
		m.Client(1).MustOpen(sim.Files+"/f", os.O_RDONLY)
		m.TakeInvalidated()
		w.Mount().Client(2).MustWrite(sim.Files+"/f", "theirs")
		time.Sleep(time.Second)
		require.Contains(t, m.TakeInvalidated().Pages, entry.Node)
	})
}

func TestAnOpenThatCameByAReplacedNameIsSentBackOnce(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m := w.Mount()
		c := m.Client(1)
		c.MustWrite(sim.Files+"/old", "old")
		c.MustWrite(sim.Files+"/new", "new")
		c.MustOpen(sim.Files+"/old", os.O_RDONLY)
		old, err := c.Lookup(sim.Files + "/old")
		require.NoError(t, errors.Join(err, c.Rename(sim.Files+"/new", "old")))
		m.Restart(messages.Files, sim.Kill)
		for _, want := range []error{syscall.ESTALE, nil} { // the second is one through /proc/self/fd
			_, err = sim.Ask[messages.Opened](c, messages.OpOpen, func(s *messages.Slot) messages.Request {
				return &messages.Open{Slot: s, At: messages.At{Node: old.Node}, Flags: messages.OpenFlags{Read: true}}
			})
			require.ErrorIs(t, err, want)
		}
	})
}

func TestARestartLeavesTheKernelsViewOfAnUnchangedOpenFile(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m := w.Mount()
		m.Client(1).MustWrite(sim.Files+"/f", "same")
		m.Client(1).MustOpen(sim.Files+"/f", os.O_RDONLY)
		entry, err := m.Client(1).Lookup(sim.Files + "/f")
		require.NoError(t, err)
		m.TakeInvalidated()
		m.Restart(messages.Files, sim.Hang)
		stale := m.TakeInvalidated()
		require.Empty(t, stale.Pages)
		require.False(t, slices.ContainsFunc(stale.Attrs, func(n messages.StaleNode) bool { return n.Node == entry.Node }))
		require.NotEmpty(t, stale.Attrs, "the directory is not open")
	})
}

func TestACloseThatFailsInAnOutageLeavesNothingToCommit(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m := w.Mount()
		m.Client(1).MustWrite(sim.Files+"/f", "old")
		f := m.Client(1).MustOpen(sim.Files+"/f", os.O_WRONLY)
		require.NoError(t, f.Write("new"))
		w.Store.SetDown(true)
		m.Restart(messages.Files, sim.Hang) // so that the inode has to be read again
		_, err := sim.Ask[messages.Done](m.Client(1), messages.OpFlush, f.Flush)
		require.Error(t, err)
		w.Store.SetDown(false)
		time.Sleep(time.Minute)
		require.Equal(t, "old", m.Client(1).MustRead(sim.Files+"/f"))
	})
}

func TestAnOfflineMountGivesNewBytesTheirOwnSize(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m, other := w.Mount(), w.Mount().Client(2)
		c := m.Client(1)
		c.MustWrite(sim.Files+"/f", "short")
		f := c.MustOpen(sim.Files+"/f", os.O_RDONLY)
		m.CutFeed()
		other.MustWrite(sim.Files+"/f", "much longer")
		require.True(t, m.Status().Connection.Disconnected)

		text, err := f.ReadAt(0, 100)
		require.NoError(t, err)
		attr, err := sim.Ask[messages.Attr](c, messages.OpGetattr, f.Stat)
		require.NoError(t, err)
		require.Len(t, text, attr.Size)
	})
}

func TestAListingGivesEachNewFilesNodeOnce(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		other := w.Mount().Client(2)
		other.MustWrite(sim.Files+"/known", "k")
		other.MustWrite(sim.Files+"/new", "new")
		m := w.Mount()
		c := m.Client(1)
		c.MustOpen(sim.Files+"/known", os.O_RDONLY)
		dir := c.MustOpen(sim.Files, os.O_RDONLY)
		list := func() []messages.Entry {
			page, err := sim.Ask[messages.Entries](c, messages.OpReaddir, dir.ListWithNodes)
			require.NoError(t, err)
			require.Len(t, page, messages.Dots+2)
			return slices.Collect(page.Nodes())
		}
		given := list()
		require.Len(t, given, 1)
		require.Equal(t, len("new"), given[0].Attr.Size)
		m.Restart(messages.Files, sim.Kill)
		require.Empty(t, list(), "the kernel has it")
		c.Notify(&messages.Forget{Nodes: []messages.Forgotten{{Node: given[0].Node, Lookups: 1}}})
		require.Len(t, list(), 1)
	})
}

func TestBytesAndTheTimeSetAfterThemAreOneCommit(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		f := w.Mount().Client(1).MustOpen(sim.Files+"/f", os.O_WRONLY|os.O_CREATE)
		before, _ := w.Store.Head(t.Context())
		require.NoError(t, f.Write("bytes"))
		time.Sleep(time.Millisecond)
		attr, err := f.SetModified(time.Unix(7, 0))
		require.NoError(t, errors.Join(err, f.Close()))
		after, _ := w.Store.Head(t.Context())
		require.Equal(t, []int64{1, 5, 7, time.Now().UnixNano()}, []int64{int64(after - before), int64(attr.Size), attr.ModTime.Unix(), attr.Posix.Changed.UnixNano()})
	})
}

func TestAHandleKeepsItsListingUntilTheDirectoryChanges(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		c := w.Mount().Client(1)
		for i := range 20 {
			c.MustWrite(sim.Files+"/"+strconv.Itoa(i), "")
		}
		dir := c.MustOpen(sim.Files, os.O_RDONLY)
		rest := func(offset int) (all messages.Entries) {
			for {
				page, err := dir.List(offset, 100)
				require.NoError(t, err)
				if len(page) == 0 {
					return all
				}
				all, offset = append(all, page...), page[len(page)-1].Next
			}
		}
		all, views := rest(0), w.Store.Views()
		require.Len(t, all, messages.Dots+20)
		for i := range len(all) - 1 {
			require.Equal(t, all[i+1:], rest(all[i].Next))
		}
		require.Equal(t, views, w.Store.Views())

		require.NoError(t, c.Remove(sim.Files+"/"+all[len(all)-1].Name))
		require.Equal(t, all[6:len(all)-1], rest(all[5].Next))
		w.Mount().Client(2).MustWrite(sim.Files+"/new", "")
		require.Len(t, rest(0), messages.Dots+20)
	})
}

func TestWhatWasReadAheadIsDroppedWithAnyChange(t *testing.T) {
	const step, size = 100_000, 3_000_000
	for name, change := range map[string]func(w *sim.World, m *sim.Mount, text string){
		"written here": func(_ *sim.World, m *sim.Mount, text string) {
			require.NoError(t, m.Client(2).MustOpen(sim.Files+"/f", os.O_WRONLY).Write(text))
		},
		"committed here": func(_ *sim.World, m *sim.Mount, text string) { m.Client(2).MustWrite(sim.Files+"/f", text) },
		"committed elsewhere": func(w *sim.World, m *sim.Mount, text string) {
			w.Mount().Client(2).MustWrite(sim.Files+"/f", text)
			m.Client(2).MustOpen(sim.Files+"/f", os.O_RDONLY)
		},
	} {
		sim.Run(t, 1, func(w *sim.World) {
			m, text := w.Mount(), strings.Repeat("0123456", size)[:size]
			m.Client(1).MustWrite(sim.Files+"/f", text)
			f := m.Client(1).MustOpen(sim.Files+"/f", os.O_RDONLY)
			read := func(from, to int) {
				for at := from; at < to; at += step {
					got, err := f.ReadAt(at, step+1)
					require.NoError(t, err)
					require.True(t, got == text[at:min(at+step+1, size)], "%s: at %d", name, at)
					at++
				}
			}
			views := w.Store.Views()
			read(0, size)
			require.Less(t, w.Store.Views()-views, int64(size/step/2))
			read(0, 10*(step+1))
			text = strings.Repeat("abc", size/3)
			change(w, m, text)
			read(10*(step+1), size)
		})
	}
}

func TestANewDirectoryNeedsNoStoreForAMissUntilAnotherMountChangesIt(t *testing.T) {
	for _, feedIsCut := range []bool{false, true} {
		sim.Run(t, 1, func(w *sim.World) {
			m, other := w.Mount(), w.Mount().Client(2)
			c := m.Client(1)
			top, err := c.Lookup(sim.Files)
			require.NoError(t, err)
			dir, err := sim.Ask[messages.Entry](c, messages.OpMkdir, func(s *messages.Slot) messages.Request {
				return &messages.MakeFile{Slot: s, Name: messages.Name{Parent: top.Node, Name: "d"}, Mode: syscall.S_IFDIR | 0o755}
			})
			require.NoError(t, err)
			lookup := func(name string) error {
				_, err := sim.Ask[messages.Entry](c, messages.OpLookup, func(s *messages.Slot) messages.Request {
					return &messages.Lookup{Slot: s, Name: messages.Name{Parent: dir.Node, Name: name}}
				})
				return err
			}
			c.MustWrite(sim.Files+"/d/made", "")
			require.NoError(t, c.Rename(sim.Files+"/d/made", "moved"))
			time.Sleep(time.Second)
			views := w.Store.Views()
			require.ErrorIs(t, lookup("theirs"), syscall.ENOENT)
			require.Equal(t, views, w.Store.Views())
			require.NoError(t, lookup("moved"))
			if feedIsCut {
				m.CutFeed()
			}
			other.MustWrite(sim.Files+"/d/theirs", "")
			require.NoError(t, lookup("theirs"))
		})
	}
}

// The store would fill the copy up with zeros.
func TestACopyFromAFileThatAnotherMountHasCutIsLeftToTheKernel(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m, other := w.Mount(), w.Mount().Client(2)
		c := m.Client(1)
		c.MustWrite(sim.Files+"/from", "long enough")
		from, to := c.MustOpen(sim.Files+"/from", os.O_RDONLY), c.MustOpen(sim.Files+"/to", os.O_WRONLY|os.O_CREATE)
		m.DelayFeed(20 * time.Millisecond)
		other.MustWrite(sim.Files+"/from", "short")
		require.ErrorIs(t, to.CopyFrom(from, len("long enough")), syscall.ENOTSUP)
	})
}
