package editlog_test

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/internal/machine/editlog"
	"github.com/fabricfs/fabricfs/messages"
)

func write(number uint64, size int) editlog.Edit {
	return editlog.Edit{Number: number, FileEdit: fabric.FileEdit{Data: make([]byte, size), Time: time.Unix(0, 0)}}
}

func TestAnOverlayShowsTheEditsWhetherOrNotTheyAreCommitted(t *testing.T) {
	const room = 32
	random := rand.New(rand.NewPCG(1, 1))
	for range 500 {
		stored := bytes.Repeat([]byte{0xff}, room)
		log, model := editlog.New(&fabric.Inode{Size: room}), slices.Clone(stored)
		for number := range 6 {
			offset, length := random.IntN(room-8), 1+random.IntN(8)
			e := fabric.FileEdit{Offset: int64(offset)}
			switch random.IntN(4) {
			case 0:
				e.Kind = fabric.Resize
				clear(model[offset:])
			case 1:
				e.Kind, e.Length = fabric.PunchHole, int64(length)
				clear(model[offset : offset+length])
			default:
				for range length {
					e.Data = append(e.Data, byte(random.Uint32()))
				}
				copy(model[offset:], e.Data)
			}
			log.Add(editlog.Edit{FileEdit: e, Number: uint64(number + 1)})
		}
		start := random.IntN(room)
		end := start + 1 + random.IntN(room-start)
		for _, base := range [][]byte{stored, model} {
			got := slices.Clone(base[start:end])
			log.Overlay(int64(start), int64(end)).Apply(got, int64(start))
			require.Equal(t, model[start:end], got)
		}
	}
}

func TestACommitEndsItsOwnEditsAndAFailedOneEndsAll(t *testing.T) {
	for failed, count := range map[bool]int{false: 1, true: 2} {
		log, edits, waiters := editlog.New(nil), []editlog.Edit{write(1, 1), write(2, 2)}, []editlog.Waiter{{Through: 1}, {Through: 2}}
		log.Add(edits[0])
		require.False(t, log.CommitIsDue())
		log.Wait(waiters[0])
		require.True(t, log.CommitIsDue())
		require.Len(t, log.BeginCommit(1).Edits, 1)
		log.Add(edits[1])
		log.Wait(waiters[1])
		require.False(t, log.CommitIsDue(), "one is under way")

		gone, resumed, empty := log.FinishCommit(failed)
		require.Equal(t, edits[:count], gone)
		require.Equal(t, waiters[:count], resumed)
		require.Equal(t, failed, empty)
		require.True(t, empty || log.CommitIsDue() && log.Weight() == edits[1].Weight())
	}
}

func TestAFullOrIdleLogIsCommittedUnasked(t *testing.T) {
	log := editlog.New(nil)
	log.Add(write(1, editlog.BatchSize))
	require.False(t, log.IsOverdue(time.Unix(0, 1)))
	require.True(t, log.IsOverdue(time.Unix(1, 0)))
	require.True(t, log.CommitIsDue())
	log.BeginCommit(1)
	require.False(t, log.IsFull(), "the writer may be a batch ahead")
	log.CancelCommit()
	require.True(t, log.IsFull())
}

func TestOnlyABareTruncationDependsOnTheStoredContent(t *testing.T) {
	log := editlog.New(&fabric.Inode{Size: 9, Content: 7})
	log.Add(editlog.Edit{Number: 1, FileEdit: fabric.FileEdit{Kind: fabric.Resize}})
	require.Equal(t, new(uint64(7)), log.BeginCommit(1).IfContent)
	log.CancelCommit()
	log.Add(write(2, 3))
	require.Nil(t, log.BeginCommit(1).IfContent)
	attr := messages.Attr{Posix: &messages.Posix{}}
	log.Describe(&attr)
	require.Equal(t, 3, attr.Size)
}

func TestALargeBatchCountsTheChunksThatScatteredWritesTouch(t *testing.T) {
	for stride, want := range map[int64]int{4096: 3856, 0: 3856, filetree.ChunkSize: editlog.LargeBatchSize/filetree.ChunkSize + 1} {
		log := editlog.New(nil)
		log.UseLargeBatches()
		for i := int64(0); !log.IsFull(); i++ {
			log.Add(editlog.Edit{FileEdit: fabric.FileEdit{Offset: i * stride, Data: make([]byte, 4096)}, Number: uint64(i + 1)})
		}
		require.Equal(t, want, log.Len())
		log.BeginCommit(1)
		require.False(t, log.IsFull())
	}
}

func TestOnlyLargeWritesAndChangesToStoredChunksNeedTheBucket(t *testing.T) {
	small, empty := fabric.FileEdit{Data: make([]byte, 9000)}, fabric.FileEdit{Kind: fabric.Resize}
	for _, c := range []struct {
		stored int64
		edits  []fabric.FileEdit
		want   bool
	}{
		{0, []fabric.FileEdit{small}, false}, {9000, []fabric.FileEdit{empty, small}, false},
		{9000, []fabric.FileEdit{small}, true}, {0, []fabric.FileEdit{{Data: make([]byte, fabric.MinUpload)}}, true},
	} {
		inode := &fabric.Inode{Size: c.stored}
		local, remote := editlog.New(inode), editlog.New(inode)
		remote.UseLargeBatches()
		for _, e := range c.edits {
			local.Add(editlog.Edit{FileEdit: e})
			remote.Add(editlog.Edit{FileEdit: e})
		}
		require.False(t, local.NeedsBucket(inode))
		require.Equal(t, c.want, remote.NeedsBucket(inode))
	}
}
