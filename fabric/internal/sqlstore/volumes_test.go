package sqlstore_test

import (
	"context"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

func (s space) createVolume(v fabric.Volume) error {
	return s.store.CreateVolume(s.Context(), v, fabric.NewOpID(), fabric.Author{})
}

func (s space) filesOf(name string) map[string]thing {
	state := map[string]thing{}
	require.NoError(s, s.view.ViewFiles(s.Context(), name, func(v fabric.FileView) error { return describe(v, "files", fabric.RootIno, state) }))
	return state
}

func (s space) touchIn(in fabric.Backend, space, name string) fabric.Seq {
	op := fabric.MakeFile{At: fabric.Link{Dir: fabric.RootIno, Name: name}, Mode: syscall.S_IFREG}
	changes, err := in.Commit(s.Context(), fabric.Commit{ID: fabric.NewOpID(), Space: space, File: op})
	require.NoError(s, err)
	return changes[0].Seq
}

func TestAVolumeIsMadeAndRemovedWhole(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine string) {
		s := emptySpace(t, engine)
		s.churn(rand.New(rand.NewPCG(1, 0)), "", 60)
		saved, then := s.save(), s.filesOf(fabric.HomeSpace)
		s.write("later", "text")
		room := fabric.Usage{Bytes: 1 << 20}
		volumes := []fabric.Volume{{Space: "clone", FromSpace: fabric.HomeSpace, Limit: room}, {Space: "empty"}, {Space: "restored", FromSnapshot: saved, Limit: room}}
		for _, v := range volumes {
			require.NoError(t, s.createVolume(v))
			require.ErrorIs(t, s.createVolume(v), fabric.ErrExists)
		}
		require.ErrorIs(t, s.createVolume(fabric.Volume{Space: fabric.HomeSpace}), fabric.ErrExists)
		require.ErrorIs(t, s.createVolume(fabric.Volume{Space: "small", FromSnapshot: saved, Limit: fabric.Usage{Bytes: 1}}), fabric.ErrQuota)
		require.ErrorIs(t, s.createVolume(fabric.Volume{Space: "lost", FromSpace: "small"}), fabric.ErrNotFound)
		listed, err := s.store.Volumes(t.Context(), "")
		require.NoError(t, err)
		require.Equal(t, volumes, listed)
		require.Equal(t, then, s.filesOf("restored"))
		require.Equal(t, s.filesOf(fabric.HomeSpace), s.filesOf("clone"))
		s.requireSound()

		s.in(fabric.Fork{Name: "l"}, func(l space) { l.touchIn(l.store, "clone", "kept") })
		s.touchIn(s.store, "empty", "f")
		kept, err := s.store.CreateSnapshot(t.Context(), "restored", fabric.SnapshotOptions{})
		require.NoError(t, err)
		for _, v := range volumes {
			require.NoError(t, s.store.RemoveVolume(t.Context(), v.Space, fabric.NewOpID(), fabric.Author{}))
		}
		for _, name := range []string{"clone", fabric.HomeSpace} {
			require.ErrorIs(t, s.store.RemoveVolume(t.Context(), name, fabric.NewOpID(), fabric.Author{}), fabric.ErrNotFound)
		}
		spaces, err := s.store.Spaces(t.Context())
		require.NoError(t, err)
		require.Len(t, spaces, 1)
		s.requireSound()
		s.in(fabric.Fork{Name: "l"}, func(l space) { require.Contains(t, l.filesOf("clone"), "files/kept") })
		require.NoError(t, s.createVolume(fabric.Volume{Space: "empty", FromSnapshot: kept.Digest.String()}))
		require.Equal(t, then, s.filesOf("empty"))
		s.requireSound()
	})
}

func TestViewsThatShareTheFeedGetTheirOwnChanges(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine string) {
		s := emptySpace(t, engine)
		require.NoError(t, s.createVolume(fabric.Volume{Space: "other"}))
		home, other := s.store.ForSpace(fabric.HomeSpace), s.store.ForSpace("other")
		layer, _, err := spaceOf(t, home).store.OpenFork(t.Context(), fabric.Fork{Name: "l", Pin: true, Empty: true})
		require.NoError(t, err)
		defer layer.Close()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		// shown follows a view up to the newest change.
		shown := func(view fabric.Backend, position fabric.Seq) (found []fabric.Seq) {
			newest, err := view.(fabric.Newest).Newest(ctx)
			require.NoError(t, err)
			for position < newest {
				changes, err := view.Changes(ctx, position)
				require.NoError(t, err)
				for _, c := range changes {
					require.Greater(t, c.Seq, position)
					if position = c.Seq; c.Kind != fabric.Hidden {
						found = append(found, c.Seq)
					}
				}
			}
			return found
		}
		early, err := s.store.Head(ctx)
		require.NoError(t, err)
		first := s.touchIn(s.store, fabric.HomeSpace, "a")
		inLayer, second, inOther := s.touchIn(layer, fabric.HomeSpace, "b"), s.touchIn(home, fabric.HomeSpace, "c"), s.touchIn(s.store, "other", "d")
		require.Equal(t, []fabric.Seq{inOther}, shown(other, first))
		require.Equal(t, []fabric.Seq{inLayer}, shown(layer, first))
		require.Equal(t, []fabric.Seq{second}, shown(home, first))
		require.Subset(t, shown(home, early), []fabric.Seq{first, second}, "from before the shared reader began")

		require.NoError(t, other.Close())
		for _, name := range []string{"e", "f"} {
			s.touchIn(home, fabric.HomeSpace, name)
		}
		require.NoError(t, sqlstore.CompactNow(ctx, s.store, 1))
		_, err = home.Changes(ctx, early)
		require.ErrorIs(t, err, fabric.ErrCompacted)
	})
}
