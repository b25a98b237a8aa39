package sqlstore_test

import (
	"context"
	"fmt"
	"hash/crc32"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

// withManyChunks takes several transactions to send.
func withManyChunks(t *testing.T, engine string) (*sample, space) {
	source := newStore(t, engine)
	s := spaceOf(t, source.store)
	s.write("d/big", string(noise(18<<20)))
	s.write("d/small", "small")
	s.setPiece("p", `{"k":1}`)
	s.snapshot(fabric.SnapshotOptions{Tag: "v", Message: "the first"})
	return source, s
}

func (s space) requireNoSnapshot() {
	all, err := s.store.Snapshots(s.Context(), "")
	require.NoError(s, err)
	require.Empty(s, all)
	s.requireSound()
}

func TestATransferThatIsCutOffShowsNothingAndGoesOn(t *testing.T) {
	for from, to := range map[string]string{"sqlite": "postgres", "postgres": "sqlite"} {
		t.Run(from, func(t *testing.T) {
			_, s := withManyChunks(t, from)
			other := emptySpace(t, to)
			ctx, cut := context.WithCancel(t.Context())
			first, err := s.store.CopySnapshot(ctx, "v", other.store, fabric.Author{}, func(_, _, _ int64) { cut() })
			require.Error(t, err)
			require.Positive(t, first.Bytes)
			other.requireNoSnapshot()
			other.chunksInUse()

			rest, err := s.store.CopySnapshot(t.Context(), "v", other.store, fabric.Author{}, nil)
			require.NoError(t, err)
			require.EqualValues(t, 145, first.Chunks+rest.Chunks)
			require.Equal(t, s.state(), other.at("v").state())

			s.write("d/small", "changed")
			s.snapshot(fabric.SnapshotOptions{Tag: "v"})
			next, err := s.store.CopySnapshot(t.Context(), "v", other.store, fabric.Author{}, nil)
			require.NoError(t, err)
			require.EqualValues(t, len("changed"), next.Bytes)
			require.Equal(t, "small", other.at("v~1").texts()["d/small"])
			other.requireSound()
		})
	}
}

func TestADamagedTransferChangesNothingAndIsCollected(t *testing.T) {
	for name, statement := range map[string]string{
		"an object": "UPDATE object_data SET data = data || x'00' WHERE substr(data, 1, 1) = x'56'",
		"a chunk":   fmt.Sprintf("UPDATE small_chunks SET data = x'%x'; UPDATE chunks SET checksum = %d WHERE size = 5", "SMALL", crc32.ChecksumIEEE([]byte("SMALL"))),
	} {
		t.Run(name, func(t *testing.T) {
			source, s := withManyChunks(t, "sqlite")
			source.exec(strings.Replace(statement, "data || x'00'", "CAST(data || x'00' AS BLOB)", 1))
			other := emptySpace(t, "sqlite")
			_, err := s.store.CopySnapshot(t.Context(), "v", other.store, fabric.Author{}, nil)
			require.ErrorIs(t, err, fabric.ErrDamaged)
			other.requireNoSnapshot()
			left, err := sqlstore.CollectNow(t.Context(), other.store, time.Now().Add(2*time.Hour))
			require.NoError(t, err)
			require.Zero(t, left)
		})
	}
}

func TestARemoteSnapshotIsFetchedAsItIsRead(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine string) {
		_, remote := withManyChunks(t, "sqlite")
		local := newStore(t, engine)
		s, fork := spaceOf(t, local.store), fabric.Fork{Name: "l", From: []string{"v"}}
		require.NoError(t, s.store.SetRemote(remote.store))
		s.in(fork, func(l space) { l.write("d/small", "changed") })
		require.EqualValues(t, 2, s.chunksInUse())

		local.reopen()
		s = spaceOf(t, local.store)
		s.in(fork, func(l space) {
			_, ino := l.find("d/big")
			err := l.store.ViewFiles(t.Context(), fabric.HomeSpace, func(v fabric.FileView) error { return v.ReadAt(ino, make([]byte, 1), 0) })
			require.ErrorIs(t, err, fabric.ErrPartial)
			require.NoError(t, s.store.SetRemote(remote.store))
			want := remote.texts()
			want["d/small"] = "changed"
			require.Equal(t, want, l.texts())
		})
		copied, err := remote.store.CopySnapshot(t.Context(), "v", s.store, fabric.Author{}, nil)
		require.NoError(t, err)
		require.Zero(t, copied.Chunks)
		found, err := s.store.FindSnapshot(t.Context(), "", "v")
		require.NoError(t, err)
		require.False(t, found.Partial)
		s.requireSound()
	})
}

func TestFsckFindsDamageToSnapshots(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine string) {
		for name, d := range map[string]damage{
			"counts too low":  {sql: "UPDATE objects SET refs = refs - 1, until = 9000000000000000000", finds: "counts of references to snapshots' objects"},
			"counts too high": {sql: "UPDATE objects SET refs = refs + 1", finds: "counts of references to snapshots' objects"},
			"objects lost":    {sql: "DELETE FROM objects", finds: "counts of references to snapshots' objects"},
			"the list lost":   {sql: "DELETE FROM space_snapshots", finds: "the tag v names a snapshot that is not listed"},
			"chunk counts":    {sql: "UPDATE chunks SET refs = refs - 1 WHERE refs > 1", finds: "too few references"},
			"history":         {sql: "INSERT INTO history VALUES (1, x'ff')", finds: "a part of the history"},
			"schedules":       {sql: "DROP TABLE schedules", finds: "the table schedules is missing"},
			"a cell lost":     {sql: "DELETE FROM object_data WHERE substr(data, 1, 1) = x'56'", finds: "/pieces/p@: it cannot be read; pull", lasting: true},
			"extents garbled": {sql: "UPDATE object_data SET data = x'43' WHERE substr(data, 1, 1) = x'43'", finds: "home/files/f@l: it cannot be read", lasting: true},
			"a chunk lost":    {only: "postgres", sql: "DELETE FROM chunks", finds: "/files/f@: it cannot be read; pull", lasting: true},
			"a chunk garbled": {only: "sqlite", sql: "UPDATE small_chunks SET data = x'01'", finds: "/files/g@: it cannot be read; pull", lasting: true},
		} {
			if d.only != "" && d.only != engine {
				continue
			}
			t.Run(name, func(t *testing.T) {
				damaged, backup := newStore(t, engine), emptySpace(t, "sqlite")
				s := spaceOf(t, damaged.store)
				s.write("f", "only in the snapshot")
				s.write("g", "in both")
				s.setPiece("p", `{"k":1}`)
				s.snapshot(fabric.SnapshotOptions{Tag: "v"})
				want := s.state()
				s.in(fabric.Fork{Name: "l", Pin: true}, func(space) {})
				s.write("f", "")
				_, err := s.store.CopySnapshot(t.Context(), "v", backup.store, fabric.Author{}, nil)
				require.NoError(t, err)

				damaged.exec(d.sql)
				damaged.reopen()
				s = spaceOf(t, damaged.store)
				require.Contains(t, strings.Join(damaged.fsck(false), "\n"), d.finds)
				if left := damaged.fsck(true); d.lasting {
					require.Contains(t, strings.Join(left, "\n"), d.finds)
					_, err = backup.store.CopySnapshot(t.Context(), "v", s.store, fabric.Author{}, nil)
					require.NoError(t, err)
				}
				require.Equal(t, want, s.at("v").state())
				require.Empty(t, damaged.fsck(true))
			})
		}
	})
}
