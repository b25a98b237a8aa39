package promises_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/internal/machine/promises"
	"github.com/fabricfs/fabricfs/internal/promisewire"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// fixture is a machine without a cache, and one provider of a file with five bytes.
type fixture struct {
	*promises.Machine
	t     *testing.T
	now   time.Time
	conn  *promisewire.Conn
	ready bool
}

func newFixture(t *testing.T) *fixture {
	t.Helper()
	r := &fixture{t: t, now: time.Unix(1, 0), ready: true}
	r.Machine = promises.New(promises.Config{Expiry: time.Minute, Ready: func() bool { return r.ready }}, observability.Promises{})
	r.connect()
	return r
}

func (r *fixture) step(event messages.Message) []machine.Effect {
	r.Step(r.now, event)
	return r.Take()
}

func (r *fixture) receive(frame promisewire.Frame) []machine.Effect {
	return r.step(&promises.Received{Conn: r.conn, Frame: frame})
}

func (r *fixture) sent(effects []machine.Effect) promisewire.Frame {
	return only[promises.SendFrame](r.t, effects).Frame
}

func (r *fixture) connect() promisewire.Frame {
	r.conn = &promisewire.Conn{}
	return r.sent(r.receive(&promisewire.Hello{Version: promisewire.Version, Key: "key"}))
}

func (r *fixture) commit(id uint64) promisewire.Frame {
	var builder promisewire.Builder
	builder.Add(promisewire.Entry{Path: "f", Mode: unix.S_IFREG | 0o644, Size: 5})
	tree, summary, err := builder.Build(r.now)
	require.NoError(r.t, err)
	return r.sent(r.receive(&promisewire.Built{Commit: &promisewire.Commit{ID: id}, Tree: tree, Summary: summary}))
}

// read asks for more than is left after the first byte.
func (r *fixture) read() []machine.Effect {
	place, _ := r.Tree(1).Find("f")
	request := &messages.Read{Slot: newSlot(messages.OpRead), Offset: 1, Size: 9}
	return r.step(&promises.Read{Request: request, File: promises.File{Promise: 1, Place: place}, Buffer: make([]byte, 9)})
}

func TestACommitIsRefusedUntilTheMountIsReadyAndCountsOnce(t *testing.T) {
	r := newFixture(t)
	r.ready = false
	require.Equal(t, &promisewire.Result{ID: 8, Refusal: promisewire.ErrNotReady}, r.commit(8))
	require.Empty(t, r.Status().List)
	r.ready = true
	require.Equal(t, &promisewire.Result{ID: 8, Promise: 1}, r.commit(8))
	require.Equal(t, &promisewire.Result{ID: 8, Promise: 1}, r.commit(8))
	require.Equal(t, &promisewire.Result{ID: 9, Promise: 2}, r.commit(9))
}

func TestAReadTakesExactlyTheBytesThatWereAskedFor(t *testing.T) {
	r := newFixture(t)
	r.commit(8)
	require.Equal(t, &promisewire.Fetch{ID: 1, Tree: 8, Path: "f", Offset: 1, Length: 4}, r.sent(r.read()))
	require.ErrorContains(t, only[machine.Reply](t, r.receive(&promisewire.Data{ID: 1, Bytes: []byte("el")})).Err, "sent 2 bytes")
	r.read()
	fill := only[promises.Fill](t, r.receive(&promisewire.Data{ID: 2, Bytes: []byte("ello")}))
	require.Equal(t, "ello", string(fill.Data))
	require.True(t, fill.Part.Filled())
	require.Empty(t, r.receive(&promisewire.Data{ID: 2, Bytes: []byte("late")}))
}

func TestAPromiseExpiresUnlessItsProviderComesBack(t *testing.T) {
	for returns, want := range map[bool]observability.PromiseState{true: observability.Available, false: observability.Destroyed} {
		r := newFixture(t)
		r.commit(8)
		r.read()
		effects := r.step(&promises.Disconnected{Conn: r.conn})
		require.ErrorContains(t, only[machine.Reply](t, effects).Err, "provider is gone")
		require.Equal(t, observability.ProviderGone, r.Status().List[0].State)
		if returns {
			require.Equal(t, &promisewire.Welcome{Trees: []uint64{8}}, r.connect())
		}
		r.now = r.now.Add(time.Minute)
		r.step(only[machine.Timer](t, effects).Message)
		require.Equal(t, want, r.Status().List[0].State)
	}
}

func TestADestroyIsAnsweredOnceTheKernelHasForgottenTheName(t *testing.T) {
	r := newFixture(t)
	r.commit(8)
	effects := r.receive(&promisewire.Destroy{ID: 3, Promise: 1})
	require.Equal(t, &promisewire.Destroyed{Tree: 8}, r.sent(effects))
	require.Nil(t, r.Tree(1))
	require.Equal(t, &promisewire.Result{ID: 3}, r.sent(r.step(only[promises.DropName](t, effects).Then)))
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
