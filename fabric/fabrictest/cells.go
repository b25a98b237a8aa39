package fabrictest

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/fabricfs/fabricfs/fabric"
)

func valuesSurviveReopening(s *suite) {
	const odd = `{"z":1.10,"a":9007199254740993,"e":-0E+0,"":"\u0000","a/b~":"\ud800 é","n":[null,true,{}]}`
	cell := s.newPiece("p", odd)
	cell = s.advance(cell, s.commit(edit(cell, s.set("/a~1b~0", odd))))
	s.NoError(s.store.Close())
	s.store = s.open()
	reopened := s.load(s.store, cell.Ref)
	s.Equal(strings.Replace(odd, `"\ud800 é"`, odd, 1), reopened.Value.String())
	s.Equal(cell.Version, reopened.Version)
}

func patches(s *suite) {
	cell := s.newPiece("p", `{"a":1,"list":["x","y","z"]}`)
	for _, step := range []struct {
		patch fabric.Patch
		want  string
	}{
		{s.set("/b", `{}`), `{"a":1,"list":["x","y","z"],"b":{}}`},
		{s.set("/a", `2`), `{"a":2,"list":["x","y","z"],"b":{}}`},
		{s.set("/list/3", `"w"`), `{"a":2,"list":["x","y","z","w"],"b":{}}`},
		{remove("/list/0"), `{"a":2,"list":["y","z","w"],"b":{}}`},
		{appendText("/list/0", "\n!"), `{"a":2,"list":["y\n!","z","w"],"b":{}}`},
		{move("/list/0", "/b/c"), `{"a":2,"list":["z","w"],"b":{"c":"y\n!"}}`},
		{move("/b/c", "/b"), `{"a":2,"list":["z","w"],"b":"y\n!"}`},
		{s.set("", `[1]`), `[1]`},
	} {
		next := s.advance(cell, s.commit(edit(cell, step.patch)))
		s.Equal(step.want, next.Value.String(), "as the returned changes say")
		s.holds(step.want, cell.Ref)
		s.Greater(next.Version, cell.Version)
		s.True(next.Value.ModTime(nil).After(cell.Value.ModTime(nil)))
		cell = next
	}
}

func badPatchesChangeNothing(s *suite) {
	const content = `{"n":1,"list":[0],"o":{}}`
	cell := s.newPiece("p", content)
	for _, bad := range []fabric.Patch{
		s.set("/missing/a", "1"), s.set("/n/a", "1"), s.set("/list/2", "1"), s.set("/list/01", "1"), remove("/missing"), remove(""),
		move("/o", "/o/in"), move("/missing", "/a"), appendText("/n", "x"), {Op: "other"}, {Op: fabric.Set},
	} {
		s.refused(fabric.ErrInvalid, edit(cell, s.set("/fine", "1"), bad))
	}
	s.holds(content, cell.Ref)
}

func limits(s *suite) {
	deepest := strings.Repeat("[", fabric.MaxDepth) + strings.Repeat("]", fabric.MaxDepth)
	cell := s.newPiece("p", `{}`)
	s.refused(fabric.ErrTooLarge, edit(cell, s.set("/a", deepest)))
	half := fabric.NewString(strings.Repeat("x", fabric.MaxCellSize/2))
	s.refused(fabric.ErrTooLarge, edit(cell, fabric.Patch{Op: fabric.Set, Value: fabric.NewArray(half, half)}))
	s.refused(fabric.ErrTooLarge, fabric.Commit{Create: []fabric.NewPiece{{ID: fabric.NewPieceID(), Name: "q", Input: fabric.NewArray(half, half)}}})
	s.commit(edit(cell, s.set("", deepest)))
	s.holds(deepest, cell.Ref)
}

func commitsAreAtomic(s *suite) {
	first, second := s.newPiece("first", `{}`), s.newPiece("second", `{}`)
	both := create(fabric.HomeSpace, "third")
	both.Edits = []fabric.Edit{{Base: first, Patches: []fabric.Patch{s.set("/a", "1")}}, {Base: second, Patches: []fabric.Patch{remove("/a")}}}
	s.refused(fabric.ErrInvalid, both)
	s.holds(`{}`, first.Ref)
	s.Equal([]string{"first", "second"}, s.names(fabric.HomeSpace))

	both.Edits[1].Patches[0] = s.set("/b", "2")
	s.Len(s.commit(both), 3)
	s.holds(`{"a":1}`, first.Ref)
	s.holds(`{"b":2}`, second.Ref)
}

// longHistory is long enough for a store to fold its log into a snapshot.
func longHistory(s *suite) {
	cell := s.newPiece("p", `{"still":{"x":1},"list":[]}`)
	born := cell.Value.ModTime(fabric.Path{"still", "x"})
	for i := range 150 {
		cell = s.advance(cell, s.commit(edit(cell, s.set("/list/"+strconv.Itoa(i), strconv.Itoa(i)))))
	}
	loaded := s.load(s.open(), cell.Ref)
	s.True(cell.Value.Equal(loaded.Value))
	s.Equal(cell.Version, loaded.Version)
	s.Equal(born, loaded.Value.ModTime(fabric.Path{"still", "x"}))
	for key := range cell.Value.Get("list").All() {
		s.Equal(cell.Value.ModTime(fabric.Path{"list", key}), loaded.Value.ModTime(fabric.Path{"list", key}))
	}
}

func staleBases(s *suite) {
	base := s.newPiece("p", `{"a":1,"b":1,"list":[{},{},{}],"o":{"x":1}}`)
	s.commit(edit(base, s.set("/a", "2"), remove("/list/1"), s.set("/o", "{}")))

	s.refused(fabric.ErrConflict, reading("/a", edit(base, s.set("/b", "9"))))
	s.refused(fabric.ErrConflict, reading("/a", edit(base)))
	s.refused(fabric.ErrConflict, reading("", edit(base, s.set("/b", "9"))))
	s.refused(fabric.ErrConflict, edit(base, s.set("/list/1/removed", "9")))
	s.refused(fabric.ErrConflict, edit(base, s.set("/list/2/renumbered", "9")))
	s.refused(fabric.ErrConflict, edit(base, s.set("/o/x", "9")))

	_, err := s.try(s.store, reading("/a", edit(base)))
	conflict, ok := errors.AsType[*fabric.ConflictError](err)
	s.True(ok)
	s.Equal(base.Ref, conflict.Cell)
	s.Equal("2", s.advance(base, conflict.Missed).Value.Get("a").Text())

	const merged = `{"a":3,"b":2,"list":[{"kept":1},{}],"o":{}}`
	changes := s.commit(reading("/b", edit(base, s.set("/b", "2"), s.set("/list/0/kept", "1"), s.set("/a", "3"))))
	s.Equal(merged, s.advance(base, changes).Value.String(), "the missed changes come first")
	s.holds(merged, base.Ref)
}

const writers, rounds = 8, 15

// race runs writers on two connections.
func (s *suite) race(write func(backend fabric.Backend, writer int) error) {
	backends := []fabric.Backend{s.store, s.open()}
	var group errgroup.Group
	for writer := range writers {
		group.Go(func() error { return write(backends[writer%len(backends)], writer) })
	}
	s.NoError(group.Wait())
}

func concurrentAppends(s *suite) {
	base := s.newPiece("p", `{"log":""}`)
	s.race(func(backend fabric.Backend, writer int) (err error) {
		for round := 0; round < rounds && err == nil; round++ {
			_, err = s.try(backend, edit(base, appendText("/log", fmt.Sprintf("%d-%d\n", writer, round))))
		}
		return err
	})
	seen := map[string]bool{}
	for line := range strings.Lines(s.load(s.store, base.Ref).Value.Get("log").Text()) {
		s.False(seen[line])
		seen[line] = true
	}
	s.Len(seen, writers*rounds)
}

func concurrentIncrements(s *suite) {
	ref := s.newPiece("p", `{"n":""}`).Ref
	s.race(func(backend fabric.Backend, _ int) error {
		for done := 0; done < rounds; {
			cell, err := backend.Cell(s.ctx, ref)
			if err == nil {
				longer := fabric.NewString(cell.Value.Get("n").Text() + "|")
				_, err = s.try(backend, reading("/n", edit(cell, fabric.Patch{Op: fabric.Set, Path: fabric.Path{"n"}, Value: longer})))
			}
			if err == nil {
				done++
			} else if !errors.Is(err, fabric.ErrConflict) {
				return err
			}
		}
		return nil
	})
	s.Len(s.load(s.store, ref).Value.Get("n").Text(), writers*rounds)
}
