package sqlstore_test

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

var seeds = flag.Uint64("seeds", 1, "how many seeds each random test takes on SQLite")

// eachSeed gives PostgreSQL, which is slower, a fifth of them.
func eachSeed(t *testing.T, test func(t *testing.T, engine string, random *rand.Rand)) {
	onBothEngines(t, func(t *testing.T, engine string) {
		for seed := range map[string]uint64{"sqlite": *seeds, "postgres": *seeds / 5}[engine] {
			t.Run(fmt.Sprint(seed), func(t *testing.T) { test(t, engine, rand.New(rand.NewPCG(seed, 0))) })
		}
	})
}

func withSeeds(t *testing.T, test func(s space, random *rand.Rand)) {
	eachSeed(t, func(t *testing.T, engine string, random *rand.Rand) {
		s := emptySpace(t, engine)
		s.limit("", fabric.Usage{Bytes: 1 << 40}) // so that fsck checks the counts
		test(s, random)
		s.requireSound()
	})
}

// imported returns a new store with what a space holds, under other inode numbers.
func (s space) imported() space {
	var archive bytes.Buffer
	other := emptySpace(s.T, "sqlite")
	other.write("gone", "")
	other.remove("gone")
	require.NoError(s, s.store.Export(s.Context(), fabric.HomeSpace, &archive, nil))
	require.NoError(s, other.store.Import(s.Context(), fabric.HomeSpace, fabric.NewOpID(), &archive, nil))
	return other
}

func TestASnapshotHoldsItsSpaceAndARestoreBringsThatBack(t *testing.T) {
	withSeeds(t, func(s space, random *rand.Rand) {
		var (
			digests []string
			states  = map[string]map[string]thing{}
		)
		for range 6 {
			s.churn(random, "", 70)
			digest := s.save()
			digests, states[digest] = append(digests, digest), s.state()
			require.Equal(s, digest, s.imported().save(), "the digest follows from the content alone")

			earlier := digests[random.IntN(len(digests))]
			require.Equal(s, states[earlier], s.at(earlier).state())
			require.Equal(s, digest, s.restore(earlier))
			require.Equal(s, states[earlier], s.state())
			require.Equal(s, earlier, s.save())
			s.restore(digest)
			require.Equal(s, states[digest], s.state())
		}
	})
}

func TestADirectoryHasOneDigestHoweverItHasGrownAndShrunk(t *testing.T) {
	s := emptySpace(t, "sqlite")
	for i := range 700 {
		s.write(fmt.Sprint("d/", i), "")
		if i%100 == 32 {
			s.save()
		}
	}
	require.Equal(t, s.state(), s.at(s.save()).state())
	for i := range 700 {
		if i%100 == 0 || i > 665 && i < 670 {
			require.Equal(t, s.imported().save(), s.save())
		}
		name, _ := s.find(fmt.Sprint("d/", i))
		s.do(fabric.RemoveFile{At: name})
	}
	require.Equal(t, s.imported().save(), s.save())
}

// The digest is a format: stores of all releases have to agree on it.
func TestADigestIsAsItWasReleased(t *testing.T) {
	s := emptySpace(t, "sqlite")
	_, err := s.try(fabric.Commit{Create: []fabric.NewPiece{{ID: "fid1:p", Name: "p", Input: fabric.NewObject(fabric.Member{Key: "k", Value: fabric.NewNull()})}}})
	require.NoError(t, err)
	for i := range 40 {
		s.write(fmt.Sprint("d/", i), strings.Repeat("text", i*i*400))
	}
	_, ino := s.find("d/1")
	s.do(fabric.LinkFile{Ino: ino, At: fabric.Link{Dir: fabric.RootIno, Name: "hard"}})
	s.do(fabric.SetXattr{Ino: ino, Xattr: fabric.Xattr{Name: "user.a", Value: "b"}})
	for ino := range fabric.Ino(42) {
		s.do(fabric.ChangeFile{Ino: ino + 1, Modified: new(time.Unix(1_700_000_000, 5))})
	}
	require.Equal(t, "4abc90894a6aaec543665a8749200af2c08ceb390e913d12cdc8bcdd589f16eb", s.save())
}

func TestTheNextSnapshotIsRightAfterTheFeedHasBeenCompacted(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine string) {
		sample := newStore(t, engine)
		s, random := spaceOf(t, sample.store), rand.New(rand.NewPCG(1, 0))
		s.write("first", "")
		s.save()
		for range 3 {
			s.churn(random, "", 40)
			require.NoError(t, sqlstore.CompactNow(t.Context(), s.store, 2))
		}
		require.True(t, sqlstore.HasCurrentRoot(t.Context(), s.store, fabric.HomeSpace), "it need not read the whole space")
		require.Equal(t, s.imported().save(), s.save())
		log := s.log()
		require.Equal(t, "added home/files/first", log[len(log)-1])
		s.requireSound()
	})
}

func TestARefNamesOneSnapshot(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine string) {
		s, ctx := emptySpace(t, engine), t.Context()
		var digests []string
		for _, text := range []string{"one", "two", "three"} {
			s.write("f", text)
			digests = append(digests, s.snapshot(fabric.SnapshotOptions{Tag: "team/v"}).Digest.String())
		}
		s.snapshot(fabric.SnapshotOptions{Tag: "team/v"}) // which is no move
		for ref, text := range map[string]string{"team/v": "three", "team/v~0": "three", "team/v~2": "one", digests[1]: "two", digests[1][:8]: "two"} {
			require.Equal(t, text, s.at(ref).texts()["f"], ref)
		}
		for ref, want := range map[string]error{
			"team/v~3": fabric.ErrNotFound, "team": fabric.ErrNotFound, digests[0][:3]: fabric.ErrNotFound, digests[0] + "0": fabric.ErrNotFound,
			"": fabric.ErrNotFound, "team/v~": fabric.ErrInvalid, "team/v~-1": fabric.ErrInvalid,
		} {
			_, err := s.store.FindSnapshot(ctx, "", ref)
			require.ErrorIs(t, err, want, ref)
		}
		_, err := s.store.FindSnapshot(ctx, "other", "team/v")
		require.ErrorIs(t, err, fabric.ErrNotFound)
		for _, tag := range []string{"", "a+b", "a~1", "/a", "a//b", "a/..", ".a", "-a", "a b", "a\xff", digests[0]} {
			require.ErrorIs(t, s.store.MoveTag(ctx, "team/v", tag, fabric.Author{}), fabric.ErrInvalid, tag)
		}
		for _, tag := range []string{"team", "team/v/1"} {
			require.ErrorIs(t, s.store.MoveTag(ctx, "team/v", tag, fabric.Author{}), fabric.ErrExists, tag)
		}

		require.NoError(t, s.store.MoveTag(ctx, "team/v", "alias", fabric.Author{}))
		for _, step := range []struct {
			ref  string
			kept bool
		}{{"alias", true}, {"team/v", false}} {
			kept, err := s.store.RemoveSnapshot(ctx, step.ref)
			require.NoError(t, err)
			require.Equal(t, step.kept, kept)
		}
		_, err = s.store.FindSnapshot(ctx, "", "team/v")
		require.ErrorIs(t, err, fabric.ErrNotFound, "a tag does not fall back on an older snapshot")
		require.Equal(t, "two", s.at("team/v~1").texts()["f"])
		s.requireSound()
	})
}

func TestAnAmbiguousPrefixIsRefused(t *testing.T) {
	s := newStore(t, "sqlite")
	s.exec("INSERT INTO space_snapshots VALUES (x'abcd01" + strings.Repeat("0", 58) + "', 'home', 0, '', '', 0, '', 0, 0, 0), (x'abcd02" + strings.Repeat("0", 58) + "', 'home', 0, '', '', 0, '', 0, 0, 0)")
	_, err := s.FindSnapshot(t.Context(), "", "abcd0")
	require.ErrorContains(t, err, "ambiguous")
	_, err = s.FindSnapshot(t.Context(), "", "abcd02")
	require.NoError(t, err)
}

func TestARestoreOfPathsLeavesTheRest(t *testing.T) {
	s := emptySpace(t, "sqlite")
	s.write("d/a", "old")
	s.write("d/sub/b", "old")
	s.write("c", "old")
	s.setPiece("p", `{"x":1,"y":1}`)
	s.setPiece("q", `{}`)
	before := s.save()
	_, ino := s.find("c")
	s.remove("d")
	s.write("c", "new")
	s.write("extra", "new")
	s.write("kept", "new")
	s.setPiece("p", `{"x":2,"y":2}`)
	s.setPiece("q", `{"z":2}`)
	changed := s.state()

	undo := s.restore(before, "files/d/sub", "home/files/c", "files/extra/", "pieces/p/input/x")
	require.Equal(t, map[string]string{"d/sub/b": "old", "c": "old", "kept": "new", "pieces/p": `{"x":1,"y":2}`, "pieces/q": `{"z":2}`}, s.texts())
	_, same := s.find("c")
	require.Equal(t, ino, same, "a file is changed in place")
	s.restore(undo)
	require.Equal(t, changed, s.state())

	for path, want := range map[string]error{
		"files/typo": fabric.ErrNotFound, "pieces/typo": fabric.ErrNotFound, "files/c/x": fabric.ErrNotDir, "other/files": fabric.ErrInvalid, "home/space.json": fabric.ErrInvalid,
	} {
		_, err := s.store.Restore(t.Context(), fabric.Restore{ID: fabric.NewOpID(), Space: fabric.HomeSpace, Ref: before, Paths: []string{"files/d", path}})
		require.ErrorIs(t, err, want, path)
	}
	require.Equal(t, changed, s.state())
}

func TestARestoreIntoAnotherSpaceCopiesPiecesWithTheirLinks(t *testing.T) {
	s, ctx := emptySpace(t, "sqlite"), t.Context()
	s.setPiece("target", `{}`)
	id := s.state()["pieces/target"].attributes
	s.setPiece("p", `{"own":{"/":{"link@1":{"id":"`+id+`"}}},"far":{"/":{"link@1":{"id":"`+id+`","space":"home"}}}}`)
	ref := s.save()
	var copies [2][]fabric.Piece
	for i := range copies {
		_, err := s.store.Restore(ctx, fabric.Restore{ID: fabric.NewOpID(), Space: "copy", Ref: ref})
		require.NoError(t, err)
		copies[i], err = s.store.Pieces(ctx, "copy")
		require.NoError(t, err)
	}
	require.Equal(t, copies[0], copies[1])
	cell, err := s.store.Cell(ctx, fabric.CellRef{Space: "copy", Piece: copies[0][0].ID, Name: fabric.Input})
	require.NoError(t, err)
	require.Equal(t, `{"own":{"/":{"link@1":{"id":"`+string(copies[0][1].ID)+`"}}},"far":{"/":{"link@1":{"id":"`+id+`","space":"home"}}}}`, cell.Value.String())
	require.Equal(t, ref, s.save())
	s.requireSound()
}

func TestAUserRestoresOnlyWhatIsTheirs(t *testing.T) {
	s := emptySpace(t, "sqlite")
	for _, path := range []string{"mine", "roots", "gone"} {
		s.write(path, "old")
	}
	_, ino := s.find("mine")
	s.do(fabric.ChangeFile{Ino: ino, UID: new(uint32(1000))})
	ref := s.save()
	s.write("mine", "new")
	s.write("roots", "new")
	s.remove("gone")
	restore := func(paths ...string) error {
		_, err := s.store.Restore(t.Context(), fabric.Restore{ID: fabric.NewOpID(), Space: fabric.HomeSpace, Ref: ref, Paths: paths, By: fabric.Author{UID: 1000}})
		return err
	}
	for _, paths := range [][]string{nil, {"files/roots"}, {"files/gone"}} {
		require.ErrorIs(t, restore(paths...), fabric.ErrNotPermitted)
	}
	require.NoError(t, restore("files/mine"))
	require.Equal(t, map[string]string{"mine": "old", "roots": "new"}, s.texts())
}

func (s space) chunksInUse() int64 {
	count, err := sqlstore.CollectNow(s.Context(), s.store, time.Now().Add(time.Minute))
	require.NoError(s, err)
	s.requireSound()
	return count
}

func TestCollectionTakesWhatOnlyARemovedSnapshotHeld(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine string) {
		s := emptySpace(t, engine)
		s.write("large", string(large))
		s.write("stays", "stays")
		ref, before := s.save(), s.state()
		s.in(fabric.Fork{Name: "l", From: []string{ref}}, func(space) {})
		s.remove("large")
		require.EqualValues(t, 4, s.chunksInUse())
		_, err := s.store.RemoveSnapshot(t.Context(), ref)
		require.ErrorIs(t, err, fabric.ErrInUse)
		require.Equal(t, before, s.at(ref).state())

		require.NoError(t, s.store.DiscardLayer(t.Context(), "l", false))
		_, err = s.store.RemoveSnapshot(t.Context(), ref)
		require.NoError(t, err)
		require.EqualValues(t, 1, s.chunksInUse())
	})
}

func TestAScheduleKeepsItsNewestAndThoseInUse(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine string) {
		s, ctx := emptySpace(t, engine), t.Context()
		manual := s.save()
		var made []string
		for i := range 6 {
			s.write("f", fmt.Sprint(i))
			require.NoError(t, s.store.SetSchedule(ctx, fabric.Schedule{Space: fabric.HomeSpace, Every: time.Hour, Keep: 2})) // which makes it due
			leader, err := s.store.Beat(ctx, fabric.Gateway{ID: "g"}, time.Minute)
			require.NoError(t, err)
			_, err = s.store.Maintain(ctx, leader.Term)
			require.NoError(t, err)
			all, err := s.store.Snapshots(ctx, fabric.HomeSpace)
			require.NoError(t, err)
			if made = append(made, all[0].Digest.String()); i == 0 {
				require.NoError(t, s.store.MoveTag(ctx, made[0], "good", fabric.Author{}))
			} else if i == 1 {
				s.in(fabric.Fork{Name: "l", From: made[1:]}, func(space) {})
			}
		}
		all, err := s.store.Snapshots(ctx, "")
		require.NoError(t, err)
		var left []string
		for _, snapshot := range all {
			left = append(left, snapshot.Digest.String())
		}
		require.Equal(t, []string{made[5], made[4], made[1], made[0], manual}, left)
		s.requireSound()
	})
}

func (s space) log() (lines []string) {
	require.NoError(s, s.store.Log(s.Context(), func(e fabric.LogEntry) error {
		lines = append(lines, strings.Join(strings.Fields(fmt.Sprint(e.Kind, " ", e.Path, " ", e.From, " ", e.Name, " ", e.Layer)), " "))
		return nil
	}))
	return lines
}

func TestTheLogHasThePathsOfTheTime(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine string) {
		s := emptySpace(t, engine)
		s.write("a/f", "1")
		s.move("a", "b")
		s.setPiece("p", `{}`)
		s.setPiece("p", `{"k":1}`)
		_, err := s.try(fabric.Commit{Rename: []fabric.PieceName{{ID: fabric.PieceID(s.state()["pieces/p"].attributes), Name: "q"}}, By: fabric.Author{Name: "ann"}})
		require.NoError(t, err)
		s.in(fabric.Fork{Name: "l"}, func(l space) {
			name, _ := l.find("b/g")
			_, err := l.try(fabric.Commit{File: fabric.MakeFile{At: name, Mode: syscall.S_IFREG}, By: fabric.Author{Name: "agent"}})
			require.NoError(t, err)
		})
		require.Equal(t, "added home/files/b/g agent l", s.log()[0])
		s.mustMerge("l", fabric.Merge{})
		s.remove("b")
		require.Equal(t, []string{
			"removed home/files/b", "removed home/files/b/f", "removed home/files/b/g", "added home/files/b/g agent l",
			"renamed home/pieces/q home/pieces/p ann", "modified home/pieces/p/input", "added home/pieces/p",
			"renamed home/files/b home/files/a", "modified home/files/a/f", "added home/files/a/f", "added home/files/a",
		}, s.log())
	})
}
