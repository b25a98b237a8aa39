package scenarios_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
)

const asNobody = "setpriv --reuid=65534 --regid=65534 --clear-groups "

const underGVisor = "runsc --root=$PWD/runsc --network=none --ignore-cgroups --overlay2=none --file-access=shared do --force-overlay=false "

// letOthersIn opens the site's directory, and the test's above it, to all users.
func (s *site) letOthersIn() {
	require.NoError(s.t, os.Chmod(s.root, 0o777))
	require.NoError(s.t, os.Chmod(filepath.Dir(s.root), 0o755))
}

func TestOtherUsersGetInOnlyWhereAllowed(t *testing.T) {
	testenv.NeedRoot(t, "act as another user")
	testenv.NeedPrograms(t, "setpriv")
	s := newSite(t, `{"a":"x"}`)
	s.letOthersIn()
	require.Contains(t, s.embed(noOptions).shell(asNobody+"cat $C/a").stderr, "Permission denied")
	m := s.embed(fusegw.Options{AllowOther: true})
	require.Equal(t, "x", m.sh(asNobody+"cat $C/a"))
	require.Contains(t, m.shell(asNobody+"bash -c 'echo y > $C/a'").stderr, "Permission denied")
	require.Contains(t, m.shell(asNobody+"cat $M/.sync").stderr, "Permission denied")
}

func TestAUserWhoMayNotMountUsesTheHelper(t *testing.T) {
	testenv.NeedRoot(t, "act as another user")
	testenv.NeedPrograms(t, "setpriv", "fusermount3", "unshare", "mount")
	m := embedded(t, `{}`)
	m.letOthersIn()
	command(t)
	// The namespace gets a /dev/fuse that all may open, as on most hosts.
	require.Equal(t, "Mine\n", m.sh(`unshare --mount bash -ec '
		mkdir dev own; chmod 777 own; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
		cd own; export FABRICFS_STORE=fabric.db FABRICFS_STATE_DIR=state
		`+asNobody+`bash -ec "
			fabricfs mount --demo --background m 2>/dev/null
			trap \"fabricfs unmount m\" EXIT
			echo Mine > m/home/pieces/todo/input/title
			fabricfs get home/pieces/todo/input/title; echo"
		! grep own/m /proc/mounts'`))
}

func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return string(data)
}

func TestAFullDiskIsENOSPCAndRecovers(t *testing.T) {
	testenv.NeedRoot(t, "mount a small disk")
	s := newSite(t, `{}`)
	disk := filepath.Join(s.root, "disk")
	require.NoError(t, os.Mkdir(disk, 0o755))
	require.NoError(t, syscall.Mount("none", disk, "tmpfs", 0, "size=4m"))
	t.Cleanup(func() { require.NoError(t, syscall.Unmount(disk, syscall.MNT_DETACH)) })
	m := s.serve("--demo", "--store", disk+"/fabric.db")
	title, large := m.at("home/pieces/settings/input/theme"), strings.Repeat("x", 200<<10)
	m.write(title, "kept")
	require.ErrorIs(t, put(m.inFiles("large"), noise(8<<20)), syscall.ENOSPC)
	require.NoError(t, os.Remove(m.inFiles("large")), "files leave room for their own removal")
	require.ErrorIs(t, put(disk+"/filler", strings.Repeat("x", 4<<20)), syscall.ENOSPC)
	require.ErrorIs(t, put(title, large), syscall.ENOSPC)
	require.Equal(t, "kept", m.read(title))
	require.NoError(t, os.Remove(disk+"/filler"))
	m.awaitState("online")
	m.write(title, large)
	m.sync()
}

func TestUnderGVisorWritesCommitAndReadsStayFresh(t *testing.T) {
	testenv.NeedRoot(t, "run gVisor")
	testenv.NeedPrograms(t, "runsc")
	m := newSite(t, `{"a":"old","b":"old"}`).serve()
	other := m.embed(noOptions)
	other.write(other.inFiles("b"), "old")
	ended := make(chan outcome)
	go func() {
		// The sandbox stays until the test has seen its write.
		ended <- m.shell(underGVisor + `bash -c "cat $C/b $F/b; echo inside | tee $C/a > $F/a
			until [ \$(cat $C/b $F/b) = newnew ] && [ -e $C/seen ]; do sleep 0.05; done"`)
	}()
	eventually(t, "the write is committed", func() bool {
		select {
		case o := <-ended:
			require.FailNow(t, fmt.Sprint("the sandbox ended: ", o))
		default:
		}
		return m.stored() == `{"a":"inside","b":"old"}` && other.shows(other.inFiles("a"), "inside\n")()
	})
	m.set("/b", `"new"`)
	other.write(other.inFiles("b"), "new")
	m.set("/seen", "true")
	require.Equal(t, outcome{stdout: "oldold"}, <-ended)
}

func TestUnderGVisorAckWriteReturnsErrors(t *testing.T) {
	testenv.NeedRoot(t, "run gVisor")
	testenv.NeedPrograms(t, "runsc")
	m := newSite(t, `{"a":"old"}`).embed(fusegw.Options{Ack: fusegw.AckWrite, AllowOther: true})
	m.write(m.inFiles("a"), "old")
	m.backend.Set(faults.Full)
	o := m.shell(underGVisor + `bash -c "echo new > $C/a; echo new >> $F/a"`)
	require.Equal(t, 2, strings.Count(o.stderr, "No space left on device"), o.stderr)
	m.backend.Set(faults.None)
	m.requireStored(`{"a":"old"}`)
	require.Equal(t, "old", m.read(m.inFiles("a")))
}

func TestARunUnderGVisorWorksInItsLayer(t *testing.T) {
	testenv.NeedRoot(t, "run gVisor")
	testenv.NeedPrograms(t, "runsc")
	s := newSite(t, `{"a":"old"}`)
	command(t)
	s.newMount().sh(`fabricfs run --scratch l --ack write -- ` + underGVisor + `bash -c "cd /fabric/home; echo new | tee files/a > pieces/p/input/a"`)
	require.Equal(t, "added    home/files/a\nmodified home/pieces/p/input/a  \"old\" -> \"new\"\n", s.ok("sandbox", "diff", "l"))
}
