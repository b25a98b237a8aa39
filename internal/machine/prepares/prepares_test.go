package prepares_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/internal/machine/prepares"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

const payload = `{"version":1,"operation":"write","operationId":"%s","expectedGeneration":"g","target":{"ref":{}},"labels":{}}`

func newMachine(loads bool) *prepares.Machine {
	return prepares.New(prepares.Config{Mode: cfc.EnforceStrict, Lifetime: time.Hour, Mount: 1, Loads: loads}, observability.CFCStatus{})
}

func step(w *prepares.Machine, event messages.Message) []machine.Effect {
	w.Step(time.Unix(1, 0).UTC(), event)
	return w.Take()
}

func declare(w *prepares.Machine, inode uint64, id string) []machine.Effect {
	return step(w, &messages.Declare{
		Setxattr: &messages.Setxattr{Slot: newSlot(messages.OpSetxattr), Value: fmt.Appendf(nil, payload, id)},
		Place:    messages.Place{Inode: inode}, Trusted: true, Attribute: cfc.PrepareAttribute,
	})
}

func encode(t *testing.T, state prepares.State) string {
	t.Helper()
	text, err := state.Encode()
	require.NoError(t, err)
	return string(text)
}

func twoRecords(t *testing.T) string {
	t.Helper()
	w := newMachine(false)
	declare(w, 1, "alpha")
	declare(w, 2, "omega")
	return encode(t, w.State)
}

func TestTheStateFileComesBackAsItWas(t *testing.T) {
	text := twoRecords(t)
	require.Equal(t, 2, strings.Count(text, "pending-prepare"))
	state, damage := prepares.Decode([]byte(text))
	require.Empty(t, damage)
	require.Equal(t, text, encode(t, state))
}

func TestDamageCostsOnlyItsOwnRecord(t *testing.T) {
	state, damage := prepares.Decode([]byte(strings.Replace(twoRecords(t), "alpha", "alphb", 1)))
	require.Len(t, damage, 1)
	require.NotContains(t, encode(t, state), "alph")
	require.Contains(t, encode(t, state), "omega")
}

func TestAFileThatIsCutShortOrOfAnotherVersionAuthorisesNothing(t *testing.T) {
	text := twoRecords(t)
	bad := []string{strings.Replace(text, `"version":1`, `"version":2`, 1)}
	for length := range len(text) {
		bad = append(bad, text[:length])
	}
	for _, text := range bad {
		state, damage := prepares.Decode([]byte(text))
		require.Len(t, damage, 1)
		require.Zero(t, state)
	}
}

func TestADeclarationIsAnsweredOnceStoredAndDroppedIfThatFails(t *testing.T) {
	w := newMachine(false)
	effects := declare(w, 1, "alpha")
	require.Empty(t, all[machine.Reply](effects))
	require.Empty(t, declare(w, 2, "omega"), "it waits for the next write")
	require.NotContains(t, encode(t, only[prepares.Store](t, effects).State), "omega")

	effects = step(w, &prepares.Stored{})
	require.NoError(t, only[machine.Reply](t, effects).Err)
	require.Contains(t, encode(t, only[prepares.Store](t, effects).State), "omega")
	require.ErrorContains(t, only[machine.Reply](t, step(w, &prepares.Stored{Err: errors.New("disk full")})).Err, "disk full")
	require.Contains(t, encode(t, w.State), "alpha")
	require.NotContains(t, encode(t, w.State), "omega")
}

func TestAMalformedPrepareIsRefusedAndRecordedAsSuch(t *testing.T) {
	w := newMachine(false)
	require.Contains(t, encode(t, only[prepares.Store](t, declare(w, 1, "")).State), "malformed-prepare")
	require.ErrorContains(t, only[machine.Reply](t, step(w, &prepares.Stored{})).Err, "operationId")
}

func TestADeclarationWaitsForTheStateFileToBeRead(t *testing.T) {
	w := newMachine(true)
	require.Empty(t, declare(w, 1, "alpha"))
	step(w, &prepares.Loaded{})
	require.Contains(t, encode(t, w.State), "alpha")
}

type unobserved struct{}

func (unobserved) Opened(*messages.Slot)         {}
func (unobserved) Replied(*messages.Slot, error) {}

func newSlot(op messages.Op) *messages.Slot {
	slots := messages.Slots{Deadlines: messages.Deadlines{Lookup: time.Hour, CellWrite: time.Hour}, Observer: unobserved{}}
	return slots.Open(op, messages.Origin{}, nil)
}

// all returns the effects of one type.
func all[E machine.Effect](effects []machine.Effect) (found []E) {
	for _, effect := range effects {
		if e, ok := effect.(E); ok {
			found = append(found, e)
		}
	}
	return found
}

func only[E machine.Effect](t *testing.T, effects []machine.Effect) E {
	t.Helper()
	found := all[E](effects)
	require.Len(t, found, 1, "among %+v", effects)
	return found[0]
}
