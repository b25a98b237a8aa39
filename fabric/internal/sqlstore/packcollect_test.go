package sqlstore_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/sqlstore"
)

func TestACommitInFlightOutlivesTheCollectionOfItsUpload(t *testing.T) {
	onPacked(t, func(p packed) {
		collector, data := p.another(), varied(1, 2*mib)
		p.afterUpload(func() {
			assert.Len(p, p.bucket.Packs(), 1)
			assert.NoError(p, collector.CollectChunks(p.Context(), new(time.Duration(0))))
			assert.Empty(p, p.bucket.Packs(), "as it would be after a pause of days")
		})
		p.write("f", data)
		p.requireCold(map[string][]byte{"f": data})

		// This one counts on chunks that the bucket has, and that are collected after it has checked them.
		p.write("copy", nil)
		p.afterUpload(func() {
			assert.NoError(p, collector.edit(p.Context(), "f", fabric.FileEdit{Kind: fabric.Resize}))
			assert.NoError(p, sqlstore.DropUnnamed(p.Context(), collector.store))
		})
		data = append(data, varied(2, mib)...)
		p.write("copy", data)
		p.collect()
		p.requireCold(map[string][]byte{"copy": data})
	})
}

func TestWhatACrashLeavesIsFoundAndNothingElseIsTouched(t *testing.T) {
	onPacked(t, func(p packed) {
		data := varied(1, mib)
		p.write("f", data)
		needed := p.bucket.Packs()
		ctx, crash := context.WithCancel(p.Context())
		p.afterUpload(crash)
		require.Error(p, p.edit(ctx, "f", fabric.FileEdit{Data: varied(2, mib)}))
		require.Len(p, p.bucket.Packs(), 2)
		// More than a page of them, as from many crashes.
		for i := range 1100 {
			require.NoError(p, os.WriteFile(filepath.Join(p.bucket.Dir, fmt.Sprintf("p/packs/%024x00000001", i)), nil, 0o600))
		}
		foreign := filepath.Join(p.bucket.Dir, "p/packs/notes.txt")
		require.NoError(p, os.WriteFile(foreign, nil, 0o600))

		require.NoError(p, p.CollectChunks(p.Context(), nil))
		require.EqualValues(p, 1101, p.status().Buckets[0].DeadPacks)
		require.Len(p, p.bucket.Packs(), 1103, "they are kept for a day")
		p.collect()
		require.ElementsMatch(p, append(needed, foreign), p.bucket.Packs())
		p.requireCold(map[string][]byte{"f": data})
	})
}

func TestSnapshotsAndLayersKeepTheirObjectsAndSparsePacksAreRewritten(t *testing.T) {
	onPacked(t, func(p packed) {
		data := varied(1, 8*mib)
		p.write("f", data)
		want, snapshot := p.home().state(), p.home().save()
		p.write("other", nil)
		pinned := p.home().state()
		p.home().in(fabric.Fork{Name: "l", Pin: true}, func(space) {})
		for _, hole := range []int64{mib, 5 * mib} {
			require.NoError(p, p.edit(p.Context(), "f", fabric.FileEdit{Kind: fabric.PunchHole, Offset: hole, Length: 3 * mib}))
			clear(data[hole:][:3*mib])
		}
		reader, before := p.another(), p.bucket.Packs()
		p.collect()
		require.Equal(p, want, reader.home().at(snapshot).state())
		_, err := p.RemoveSnapshot(p.Context(), snapshot)
		require.NoError(p, err)
		p.collect()
		require.Equal(p, before, p.bucket.Packs())
		p.another().home().in(fabric.Fork{Name: "l"}, func(layer space) { require.Equal(p, pinned, layer.state()) })

		require.NoError(p, p.DiscardLayer(p.Context(), "l", false))
		p.collect()
		require.Len(p, p.bucket.Packs(), 1)
		require.InDelta(p, 2*mib, p.bucketBytes(), 2000)
		require.Zero(p, p.status().Buckets[0].DeadBytes)
		reader.requireFile("f", data)
		p.requireCold(map[string][]byte{"f": data})
	})
}

func TestAReadFollowsAChunkThatMovesUnderIt(t *testing.T) {
	onPacked(t, func(p packed) {
		data := varied(1, 4*mib)
		p.write("f", data)
		require.NoError(p, p.edit(p.Context(), "f", fabric.FileEdit{Kind: fabric.Resize, Offset: 1 << 17}))
		var rewritten atomic.Bool
		p.bucket.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if !rewritten.Swap(true) {
				assert.NoError(p, p.CollectChunks(p.Context(), new(time.Duration(0))))
			}
			next.ServeHTTP(w, r)
		})
		reader := p.another()
		reader.requireFile("f", data[:1<<17])
		require.Less(p, p.bucketBytes(), int64(mib))
		require.Zero(p, reader.ChunkTraffic().Failures)
	})
}

type hookedWriter struct {
	io.Writer
	first func()
}

func (w *hookedWriter) Write(data []byte) (int, error) {
	if first := w.first; first != nil {
		w.first = nil
		first()
	}
	return w.Writer.Write(data)
}

func TestAnExportKeepsTheObjectsThatItHasYetToRead(t *testing.T) {
	onPacked(t, func(p packed) {
		p.write("a", varied(1, 2*mib))
		p.write("b", varied(2, 2*mib))
		want, exporter := p.home().state(), p.another()
		var archive bytes.Buffer
		require.NoError(p, exporter.Export(p.Context(), fabric.HomeSpace, &hookedWriter{&archive, func() {
			p.write("b", nil)
			p.collect()
			require.EqualValues(p, 1, p.status().Buckets[0].DeadPacks)
		}}, nil))
		copied := emptySpace(p.T, "sqlite")
		require.NoError(p, copied.store.Import(p.Context(), fabric.HomeSpace, fabric.NewOpID(), &archive, nil))
		require.Equal(p, want, copied.state())
		p.collect()
		require.Len(p, p.bucket.Packs(), 1)
	})
}

func TestTheLeaderWaitsForItsTimesAndAWrongClockLosesNothing(t *testing.T) {
	onPacked(t, func(p packed) {
		files := map[string][]byte{"small": varied(1, 9000), "kept": varied(2, mib)}
		for name, data := range files {
			p.write(name, data)
		}
		p.write("gone", varied(3, mib))
		p.write("gone", nil)
		require.NoError(p, sqlstore.DropUnnamed(p.Context(), p.store))
		tidy := func() { require.NoError(p, sqlstore.TidyNow(p.Context(), p.store)) }
		require.Zero(p, p.requests(tidy))

		for i, years := range []int64{-10, 20} { // the clock jumps ahead, and then back
			shift := years * int64(365*24*time.Hour)
			p.write(fmt.Sprint("loose", i), varied(byte(10+i), 9000))
			p.exec(fmt.Sprintf("UPDATE loose_chunks SET added = added + %[1]d; UPDATE packs SET changed = changed + %[1]d; UPDATE buckets SET swept = swept + %[1]d", shift))
			require.Positive(p, p.requests(tidy))
			status := p.status()
			require.Zero(p, status.Waiting)
			require.Zero(p, status.Buckets[0].DeadPacks)
			p.requireCold(files)
		}
	})
}
