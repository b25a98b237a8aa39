package openfile

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// fixture plays the actors around a Table, for one file that is stored as "stored".
type fixture struct {
	*Table
	t     *testing.T
	clock messages.Stamp
}

func newFixture(t *testing.T) *fixture {
	t.Helper()
	return &fixture{Table: New(Config{Ack: messages.AckClose, BufferBudget: 1 << 10}), t: t}
}

// step answers a Refresh itself.
func (r *fixture) step(event messages.Message) []machine.Effect {
	r.clock++
	r.Step(r.clock, event)
	effects := r.Take()
	r.ClearTouched()
	for _, send := range all[machine.Send](effects) {
		if m, ok := send.Message.(*messages.Refresh); ok {
			return r.step(&messages.Refreshed{HandleRequest: m.HandleRequest, File: r.files[m.Through()].OpenFile, Content: layout.TextContent("stored")})
		}
	}
	return effects
}

func (r *fixture) open(handle messages.HandleID, truncate bool) {
	r.step(&messages.Attach{Opened: r.clock + 1, File: messages.OpenFile{Handle: handle, Node: 1, Flags: messages.OpenFlags{Write: true, Truncate: truncate}}})
}

func (r *fixture) write(handle messages.HandleID, offset int, text string) error {
	m := &messages.Write{Slot: newSlot(messages.OpWrite), On: messages.On{Handle: handle}, Offset: offset, Data: []byte(text)}
	return only[machine.Reply](r.t, r.step(m)).Err
}

func (r *fixture) flush(handle messages.HandleID) []machine.Effect {
	return r.step(&messages.Flush{Slot: newSlot(messages.OpFlush), On: messages.On{Handle: handle}})
}

func (r *fixture) release() []machine.Effect {
	return r.step(&messages.Release{Slot: newSlot(messages.OpRelease), On: messages.On{Handle: 1}})
}

func TestACloseCommitsTheWritesAndTheReleaseWaitsForTheResult(t *testing.T) {
	r := newFixture(t)
	r.open(1, false)
	require.NoError(t, r.write(1, 0, "ST"))
	effects := r.flush(1)
	require.Empty(t, all[machine.Reply](effects), "the commit answers the close")
	save := only[Commit](t, effects).Save
	require.Equal(t, "STored", string(save.Text))
	require.Empty(t, r.release())
	require.NoError(t, only[machine.Reply](t, r.step(&Result{Save: save})).Err)
	require.Equal(t, Stats{Written: 1, Flushed: 1}, r.Stats)
}

func TestAWriteDuringACommitLeavesItsBytesAloneAndGetsTheNext(t *testing.T) {
	r := newFixture(t)
	r.open(1, true)
	require.NoError(t, r.write(1, 0, "one"))
	save := only[Commit](t, r.flush(1)).Save
	require.NoError(t, r.write(1, 0, "two"))
	require.Empty(t, r.flush(1))
	require.Equal(t, "one", string(save.Text))
	require.Equal(t, "two", string(only[Commit](t, r.step(&Result{Save: save})).Save.Text))
}

func TestARejectedCommitMayBeTriedAgainButNotOneWhoseOutcomeIsUnknown(t *testing.T) {
	for cause, next := range map[error]error{fabric.ErrStale: nil, messages.ErrUnknown: messages.ErrUnknown} {
		r := newFixture(t)
		r.open(1, true)
		require.NoError(t, r.write(1, 0, "a"))
		r.step(&Result{Save: only[Commit](t, r.flush(1)).Save, Err: cause})
		require.ErrorIs(t, only[machine.Reply](t, r.flush(1)).Err, cause)
		require.ErrorIs(t, r.write(1, 1, "b"), next)
	}
}

func TestNothingIsCommittedAroundAWriteThatFoundNoRoom(t *testing.T) {
	r := newFixture(t)
	r.open(1, true)
	require.NoError(t, r.write(1, 0, "a"))
	require.ErrorIs(t, r.write(1, 1, strings.Repeat("b", r.BufferBudget)), messages.ErrNoBuffers)
	require.ErrorIs(t, only[machine.Reply](t, r.flush(1)).Err, messages.ErrNoBuffers)
	require.Empty(t, all[Commit](r.release()))
	require.Zero(t, r.Buffered)
}

func TestATruncationIsCommittedAtReleaseUnlessAnotherDescriptorOvertakesIt(t *testing.T) {
	r := newFixture(t)
	r.open(1, true)
	require.Empty(t, all[Commit](r.flush(1)))
	require.True(t, only[Commit](t, r.release()).Save.Truncation)

	r = newFixture(t)
	r.open(1, true)
	r.open(2, false)
	require.NoError(t, r.write(2, 0, "new"))
	require.Equal(t, "new", string(only[Commit](t, r.flush(2)).Save.Text))
	effects := r.release()
	require.Empty(t, all[Commit](effects))
	require.NoError(t, only[machine.Reply](t, effects).Err)
}

// restart takes records through a ledger to a new Table in a process.
func restart(t *testing.T, process int, records ...Record) *fixture {
	t.Helper()
	type row struct {
		ledger.Row
		Record
	}
	memory, err := ledger.NewPrivate()
	require.NoError(t, err)
	defer memory.Close()
	table, r := ledger.OpenTable[*row](memory.Open(ledger.Handles)), newFixture(t)
	for _, record := range records {
		table.Save(&row{Record: record})
	}
	for _, loaded := range ledger.OpenTable[*row](memory.Open(ledger.Handles)).Load() {
		r.Restore(0, loaded.Record, process)
	}
	r.Take()
	return r
}

// fillAll gives every field a value of its own, exported or not, so that one that is added later is covered.
func fillAll(v reflect.Value, last *int64) {
	*last++
	switch v = reflect.NewAt(v.Type(), v.Addr().UnsafePointer()).Elem(); v.Kind() {
	case reflect.Struct:
		for i := range v.NumField() {
			fillAll(v.Field(i), last)
		}
	case reflect.Bool:
		v.SetBool(true)
	case reflect.String:
		v.SetString(fmt.Sprint(*last))
	default:
		v.Set(reflect.ValueOf(*last).Convert(v.Type()))
	}
}

func TestAllOfAWriterSurvivesTheLedger(t *testing.T) {
	const process = 7
	r, f := newFixture(t), &file{proxied: true, writer: &writer{buffer: buffer{data: []byte("[1]")}, inFlight: &commit{length: 2, edited: 3, early: true}}}
	last := new(int64)
	fillAll(reflect.ValueOf(&f.OpenFile).Elem(), last)
	fillAll(reflect.ValueOf(&f.history).Elem(), last)
	f.state, f.extent = dirty, soleTail
	r.add(f)
	require.Empty(t, slices.Collect(r.HandOver(process)), "a writer in mid-step is not trusted")
	r.ClearTouched()

	next := restart(t, process, slices.Collect(r.HandOver(process))...)
	got := next.files[f.Handle]
	require.Equal(t, []any{f.OpenFile, f.proxied, f.history, f.data, f.inFlight}, []any{got.OpenFile, got.proxied, got.history, got.data, got.inFlight})
	require.Equal(t, Stats{Buffered: 3, Unconfirmed: 1}, next.Stats)

	record, _ := r.Record(f.Handle)
	got, f.state = restart(t, process, record).files[f.Handle], lost
	require.Equal(t, []any{f.OpenFile, f.proxied, f.history}, []any{got.OpenFile, got.proxied, got.history})
}

func TestBytesThatWereHandedOverAreCommittedAndLostOnesAreNot(t *testing.T) {
	r := newFixture(t)
	r.open(1, true)
	require.NoError(t, r.write(1, 0, "a"))
	next := restart(t, 8, slices.Collect(r.HandOver(7))...)
	require.NoError(t, next.write(1, 1, "b"))
	require.Equal(t, "ab", string(only[Commit](t, next.flush(1)).Save.Text))

	record, _ := r.Record(1)
	require.True(t, only[Commit](t, restart(t, 8, record).flush(1)).Save.Lost)
	r.flush(1)
	save := only[Commit](t, restart(t, 8, slices.Collect(r.HandOver(7))...).flush(1)).Save
	require.True(t, save.Lost, "another process's commit may have landed, and is not made again")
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
