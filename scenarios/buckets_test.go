package scenarios_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/s3test"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

var s3Server testenv.S3

// newBucket leads the site's commands to one.
func (s *site) newBucket() *s3test.Bucket {
	bucket := s3Server.Bucket(s.t)
	s.env = append(s.env, bucket.Env()...)
	return bucket
}

func (s *site) useBucket() *s3test.Bucket {
	bucket := s.newBucket()
	s.ok("chunks", "move", bucket.URL("fabric"))
	return bucket
}

func TestTheObjectStorageExampleRuns(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	s := newSite(t, `{}`)
	require.NoError(t, os.Mkdir(filepath.Join(s.newBucket().Dir, "../acme"), 0o700))
	s.serve("--demo").runConsoleBlocks("../docs/object-storage.md", "ln -s $M fabric-demo")
}

// requests returns how many some work has caused.
func requests(bucket *s3test.Bucket, work func()) int64 {
	before := bucket.Requests.Load()
	work()
	return bucket.Requests.Load() - before
}

func TestContentMovesToABucketAndBackUnderAWriter(t *testing.T) {
	for _, kind := range storeKinds() {
		t.Run(kind, func(t *testing.T) {
			if ranInParallel(t) {
				return
			}
			s := newSiteOn(t, kind)
			bucket, m := s.newBucket(), s.serve()
			m.sh(`mkdir want; head -c 6M /dev/urandom > want/old; cp want/old $F
				until [ -e stop ]; do i=$(((i + 1) % 9)); head -c 1536K /dev/urandom > want/$i; cp want/$i $F; done & writer=$!
				trap 'touch stop' EXIT
				for place in ` + bucket.URL("a") + ` store ` + bucket.URL("b") + `; do fabricfs chunks move $place > /dev/null; done
				touch stop; wait $writer; fabricfs chunks collect --keep 0 > /dev/null`)
			status := decode[fabric.ChunkStatus](t, s.ok("chunks", "status", "--json"))
			require.Equal(t, bucket.URL("b"), status.Place)
			require.Zero(t, status.InStore)
			require.Len(t, status.Buckets, 1)
			require.Contains(t, s.ok("fsck"), "0 damaged")
			s.ok("unmount", m.dir)

			// A mount fills the host's cache, which outlasts it, and a run and a command read from that.
			m = s.serve()
			require.Positive(t, requests(bucket, func() { m.sh(`diff -r want $F`) }))
			require.Contains(t, s.ok("status", m.dir), bucket.URL("b"))
			require.Equal(t, "1.0T\n", m.sh(`df -h --output=size $F | tail -n 1 | xargs`), "the store's disk does not bound the files")
			s.ok("unmount", m.dir)
			bucket.Set(s3test.Cut)
			require.Zero(t, requests(bucket, func() {
				m.sh(`fabricfs get home/files/old | cmp - want/old`)
				testenv.NeedRoot(t, "run without depending on user namespaces")
				require.Equal(t, "none\n", s.ok("run", "--", "sh", "-ec", `diff -r want /fabric/home/files; echo ${AWS_SECRET_ACCESS_KEY-none}`))
			}))
		})
	}
}

func TestAWorkspaceKeepsItsChangesWhileItsBucketFails(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	s := newSite(t, `{}`)
	bucket, m := s.useBucket(), s.serveWorkspace()
	m.sh(`mkdir want; for i in {1..200}; do head -c 20K /dev/urandom > want/$i; done; cp want/* $F`)
	bucket.Set(s3test.Expire)
	o := s.cli("sync", m.dir)
	require.Equal(t, 1, o.code)
	require.Contains(t, o.stderr+o.stdout, "renew the credentials")
	bucket.Set(s3test.None)
	require.Less(t, requests(bucket, func() { s.ok("unmount", m.dir) }), int64(10))
	m = s.serveWorkspace()
	require.Less(t, requests(bucket, func() { m.sh(`diff -r want $F`) }), int64(10))
}

func TestCellsAndSmallFilesGoOnWhileManyFilesWaitForTheBucket(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	const writers = 20
	s := newSite(t, `{"a":0}`)
	bucket, m := s.useBucket(), s.serve()
	bucket.Set(s3test.Hang)
	done := make(chan outcome)
	go func() {
		done <- m.shell(fmt.Sprintf(`for i in {1..%d}; do head -c 1536K /dev/urandom | dd of=$F/$i bs=2M iflag=fullblock status=none & pids+=" $!"; done
			for pid in $pids; do wait $pid; done`, writers))
	}()
	eventually(t, "all of them wait", func() bool {
		now := m.status().Mutations
		return now.Queued+now.InFlight >= writers && now.Queued > 0 && bucket.Affected.Load() > 0
	})
	m.sh(`echo 1 > $C/a; mkdir $F/d; seq 9999 > $F/d/small`)
	require.Zero(t, m.status().Mutations.Failed, "they are all still waiting")
	s.requireStored(`{"a":1}`)
	bucket.Set(s3test.None)
	require.Zero(t, <-done)
	require.Len(t, bucket.Packs(), writers)
}

func TestABucketsFaultsAreNamedByEachCommand(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	s := newSite(t, `{}`)
	bucket := s.newBucket()
	fails := func(code int, want string, env []string, args ...string) {
		t.Helper()
		o := s.exec(env, command(t), args...)
		require.Equal(t, code, o.code, "%q: %v", args, o)
		require.Contains(t, o.stderr+o.stdout, want)
		require.NotRegexp(t, "hunter2|"+s3test.AccessKey+"|"+s3test.SecretKey, o.stderr+o.stdout)
	}
	url, wrong := bucket.URL("p"), []string{"AWS_SECRET_ACCESS_KEY=hunter2"}
	fails(2, "or the word store", nil, "chunks", "move", "bucket/p")
	fails(2, "no user, password or host", nil, "chunks", "move", "s3://me:hunter2@bucket/p")
	fails(2, "cannot be negative", nil, "chunks", "move", url, "--keep=-1h")
	fails(1, "create the bucket", nil, "chunks", "move", "s3://absent/p")
	fails(1, "set AWS_ACCESS_KEY_ID", []string{"AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY="}, "chunks", "move", url)
	fails(1, "SignatureDoesNotMatch", wrong, "chunks", "move", url)
	fails(1, "name one with --store", nil, "chunks", "move", url, "--route", "team=other.db")
	require.Contains(t, s.ok("chunks", "status"), "place         store")

	s.ok("chunks", "move", url)
	require.NoError(t, os.Mkdir(filepath.Join(s.root, "d"), 0o755))
	s.ok("set", "home/files/f", s.file("d/f", noise(2<<20)))
	require.Regexp(t, "ok +object storage +"+url, s.ok("doctor"))
	fails(1, "belongs to another store", nil, "chunks", "move", url, "--store", "other.db")
	for _, line := range []string{"doctor", "fsck", "get home/files/f", "export home", "chunks collect", "put d home/files/d"} {
		fails(1, "denies access", wrong, strings.Fields(line)...)
	}
	require.NoError(t, os.Remove(bucket.Packs()[0]))
	fails(1, "which is missing", nil, "fsck")
	fails(1, "is missing", nil, "get", "home/files/f")
}

func TestANodesVolumesShareItsBucketAndItsCache(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	s := newSite(t, `{}`)
	bucket, h := s.useBucket(), s.newHost()
	h.create("first", 1<<30, nil)
	h.publish("first", "a")
	h.sh(`head -c 3M /dev/urandom > want; cp want a/files/f`)
	require.Len(t, bucket.Packs(), 1)
	for i, name := range []string{"clone", "another"} {
		h.create(name, 1<<30, &spec.VolumeContentSource{Type: &spec.VolumeContentSource_Volume{Volume: &spec.VolumeContentSource_VolumeSource{VolumeId: "first"}}})
		h.publish(name, name)
		require.Equal(t, i == 0, requests(bucket, func() { h.sh(`cmp want ` + name + `/files/f`) }) > 0)
	}
	require.Equal(t, []fabric.ChunkTraffic{{Place: bucket.URL("fabric")}}, h.on("clone").status().Chunks)
	eventually(t, "the cache is on the node's disk", func() bool { return h.sh(`find . -name '*.chunk' | wc -l`) != "0\n" })
}
