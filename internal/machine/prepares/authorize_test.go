package prepares_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/internal/machine/prepares"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// emptyCells is a source in which every cell is {}.
type emptyCells struct{ layout.Source }

func (emptyCells) Cell(ref fabric.CellRef) (fabric.Cell, error) {
	return fabric.Cell{Ref: ref, Value: fabric.NewObject()}, nil
}

// settle plays the workers, and returns the other effects.
func settle(w *prepares.Machine, event messages.Message) (rest []machine.Effect) {
	for _, effect := range step(w, event) {
		switch e := effect.(type) {
		case prepares.Hash:
			rest = append(rest, settle(w, e.Hashed)...)
		case prepares.Store:
			rest = append(rest, settle(w, &prepares.Stored{})...)
		default:
			rest = append(rest, e)
		}
	}
	return rest
}

func TestOnlyACurrentTrustedPrepareOpensAFileAndOnlyOnce(t *testing.T) {
	at := layout.Location{Role: layout.Value, Piece: "p", Cell: fabric.Input}
	node, err := new(cfc.Scopes).Describe(emptyCells{}, layout.Entry{Location: at, Kind: layout.File, Stored: fabric.NewObject()}, false)
	require.NoError(t, err)
	ref, err := node.Attribute("ref", cfc.Overlay{})
	require.NoError(t, err)
	w := prepares.New(prepares.Config{Mode: cfc.EnforceExplicit, Lifetime: time.Hour}, observability.CFCStatus{})
	prepare := func(id, generation string, trusted bool) {
		text := fmt.Appendf(nil, `{"version":1,"operation":"write","operationId":%q,"expectedGeneration":%q,"target":{"ref":%s},"labels":{}}`, id, generation, ref)
		require.NoError(t, only[machine.Reply](t, settle(w, &messages.Declare{
			Setxattr: &messages.Setxattr{Slot: newSlot(messages.OpSetxattr), Value: text},
			Place:    messages.Place{Inode: 1}, Trusted: trusted, Attribute: cfc.PrepareAttribute,
		})).Err)
	}
	open := func() []machine.Effect {
		claims := []cfc.Claim{{Operation: cfc.Write, Node: node, Inode: 1, At: at}}
		return settle(w, &messages.Permit{Open: &messages.Open{Slot: newSlot(messages.OpOpen)}, Handle: 1, Need: messages.Need{Claims: claims}})
	}
	refusal := func() error { return only[machine.Reply](t, open()).Err }

	require.ErrorContains(t, refusal(), "was not prepared")
	prepare("a", node.Generation(), false)
	require.ErrorContains(t, refusal(), "authorises nothing")
	prepare("b", "old", true)
	require.ErrorIs(t, refusal(), cfc.ErrOldGeneration)
	prepare("c", node.Generation(), true)
	require.IsType(t, &messages.Permitted{}, only[machine.Send](t, open()).Message)
	require.ErrorContains(t, refusal(), "prepare of the write has been used")
	prepare("c", node.Generation(), true)
	require.ErrorContains(t, refusal(), "operationId of the write has been used")
}
