// Package fabrictest checks an implementation of fabric.Backend.
package fabrictest

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
)

// callTimeout bounds every call, so that a backend that hangs fails.
const callTimeout = time.Minute

// Connect opens one more connection to a store, as another process would. The
// suite closes it.
type Connect func() (fabric.Backend, error)

// Run checks a backend. NewStore is called for each check, and makes an empty
// store.
func Run(t *testing.T, newStore func(t *testing.T) Connect) {
	t.Helper()
	type check struct {
		name string
		run  func(*suite)
	}
	checks := []check{
		{"EmptyStoreHasHome", emptyStoreHasHome},
		{"SpacesAndPieces", spacesAndPieces},
		{"DescriptionFollowsResult", descriptionFollowsResult},
		{"APieceIsCreatedWithItsLabels", aPieceIsCreatedWithItsLabels},
		{"PatternFollowsSource", patternFollowsSource},
		{"ValuesSurviveReopening", valuesSurviveReopening},
		{"Patches", patches},
		{"BadPatchesChangeNothing", badPatchesChangeNothing},
		{"Limits", limits},
		{"CommitsAreAtomic", commitsAreAtomic},
		{"LongHistory", longHistory},
		{"StaleBases", staleBases},
		{"ConcurrentAppends", concurrentAppends},
		{"ConcurrentIncrements", concurrentIncrements},
		{"FeedIsOrderedAndResumable", feedIsOrderedAndResumable},
		{"FeedWaitsForOthers", feedWaitsForOthers},
		{"OperationIDsAreUsedOnce", operationIDsAreUsedOnce},
		{"Receipts", receipts},
		{"SettleRacesCommit", settleRacesCommit},
		{"FilesSurviveReopening", filesSurviveReopening},
		{"RefusedFileOpsChangeNothing", refusedFileOpsChangeNothing},
		{"EditsMatchASlice", editsMatchASlice},
		{"AnEditCopiesAndSetsAttributes", anEditCopiesAndSetsAttributes},
		{"ConcurrentFileAppends", concurrentFileAppends},
		{"FilesAreInTheFeed", filesAreInTheFeed},
		{"AnOrphanCanStillBeUsed", anOrphanCanStillBeUsed},
		{"ALayerKeepsItsChangesUntilCommitted", aLayerKeepsItsChangesUntilCommitted},
		{"ALayerMergesWithTheBase", aLayerMergesWithTheBase},
		{"EachViewHasItsOwnFeed", eachViewHasItsOwnFeed},
		{"TheFirstGatewayLeadsUntilItLeaves", theFirstGatewayLeadsUntilItLeaves},
		{"ALeaseIsRecalledAndLocksConflict", aLeaseIsRecalledAndLocksConflict},
		{"ClaimsAndFencesEndWithTheirSession", claimsAndFencesEndWithTheirSession},
		{"NewestCoversEveryCommit", newestCoversEveryCommit},
		{"VersionsFollowCells", versionsFollowCells},
		{"ASpaceMovesWholeOrNotAtAll", aSpaceMovesWholeOrNotAtAll},
	}
	for name, cause := range conflicts() {
		checks = append(checks, check{"LayerConflict" + name, func(s *suite) { aConflictCommitsNothing(s, cause) }})
	}
	for _, check := range checks {
		t.Run(check.name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), callTimeout)
			defer cancel()
			s := (&suite{Assertions: require.New(t), t: t, ctx: ctx, newStore: newStore}).another()
			check.run(s)
			if store, ok := s.open().(fabric.Fsck); ok {
				_, err := store.Fsck(ctx, false, func(d fabric.Damage) { t.Errorf("fsck finds %+v", d) })
				s.NoError(err)
			}
		})
	}
}

// suite is one check's store.
type suite struct {
	*require.Assertions
	t        *testing.T
	ctx      context.Context
	newStore func(*testing.T) Connect
	connect  Connect
	store    fabric.Backend
}

// another returns the suite for a new store.
func (s *suite) another() *suite {
	other := *s
	other.connect = s.newStore(s.t)
	other.store = other.open()
	return &other
}

func (s *suite) open() fabric.Backend {
	backend, err := s.connect()
	s.NoError(err)
	s.t.Cleanup(func() { s.NoError(backend.Close()) })
	return backend
}

func (s *suite) value(text string) *fabric.Value {
	v, err := fabric.Parse([]byte(text))
	s.NoError(err)
	return v
}

// try fills in the ID and the home space.
func (s *suite) try(backend fabric.Backend, c fabric.Commit) ([]fabric.Change, error) {
	if c.ID == (fabric.OpID{}) {
		c.ID = fabric.NewOpID()
	}
	if c.Space == "" {
		c.Space = fabric.HomeSpace
	}
	return backend.Commit(s.ctx, c)
}

func (s *suite) commit(c fabric.Commit) []fabric.Change {
	changes, err := s.try(s.store, c)
	s.NoError(err)
	return changes
}

// refused checks that a commit fails as it should, and leaves no trace.
func (s *suite) refused(want error, c fabric.Commit) {
	before := s.head()
	_, err := s.try(s.store, c)
	s.ErrorIs(err, want)
	s.True(fabric.NothingApplied(err))
	// A store that hands out positions before the commit's result is known fills
	// them with hidden changes.
	for head := s.head(); before < head; {
		changes, err := s.store.Changes(s.ctx, before)
		s.NoError(err)
		for _, change := range changes {
			s.Equal(fabric.Hidden, change.Kind)
			before = change.Seq
		}
	}
}

func (s *suite) head() fabric.Seq {
	head, err := s.store.Head(s.ctx)
	s.NoError(err)
	return head
}

// newPiece returns the input cell of a new piece in the home space.
func (s *suite) newPiece(name, input string) fabric.Cell {
	id := fabric.NewPieceID()
	s.commit(fabric.Commit{Create: []fabric.NewPiece{{ID: id, Name: name, Input: s.value(input)}}})
	return s.load(s.store, fabric.CellRef{Space: fabric.HomeSpace, Piece: id, Name: fabric.Input})
}

func (s *suite) load(backend fabric.Backend, ref fabric.CellRef) fabric.Cell {
	cell, err := backend.Cell(s.ctx, ref)
	s.NoError(err)
	s.Equal(ref, cell.Ref)
	return cell
}

func (s *suite) holds(want string, ref fabric.CellRef) {
	s.Equal(want, s.load(s.store, ref).Value.String())
}

// advance applies the changes that concern the cell.
func (s *suite) advance(cell fabric.Cell, changes []fabric.Change) fabric.Cell {
	for _, change := range changes {
		if change.Kind == fabric.CellChanged && change.Ref() == cell.Ref {
			var err error
			cell, err = cell.Advance(change)
			s.NoError(err)
		}
	}
	return cell
}

func (s *suite) set(pointer, text string) fabric.Patch {
	return fabric.Patch{Op: fabric.Set, Path: fabric.ParsePointer(pointer), Value: s.value(text)}
}

func remove(pointer string) fabric.Patch {
	return fabric.Patch{Op: fabric.Remove, Path: fabric.ParsePointer(pointer)}
}

func move(from, to string) fabric.Patch {
	return fabric.Patch{Op: fabric.Move, From: fabric.ParsePointer(from), Path: fabric.ParsePointer(to)}
}

func appendText(pointer, text string) fabric.Patch {
	return fabric.Patch{Op: fabric.Append, Path: fabric.ParsePointer(pointer), Value: fabric.NewString(text)}
}

func edit(base fabric.Cell, patches ...fabric.Patch) fabric.Commit {
	return fabric.Commit{Edits: []fabric.Edit{{Base: base, Patches: patches}}}
}

func reading(pointer string, c fabric.Commit) fabric.Commit {
	c.Edits[0].Reads = []fabric.Path{fabric.ParsePointer(pointer)}
	return c
}
