package sqlstore_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/s3test"
)

func TestADamagedObjectIsNamedAndHealedByTheSameBytes(t *testing.T) {
	onPacked(t, func(p packed) {
		for i, c := range []struct {
			problem string
			harm    func(path string, whole []byte) error
		}{
			{"is missing", func(path string, _ []byte) error { return os.Remove(path) }},
			{"is cut short", func(path string, whole []byte) error { return os.Truncate(path, int64(len(whole)/2)) }},
			{"has wrong bytes", func(path string, whole []byte) error {
				return os.WriteFile(path, slices.Concat(whole[:9], []byte{^whole[9]}, whole[10:]), 0o600)
			}},
		} {
			data := prose(i, 2*mib)[:2*mib]
			p.write("f", data)
			p.collect()
			path := p.bucket.Packs()[0]
			whole, err := os.ReadFile(path)
			require.NoError(p, err)
			require.NoError(p, c.harm(path, whole))
			_, err = p.read("f")
			require.ErrorIs(p, err, fabric.ErrDamaged)
			require.ErrorContains(p, err, c.problem)
			found := strings.Join(p.fsck(true), "\n")
			require.Regexp(p, `^home/files/f@: .* is in the object s3://.*/packs/\w+, which `+c.problem+"$", found)
			require.ErrorIs(p, p.MoveChunks(p.Context(), fabric.ChunkMove{To: fabric.InStore}), fabric.ErrDamaged)

			require.NoError(p, os.WriteFile(path, whole, 0o600))
			p.requireFile("f", data)

			// What is cached does not show that the bucket has it.
			p.move(p.url)
			p.collect()
			for _, path := range p.bucket.Packs() {
				whole, _ := os.ReadFile(path)
				require.NoError(p, c.harm(path, whole))
			}
			p.write("again", data)
			p.requireCold(map[string][]byte{"f": data, "again": data})
			p.write("again", nil)
		}
	})
}

func TestASmallFileDoesNotRelyOnALostObject(t *testing.T) {
	onPacked(t, func(p packed) {
		data := varied(1, 9000)
		p.write("f", data)
		p.collect()
		require.NoError(p, os.Remove(p.bucket.Packs()[0]))
		p.write("again", data)
		p.collect()
		require.Zero(p, p.status().InStore)
		p.requireCold(map[string][]byte{"f": data, "again": data})
	})
}

func TestDamageToTheTablesOfPacksIsRepairedFromTheBucket(t *testing.T) {
	onPacked(t, func(p packed) {
		files := map[string][]byte{"noise": varied(1, mib), "text": prose(1, 2*mib)[:2*mib]}
		for name, data := range files {
			p.write(name, data)
		}
		snapshot := p.home().save()
		p.collect()
		for _, statement := range []string{
			"DELETE FROM packed_chunks", "DELETE FROM packs", "DELETE FROM chunks", "UPDATE packed_chunks SET start = start + 1",
			"UPDATE packed_chunks SET length = -1", "UPDATE packed_chunks SET checksum = 1", "UPDATE packs SET bytes = 1", "DROP TABLE packed_chunks",
		} {
			p.exec(statement)
			require.NotEmpty(p, p.fsck(false), statement)
			require.Empty(p, p.fsck(true), statement)
			p.collect()
			p.requireCold(files)
		}

		found, err := p.FindSnapshot(p.Context(), "", snapshot)
		require.NoError(p, err)
		require.False(p, found.Partial)

		p.exec("UPDATE packs SET live = 0")
		p.collect()
		p.exec("DELETE FROM buckets")
		require.Contains(p, p.fsck(true)[0], "--take-over")
		require.NoError(p, p.takeOver(p.url))
		p.requireCold(files)

		p.bucket.Set(s3test.Expire)
		_, err = p.Fsck(p.Context(), true, func(d fabric.Damage) { p.Errorf("a bucket that fails is no damage: %v", d) })
		require.ErrorIs(p, err, fabric.ErrBucketDenied)
	})
}
