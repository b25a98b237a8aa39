package sqlstore_test

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
)

func onBothKinds(t *testing.T, test func(t *testing.T, fork fabric.Fork)) {
	t.Run("live", func(t *testing.T) { test(t, fabric.Fork{Name: "l"}) })
	t.Run("pinned", func(t *testing.T) { test(t, fabric.Fork{Name: "l", Pin: true}) })
}

// part returns the things whose top name has a prefix. A merge may give a directory another time.
func part(state map[string]thing, prefix string) map[string]thing {
	found := map[string]thing{}
	for path, it := range state {
		if _, rest, _ := strings.Cut(path, "/"); strings.HasPrefix(rest, prefix) {
			if it.isDir {
				it.modified = 0
			}
			found[path] = it
		}
	}
	return found
}

func TestALayersViewCanBeSavedAndStacked(t *testing.T) {
	onBothKinds(t, func(t *testing.T, fork fabric.Fork) {
		withSeeds(t, func(s space, random *rand.Rand) {
			s.churn(random, "", 120)
			lower, before := s.save(), s.state()
			s.in(fork, func(l space) {
				require.Equal(s, before, l.state())
				l.churn(random, "", 80)
				view, changes := l.save(), l.snapshot(fabric.SnapshotOptions{ChangesOnly: true}).Digest.String()
				require.Equal(s, l.state(), s.at(view).state())
				s.in(fabric.Fork{Name: "stack", From: []string{lower, changes}}, func(stack space) {
					require.Equal(s, l.state(), stack.state())
					require.Equal(s, view, stack.save())
				})
				l.restore(lower)
				require.Equal(s, before, l.state())
			})
			require.Equal(s, before, s.state())
		})
	})
}

func TestChangesToDifferentNamesMergeWholeOrInParts(t *testing.T) {
	onBothKinds(t, func(t *testing.T, fork fabric.Fork) {
		withSeeds(t, func(s space, random *rand.Rand) {
			s.churn(random, "a", 60)
			s.churn(random, "b", 60)
			for round := range 3 {
				var ours map[string]thing
				s.in(fork, func(l space) {
					l.churn(random, "a", 50)
					ours = l.state()
				})
				s.churn(random, "b", 30)
				theirs := s.state()
				for range 3 * round {
					changes, err := s.store.LayerChanges(s.Context(), fork.Name)
					require.NoError(s, err)
					if len(changes) == 0 {
						break
					}
					if _, err = s.merge(fork.Name, fabric.Merge{Paths: []string{changes[random.IntN(len(changes))].Path}}); err != nil {
						require.True(s, fabric.NothingApplied(err) && !errors.Is(err, fabric.ErrConflict), err)
					}
					s.in(fabric.Fork{Name: fork.Name}, func(l space) { require.Equal(s, part(ours, "a"), part(l.state(), "a")) })
				}
				require.Empty(s, s.mustMerge(fork.Name, fabric.Merge{}).Conflicts)
				require.Equal(s, part(ours, "a"), part(s.state(), "a"))
				require.Equal(s, part(theirs, "b"), part(s.state(), "b"))
			}
		})
	})
}

func TestAnyConflictCanBeSettled(t *testing.T) {
	onBothKinds(t, func(t *testing.T, fork fabric.Fork) {
		withSeeds(t, func(s space, random *rand.Rand) {
			s.churn(random, "", 60)
			for _, side := range []fabric.Side{fabric.LayerSide, fabric.BaseSide, fabric.LayerSide} {
				s.in(fork, func(l space) { l.churn(random, "", 60) })
				s.churn(random, "", 60)
				before := s.state()
				predicted, err := s.merge(fork.Name, fabric.Merge{DryRun: true})
				if len(predicted.Conflicts) > 0 {
					require.ErrorIs(s, err, fabric.ErrConflict)
					_, err = s.merge(fork.Name, fabric.Merge{})
					require.ErrorIs(s, err, fabric.ErrConflict)
				}
				predicted = s.mustMerge(fork.Name, fabric.Merge{DryRun: true, Prefer: side})
				require.Equal(s, before, s.state())
				require.Equal(s, predicted.Conflicts, s.mustMerge(fork.Name, fabric.Merge{Prefer: side}).Conflicts)
				require.Equal(s, s.imported().save(), s.save())
			}
		})
	})
}

func TestMerges(t *testing.T) {
	const lines = "1\n2\n3\n4\n5\n"
	writes := func(pairs ...string) func(space) {
		return func(s space) {
			for pair := range slices.Chunk(pairs, 2) {
				s.write(pair[0], pair[1])
			}
		}
	}
	removes := func(path string) func(space) { return func(s space) { s.remove(path) } }
	changes := func(op fabric.ChangeFile) func(space) {
		return func(s space) {
			_, op.Ino = s.find("d/f")
			s.do(op)
		}
	}
	touch := func(seconds int64) func(space) {
		return changes(fabric.ChangeFile{Modified: new(time.Unix(seconds, 0))})
	}
	moves := func(from, to string) func(space) { return func(s space) { s.move(from, to) } }
	type texts = map[string]string
	for name, c := range map[string]struct {
		ours, theirs func(space)
		conflict     string
		// layer and base are the outcomes if that side is preferred. Without a conflict they are the same.
		layer, base texts
	}{
		"other lines":   {ours: writes("d/f", "one\n2\n3\n4\n5\n"), theirs: writes("d/f", "1\n2\n3\n5\n"), layer: texts{"d/f": "one\n2\n3\n5\n"}},
		"equal content": {ours: writes("d/f", "\x00", "n", "x"), theirs: writes("d/f", "\x00", "n", "x"), layer: texts{"d/f": "\x00", "n": "x"}},
		"one new directory": {
			ours: writes("d/n/a", "a"), theirs: writes("d/n/b", "b"), layer: texts{"d/f": lines, "d/n/a": "a", "d/n/b": "b"},
		},
		"times":             {ours: touch(1), theirs: touch(2), layer: texts{"d/f": lines}},
		"times and content": {ours: touch(1), theirs: writes("d/f", "\x00"), layer: texts{"d/f": "\x00"}},
		"times and removal": {ours: removes("d"), theirs: touch(2), layer: texts{}},
		"mode and content":  {ours: changes(fabric.ChangeFile{Mode: new(uint32(0o700))}), theirs: writes("d/f", "\x00"), layer: texts{"d/f": "\x00"}},
		"replaced by rename": {ours: func(s space) {
			s.write("tmp", lines+"6\n")
			s.move("tmp", "d/f")
		}, theirs: writes("d/f", "0\n"+lines), layer: texts{"d/f": "0\n" + lines + "6\n"}},
		"one line": {
			ours: writes("d/f", "a\n2\nL\n4\n5\n"), theirs: writes("d/f", "1\n2\nB\n4\nz\n"), conflict: "d/f",
			layer: texts{"d/f": "a\n2\nL\n4\nz\n"}, base: texts{"d/f": "a\n2\nB\n4\nz\n"},
		},
		"a renamed file": {ours: moves("d/f", "g"), theirs: writes("d/f", "B"), layer: texts{"g": "B"}},
		"a renamed directory": {ours: func(s space) {
			s.write("d/f", "0\n"+lines)
			s.write("n/", "")
			s.move("d", "n/e")
		}, theirs: writes("d/f", lines+"6\n", "d/new", "B"), layer: texts{"n/e/f": "0\n" + lines + "6\n", "n/e/new": "B"}},
		"a rename onto a new file": {ours: moves("d/f", "g"), theirs: writes("g", "B"), conflict: "g", layer: texts{"g": lines}, base: texts{"d/f": lines, "g": "B"}},
		"a rename into a new directory": {
			ours: moves("d", "e"), theirs: writes("e/f", "B"), conflict: "e/f", layer: texts{"e/f": lines}, base: texts{"d/f": lines, "e/f": "B"},
		},
		"binary": {ours: writes("d/f", "\x00L"), theirs: writes("d/f", "B"), conflict: "d/f", layer: texts{"d/f": "\x00L"}, base: texts{"d/f": "B"}},
		"the layer has removed it": {
			ours: removes("d"), theirs: writes("d/new", "B"), conflict: "d/new", layer: texts{}, base: texts{"d/new": "B"},
		},
		"the base has removed it": {ours: writes("d/f", "L"), theirs: removes("d"), conflict: "d/f", layer: texts{"d/f": "L"}, base: texts{}},
		"file and directory": {
			ours: writes("n/a", "L"), theirs: writes("n", "B"), conflict: "n", layer: texts{"d/f": lines, "n/a": "L"}, base: texts{"d/f": lines, "n": "B"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			onBothKinds(t, func(t *testing.T, fork fabric.Fork) {
				for side, want := range map[fabric.Side]texts{fabric.LayerSide: c.layer, fabric.BaseSide: c.base} {
					if want == nil {
						continue
					}
					s := emptySpace(t, "sqlite")
					s.write("d/f", lines)
					s.in(fork, c.ours)
					c.theirs(s)
					merged, err := s.merge(fork.Name, fabric.Merge{})
					if c.conflict != "" {
						require.ErrorIs(t, err, fabric.ErrConflict)
						require.Equal(t, "home/files/"+c.conflict, merged.Conflicts[len(merged.Conflicts)-1].Path)
						require.NotEqual(t, merged.Conflicts[0].Layer, merged.Conflicts[0].Base)
						_, err = s.merge(fork.Name, fabric.Merge{Prefer: side})
					}
					require.NoError(t, err)
					require.Equal(t, want, s.texts())
					s.requireSound()
				}
			})
		})
	}
}

func TestAPartialCommitKeepsTheOtherChangesAndTheirConflicts(t *testing.T) {
	onBothKinds(t, func(t *testing.T, fork fabric.Fork) {
		s := emptySpace(t, "sqlite")
		s.write("clash", "old")
		s.setPiece("p", `{"a":1,"b":1}`)
		s.in(fork, func(l space) {
			l.write("clash", "layer")
			l.write("new", "first")
			l.setPiece("p", `{"a":2,"b":2}`)
		})
		s.write("clash", "base")
		s.mustMerge("l", fabric.Merge{Paths: []string{"home/files/new", "home/pieces/p/input/a"}})
		require.Equal(t, map[string]string{"clash": "base", "new": "first", "pieces/p": `{"a":2,"b":1}`}, s.texts())
		_, err := s.merge("l", fabric.Merge{Paths: []string{"home/files/new"}})
		require.ErrorContains(t, err, "no change at home/files/new")

		s.in(fabric.Fork{Name: "l"}, func(l space) { l.remove("new") })
		merged, err := s.merge("l", fabric.Merge{})
		require.Equal(t, &fabric.LayerConflict{Paths: []string{"home/files/clash"}}, err)
		require.Len(t, merged.Changes, 3)
		s.mustMerge("l", fabric.Merge{Prefer: fabric.BaseSide})
		require.Equal(t, map[string]string{"clash": "base", "pieces/p": `{"a":2,"b":2}`}, s.texts())
		s.requireSound()
	})
}

func TestASettledRenameLosesNoFile(t *testing.T) {
	onBothKinds(t, func(t *testing.T, fork fabric.Fork) {
		for name, c := range map[string]struct {
			theirs      func(space)
			layer, base []string
		}{
			"its target is removed": {func(s space) { s.remove("B") }, []string{"B/A/a"}, []string{"A/a"}},
			"crossed":               {func(s space) { s.move("B", "A/B") }, []string{"B/A/a", "B/b"}, []string{"A/B/b", "A/a"}},
		} {
			for side, want := range map[fabric.Side][]string{fabric.LayerSide: c.layer, fabric.BaseSide: c.base} {
				s := emptySpace(t, "sqlite")
				s.write("A/a", "a")
				s.write("B/b", "b")
				s.in(fork, func(l space) { l.move("A", "B/A") })
				c.theirs(s)
				require.NotEmpty(t, s.mustMerge("l", fabric.Merge{Prefer: side}).Conflicts)
				require.Equal(t, want, slices.Sorted(maps.Keys(s.texts())), "%s, for the %s", name, side)
			}
		}
	})
}

func TestARenameByTheBaseThatLosesIsUndone(t *testing.T) {
	s := emptySpace(t, "sqlite")
	s.write("f", "moved")
	s.in(fabric.Fork{Name: "l", Pin: true}, func(l space) { l.write("g", "layer") })
	s.move("f", "g")
	s.mustMerge("l", fabric.Merge{Prefer: fabric.LayerSide})
	require.Equal(t, map[string]string{"f": "moved", "g": "layer"}, s.texts())
}

func TestAPartialCommitTakesRenamesAndHardLinksWhole(t *testing.T) {
	onBothKinds(t, func(t *testing.T, fork fabric.Fork) {
		s := emptySpace(t, "sqlite")
		for _, path := range []string{"old", "d/f", "one", "other"} {
			s.write(path, "base")
		}
		_, ino := s.find("one")
		s.do(fabric.LinkFile{Ino: ino, At: fabric.Link{Dir: fabric.RootIno, Name: "two"}})
		s.in(fork, func(l space) {
			l.move("old", "new")
			l.move("d", "e")
			for _, path := range []string{"new", "one", "other"} {
				l.write(path, "layer")
			}
		})
		merged := s.mustMerge("l", fabric.Merge{Paths: []string{"home/files/old", "home/files/e", "home/files/one"}})
		require.Contains(t, merged.Changes, fabric.LayerChange{Kind: fabric.Renamed, Path: "home/files/new", From: "home/files/old"})
		require.Equal(t, map[string]string{"new": "layer", "e/f": "base", "one": "layer", "two": "layer", "other": "base"}, s.texts())
		_, same := s.find("two")
		require.Equal(t, ino, same)
		left, err := s.store.LayerChanges(t.Context(), "l")
		require.NoError(t, err)
		require.Equal(t, []fabric.LayerChange{{Kind: fabric.Modified, Path: "home/files/other"}}, left)
		_, err = s.merge("typo", fabric.Merge{})
		require.ErrorIs(t, err, fabric.ErrNotFound)
	})
}

func TestAPinnedLayerSeesNothingLater(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine string) {
		s, ctx := emptySpace(t, engine), t.Context()
		s.write("f", "old")
		s.setPiece("p", `{}`)
		before := s.state()
		s.in(fabric.Fork{Name: "l", Pin: true}, func(l space) {
			head, err := l.store.Head(ctx)
			require.NoError(t, err)
			s.remove("f")
			s.setPiece("p", `{"k":1}`)
			s.setPiece("q", `{}`)
			_, err = s.store.Commit(ctx, fabric.Commit{ID: fabric.NewOpID(), Space: "later", CreateSpace: true})
			require.NoError(t, err)
			s.chunksInUse()
			require.Equal(t, before, l.state())
			spaces, err := l.store.Spaces(ctx)
			require.NoError(t, err)
			require.Len(t, spaces, 1)
			changes, err := l.store.Changes(ctx, head)
			require.NoError(t, err)
			for _, change := range changes {
				require.Equal(t, fabric.Hidden, change.Kind)
			}
		})
		_, _, err := s.store.OpenFork(ctx, fabric.Fork{Name: "l", From: []string{s.save()}})
		require.ErrorContains(t, err, "for life")
	})
}
