package observability

import (
	"errors"
	"testing"

	"github.com/rs/zerolog"
	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
)

func TestAUserSeesNothingOfOthersOperations(t *testing.T) {
	l, err := ledger.NewPrivate()
	require.NoError(t, err)
	defer func() { require.NoError(t, l.Close()) }()
	start := func() *Recorder {
		r, err := New(Config{Log: zerolog.Nop(), Failures: l.Open(ledger.Failures)})
		require.NoError(t, err)
		return r
	}
	r, ids := start(), map[uint32]fabric.OpID{}
	for i, name := range []string{"mine", "secret"} {
		user := uint32(i + 1)
		slot := &messages.Slot{Op: messages.OpFlush, Origin: messages.Origin{UID: user}}
		slot.Describe(name)
		r.Replied(slot, errors.New(name))
		_, ids[user] = slot.Subject()
		r.NoteUnknown(ids[user], Pending)
	}
	secret := "secret"
	r.Update(func(s *Status) {
		s.Connection.LastError, s.Connection.LastDisconnectReason, s.Audit.Last = &secret, &secret, &AuditReport{Error: &secret}
		s.CFC.Diagnostics, s.CFC.Writeback.Records = []string{secret}, []WritebackRecord{{Name: secret}}
		s.Promises.LastError, s.Promises.List = secret, []Promise{{Source: secret}}
		s.Promises.Jobs = []PromiseJob{{Target: secret}}
		s.Fleet.Gateways, s.CommonFabric = []fabric.Gateway{{Mount: secret}}, &Server{Refused: map[string]string{secret: secret}}
	})
	whole, own := r.Status(), r.StatusTextOf(1)
	require.NotContains(t, own, secret)
	require.NotContains(t, own, ids[2].String())
	require.Contains(t, own, `"lastError": "mine"`)
	require.Contains(t, own, `"settled": "pending"`)
	require.Equal(t, []string{secret, secret}, []string{whole.Promises.List[0].Source, *whole.Audit.Last.Error})

	r.Close()
	failures, _ := start().ErrorsTextOf(1)
	require.Contains(t, failures, "mine", "a new process knows whose they are")
	require.NotContains(t, failures, secret)
}
