package scenarios_test

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

func TestFsckNamesADamagedFileAndWritingItAgainHealsIt(t *testing.T) {
	s := newSite(t, `{}`)
	m := s.embed(noOptions)
	m.sh(`head -c 300k /dev/urandom | tee ~/copy > $F/a`)
	require.Contains(t, s.ok("fsck"), "checked 1 piece, 2 files and 3 chunks (300 KiB): 0 damaged")

	m.sh(`printf 'other bytes' | dd of=$(ls ~/fabric.db-chunks-*) bs=1 seek=5000 conv=notrunc status=none`)
	for _, flags := range [][]string{{"fsck"}, {"fsck", "--repair"}, {"fsck", "--json"}} {
		o := s.cli(flags...)
		require.Equal(t, 1, o.code)
		require.Contains(t, o.stdout, "home/files/a")
	}
	other := s.embed(noOptions)
	_, err := os.ReadFile(other.inFiles("a"))
	require.ErrorIs(t, err, syscall.EIO)
	require.False(t, other.status().Connection.Disconnected)
	other.sh(`cp ~/copy $F/b; cmp ~/copy $F/a`)
	s.ok("fsck")

	m.sh(`rm ~/fabric.db-chunks-*`)
	require.Contains(t, s.cli("doctor").stdout, "is missing")
	require.Contains(t, s.cli("fsck", "--store", filepath.Join(s.root, "mistyped.db")).stderr, "no store to check")
	require.NoFileExists(t, filepath.Join(s.root, "mistyped.db"))
}

func TestADamagedCellCanBeRemoved(t *testing.T) {
	testenv.NeedPrograms(t, "sqlite3")
	s := newSite(t, `{"a":1}`)
	require.Zero(t, s.newMount().shell(`sqlite3 fabric.db "UPDATE snapshots SET json = x'7b' WHERE name = 'input'"`).code)
	require.Contains(t, s.cli("fsck").stdout, "home/pieces/p/input: it cannot be read")
	s.ok("piece", "rm", "home/p")
	s.ok("fsck")
}

func TestAFullDiskTakesRemovals(t *testing.T) {
	testenv.NeedRoot(t, "mount a small disk")
	testenv.NeedFUSE(t)
	s := newSite(t, `{}`)
	disk := filepath.Join(s.root, "disk")
	require.NoError(t, os.Mkdir(disk, 0o755))
	require.NoError(t, syscall.Mount("none", disk, "tmpfs", 0, "size=48m"))
	t.Cleanup(func() { require.NoError(t, syscall.Unmount(disk, syscall.MNT_DETACH)) })
	store := filepath.Join(disk, "s.db")
	s.env = append(s.env, "FABRICFS_STORE="+store)
	o := s.newMount().shell(`fabricfs piece new home/p
		fabricfs run -- sh -c 'head -c 8M /dev/urandom > /fabric/home/files/big'
		fabricfs run --scratch l -- sh -c 'head -c 8M /dev/urandom > /fabric/home/files/other'
		! cat /dev/zero > disk/filler`)
	require.Zero(t, o.code, o.stderr)

	m := s.mountOn(fusegw.Options{Store: store})
	require.ErrorIs(t, os.WriteFile(m.inFiles("new"), []byte("x"), 0o644), syscall.ENOSPC)
	require.ErrorIs(t, os.WriteFile(m.in("new"), []byte("x"), 0o644), syscall.ENOSPC)
	require.NoError(t, os.Remove(m.inFiles("big")))
	s.ok("sandbox", "discard", "l")
	s.ok("fsck")
	eventually(t, "the layer's chunks are collected", func() bool { return os.WriteFile(m.in("new"), []byte("x"), 0o644) == nil })
}

func TestWritesNeedNoTemporaryDirectory(t *testing.T) {
	testenv.NeedRoot(t, "make the temporary directories read-only")
	testenv.NeedPrograms(t, "unshare")
	testenv.NeedFUSE(t)
	s := newSite(t, `{}`)
	// Commits that share a transaction have savepoints, whose journal SQLite would spill to a file.
	const writers = `for round in 1 2 3; do for i in $(seq 12); do echo $round | cat ~/text - > /fabric/home/pieces/p$i/input/k & done; wait; done`
	require.NoError(t, os.WriteFile(filepath.Join(s.root, "writers"), []byte(writers), 0o644))
	o := s.newMount().shell(`head -c 300k /dev/zero | tr '\0' x > text; mkdir private
		for i in $(seq 12); do fabricfs piece new home/p$i; done
		unshare -m bash -ec 'mount --bind ~ ~; mount --bind ~/private ~/private; mount -o remount,bind,ro ~/private; cd ~/private
			for dir in /var/tmp /usr/tmp /tmp; do [ ! -d $dir ] || { mount --rbind $dir $dir; mount -o remount,bind,ro $dir; }; done
			TMPDIR=/nonexistent fabricfs run -- bash ~/writers'`)
	require.Zero(t, o.code, o.stderr)
	require.Empty(t, o.stderr)
}

func TestRootLeavesNothingOfItsOwnBesideAUsersStore(t *testing.T) {
	testenv.NeedRoot(t, "act on another user's store")
	testenv.NeedFUSE(t)
	m := newSite(t, `{}`).newMount()
	o := m.shell(`rm -f fabric.db-head fabric.db-reserve; chown 65534:65534 fabric.db*
		fabricfs export home > /dev/null; fabricfs fsck > /dev/null; fabricfs sandbox ls; fabricfs get home/pieces/p/input.json > /dev/null
		ls fabric.db* | grep -v -e -wal -e -shm
		fabricfs run -- sh -c 'head -c 1M /dev/urandom > /fabric/home/files/f'
		stat -c %u:%g fabric.db* | sort -u`)
	require.Equal(t, "fabric.db\n65534:65534\n", o.stdout, o.stderr)
}

func TestACopyOfAStoreIsPutInWALModeOrExplained(t *testing.T) {
	testenv.NeedPrograms(t, "sqlite3")
	s := newSite(t, `{"a":1}`)
	require.Zero(t, s.newMount().shell(`sqlite3 fabric.db "VACUUM INTO 'copy.db'"; sqlite3 fabric.db .dump | sqlite3 dump.db`).code)
	require.Contains(t, s.cli("doctor", "--store", "copy.db").stdout, "was not in WAL mode")
	require.Contains(t, s.cli("fsck", "--store", "dump.db").stderr, "PRAGMA application_id = 1717658226")
	o := s.newMount().shell(`sqlite3 dump.db 'PRAGMA application_id = 1717658226; PRAGMA user_version = 1'
		for copy in copy.db dump.db; do fabricfs fsck --store $copy > /dev/null; sqlite3 $copy 'PRAGMA journal_mode'; done`)
	require.Equal(t, "wal\nwal\n", o.stdout, o.stderr)
}
