package cellplan

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

func valueAt(pointer string) layout.Location {
	return layout.Location{Role: layout.Value, Piece: "p", Cell: fabric.Input, Path: fabric.ParsePointer(pointer)}
}

func patchOf(op fabric.PatchOp, pointer string) fabric.Patch {
	return fabric.Patch{Op: op, Path: fabric.ParsePointer(pointer)}
}

func moveOf(from, to string) fabric.Patch {
	return fabric.Patch{Op: fabric.Move, From: fabric.ParsePointer(from), Path: fabric.ParsePointer(to)}
}

func changeOf(seq fabric.Seq, patch fabric.Patch) fabric.Change {
	return fabric.Change{Seq: seq, Piece: "p", Cell: fabric.Input, Patches: []fabric.Patch{patch}}
}

func TestAPositionFollowsItsValue(t *testing.T) {
	p := Position{At: valueAt("/list/2"), Version: 1}
	same := p.At.Path
	for name, c := range map[string]struct {
		patch fabric.Patch
		want  Outcome
	}{
		"beside":     {patchOf(fabric.Set, "/list/1"), Outcome{Path: same}},
		"itself":     {patchOf(fabric.Set, "/list/2"), Outcome{Path: same, Changed: true, Overwritten: true}},
		"below":      {patchOf(fabric.Set, "/list/2/k"), Outcome{Path: same, Changed: true}},
		"above":      {patchOf(fabric.Set, "/list"), Outcome{Path: same, Changed: true, Above: true}},
		"carried":    {moveOf("/list", "/new"), Outcome{Path: fabric.Path{"new", "2"}}},
		"renumbered": {fabric.Patch{Op: fabric.Remove, Path: fabric.Path{"list", "0"}, Renumbers: true}, Outcome{Path: fabric.Path{"list", "1"}}},
	} {
		got, applies := p.OutcomeOf(changeOf(2, c.patch))
		require.True(t, applies, name)
		require.Equal(t, c.want, got, name)
		_, applies = p.OutcomeOf(changeOf(1, c.patch))
		require.False(t, applies, "%s has been followed", name)
	}
	for _, patch := range []fabric.Patch{patchOf(fabric.Remove, "/list/2"), patchOf(fabric.Remove, "/list"), moveOf("/other", "/list")} {
		got, _ := p.OutcomeOf(changeOf(2, patch))
		require.True(t, got.Gone, "%+v", patch)
	}
}

// removing returns gaps that expect the zero operation to remove /list/1.
func removing() *Gaps {
	g := NewGaps()
	g.expect(fabric.OpID{}, []gapEdit{{at: valueAt("/list"), name: 1, opens: true}})
	return g
}

func TestAGapOpensWhenItsCommitLandsEvenAfterARestart(t *testing.T) {
	g, list := NewGaps(), valueAt("/list")
	for _, r := range removing().TakeChanged() {
		g.Restore(r)
	}
	require.Empty(t, g.Of(list))
	require.Equal(t, []layout.Location{list}, g.Land(fabric.OpID{}, list.Ref(), 1))
	require.Empty(t, g.Land(fabric.OpID{}, list.Ref(), 1), "twice is as once")
	require.Equal(t, fabric.Path{"input", "list", "0"}, g.Names(list.Ref(), fabric.Path{"list", "0"}))
	require.Equal(t, fabric.Path{"input", "list", "2"}, g.Names(list.Ref(), fabric.Path{"list", "1"}))

	require.False(t, g.Clear(valueAt("/other")))
	require.True(t, g.Clear(list))
	require.True(t, g.TakeChanged()[0].IsEmpty())
}

func TestGapsMoveWithTheirArrayAndEndWhenItIsRewritten(t *testing.T) {
	g := removing()
	g.Land(fabric.OpID{}, fabric.CellRef{}, 1)
	g.follow(changeOf(2, moveOf("/list", "/new")))
	g.follow(changeOf(2, patchOf(fabric.Set, "/new"))) // its number has been followed
	g.follow(changeOf(3, patchOf(fabric.Set, "/new/0")))
	require.Empty(t, g.Of(valueAt("/list")))
	require.Equal(t, "2", g.Of(valueAt("/new")).NameOf("1"))
	g.follow(changeOf(4, patchOf(fabric.Set, "/new")))
	require.True(t, g.IsEmpty())
}

func TestARemovedDirectorysViewStaysOnlyForTheThreadThatListsIt(t *testing.T) {
	const thread = 5
	views, view := RemovedViews{}, messages.Name{Parent: 1, Name: "x.json"}
	slot := &messages.Slot{Origin: messages.Origin{PID: thread}}
	rmdir := &messages.Remove{Slot: slot, Name: messages.Name{Parent: 1, Name: "x"}, Dir: true}
	views.NoteRemoved(rmdir)
	require.False(t, views.StillListed(view, thread))
	views.CountListing(1, thread, 1)
	views.NoteRemoved(rmdir)
	require.True(t, views.StillListed(view, thread))
	require.False(t, views.StillListed(view, thread+1))
	views.NoteRemoved(&messages.Remove{Slot: slot, Name: view})
	require.False(t, views.StillListed(view, thread))
	views.CountListing(1, thread, -1)
	require.Empty(t, views)
}
