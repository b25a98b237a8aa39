package cellcache_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine/cellcache"
	"github.com/fabricfs/fabricfs/messages"
)

func ref(piece fabric.PieceID) fabric.CellRef {
	return fabric.CellRef{Space: "home", Piece: piece, Name: fabric.Input}
}

// item is a cell at version 1.
func item(piece fabric.PieceID) *cellcache.Item {
	return &cellcache.Item{Key: cellcache.CellKey(ref(piece)), Cell: fabric.Cell{Ref: ref(piece), Version: 1, Value: fabric.NewObject()}}
}

func load(c *cellcache.Cache, it *cellcache.Item) { c.Finish(c.Load(it.Key), it, nil) }

func change(seq fabric.Seq) fabric.Change {
	return fabric.Change{
		Kind: fabric.CellChanged, Space: "home", Piece: "a", Cell: fabric.Input, Seq: seq, Previous: seq - 1,
		Patches: []fabric.Patch{{Op: fabric.Set, Path: fabric.Path{"k"}, Value: fabric.NewString(fmt.Sprint(seq))}},
	}
}

func TestALoadCatchesUpWithChangesAndAGapDropsTheCell(t *testing.T) {
	c := cellcache.New(cellcache.Config{}, time.Time{})
	_, err := c.Cell(ref("a"))
	require.Equal(t, cellcache.ErrNotLoaded, err)
	l := c.Load(c.Wanted())
	c.Advance(change(1))
	c.Advance(change(2))
	c.Finish(l, item("a"), nil)
	cell, err := c.Cell(ref("a"))
	require.NoError(t, err)
	require.Equal(t, `{"k":"2"}`, cell.Value.String())

	_, news := c.Advance(change(2))
	require.False(t, news)
	c.Advance(change(4))
	require.Nil(t, c.Peek(l.Key))
	require.Zero(t, c.Cost())
}

func TestAnOvertakenLoadServesOnlyThoseWhoCameBeforeTheChange(t *testing.T) {
	c, it := cellcache.New(cellcache.Config{}, time.Time{}), item("a")
	l := c.Load(it.Key)
	l.Join(&messages.Forget{})
	c.ForgetCell(ref("a"))
	l.Join(&messages.Interrupt{})
	var served []string
	c.Finish(l, it, func(m messages.Message) {
		_, err := c.Cell(ref("a"))
		served = append(served, fmt.Sprintf("%T %t %v", m, c.Outdated, err))
	})
	require.Equal(t, []string{"*messages.Forget true <nil>", "*messages.Interrupt false not loaded"}, served)
}

func TestAbsenceIsShownToTheWaitersAndNotKept(t *testing.T) {
	c, key := cellcache.New(cellcache.Config{}, time.Time{}), cellcache.CellKey(ref("a"))
	c.Load(key).Join(&messages.Forget{})
	var err error
	c.Finish(c.Load(key), &cellcache.Item{Key: key, Missing: fabric.ErrNotFound}, func(messages.Message) { _, err = c.Cell(ref("a")) })
	require.Equal(t, fabric.ErrNotFound, err)
	require.Nil(t, c.Peek(key))
}

func TestEvictionTakesTheLeastRecentlyUsedButNotWhatIsBeingWritten(t *testing.T) {
	c := cellcache.New(cellcache.Config{}, time.Time{})
	for _, piece := range []fabric.PieceID{"written", "used", "old", "new"} {
		load(c, item(piece))
	}
	_, err := c.Cell(ref("used"))
	require.NoError(t, err)
	evict := func(budget int) (left []fabric.PieceID) {
		c.Budget = budget
		c.Evict(func(piece fabric.PieceID) bool { return piece == "written" })
		for it := range c.Recent {
			left = append(left, it.Key.Piece)
		}
		return left
	}
	require.Equal(t, []fabric.PieceID{"used", "new", "written"}, evict(c.Cost()-1))
	require.Equal(t, []fabric.PieceID{"used", "written"}, evict(0))
}

func TestSpacesOutOfReachAreNotShown(t *testing.T) {
	c := cellcache.New(cellcache.Config{Reachable: []string{"home"}}, time.Time{})
	load(c, &cellcache.Item{Key: cellcache.SpacesKey(), Spaces: []fabric.Space{{Name: "home"}, {Name: "other"}}})
	spaces, err := c.Spaces()
	require.NoError(t, err)
	require.Equal(t, []fabric.Space{{Name: "home"}}, spaces)
	_, err = c.Space("other")
	require.Equal(t, fabric.ErrNotFound, err)
}
