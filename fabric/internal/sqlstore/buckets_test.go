package sqlstore_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/internal/s3test"
)

const mib = 1 << 20

// packed is a store, and a bucket that it can reach.
type packed struct {
	*sample
	bucket *s3test.Bucket
	url    string
}

func withBucket(s *sample, b *s3test.Bucket) packed {
	open := s.open
	s.open = func() (store, error) { // each time as on another host
		opened, err := open()
		if err == nil {
			opened.ConfigureChunks(fabric.ChunkSettings{CacheDir: s.TempDir(), Env: b.Env()})
		}
		return opened, err
	}
	s.reopen()
	s.Cleanup(func() { _ = s.Close() }) // before its cache is removed
	return packed{s, b, b.URL("p")}
}

// onPacked runs a test on stores whose content is in a bucket.
func onPacked(t *testing.T, test func(p packed)) {
	onBothEngines(t, func(t *testing.T, engine string) {
		p := withBucket(newStore(t, engine), s3Server.Bucket(t))
		p.move(p.url)
		test(p)
	})
}

func (p packed) home() space { return spaceOf(p.T, p.store) }

func (p packed) move(to string) {
	require.NoError(p, p.MoveChunks(p.Context(), fabric.ChunkMove{To: to}))
}

// collect keeps nothing that is not needed.
func (p packed) collect() { require.NoError(p, p.CollectChunks(p.Context(), new(time.Duration(0)))) }

func (p packed) status() fabric.ChunkStatus {
	status, err := p.ChunkStatus(p.Context())
	require.NoError(p, err)
	return status
}

// another opens the store a second time.
func (p packed) another() packed {
	other := *p.sample
	other.store = nil
	other.reopen()
	p.Cleanup(func() { _ = other.Close() })
	return packed{&other, p.bucket, p.url}
}

func (p packed) requests(during func()) int64 {
	before := p.bucket.Requests.Load()
	during()
	return p.bucket.Requests.Load() - before
}

func (p packed) bucketBytes() (total int64) {
	for _, path := range p.bucket.Packs() {
		info, err := os.Stat(path)
		require.NoError(p, err)
		total += info.Size()
	}
	return total
}

// afterUpload calls then once, when the server has a pack and its client has yet to hear of that.
func (p packed) afterUpload(then func()) {
	var done atomic.Bool
	p.bucket.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		next.ServeHTTP(w, r) // an answer without a body is sent when the hook returns
		if r.Method == http.MethodPut && strings.Contains(r.URL.Path, "/packs/") && !done.Swap(true) {
			then()
		}
	})
}

func (p packed) edit(ctx context.Context, path string, edits ...fabric.FileEdit) error {
	_, ino := p.home().find(path)
	_, err := p.Commit(ctx, fabric.Commit{ID: fabric.NewOpID(), Space: fabric.HomeSpace, File: fabric.EditFile{Ino: ino, Edits: edits}})
	return err
}

func (p packed) write(path string, data []byte) { p.home().write(path, string(data)) }

// requireCold reads files with an empty cache and again from that, and checks the store.
func (p packed) requireCold(files map[string][]byte) {
	other := p.another()
	for path, want := range files {
		other.requireFile(path, want)
		other.requireFile(path, want)
	}
	require.Empty(p, other.fsck(false))
	require.NoError(p, other.Close())
}

// varied is noise that ends in no zero, and differs with the seed.
func varied(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed, 1}).Read(data)
	for end := filetree.ChunkSize; end < size+filetree.ChunkSize; end += filetree.ChunkSize {
		data[min(end, size)-1] |= 1
	}
	return data
}

func prose(seed, size int) (text []byte) {
	for line := 0; len(text) < size; line++ {
		text = fmt.Appendf(text, "line %d of the text with the number %d\n", line, seed)
	}
	return text
}

func TestAMoveTakesAllContentThereAndBack(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine string) {
		p := withBucket(newSample(t, engine), s3Server.Bucket(t))
		p.write("text", prose(0, 3*mib))
		p.write("old", varied(1, mib))
		snapshot := p.home().save()
		p.write("old", nil)
		p.home().in(fabric.Fork{Name: "fork", Pin: true}, func(layer space) { layer.write("own", string(varied(2, 50_000))) })
		states := func() (all []map[string]thing) {
			other := p.another().home()
			other.in(fabric.Fork{Name: "fork"}, func(layer space) { all = append(all, layer.state()) })
			return append(all, other.state(), other.at(snapshot).state())
		}
		before, local := states(), p.status().InStore

		for _, url := range []string{p.url, p.bucket.URL("second")} {
			p.move(url)
			p.collect()
			status := p.status()
			require.Equal(t, url, status.Place)
			require.False(t, status.Moving)
			require.Less(t, status.InStore.Bytes, int64(100), "only the small chunks stay")
			require.Len(t, status.Buckets, 1)
			require.Equal(t, local.Bytes, status.InStore.Bytes+status.Buckets[0].Bytes)
			require.Equal(t, p.bucketBytes(), status.Buckets[0].PackBytes)
			require.Less(t, p.bucketBytes(), int64(2*mib), "the text is compressed")
			require.Equal(t, before, states())
		}

		p.move(fabric.InStore)
		require.NotEmpty(t, p.bucket.Packs(), "a backup may still name them")
		require.Equal(t, before, states())
		p.collect()
		require.Equal(t, fabric.ChunkStatus{Place: fabric.InStore, InStore: local, Buckets: []fabric.BucketStatus{}}, p.status())
		require.Empty(t, p.bucket.Packs())
		require.NoFileExists(t, filepath.Join(p.bucket.Dir, "p/fabricfs.json"))
		require.Empty(t, p.fsck(false))
	})
}

func TestAMoveThatIsCutOffGoesOnWhileTheStoreIsInUse(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine string) {
		p := withBucket(newStore(t, engine), s3Server.Bucket(t))
		files := map[string][]byte{"a": varied(1, 34*mib), "b": varied(2, mib)}
		p.write("a", files["a"])
		p.write("b", files["b"])
		for _, to := range []string{p.url, fabric.InStore} {
			ctx, cut := context.WithCancel(t.Context())
			require.Error(t, p.MoveChunks(ctx, fabric.ChunkMove{To: to, Progress: func(_, _, _ int64) { cut() }}))
			require.True(t, p.status().Moving)
			files[to[:2]] = varied(to[1], 2*mib)
			p.write(to[:2], files[to[:2]])
			p.requireFile("a", files["a"])

			var moved int64
			require.NoError(t, p.MoveChunks(t.Context(), fabric.ChunkMove{To: to, Progress: func(_, _, bytes int64) { moved = bytes }}))
			require.Less(t, moved, int64(6*mib), "only the rest")
			require.False(t, p.status().Moving)
		}
		p.requireCold(files)
	})
}

func TestRandomEditsInABucketMatchAModel(t *testing.T) {
	exercise := func(p packed, random *rand.Rand) {
		files := map[string][]byte{"0": nil, "1": nil, "2": nil}
		for name := range files {
			p.write(name, nil)
		}
		var (
			snapshot string
			saved    map[string]thing
		)
		for step := range 60 {
			name := fmt.Sprint(random.IntN(len(files)))
			switch action := random.IntN(14); action {
			case 0:
				p.collect()
			case 1:
				p.reopen()
			case 2:
				snapshot, saved = p.home().save(), p.home().state()
			case 3:
				p.move([]string{fabric.InStore, p.url, p.url, p.bucket.URL("q")}[random.IntN(4)])
			case 4:
				files[name] = files[name][:random.IntN(len(files[name])+1)]
				require.NoError(p, p.edit(p.Context(), name, fabric.FileEdit{Kind: fabric.Resize, Offset: int64(len(files[name]))}))
			case 5:
				from := random.IntN(len(files[name]) + 1)
				hole := files[name][from:][:random.IntN(len(files[name])-from+1)]
				clear(hole)
				require.NoError(p, p.edit(p.Context(), name, fabric.FileEdit{Kind: fabric.PunchHole, Offset: int64(from), Length: int64(len(hole))}))
			case 6:
				other := fmt.Sprint(random.IntN(len(files)))
				if _, ino := p.home().find(other); other != name {
					files[name] = slices.Clone(files[other])
					require.NoError(p, p.edit(p.Context(), name, fabric.FileEdit{Kind: fabric.Resize}, fabric.FileEdit{Kind: fabric.CopyBytes, From: ino, Length: int64(len(files[name]))}))
				}
			default:
				var edits []fabric.FileEdit
				for range 1 + random.IntN(4) { // few seeds and aligned offsets make duplicates
					data := [][]byte{varied(byte(random.IntN(3)), 1+random.IntN(2*mib)), prose(step, 9000), prose(random.IntN(3), mib+9)}[random.IntN(3)]
					offset := random.IntN(3*mib) / []int{1, filetree.ChunkSize}[action%2] * []int{1, filetree.ChunkSize}[action%2]
					files[name] = append(files[name], make([]byte, max(offset+len(data)-len(files[name]), 0))...)
					copy(files[name][offset:], data)
					edits = append(edits, fabric.FileEdit{Offset: int64(offset), Data: data})
				}
				require.NoError(p, p.edit(p.Context(), name, edits...))
			}
			_, ino := p.home().find(name)
			from := random.IntN(len(files[name]) + 1)
			got := make([]byte, random.IntN(len(files[name])-from+1))
			require.NoError(p, p.ViewFiles(p.Context(), fabric.HomeSpace, func(v fabric.FileView) error { return v.ReadAt(ino, got, int64(from)) }))
			require.True(p, bytes.Equal(files[name][from:][:len(got)], got), "step %d", step)
		}
		p.collect()
		p.requireCold(files)
		if snapshot != "" {
			require.Equal(p, saved, p.another().home().at(snapshot).state())
		}
	}
	eachSeed(t, func(t *testing.T, engine string, random *rand.Rand) {
		p := withBucket(newStore(t, engine), s3Server.Bucket(t))
		p.move(p.url)
		exercise(p, random)
	})
}

func TestRequestsAreFewAndSmallFilesWaitForNone(t *testing.T) {
	onPacked(t, func(p packed) {
		files := map[string][]byte{}
		p.bucket.Set(s3test.Hang)
		require.Zero(p, p.requests(func() {
			for i := range 40 {
				files[fmt.Sprint("d/", i)] = varied(byte(i), 20_000)
				p.write(fmt.Sprint("d/", i), files[fmt.Sprint("d/", i)])
			}
		}))
		p.bucket.Set(s3test.None)
		require.EqualValues(p, 40, p.status().Waiting.Chunks)
		p.collect()
		require.Zero(p, p.status().InStore)
		require.Len(p, p.bucket.Packs(), 1)

		big := varied(99, 16*mib)
		require.EqualValues(p, 4, p.requests(func() { p.write("big", big) }))
		require.Zero(p, p.status().InStore)
		other := p.another()
		require.EqualValues(p, 1, p.requests(func() {
			for path, want := range files {
				other.requireFile(path, want)
			}
		}))
		_, ino := other.home().find("big")
		readAt := func(offset int) {
			got := make([]byte, mib/2)
			require.NoError(p, other.ViewFiles(p.Context(), fabric.HomeSpace, func(v fabric.FileView) error { return v.ReadAt(ino, got, int64(offset)) }))
			require.True(p, bytes.Equal(big[offset:][:len(got)], got))
		}
		readAt(0)
		require.Less(p, other.ChunkTraffic().ReceivedBytes, uint64(2*mib), "a look at a file's head reads a range")
		require.LessOrEqual(p, p.requests(func() {
			for offset := mib / 2; offset < len(big); offset += mib / 2 {
				readAt(offset)
			}
		}), int64(5), "the rest is read ahead by whole packs")
	})
}

func TestBulkWorkKnowsOfTheBucket(t *testing.T) {
	onPacked(t, func(p packed) {
		dir := p.TempDir()
		for i := range 100 {
			require.NoError(p, os.WriteFile(filepath.Join(dir, fmt.Sprint(i)), prose(i, 30_000), 0o600))
		}
		put := func() {
			_, err := p.Put(p.Context(), fabric.Put{ID: fabric.NewOpID(), Dir: dir, Space: fabric.HomeSpace, Path: "d"})
			require.NoError(p, err)
		}
		put()
		objects := p.bucket.Packs()
		require.Len(p, objects, 1)
		put()
		require.Equal(p, objects, p.bucket.Packs(), "what the bucket has is not sent again")
		p.write("big", varied(1, 3*mib))
		p.collect()

		// Both sides change a file that only the bucket has.
		text := string(prose(7, 30_000))
		p.home().in(fabric.Fork{Name: "l", Pin: true}, func(layer space) { layer.write("d/7", "first\n"+text) })
		p.write("d/7", []byte(text+"last\n"))
		p.collect()
		var patch bytes.Buffer
		require.NoError(p, p.another().LayerPatch(p.Context(), "l", &patch))
		require.Contains(p, patch.String(), "+first\n line 0 of")
		p.another().home().mustMerge("l", fabric.Merge{})
		p.requireFile("d/7", []byte("first\n"+text+"last\n"))

		want, digest := p.home().state(), p.home().save()
		require.Equal(p, want, p.another().home().imported().state())
		receiver := func(prefix string) packed {
			r := withBucket(newStore(p.T, "sqlite"), p.bucket)
			r.move(p.bucket.URL(prefix))
			return r
		}
		pushed, imported, lazy := receiver("pushed"), receiver("imported"), receiver("lazy")
		_, err := p.another().CopySnapshot(p.Context(), digest, pushed.store, fabric.Author{}, nil)
		require.NoError(p, err)
		require.Equal(p, want, pushed.another().home().at(digest).state())
		var archive bytes.Buffer
		require.NoError(p, p.Export(p.Context(), fabric.HomeSpace, &archive, nil))
		require.NoError(p, imported.Import(p.Context(), fabric.HomeSpace, fabric.NewOpID(), &archive, nil))
		require.Equal(p, want, imported.another().home().state())
		require.NoError(p, lazy.SetRemote(p.another().store))
		lazy.home().in(fabric.Fork{Name: "l", From: []string{digest}, Space: fabric.HomeSpace}, func(layer space) { require.Equal(p, want, layer.state()) })
		for _, r := range []packed{pushed, imported, lazy} {
			require.Greater(p, r.status().Buckets[0].Bytes, int64(mib))
			require.Empty(p, r.fsck(false))
		}
	})
}

func TestAQuotaCountsBytesBeforeCompressionAndARefusalLeavesNoObject(t *testing.T) {
	onPacked(t, func(p packed) {
		p.home().limit("", fabric.Usage{Bytes: 3 * mib})
		p.write("a", prose(1, 2*mib))
		p.write("b", nil)
		before := p.bucket.Packs()
		require.ErrorIs(p, p.edit(p.Context(), "b", fabric.FileEdit{Data: prose(2, 9*mib)}), fabric.ErrQuota)
		require.Eventually(p, func() bool { return slices.Equal(before, p.bucket.Packs()) }, time.Minute, time.Millisecond)
		require.Empty(p, p.fsck(false))
	})
}

func TestAFailingBucketRefusesByTheDeadlineAndHoldsUpNothingElse(t *testing.T) {
	onPacked(t, func(p packed) {
		data := varied(1, 2*mib)
		p.write("f", data)
		p.write("local", small)
		for fault, want := range map[s3test.Fault]error{
			s3test.Hang: fabric.ErrBucketSlow, s3test.Throttle: fabric.ErrBucketSlow, s3test.Cut: fabric.ErrBucket, s3test.Expire: fabric.ErrBucketDenied,
		} {
			p.reopen()
			p.bucket.Set(fault)
			ctx, cancel := context.WithTimeout(p.Context(), 600*time.Millisecond)
			_, ino := p.home().find("f")
			failures := make(chan error)
			calls := []func() error{
				func() error { return p.edit(ctx, "f", fabric.FileEdit{Data: varied(2, 2*mib)}) },
				func() error { return p.edit(ctx, "f", fabric.FileEdit{Data: small}) },
			}
			for range 9 { // more than there are connections
				calls = append(calls, func() error {
					return p.ViewFiles(ctx, fabric.HomeSpace, func(v fabric.FileView) error { return v.ReadAt(ino, make([]byte, 9), 0) })
				})
			}
			for _, call := range calls {
				go func() { failures <- call() }()
			}
			p.home().setPiece("p", fmt.Sprint(`{"n":`, fault, "}"))
			p.requireFile("local", small)
			for range calls {
				err := <-failures
				// On a busy machine the deadline may come before the first answer.
				assert.True(p, errors.Is(err, want) || errors.Is(err, fabric.ErrBucketSlow), "%v", err)
				assert.True(p, fabric.NothingApplied(err))
			}
			cancel()
			require.NotEmpty(p, p.ChunkTraffic().LastError)
			p.bucket.Set(s3test.None)
			require.Eventually(p, func() bool {
				got, err := p.read("f")
				return err == nil && bytes.Equal(data, got)
			}, time.Minute, time.Millisecond)
		}
	})
}

// A decompressor may use all the room that it is given, and a chunk's last zeros are not stored.
func TestTheZerosAfterACompressedChunkStayZeros(t *testing.T) {
	onPacked(t, func(p packed) {
		var data []byte
		for i := range 12 {
			data = append(data, prose(i, 100_000)...)
			data = append(data, make([]byte, (i+1)*filetree.ChunkSize-len(data))...)
		}
		p.write("f", data)
		p.collect()
		p.requireCold(map[string][]byte{"f": data})
	})
}

func TestTheTimeToKeepObjectsGoesAlongToAnotherBucket(t *testing.T) {
	p := withBucket(newStore(t, "sqlite"), s3Server.Bucket(t))
	require.NoError(t, p.MoveChunks(t.Context(), fabric.ChunkMove{To: p.url, Keep: new(200 * time.Hour)}))
	p.move(p.bucket.URL("next"))
	require.Equal(t, (200 * time.Hour).Milliseconds(), p.status().Buckets[0].KeepMs)
}
