package scenarios_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
)

func TestAWriteShowsAtOnceUnderEveryName(t *testing.T) {
	m := embedded(t, `{"o":{"v":"x"}}`)
	entity := m.at("home/entities/" + string(m.cell(fabric.Input).Ref.Piece) + "/input")
	for i := range 200 {
		text := strings.Repeat("x", i%7+1)
		m.write(m.in("o/v"), text)
		for _, cell := range []string{m.in(""), entity} {
			require.EqualValues(t, len(text), m.stat(cell+"/o/v").Size)
			require.EqualValues(t, len(text)+len("{\n  \"v\": \"\"\n}"), m.stat(cell+"/o.json").Size)
		}
		m.write(m.in("o/v.json"), `{"in":1}`)
		require.Equal(t, "1", m.read(m.in("o/v/in")), "a file has become a directory")
		require.NoError(t, os.Remove(m.in("o/v.json")))
		require.NoDirExists(t, m.in("o/v"))
	}
}

func TestOthersCommitsShow(t *testing.T) {
	for name, opts := range map[string]fusegw.Options{"cached": {}, "evicted": {CacheBudget: 1}} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, `{"grows":"x","gone":{"k":1},"morphs":1}`)
			other := s.addPiece("home", "q", `{}`)
			m := s.embed(opts)
			for _, path := range []string{"grows", "gone/k", "morphs", "../../q/input", "../../pieces.json"} {
				m.stat(m.in(path))
			}
			require.NoFileExists(t, m.in("late"))
			m.names(m.in("../../q/input"))
			s.patch(fabric.Patch{Op: fabric.Remove, Path: fabric.Path{"gone"}})
			s.set("/late", `"here"`)
			s.set("/morphs", `{"in":2}`)
			s.set("/grows", `"xxxx"`)
			_, err := s.store.Commit(t.Context(), fabric.Commit{ID: fabric.NewOpID(), Space: "home", Delete: []fabric.PieceID{other}})
			require.NoError(t, err)
			gone := func(path string) func() bool {
				return func() bool { _, err := os.Stat(m.in(path)); return errors.Is(err, fs.ErrNotExist) }
			}
			eventually(t, "the size is new", func() bool { return m.stat(m.in("grows")).Size == 4 })
			eventually(t, "the new name shows", m.shows(m.in("late"), "here"))
			eventually(t, "the directory shows", m.shows(m.in("morphs/in"), "2"))
			eventually(t, "the name is gone", gone("gone/k"))
			eventually(t, "the piece is gone", gone("../../q/input"))
			require.NotContains(t, m.read(m.in("../../pieces.json")), `"q"`)

			s.addPiece("team", "new", `{"a":1}`)
			require.Equal(t, "1", m.read(m.at("team/pieces/new/input/a")), "the absence of a space or piece is never cached")
		})
	}
}

func TestAReaderKeepsItsRevisionUntilItStartsAgain(t *testing.T) {
	m := embedded(t, `{"v":"old"}`)
	file := m.open(m.in("v"), os.O_RDONLY)
	require.Equal(t, "o", readFrom(t, file, 0, 1))
	m.write(m.in("v"), "NEW AND LONGER")
	require.Equal(t, "ld", readFrom(t, file, 1, 100))
	require.Empty(t, readFrom(t, file, 3, 100))
	require.Empty(t, readFrom(t, file, 3, 100))
	require.Equal(t, "NEW AND LONGER", readFrom(t, file, 0, 100))

	m.write(m.in("tmp"), "renamed")
	require.NoError(t, os.Rename(m.in("tmp"), m.in("v")))
	renamed := m.open(m.in("v"), os.O_RDONLY)
	require.False(t, os.SameFile(m.fstat(file), m.fstat(renamed)))
	require.NoError(t, os.Remove(m.in("v")))
	m.write(m.in("v"), "a third")
	m.requireSees(file, "NEW AND LONGER")
	m.requireSees(renamed, "renamed")
}

// during runs the checks over and over until the work is done.
func during(t *testing.T, work func(), checks ...func() error) {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var group errgroup.Group
	for _, check := range checks {
		group.Go(func() (err error) {
			for err == nil && ctx.Err() == nil {
				err = check()
			}
			return err
		})
	}
	work()
	stop()
	require.NoError(t, group.Wait())
}

func TestAValueThatGrowsAndShrinksIsReadWhole(t *testing.T) {
	revisions := []string{"a", strings.Repeat("b", 300_000), strings.Repeat("c", 5000)}
	m := embedded(t, `{"v":"a"}`)
	read := func() error {
		text, err := os.ReadFile(m.in("v"))
		if err == nil && !slices.Contains(revisions, string(text)) {
			err = fmt.Errorf("read %d bytes of no revision", len(text))
		}
		return err
	}
	during(t, func() {
		for i := range 30 {
			m.set("/v", `"`+revisions[i%3]+`"`)
			m.write(m.in("v"), revisions[(i+1)%3])
		}
	}, read, read)
}

func TestAStormOfChangesHangsNoLookupAndLeavesNothingStale(t *testing.T) {
	m := embedded(t, `{"d":{}}`)
	look := func() error {
		for i := range 10 {
			if _, err := os.Stat(m.in(fmt.Sprintf("d/%d/in", i))); errors.Is(err, syscall.EIO) || errors.Is(err, syscall.ETIMEDOUT) {
				return err
			}
		}
		return nil
	}
	change := func() error { return errors.Join(os.Mkdir(m.in("d/own"), 0o755), os.Remove(m.in("d/own"))) }
	during(t, func() {
		for i := range 600 {
			m.set(fmt.Sprint("/d/", i%10), []string{`1`, `"longer"`, `{"in":"last"}`}[i/10%3])
		}
	}, look, look, change)
	for i := range 10 {
		eventually(t, "the last change shows", m.shows(m.in(fmt.Sprintf("d/%d/in", i)), "last"))
	}
}

func TestWritersOnTwoMountsLoseNothing(t *testing.T) {
	const writers, rounds = 6, 25
	s := newSite(t, `{}`)
	mounts := []*mount{s.embed(noOptions), s.embed(noOptions)}
	var group errgroup.Group
	for writer := range writers {
		m := mounts[writer%2]
		group.Go(func() error {
			for round := range rounds {
				log, err := os.OpenFile(m.in("log"), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
				if err != nil {
					return err
				}
				_, err = fmt.Fprintf(log, "%d-%d\n", writer, round)
				own, shared := put(m.in(fmt.Sprint("own", writer)), fmt.Sprint(round)), put(m.in("shared"), fmt.Sprint(writer))
				if err := errors.Join(err, log.Close(), own, shared); err != nil {
					return err
				}
			}
			return nil
		})
	}
	require.NoError(t, group.Wait())
	stored := s.cell(fabric.Input).Value
	lines := strings.Fields(stored.Get("log").Text())
	require.Len(t, lines, writers*rounds)
	require.Len(t, slices.Compact(slices.Sorted(slices.Values(lines))), writers*rounds)
	for writer := range writers {
		require.Equal(t, fmt.Sprint(rounds-1), stored.Get(fmt.Sprint("own", writer)).Text())
	}
}

// The kernel ignores a size that it is asking for when an invalidation comes, and cuts the read short.
func TestReadersThatOpenTogetherSeeAllThatAnotherMountHasAdded(t *testing.T) {
	const readers, rounds = 4, 300
	s := newSite(t, `{}`)
	writer, m := s.embed(noOptions), s.embed(noOptions)
	for round := range rounds {
		want := strings.Repeat("x", round+1)
		writer.write(writer.inFiles("f"), want)
		var group errgroup.Group
		for range readers {
			group.Go(func() error {
				fd, err := syscall.Open(m.inFiles("f"), syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
				if err != nil {
					return err
				}
				n, err := syscall.Read(fd, make([]byte, rounds+1))
				if err == nil && n != len(want) {
					err = fmt.Errorf("read %d bytes of %d", n, len(want))
				}
				return errors.Join(err, syscall.Close(fd))
			})
		}
		require.NoError(t, group.Wait())
	}
}
