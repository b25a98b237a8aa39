package scenarios_test

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/s3test"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

// The peer moves objects of a pack's size, as many at once as a mount does for one file.
const (
	peerObject, peerObjects = 4 << 20, 256
	peerPuts, peerGets      = 4, 6
)

// s3Peer is the S3 client, used directly.
type s3Peer struct {
	*testing.B
	client *minio.Client
	bucket string
}

func newS3Peer(b *testing.B, bucket string) s3Peer {
	client, err := minio.New(s3Server.Address, &minio.Options{Creds: credentials.NewStaticV4(s3test.AccessKey, s3test.SecretKey, ""), Region: "us-east-1"})
	require.NoError(b, err)
	return s3Peer{b, client, bucket}
}

// each gives every worker a buffer of noise.
func (p s3Peer) each(workers int, transfer func(name string, buffer []byte) error) func() {
	buffers := make([][]byte, workers)
	for i := range buffers {
		buffers[i] = []byte(noise(peerObject))
	}
	return func() {
		var group errgroup.Group
		for first, buffer := range buffers {
			group.Go(func() (err error) {
				for i := first; i < peerObjects && err == nil; i += workers {
					err = transfer(fmt.Sprint("peer/", i), buffer)
				}
				return err
			})
		}
		require.NoError(p, group.Wait())
	}
}

func (p s3Peer) put(name string, buffer []byte) error {
	binary.NativeEndian.PutUint64(buffer, rand.Uint64())
	_, err := p.client.PutObject(p.Context(), p.bucket, name, bytes.NewReader(buffer), peerObject, minio.PutObjectOptions{})
	return err
}

// download is get into a file, which like a mount's has to be given pages.
func (p s3Peer) download(dir string) func(string, []byte) error {
	return func(name string, buffer []byte) error {
		return cmp.Or(p.get(name, buffer), os.WriteFile(filepath.Join(dir, filepath.Base(name)), buffer, 0o600))
	}
}

func (p s3Peer) get(name string, buffer []byte) error {
	object, err := p.client.GetObject(p.Context(), p.bucket, name, minio.GetObjectOptions{})
	if err != nil {
		return err
	}
	defer object.Close()
	_, err = io.ReadFull(object, buffer)
	return err
}

// evict drops files from the kernel's cache.
func evict(b *testing.B, dir string) {
	unix.Sync()
	require.NoError(b, filepath.WalkDir(dir, func(path string, entry os.DirEntry, err error) error {
		if file, err := os.Open(path); err == nil && !entry.IsDir() {
			defer file.Close()
			return unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED)
		}
		return err
	}))
}

func benchmarkStores(b *testing.B, run func(b *testing.B, s *site)) {
	for _, engine := range storeKinds() {
		b.Run(engine, func(b *testing.B) { run(b, newSiteOn(b, engine)) })
	}
}

// BenchmarkBucket writes 1 GiB of noise through a mount, and reads it through a new one with an empty cache.
func BenchmarkBucket(b *testing.B) {
	const rounds = 5
	benchmarkStores(b, func(b *testing.B, s *site) {
		bucket := s.useBucket()
		s.env = append(s.env, s3test.Env(s3Server.Address)...) // past the proxy
		peer, times, peak := newS3Peer(b, bucket.Name), map[string][]float64{}, 0.0
		downloads := b.TempDir()
		measure := func(name string, work func()) {
			unix.Sync()
			start := time.Now()
			work()
			times[name] = append(times[name], time.Since(start).Seconds())
		}
		onMount := func(work func(*mount)) {
			require.NoError(b, os.RemoveAll(filepath.Join(s.root, "state", "chunks")))
			m := s.serve()
			work(m)
			peak = max(peak, memory(b, "status", "VmHWM", m.status().Process.ChildPID))
			s.ok("unmount", m.dir)
		}
		once(b, func() {
			for range rounds {
				onMount(func(m *mount) { measure("write", creator(b, m.inFiles(""), peerObjects*peerObject>>20, 1<<20)) })
				measure("peer-write", peer.each(peerPuts, peer.put))
				onMount(func(m *mount) {
					evict(b, bucket.Dir)
					measure("read", drain(b, m.inFiles("1")))
				})
				evict(b, bucket.Dir)
				measure("peer-read", peer.each(peerGets, peer.get))
				evict(b, bucket.Dir)
				measure("peer-download", peer.each(peerGets, peer.download(downloads)))
				require.NoError(b, errors.Join(os.RemoveAll(downloads), os.Mkdir(downloads, 0o700)))
				onMount(func(m *mount) { require.NoError(b, os.Remove(m.inFiles("1"))) })
			}
		})
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(peak, "peak-MiB")
		b.ReportMetric(quantile(times["write"], 0.5), "write-s")
		b.ReportMetric(quantile(times["read"], 0.5), "read-s")
		for peer, ours := range map[string]string{"write": "write", "read": "read", "download": "read"} {
			b.ReportMetric(quantile(times["peer-"+peer], 0.5), peer+"-peer-s")
			b.ReportMetric(quantile(ratiosOf(times[ours], times["peer-"+peer]), 0.5), peer+"-ratio")
		}
	})
}

// BenchmarkBucketRequests counts those for a part of Go's source, with 20 ms added to each.
func BenchmarkBucketRequests(b *testing.B) {
	const sources = `tar -ch -C "$(go env GOROOT)/src" --mode=u+w crypto encoding go net runtime | tar -x --no-same-owner`
	needOverlays(b)
	testenv.NeedPrograms(b, "tar", "grep")
	benchmarkStores(b, func(b *testing.B, s *site) {
		bucket, w := s.useBucket(), workbench{site: s}
		bucket.Delay(20 * time.Millisecond)
		report := func(name, dir, script string) {
			before := bucket.Requests.Load()
			b.ReportMetric(w.time(dir, script)/1e6, name+"-s")
			b.ReportMetric(float64(bucket.Requests.Load()-before), name+"-requests")
		}
		once(b, func() {
			m := s.serveWorkspace()
			w.time(m.inFiles(""), sources)
			files, err := strconv.Atoi(strings.TrimSpace(m.sh(`find $F -type f | wc -l`)))
			require.NoError(b, err)
			b.ReportMetric(float64(files), "files")
			report("checkpoint", s.root, "fabricfs sync "+m.dir)
			s.ok("unmount", m.dir)
			m = s.serveWorkspace()
			report("grep", m.inFiles(""), `grep -rc func . > /dev/null`)
			s.ok("unmount", m.dir)
		})
		b.ReportMetric(0, "ns/op")
	})
}
