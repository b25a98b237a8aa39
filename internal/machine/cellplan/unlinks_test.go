package cellplan

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

func TestAReplacementOutlastsTheFeedsEchoOfTheOneBeforeIt(t *testing.T) {
	p := New(Config{SameProcess: func(a, b uint32) bool { return a == b }})
	unlink := func(index string) *Unlink {
		u := &Unlink{name: messages.Name{Name: index}, at: layout.Location{Path: fabric.Path{index}}, left: time.Unix(1, 0)}
		p.unlinks.add(u, p.now)
		return u
	}
	first, second, id := unlink("1"), unlink("2"), fabric.NewOpID()
	p.plans[id] = &Plan{fills: first, meant: make([]layout.Removal, 2)}
	rewrite := fabric.Change{Op: id, Seq: 1, Patches: []fabric.Patch{{Op: fabric.Set, Value: fabric.NewObject()}}}
	p.noteRewrites(rewrite)
	p.Finish(id, nil)
	p.noteRewrites(rewrite)
	require.True(t, p.WasUnlinked(second.name))
	rewrite.Op = fabric.NewOpID()
	p.noteRewrites(rewrite)
	require.False(t, p.WasUnlinked(second.name), "another's rewrite ends it")
}
