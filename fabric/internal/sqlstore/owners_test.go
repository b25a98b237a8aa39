package sqlstore_test

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/postgres"
	"github.com/fabricfs/fabricfs/fabric/sqlite"
)

// copied returns a copy of the database, as from a backup.
func (p packed) copied() packed {
	require.NoError(p, p.Close())
	s := &sample{T: p.T}
	if p.path != "" {
		dir := p.TempDir()
		require.NoError(p, os.CopyFS(dir, os.DirFS(filepath.Dir(p.path))))
		s.open = func() (store, error) { return sqlite.Open(p.Context(), filepath.Join(dir, "fabric.db")) }
	} else {
		name := "copy" + strings.ReplaceAll(fabric.NewOpID().String(), "-", "")
		require.NoError(p, server.Exec("postgres", "CREATE DATABASE "+name+" TEMPLATE "+database))
		s.open = func() (store, error) { return postgres.Open(p.Context(), server.URL(name)) }
	}
	p.reopen()
	return withBucket(s, p.bucket)
}

func (p packed) takeOver(url string) error {
	return p.MoveChunks(p.Context(), fabric.ChunkMove{To: url, TakeOver: true})
}

// requireRefused shows that the store neither adds to its bucket nor deletes there.
func (p packed) requireRefused(why string) {
	before := p.bucket.Packs()
	p.reopen()
	p.write("refused", nil)
	require.ErrorContains(p, p.edit(p.Context(), "refused", fabric.FileEdit{Data: varied(77, mib)}), why)
	require.ErrorContains(p, p.CollectChunks(p.Context(), new(time.Duration(0))), why)
	require.ErrorContains(p, p.MoveChunks(p.Context(), fabric.ChunkMove{To: p.url}), why)
	require.Equal(p, before, p.bucket.Packs())
}

func TestTwoStoresUnderOnePrefixAreRefused(t *testing.T) {
	onPacked(t, func(p packed) {
		data, other := varied(1, mib), withBucket(newStore(p.T, "sqlite"), p.bucket)
		p.write("f", data)
		refuse := func() {
			for _, url := range []string{p.url, p.url + "/", p.url + "?iam=false"} {
				require.ErrorContains(p, other.MoveChunks(p.Context(), fabric.ChunkMove{To: url}), "belongs to another store")
				require.ErrorContains(p, other.takeOver(url), "belongs to another store")
			}
			require.Equal(p, fabric.InStore, other.status().Place)
		}
		refuse()
		require.NoError(p, os.Remove(filepath.Join(p.bucket.Dir, "p/fabricfs.json")))
		refuse()
		p.requireRefused("has lost its fabricfs.json")
		require.Contains(p, p.fsck(false)[0], "has lost its fabricfs.json")
		require.NoError(p, p.takeOver(p.url))

		// One prefix may lie in another.
		other.move(p.url + "/packs")
		other.write("f", varied(2, mib))
		p.collect()
		other.collect()
		p.requireCold(map[string][]byte{"f": data})
		other.requireCold(map[string][]byte{"f": varied(2, mib)})
	})
}

func TestOfTwoStoresThatClaimAPrefixAtOnceOneWins(t *testing.T) {
	b := s3Server.Bucket(t)
	first, second := withBucket(newStore(t, "sqlite"), b), withBucket(newStore(t, "sqlite"), b)
	var overtaken atomic.Bool
	b.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method == http.MethodPut && !overtaken.Swap(true) {
			assert.NoError(t, second.MoveChunks(t.Context(), fabric.ChunkMove{To: second.url}))
		}
		next.ServeHTTP(w, r)
	})
	require.ErrorContains(t, first.MoveChunks(t.Context(), fabric.ChunkMove{To: first.url}), "belongs to another store")
	require.Equal(t, fabric.ChunkStatus{Place: fabric.InStore, Buckets: []fabric.BucketStatus{}}, first.status())
	first.move(b.URL("own"))
	first.collect()
	require.Len(t, first.status().Buckets, 1)
	second.write("f", varied(1, mib))
}

func TestACopyOfAStoreOnlyReadsUntilItLeavesOrTakesOver(t *testing.T) {
	onPacked(t, func(p packed) {
		data := varied(1, 4*mib)
		p.write("f", data)
		leaver, heir := p.copied(), p.copied()
		p.write("later", varied(2, mib))
		leaver.requireRefused("is a copy")
		require.True(p, leaver.status().Buckets[0].Copied)
		leaver.requireCold(map[string][]byte{"f": data})
		leaver.move(fabric.InStore)
		leaver.collect()
		require.Empty(p, leaver.status().Buckets)
		p.requireCold(map[string][]byte{"f": data, "later": varied(2, mib)})

		// The backup names a pack that is rewritten, and is whole for as long as that is kept.
		require.NoError(p, p.edit(p.Context(), "f", fabric.FileEdit{Kind: fabric.Resize, Offset: mib}))
		require.NoError(p, p.CollectChunks(p.Context(), nil))
		require.NoError(p, heir.takeOver(p.url))
		p.requireRefused("another copy of this store has used")
		heir.write("new", varied(3, mib))
		heir.collect()
		heir.requireCold(map[string][]byte{"f": data, "new": varied(3, mib)})
		require.Len(p, p.bucket.Packs(), 2)
	})
}

func TestAStoreThatIsSetBackInPlaceIsFoundOut(t *testing.T) {
	p := withBucket(newStore(t, "sqlite"), s3Server.Bucket(t))
	p.move(p.url)
	require.NoError(t, p.Close())
	backup, err := os.ReadFile(p.path)
	require.NoError(t, err)
	p.reopen()
	p.write("f", varied(1, mib))
	p.collect()
	require.NoError(t, p.Close())
	require.NoError(t, os.WriteFile(p.path, backup, 0o600))
	p.requireRefused("may be a backup")
}

func TestAStoreCanGoOnWithACopyOfItsBucket(t *testing.T) {
	onPacked(t, func(p packed) {
		p.write("f", varied(1, mib))
		require.NoError(p, os.Rename(filepath.Join(p.bucket.Dir, "p"), filepath.Join(p.bucket.Dir, "restored")))
		require.ErrorContains(p, p.MoveChunks(p.Context(), fabric.ChunkMove{To: p.bucket.URL("restored")}), "pass --take-over")
		pack := p.bucket.Packs()[0]
		require.NoError(p, os.Rename(pack, pack+".late"))
		require.ErrorContains(p, p.takeOver(p.bucket.URL("restored")), "lacks 1 of the packs")
		require.NoError(p, os.Rename(pack+".late", pack))
		require.NoError(p, p.takeOver(p.bucket.URL("restored")))
		p.requireCold(map[string][]byte{"f": varied(1, mib)})
	})
}

func TestARoleWithoutPrivilegesCanUseABucket(t *testing.T) {
	name := server.Database(t)
	require.NoError(t, server.Exec(name, "CREATE ROLE plain LOGIN", "GRANT CREATE ON DATABASE "+name+" TO plain"))
	s := &sample{T: t, open: func() (store, error) {
		return postgres.Open(t.Context(), strings.Replace(server.URL(name), "fabric@", "plain@", 1))
	}}
	p := withBucket(s, s3Server.Bucket(t))
	p.move(p.url)
	p.write("f", varied(1, mib))
	p.collect()
	p.requireCold(map[string][]byte{"f": varied(1, mib)})
}

func TestAStoreForgetsABucketThatItHasLeftAndThatIsGone(t *testing.T) {
	p := withBucket(newStore(t, "sqlite"), s3Server.Bucket(t))
	p.move(p.url)
	p.write("f", varied(1, mib))
	p.move(fabric.InStore)
	require.NoError(t, os.RemoveAll(p.bucket.Dir))
	p.requireCold(map[string][]byte{"f": varied(1, mib)})
	p.collect()
	require.Empty(t, p.status().Buckets)
}
