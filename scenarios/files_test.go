package scenarios_test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
)

// storedFile reads a file from the store, past every mount.
func (s *site) storedFile(path string) string {
	s.t.Helper()
	client, err := fusegw.Open(s.t.Context(), fusegw.Options{Backend: s.store})
	require.NoError(s.t, err)
	var text strings.Builder
	require.NoError(s.t, errors.Join(client.Get(s.t.Context(), "home/files/"+path, &text), client.Close()))
	return text.String()
}

func TestOrdinaryProgramsRunInFiles(t *testing.T) {
	m := newSite(t, `{}`).serve()
	m.sh(`mkdir -p src/d; cd src; echo a > a; ln a d/hard; ln -s ../a d/soft; mkfifo pipe; truncate -s 1M sparse; echo x >> sparse
		echo z > $'\xff\n name'; chmod 4751 a; chmod 1777 d; touch -hd '1969-07-20 20:17:40.123456789' * d/* .`)
	const describe = `describe() { (cd $1; find . -printf '%p %y %m %n %u %T@ %l\n' -type f -exec md5sum {} \; | sort); }; `
	for name, script := range map[string]string{
		"cp":    `cp -a src $F/cp; diff <(describe src) <(describe $F/cp)`,
		"tar":   `mkdir $F/tar; tar -C src --format=posix -cS . | tar -C $F/tar -xp --warning=no-timestamp; diff <(describe src) <(describe $F/tar)`,
		"rsync": `rsync -aH src/ $F/rsync; diff <(describe src) <(describe $F/rsync); [ -z "$(rsync -aHi src/ $F/rsync)" ]`,
		"git": `export GIT_{AUTHOR,COMMITTER}_NAME=test GIT_{AUTHOR,COMMITTER}_EMAIL=test@localhost
			git init -q repo; cd repo; seq 9999 > n; git add n; git commit -qm one
			git clone -q . $F/git; cd $F/git; seq 5 >> n; git commit -qam two; git gc -q; git fsck --strict
			[ -z "$(git status --short)" ]; [ $(git rev-list --count HEAD) = 2 ]`,
		"gcc": `cd $F; cat > map.c <<-'C'
			#include <fcntl.h>
			#include <string.h>
			#include <sys/mman.h>
			#include <unistd.h>
			int main(void) {
				int fd = open("mapped", O_RDWR | O_CREAT, 0644);
				if (ftruncate(fd, 5)) return 1;
				char *p = mmap(0, 5, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
				close(fd);
				memcpy(p, "hello", 5);
			}
			C
			gcc -o map map.c; ./map; fabricfs sync $M; [ $(fabricfs get home/files/mapped) = hello ]`,
		"sqlite3": `cd $F; sqlite3 db 'pragma journal_mode=wal; create table t(n)' >/dev/null
			for w in 1 2 3; do sqlite3 -cmd '.timeout 60000' db "insert into t select value from generate_series(1, 500); insert into t values (0)" & done; wait
			[ "$(sqlite3 db 'pragma integrity_check; select count(*) from t' | xargs)" = 'ok 1503' ]`,
		"flock": `cd $F; flock lock bash -c '! flock -n lock true'; flock -n lock true; mkfifo fifo; echo through > fifo & [ $(cat fifo) = through ]`,
	} {
		t.Run(name, func(t *testing.T) {
			testenv.NeedPrograms(t, name)
			o := m.shell(describe + script)
			require.Equal(t, outcome{}, o)
		})
	}
	require.Empty(t, m.sync())
}

func TestDescriptorsShareWritesAndOtherMountsSeeThemAfterClose(t *testing.T) {
	m := embedded(t, `{}`)
	other := m.embed(noOptions)
	m.write(m.inFiles("f"), "old")
	watcher := other.open(other.inFiles("f"), os.O_RDONLY)
	require.Equal(t, "old", readFrom(t, watcher, 0, 9))

	reader, writer := m.open(m.inFiles("f"), os.O_RDONLY), m.begin(m.inFiles("f"), "new!")
	require.NoError(t, unix.Fadvise(int(reader.Fd()), 0, 0, unix.FADV_DONTNEED))
	require.Equal(t, "new!", readFrom(t, reader, 0, 9))
	require.NoError(t, writer.Close())
	require.Equal(t, "new!", m.storedFile("f"))
	eventually(t, "an open descriptor elsewhere has the new bytes", func() bool { return readFrom(t, watcher, 0, 9) == "new!" })
	require.NoError(t, watcher.Close())
	m.write(m.inFiles("f"), "same")
	eventually(t, "so has the next open", other.shows(other.inFiles("f"), "same"))

	m.sh(`cd $F; mkdir d; mv f d/g; chmod 600 d/g; echo x > f`)
	eventually(t, "a name follows its new file", other.shows(other.inFiles("f"), "x\n"))
	eventually(t, "a mode follows", func() bool { return other.stat(other.inFiles("d/g")).Mode&0o777 == 0o600 })
	m.sh(`mv $F/d $F/e`)
	eventually(t, "a name goes", func() bool { return syscall.Access(other.inFiles("d/g"), 0) != nil })
}

func TestACommitOfBufferedBytesChangesNoTime(t *testing.T) {
	m := embedded(t, `{}`)
	file := m.begin(m.inFiles("f"), "bytes")
	before := m.stat(m.inFiles("f"))
	require.NoError(t, file.Sync())
	for _, seen := range []*mount{m, m.embed(noOptions)} {
		after := seen.stat(seen.inFiles("f"))
		require.Equal(t, [2]syscall.Timespec{before.Mtim, before.Ctim}, [2]syscall.Timespec{after.Mtim, after.Ctim})
	}
}

func TestTwoMountsAppendToOneFile(t *testing.T) {
	m := embedded(t, `{}`)
	other := m.embed(noOptions)
	var want string
	for i := range 20 {
		m.sh(fmt.Sprintf("echo a%d >> $F/log; echo b%[1]d >> %s", i, other.inFiles("log")))
		want += fmt.Sprintf("a%d\nb%[1]d\n", i)
	}
	require.Equal(t, want, m.storedFile("log"))
	eventually(t, "both show all lines", func() bool { return m.shows(m.inFiles("log"), want)() && m.shows(other.inFiles("log"), want)() })
}

func TestAFileThatIsOpenOutlivesItsNameOnEveryMount(t *testing.T) {
	m := embedded(t, `{}`)
	other := m.embed(noOptions)
	m.write(m.inFiles("f"), "kept")
	file, ino := other.open(other.inFiles("f"), os.O_RDWR), fabric.RootIno+1
	require.NoError(t, os.Remove(m.inFiles("f")))
	leased := func() (long bool) {
		require.NoError(t, m.store.ViewFiles(t.Context(), "home", func(v fabric.FileView) error {
			n, err := v.Inode(ino)
			long = time.Until(n.KeptUntil) > fabric.FileGrace
			return err
		}))
		return long
	}
	eventually(t, "the other mount has asked for it to be kept", leased)
	require.Equal(t, "kept", readFrom(t, file, 0, 9))
	m.add(file, "K")
	require.NoError(t, file.Close())
	eventually(t, "it has let go", func() bool { return !leased() })
}

func TestHolesTakeNoSpaceAndCanBeFound(t *testing.T) {
	const far = 1 << 40
	m := embedded(t, `{"a":"text"}`)
	file := m.open(m.inFiles("sparse"), os.O_RDWR|os.O_CREATE)
	_, err := file.WriteAt([]byte("end"), far)
	require.NoError(t, err)
	seek := func(file *os.File, from int64, whence int) int64 {
		position, err := file.Seek(from, whence)
		require.NoError(t, err)
		return position
	}
	require.Equal(t, []int64{0, far, far + 3}, []int64{seek(file, 0, unix.SEEK_HOLE), seek(file, 0, unix.SEEK_DATA), seek(file, far, unix.SEEK_HOLE)})
	require.EqualValues(t, 1, m.stat(m.inFiles("sparse")).Blocks)
	require.ErrorIs(t, file.Truncate(1<<60), syscall.EFBIG)
	require.EqualValues(t, 4, seek(m.open(m.in("a"), os.O_RDONLY), 1, unix.SEEK_HOLE), "a value has none")
}

func TestFilesMeetCellsAndSpacesAsOtherFilesystems(t *testing.T) {
	m := embedded(t, `{"a":"x"}`)
	m.sh(`mkdir $M/team; echo y > $F/f`)
	for _, err := range []error{
		os.Rename(m.inFiles("f"), m.in("f")), os.Rename(m.in("a"), m.inFiles("a")), os.Link(m.inFiles("f"), m.in("f")), os.Link(m.in("a"), m.inFiles("a")),
		os.Rename(m.inFiles("f"), m.at("team/files/f")), os.Link(m.inFiles("f"), m.at("team/files/f")),
	} {
		require.ErrorIs(t, err, syscall.EXDEV)
	}
	require.Equal(t, "y\n", m.sh(`mv $F/f $M/team/files; cat $M/team/files/f; ls $F`))
	require.Error(t, syscall.Rmdir(m.inFiles("")))
	require.Error(t, os.Rename(m.inFiles(""), m.at("home/other")))
}

func TestAFailedCommitOfAFileIsReportedAndLeavesTheOldBytes(t *testing.T) {
	m := embedded(t, `{}`)
	m.write(m.inFiles("f"), "old")
	m.backend.Set(faults.Full)
	require.ErrorIs(t, put(m.inFiles("f"), "newer"), syscall.ENOSPC)
	require.Equal(t, "old", m.read(m.inFiles("f")))
	require.Equal(t, []string{"flush", "home/files/f"}, []string{m.lastError().Operation, m.lastError().Path})

	file := m.begin(m.inFiles("f"), "unseen")
	eventually(t, "the idle flush has failed", func() bool { return m.lastError().Operation == "idle-flush" })
	m.backend.Set(faults.None)
	_, err := file.WriteString("behind a gap")
	require.ErrorIs(t, err, syscall.ENOSPC)
	require.ErrorIs(t, file.Close(), syscall.ENOSPC)
	require.Equal(t, "old", m.storedFile("f"))
	require.Equal(t, "old", m.read(m.inFiles("f")))
	require.Len(t, m.sync(), 2)

	m.backend.Set(faults.Down)
	require.Error(t, os.Mkdir(m.inFiles("d"), 0o755))
	m.awaitState("readOnly-reconnecting")
	require.ErrorIs(t, put(m.inFiles("f"), "x"), syscall.EROFS)
	require.Equal(t, "old", m.read(m.inFiles("f")), "what the kernel has cached can be read")
	m.backend.Set(faults.None)
	m.awaitState("online")
	m.write(m.inFiles("f"), "new")
}

func TestAKilledServerLosesNoWriteToAFile(t *testing.T) {
	m := newSite(t, `{}`).serve()
	m.sh(`cd $F; echo old > moved; echo old > edited; cat * >/dev/null`)
	file, orphan := m.begin(m.inFiles("f"), "before "), m.open(m.inFiles("orphan"), os.O_RDWR|os.O_CREATE)
	require.NoError(t, os.Remove(orphan.Name()))
	m.add(orphan, "unnamed")
	// What changes while no server runs must not stay in the kernel's caches.
	other, child := m.embed(noOptions), m.status().Process.ChildPID
	freeze(t, child)
	require.NoError(t, errors.Join(os.Rename(other.inFiles("moved"), other.inFiles("there")), put(other.inFiles("edited"), "new\n")))
	require.NoError(t, syscall.Kill(child, syscall.SIGKILL))
	m.awaitSuccessor(0)

	m.add(file, "and after")
	require.NoError(t, file.Close())
	require.Equal(t, "before and after", m.storedFile("f"))
	require.NoError(t, unix.Fadvise(int(orphan.Fd()), 0, 0, unix.FADV_DONTNEED))
	require.Equal(t, "unnamed", readFrom(t, orphan, 0, 9))
	eventually(t, "the caches are clean", func() bool {
		return m.shows(m.inFiles("edited"), "new\n")() && syscall.Access(m.inFiles("moved"), 0) != nil
	})
	require.Empty(t, m.sync())
}

func TestALargeFileStreamsThroughASmallBudget(t *testing.T) {
	const budget, size = 1 << 20, 12 << 20
	m := newSite(t, `{}`).embed(fusegw.Options{BufferBudget: budget})
	file, part := m.open(m.inFiles("large"), os.O_WRONLY|os.O_CREATE), strings.Repeat("0123456789abcdef", 4<<10)
	for range size / len(part) {
		m.add(file, part)
		require.Less(t, m.gateway.Status().Files.BufferBytes, 2*budget)
	}
	require.NoError(t, file.Close())
	copied, err := io.Copy(io.Discard, m.embed(noOptions).open(m.inFiles("large"), os.O_RDONLY))
	require.NoError(t, err)
	require.EqualValues(t, size, copied)
	require.True(t, strings.Repeat(part, size/len(part)) == m.storedFile("large"))
}

func TestFilesFollowTheMountsPolicy(t *testing.T) {
	m := embedded(t, `{}`)
	m.write(m.inFiles("f"), "x")
	require.ErrorIs(t, unix.Setxattr(m.inFiles("f"), "user.commonfabric.cfc.contentLabel", []byte("{}"), 0), syscall.ENOTSUP, "a label cannot be forged")
	for errno, opts := range map[syscall.Errno]fusegw.Options{syscall.EROFS: {ReadOnly: true}, syscall.EACCES: m.cfcOptions(fusegw.CFCEnforceExplicit)} {
		limited := m.embed(opts)
		f := limited.inFiles("f")
		require.Equal(t, "x", m.read(f))
		for _, err := range []error{put(f, "y"), put(f+"2", "y"), os.Remove(f), os.Chmod(f, 0), os.Rename(f, f+"2"), os.Link(f, f+"2"), unix.Setxattr(f, "user.a", nil, 0)} {
			require.ErrorIs(t, err, errno)
		}
	}
}

func TestGetSetAndWatchWorkOnFiles(t *testing.T) {
	m := embedded(t, `{}`)
	command(t)
	require.Equal(t, "\xff\x00", m.sh(`mkdir $F/d; printf 'longer' | fabricfs set home/files/d/f; printf '\xff\0' | fabricfs set home/files/d/f; fabricfs get home/files/d/f`))
	client, err := fusegw.Open(t.Context(), fusegw.Options{Backend: m.store})
	require.NoError(t, err)
	defer client.Close()
	m.sh(`cd $F; echo > elsewhere; mv d/f d/g; echo x >> d/g; mkdir d/last`)
	var paths []string
	require.ErrorIs(t, client.Watch(t.Context(), "home/files/d", func(e fusegw.Event) error {
		if paths = append(paths, strings.TrimPrefix(e.Path, "home/files/")); len(paths) == 4 {
			return io.EOF
		}
		return nil
	}), io.EOF)
	require.Equal(t, []string{"d/f", "d/g", "d/g", "d/last"}, paths)
}

func TestASeekInALayersDirectoryFollowsTheBase(t *testing.T) {
	s := newSite(t, `{}`)
	base, layer := s.embed(noOptions), s.serve("--scratch", "l")
	base.sh(`touch $F/{1..20}`)
	layer.sh(`touch $F/own`)
	dir := layer.open(layer.inFiles(""), os.O_RDONLY)
	afterDots := func() []string {
		_, err := dir.Seek(2, io.SeekStart)
		names, failure := dir.Readdirnames(0)
		require.NoError(t, errors.Join(err, failure))
		return names
	}
	require.Len(t, afterDots(), 21)
	base.sh(`rm $F/*`)
	eventually(t, "the names are gone", func() bool { return len(afterDots()) == 1 })
}
