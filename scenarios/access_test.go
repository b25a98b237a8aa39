package scenarios_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
)

// newSharedSite is for tests with two users.
func newSharedSite(t *testing.T) *site {
	testenv.NeedRoot(t, "act as another user")
	testenv.NeedPrograms(t, "setpriv", "setfacl", "getfacl", "setcap", "getcap", "fallocate", "unshare", "mount", "fusermount3")
	s := newSite(t, `{}`)
	s.letOthersIn()
	return s
}

// newDisk returns a directory of a real file system, to compare with.
func (s *site) newDisk() string {
	disk := filepath.Join(s.root, "disk")
	require.NoError(s.t, os.Mkdir(disk, 0o755))
	if s.exec(nil, "setfacl", "-m", "u:1:r", s.file("trial", "")).code != 0 {
		testenv.Lacks(s.t, "the temporary directory takes no ACLs")
	}
	return disk
}

// asNobodyWithFUSE runs a script as a user who can open /dev/fuse, as on most hosts, and write the store.
func (m *mount) asNobodyWithFUSE(script string) string {
	command(m.t)
	m.file("as-nobody", script)
	return m.sh(`chmod 666 fabric.db*; mkdir -p dev; unshare --mount bash -ec '
		mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
		FABRICFS_STATE_DIR=$PWD/nobodys ` + asNobody + `bash -e as-nobody'`)
}

// rootsFiles is run by root, and nobodysCalls afterwards by the other user.
const (
	rootsFiles = `umask 022; mkdir -m 777 own other other/mine; mkdir other/roots; mkdir -m 1777 sticky
		echo x | tee sticky/roots open granted refused masked grouped plain punch zero keep write capable >/dev/null
		chmod 666 open sticky/roots refused capable; chmod 600 granted masked grouped
		setfacl -m u:65534:rw granted masked; setfacl -m u:65534:- refused; setfacl -m g:65534:r grouped; chmod g-w masked
		chmod 6777 plain punch zero keep write; setcap cap_net_raw+p capable
		cp /bin/true program; chmod 744 program
		mkdir -m 700 shared; setfacl -m u:65534:rwx,d:u:65534:rwx,d:g:7:rx,d:o:- shared
		touch setgid setgid-acl; chown 65534:7 setgid setgid-acl; chmod 2755 setgid-acl`
	nobodysCalls = `exec 2>&1; set +e; umask 077
		for f in granted refused masked grouped; do cat $f; tee -a $f </dev/null; done; getfacl -n masked
		setfacl -m u:1:r open; touch open; touch -d @1 open; ./program
		touch shared/f own/f; mkdir shared/d own/d; mkfifo shared/p; ln -s f shared/l; getfacl -n shared/[fdp] own/[fd]
		chmod 640 shared/f; getfacl -n shared/f; setfacl -m m:rwx shared/f; setfacl -b shared/p; setfacl -k shared/d; stat -c %a shared/[fdp]
		chmod 2755 setgid; setfacl -m u:1:r setgid-acl; stat -c %a setgid setgid-acl
		touch sticky/mine; rm -f sticky/roots; mv sticky/roots own; mv sticky/mine sticky/roots; rm sticky/mine; ls sticky
		mv other/roots own; mv other/roots other/renamed; mv other/mine own; ls other
		mkdir -p own/a/b; echo x > own/a/b/f; cat own/a/b/f; chmod 600 own/a; read < own/a/b/f; stat own/a/b/f; chmod 700 own/a; cat own/a/b/f
		setfacl -m u::rw own/a; read < own/a/b/f; chmod 700 own/a
		fallocate -l 8192 plain; fallocate -p -l 1 punch; fallocate -n -l 8192 keep; echo x >> write
		stat -c '%n %a %s' plain punch keep write
		getcap capable; echo x >> capable; getcap capable; true`
)

func TestAccessIsAsOnADisk(t *testing.T) {
	for _, allowOther := range []bool{true, false} {
		s := newSharedSite(t)
		disk, m := s.newDisk(), s.embed(fusegw.Options{AllowOther: allowOther})
		calls := "bash " + s.file("calls", nobodysCalls)
		want := m.sh("cd " + disk + "\n" + rootsFiles + "\n" + asNobody + calls)
		require.Contains(t, want, "capable cap_net_raw=p")
		m.sh("cd $F\n" + rootsFiles)
		if allowOther {
			require.Equal(t, want, m.sh("cd $F; "+asNobody+calls))
			require.Equal(t, "777\n", m.sh(asNobody+"fallocate -z -l 1 $F/zero; stat -c %a $F/zero"), "not every disk has this mode")
		} else {
			require.Equal(t, want, m.asNobodyWithFUSE(`fabricfs mount --background theirs 2>/dev/null; trap "fabricfs unmount theirs" EXIT
				(cd theirs/home/files; `+calls+`)`))
		}
	}
}

func TestRootsCallsAreAsOnADisk(t *testing.T) {
	s := newSharedSite(t)
	disk, m := s.newDisk(), s.embed(noOptions)
	transcript := func(dir string) string {
		m.write(dir+"/moved", "x")
		require.NoError(t, unix.Renameat2(unix.AT_FDCWD, dir+"/moved", unix.AT_FDCWD, dir+"/here", unix.RENAME_WHITEOUT))
		return m.sh("cd " + dir + `; stat -c '%n %F %a %t:%T %h' moved here; mknod device b 259 70000; stat -c '%t:%T %W' device | cut -d ' ' -f 1
			for change in 'echo y >> f' 'echo y 1<> f' ': > f' 'truncate -s 1 f' 'fallocate -l 9 f' 'chown 1 f' 'chmod 700 f' 'mv f g; mv g f'; do
				echo x > f; setcap cap_net_raw+p f; eval "$change"; echo "$change: $(getcap f)"
			done
			chmod 6755 f; fallocate -l 99 f; stat -c %a f; setpriv --bounding-set -fsetid fallocate -l 999 f; stat -c %a f`)
	}
	require.Equal(t, transcript(disk), transcript(m.inFiles("")))
}

func TestTheBirthTimeOutlastsChanges(t *testing.T) {
	s := newSite(t, `{"a":"x"}`)
	m := s.embed(noOptions)
	statx := func(path string) (x unix.Statx_t) {
		require.NoError(t, unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_BASIC_STATS|unix.STATX_BTIME, &x))
		return x
	}
	require.NoError(t, unix.Mknod(m.inFiles("f"), unix.S_IFREG|0o644, 0))
	made := statx(m.inFiles("f"))
	require.Equal(t, made.Mtime, made.Btime)
	m.write(m.inFiles("f"), "text")
	require.NoError(t, os.Rename(m.inFiles("f"), m.inFiles("g")))
	later := statx(s.embed(noOptions).inFiles("g"))
	require.Equal(t, []any{made.Btime, made.Ino, made.Mode, uint64(4)}, []any{later.Btime, later.Ino, later.Mode, later.Size})
	require.NotEqual(t, made.Mtime, later.Mtime)
	cell := statx(m.in("a"))
	require.Equal(t, []uint64{0, 1}, []uint64{uint64(cell.Mask & unix.STATX_BTIME), cell.Size})
}

func TestFallocateOfMoreThanIsFreeIsENOSPC(t *testing.T) {
	m := embedded(t, `{}`)
	file := m.begin(m.inFiles("f"), "kept")
	const tooMuch = 1 << 52
	for _, mode := range []uint32{0, unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_ZERO_RANGE} {
		require.ErrorIs(t, unix.Fallocate(int(file.Fd()), mode, 0, tooMuch), syscall.ENOSPC)
	}
	require.NoError(t, unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE, 4, tooMuch))
	require.NoError(t, file.Close())
	require.Equal(t, "kept", m.read(m.inFiles("f")))
}

func TestEachUserSeesTheirOwnFailures(t *testing.T) {
	m := newSharedSite(t).embed(fusegw.Options{AllowOther: true})
	m.sh(`cd $F; mkdir -m 700 closed; touch closed/secret theirs; chown 65534 theirs`)
	m.backend.Set(faults.Full)
	// A truncation is committed after its close, with no caller.
	m.sh(asNobody + `bash -c ': > $F/theirs'`)
	eventually(t, "the commit has failed", func() bool { return len(m.errors()) == 1 })
	require.Error(t, put(m.inFiles("closed/secret"), "x"))
	m.backend.Set(faults.None)
	m.awaitState("online")
	require.Error(t, put(m.in("secret.json"), "{]"))
	m.sync()

	all, theirs := m.read(m.at(".errors")), m.sh(asNobody+"cat $M/.errors")
	require.Contains(t, all, "closed/secret")
	require.Equal(t, strings.SplitAfter(all, "\n")[0], theirs)
	status := decode[fusegw.Status](t, m.sh(asNobody+"cat $M/.status"))
	own := m.errors()[0]
	require.Equal(t, []string{"home/files/theirs", own.Cause, own.ID}, []string{own.Path, *status.Writes.LastError, status.LastMutation.ID})
	require.NotEqual(t, own.Cause, *m.status().Writes.LastError)
	require.Empty(t, m.sh("setpriv --reuid=1 cat $M/.errors"))

	m.sh(`cd $F; chmod 666 closed/secret; ln closed/secret linked`)
	theirs = m.sh(asNobody + "bash -c '! truncate -s 9P $F/linked 2>/dev/null; tail -1 $M/.errors'")
	require.Contains(t, theirs, fmt.Sprintf("home/files/(inode %d)", m.stat(m.inFiles("linked")).Ino))
}

func TestAnUnprivilegedRunUsesFilesOfOwnersThatItHasNoIDFor(t *testing.T) {
	s := newSharedSite(t)
	m := s.embed(noOptions)
	const (
		files = `; mkdir -m 777 d; mkdir -m 1777 sticky; echo x | tee d/open d/gone d/private sticky/f; chmod 666 d/open; chmod 600 d/private`
		calls = `exec 2>&1; echo y >> d/open; cat d/open d/private; chmod 777 d/open; rm -f d/gone sticky/f; mv d/open d/moved; touch d/new; ls d sticky`
	)
	disk, script := s.newDisk(), s.file("calls", calls)
	m.sh("cd $F" + files + "; cd " + disk + files)
	require.Equal(t, m.sh("cd "+disk+"; "+asNobody+"bash "+script),
		m.asNobodyWithFUSE(`fabricfs run -- bash -c 'cd /fabric/home/files; bash `+script+`'`))
	require.Contains(t, m.asNobodyWithFUSE(`fabricfs run -- bash -c 'tee /fabric/home/files/d/private 2>&1; cat /fabric/.errors'`), "belongs to user 0")
}

func TestACallerOutsideTheMountsPIDNamespace(t *testing.T) {
	s := newSharedSite(t)
	command(t)
	other := s.embed(noOptions)
	// The server's namespace ends with its first process, which waits for its input to end.
	require.Equal(t, "1\n2\n3\nheld\n", other.sh(`mkdir inner; mkfifo ready
		exec 3> >(exec unshare --pid --fork bash -c 'fabricfs mount --background inner; echo > ready; cat; fabricfs unmount inner' >/dev/null 2>&1)
		server=$!; trap 'cd /; exec 3>&-; wait $server' EXIT; read < ready; cd inner/home
		for i in 1 2 3; do echo $i > $F/new; mv $F/new $F/f; cat files/f; done
		flock files/f flock -n files/f true || echo held
		cd pieces/p; mkdir -p input/d/{e,f,g}; rm -r input/d; rm input.json; echo '{"a":1}' | dd of=input.json conv=excl status=none`))
	s.requireStored(`{"a":1}`)
}
