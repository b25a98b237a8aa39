package nodewire

import (
	"context"
	"io"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// leaving is a service that hands over before it answers its first request.
type leaving struct {
	Handler
	asked atomic.Int32
}

func (l *leaving) Publish(context.Context, Volume) error {
	if l.asked.Add(1) == 1 {
		return ErrNoService
	}
	return &Error{InUse, "taken"}
}

func TestARequestIsRepeatedUntilAServerAnswers(t *testing.T) {
	dir, h := Dir(t.TempDir()), &leaving{}
	early, cancel := context.WithCancel(t.Context())
	cancel()
	require.ErrorIs(t, dir.Publish(early, Volume{}), ErrNoService)
	require.NoError(t, NewServer("store", nil).Listen(dir, h))
	require.Equal(t, &Error{InUse, "taken"}, dir.Publish(t.Context(), Volume{}))
	require.EqualValues(t, 2, h.asked.Load())
}

// follow returns once the keeper has had all from a server.
func follow(t *testing.T, k *Keeper, server *Server) {
	k.Dir = Dir(t.TempDir())
	require.NoError(t, server.Listen(k.Dir, nil))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	k.Synced = func(string) { cancel() }
	require.True(t, k.Follow(ctx))
}

func TestAKeeperCarriesTheMountsThatTheNextServerExpects(t *testing.T) {
	first, keeper, ends := NewServer("store", nil), &Keeper{}, map[string]*os.File{}
	for _, id := range []string{"wanted", "forgotten"} {
		end, device, err := os.Pipe()
		require.NoError(t, err)
		require.NoError(t, first.Hold(id, int(device.Fd())))
		require.NoError(t, device.Close())
		require.NoError(t, end.SetDeadline(time.Now().Add(time.Minute)))
		ends[id] = end
	}
	follow(t, keeper, first)
	first.Drop("wanted")
	first.Drop("forgotten")
	require.Equal(t, 2, keeper.Holds())

	next := NewServer("store", []string{"wanted"})
	follow(t, keeper, next)
	_, err := ends["forgotten"].Read(make([]byte, 1))
	require.ErrorIs(t, err, io.EOF, "nobody has it open")
	keeper.Close()
	<-next.Held("wanted")
	fds, err := next.Copies("wanted")
	require.NoError(t, err)
	device := os.NewFile(uintptr(fds[0]), "device")
	_, err = device.WriteString("alive")
	require.NoError(t, err)
	require.NoError(t, device.Close())
	next.Drop("wanted")
	text, err := io.ReadAll(ends["wanted"])
	require.NoError(t, err)
	require.Equal(t, "alive", string(text))
}

func TestAServerLearnsWhetherTheLastHandedOver(t *testing.T) {
	dir := Dir(t.TempDir())
	for generation, handedOver := range []bool{false, true, false} {
		lock, err := dir.TryLock()
		require.NoError(t, err)
		require.Equal(t, Succession{generation + 1, handedOver}, lock.Succession)
		second, err := dir.TryLock()
		require.NoError(t, err)
		require.Nil(t, second)
		if generation == 0 {
			require.NoError(t, lock.Leave(true))
		}
		require.NoError(t, lock.file.Close())
	}
	require.False(t, dir.HasServer())
}

func TestADamagedRecordHidesNoOther(t *testing.T) {
	dir, whole := Dir(t.TempDir()), Record{Volume: Volume{ID: "v", Target: "/a"}}
	require.NoError(t, dir.Save(whole))
	require.NoError(t, os.WriteFile(dir.recordPath("/b"), nil, 0o600))
	records, damage := dir.Records()
	require.Equal(t, []Record{whole}, records)
	require.ErrorContains(t, damage, dir.recordPath("/b"))
	for range 2 {
		require.NoError(t, dir.Forget("/b"))
	}
	_, damage = dir.Records()
	require.NoError(t, damage)
}
