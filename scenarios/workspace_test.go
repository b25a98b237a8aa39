package scenarios_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

func needOverlays(t testing.TB) { testenv.NeedRoot(t, "mount an overlay") }

// serveWorkspace mounts one for the layer w, whose checkpoints come only when asked for unless the flags say otherwise.
func (s *site) serveWorkspace(flags ...string) *mount {
	needOverlays(s.t)
	m := s.newMount()
	s.ok(append([]string{"mount", "--background", "--scratch", "w", "--workspace", "--checkpoint", "1h", m.dir}, flags...)...)
	s.t.Cleanup(func() { s.cli("unmount", "--force", m.dir) })
	return m
}

// crash kills all of a mount's processes.
func (m *mount) crash() {
	process := m.status().Process
	for _, signal := range []syscall.Signal{syscall.SIGSTOP, syscall.SIGKILL} {
		require.NoError(m.t, errors.Join(syscall.Kill(process.ChildPID, signal), syscall.Kill(process.SupervisorPID, signal)))
	}
	eventually(m.t, "the processes end", func() bool {
		layers, err := m.store.Layers(m.t.Context())
		return err == nil && !layers[0].InUse && ended(process.SupervisorPID) && ended(process.ChildPID)
	})
	require.NoError(m.t, syscall.Unmount(m.dir, syscall.MNT_DETACH))
}

func (s *site) workspacesLeft() []string {
	found, _ := filepath.Glob(filepath.Join(s.root, "state/workspaces/*"))
	return found
}

// describeTree has all that files/ holds of a tree. An overlay's counts of links differ, so a hard link is told by its inode.
func describeTree(t testing.TB, root string) []string {
	first := map[[2]uint64]string{}
	return describeFiles(t, root, func(path string, entry fs.DirEntry, stat unix.Stat_t) string {
		line := fmt.Sprintf("%o %d:%d %d %v", stat.Mode, stat.Uid, stat.Gid, stat.Rdev, stat.Mtim)
		if id := [2]uint64{stat.Dev, stat.Ino}; !entry.IsDir() && first[id] == "" {
			first[id] = path
		} else if !entry.IsDir() {
			line += " is " + first[id]
		}
		return line
	})
}

func TestAfterACheckpointTheLayerEqualsTheOverlay(t *testing.T) {
	needOverlays(t)
	s := newSite(t, `{}`)
	base := s.embed(noOptions)
	calls := newTwin(t, base.inFiles(""))
	seed := uint64(0)
	step := func(count int) {
		for range count {
			seed++
			calls.step(seed)
		}
	}
	step(400)
	calls.closeAll()
	base.sync()
	var want []string
	s.ok("quota", "set", "home", "--scratch=w", "--bytes=1TiB")  // for fsck to check its count
	for range map[bool]int{false: 3, true: 12}[testenv.Long()] { // each time with another lower side
		m := s.mountOn(fusegw.Options{Store: s.path, Scratch: "w", Workspace: true, WorkspaceDir: filepath.Join(s.root, "state/workspaces")})
		calls = newTwin(t, m.inFiles(""))
		for range 8 {
			step(40)
			m.sync()
			saved, err := s.snapshotOfLayer("w")
			require.NoError(t, err)
			want = describeTree(t, m.inFiles(""))
			stored := s.mountOn(fusegw.Options{Store: s.path, From: saved})
			require.Equal(t, want, describeTree(t, stored.inFiles("")), "after call %d", seed)
			require.NoError(t, stored.gateway.Close())
		}
		calls.closeAll()
		require.NoError(t, m.gateway.Close())
		require.Empty(t, s.workspacesLeft())
	}
	s.ok("fsck")
	s.ok("sandbox", "commit", "w")
	s.ok("fsck")
	require.Equal(t, want, describeTree(t, s.embed(noOptions).inFiles("")))
}

// snapshotOfLayer goes to the store, and so makes no checkpoint of its own.
func (s *site) snapshotOfLayer(name string) (string, error) {
	view, _, err := s.store.OpenLayer(s.t.Context(), name)
	require.NoError(s.t, err)
	defer view.Close()
	snapshots, _ := view.(fabric.Snapshots)
	saved, err := snapshots.CreateSnapshot(s.t.Context(), "home", fabric.SnapshotOptions{})
	return saved.Digest.String(), err
}

func TestAWorkspaceFromItsFirstRunToItsCommit(t *testing.T) {
	withEachStore(t, func(t *testing.T, s *site) {
		require.Equal(t, outcome{}, s.run(`cd files; mkdir -p d/e gone/deep; echo old | tee d/e/kept edited > gone/deep/f`))
		require.Equal(t, outcome{}, s.run(`echo layer > files/earlier`, "--scratch", "w", "--pin"))
		o := s.run(`stat -f -c %T files; echo new >> files/edited; rm -r files/gone; cat files/earlier; echo 1 > pieces/p/input/k
			fabricfs get home/files/edited; fabricfs snapshot create home --tag inside >/dev/null; echo last > files/last
			fabricfs set home/files/other < /dev/null 2>&1 || fabricfs sandbox commit w 2>&1 || fabricfs run --scratch w true 2>&1 || true`,
			"--scratch", "w", "--workspace", "--author", "agent")
		require.Equal(t, outcome{stdout: `overlayfs
layer
old
new
fabricfs: home/files/other: home/files is in use as a workspace, and takes changes only through that
fabricfs: scratch layer w is in use as a workspace; end the run or the mount that has it first
fabricfs: scratch layer w is in use as a workspace
`}, o)
		require.Empty(t, s.workspacesLeft())
		require.Equal(t, `added    home/files/earlier
modified home/files/edited
removed  home/files/gone
removed  home/files/gone/deep
removed  home/files/gone/deep/f
added    home/files/last
added    home/pieces/p/input/k  1
`, s.ok("sandbox", "diff", "w"))
		require.Equal(t, "old\nnew\n", s.ok("get", "home/.snapshots/inside/files/edited"))
		require.Equal(t, outcome{}, s.run(`echo mine > files/d/e/kept`))
		require.Equal(t, outcome{stdout: "last\n"}, s.run(`cat files/last; rm files/last`, "--scratch", "w"))
		s.ok("sandbox", "commit", "w")
		require.Equal(t, outcome{stdout: "d\nearlier\nedited\nmine\nold\nnew\n1"}, s.run(`ls files; cat files/d/e/kept files/edited pieces/p/input/k`))
		require.Contains(t, s.ok("log", "home/files/edited"), "agent")

		require.Equal(t, outcome{stdout: "old\nnew\n"}, s.run(`cat files/edited; rm files/edited`, "--scratch", "fork", "--workspace", "--from", "inside"))
		require.Equal(t, "removed  home/files/edited\n", s.ok("sandbox", "diff", "fork"))
		s.ok("sandbox", "discard", "fork")
		s.ok("fsck")
	})
}

func TestTheLogKeepsALayersEarlierPathsThroughAWorkspace(t *testing.T) {
	s := newRunSite(t, `{}`)
	require.Equal(t, outcome{}, s.run(`mkdir -p files/{a,b,c}/sub; touch files/{a,b,c}/sub/f`))
	require.Equal(t, outcome{}, s.run(`cd files; echo | tee a/sub/f > c/sub/f; mkdir -p n/m; touch n/m/f; rm -r c`, "--scratch", "w", "--pin"))
	before := s.ok("log", "--scratch", "w", "--json")
	require.Equal(t, outcome{}, s.run(`cd files; mv a A; mkdir -p x/{1..9}; rm -r b`, "--scratch", "w", "--workspace"))
	require.Equal(t, before, s.ok("log", "--scratch", "w", "--json"))
	s.ok("fsck")
}

// everyKind makes all that files/ can hold and a plain user can make.
const everyKind = `mkdir -p d/e; seq 100000 > d/long; ln d/long d/e/hard; ln -s d/long soft; mkfifo pipe; : > empty
	truncate -s 5G sparse; echo end >> sparse; setfattr -n user.k -v v d; setfacl -m u:$(id -u):r d/long; setfacl -d -m o::r d/e
	printf x > $'odd\n\xff'; cp /bin/true program; chmod 4750 program; touch -d @1000000000.5 d/long d/e`

// listKinds describes that.
const listKinds = `find . -mindepth 1 \( -type d -printf '%p %m %U %G %T@\n' -o -printf '%p %y %m %U %G %n %s %T@ %l\n' \) | sort
	getfattr -d d; getfacl -n d/long d/e; cksum d/e/hard; tail -c 4 sparse; [ $(stat -c %b sparse) -lt 1000 ]`

func TestACheckpointAndPutCarryAllThatFilesHolds(t *testing.T) {
	testenv.NeedPrograms(t, "setfattr", "setfacl", "setcap", "find")
	needOverlays(t)
	const asRoot = `; mknod device b 259 70000; chown 1:2 empty; setcap cap_net_raw+p empty; `
	const list = listKinds + `; stat -c %t:%T device; getcap empty`
	withEachStore(t, func(t *testing.T, s *site) {
		want := s.run(`cd files; `+everyKind+asRoot+list, "--scratch", "w", "--workspace")
		require.Equal(t, outcome{stdout: want.stdout}, want)
		require.Equal(t, want, s.run(`cd files; `+list, "--scratch", "w"))
		require.Equal(t, want, s.run(`cd files; `+list+`; mv d moved; chmod 600 pipe`, "--scratch", "w", "--workspace"))
		require.Equal(t, outcome{stdout: "2 600\n"}, s.run(`cd files; [ moved/long -ef moved/e/hard ]; echo $(stat -c %h moved/long) $(stat -c %a pipe)`, "--scratch", "w"))

		want = s.exec(nil, "bash", "-ec", `mkdir local; cd local; `+everyKind+asRoot+list)
		s.ok("put", "local", "home/files/a/b")
		require.Equal(t, want, s.run(`cd files/a/b; `+list))
		s.ok("fsck")
	})
}

func TestAPlainUsersWorkspace(t *testing.T) {
	testenv.NeedPrograms(t, "setfattr", "setfacl", "find")
	m := newSharedSite(t).newMount()
	m.file("first", `cd /fabric/home/files; `+everyKind+`; (`+listKinds+`) > ~/want
		mkdir closed; echo secret > closed/f; chmod 0 closed/f closed; grep CapEff /proc/self/status`)
	m.file("second", `cd /fabric/home/files; ! cat closed/f 2>/dev/null; chmod 700 closed; chmod 600 closed/f; cat closed/f; rm -r closed
		(`+listKinds+`) | diff - ~/want; mv d moved; mkdir d; echo more >> moved/long; getfacl -n moved/long | grep -c 65534:r`)
	require.Equal(t, "CapEff:\t0000000000000000\nsecret\n1\nmore\nmoved\n0\n", m.asNobodyWithFUSE(`
		fabricfs run --scratch w --workspace bash -e first; fabricfs run --scratch w --workspace bash -e second
		fabricfs sandbox commit w; fabricfs get home/files/moved/long | tail -n 1
		fabricfs run -- sh -c 'cd /fabric/home/files; ls d; ls -d moved'; ls $FABRICFS_STATE_DIR/workspaces | wc -l`))
}

func TestAFileThatIsBeingWrittenIsTakenAgain(t *testing.T) {
	s := newSite(t, `{}`)
	m := s.serveWorkspace()
	stored := func() string {
		saved, err := s.snapshotOfLayer("w")
		require.NoError(t, err)
		return s.ok("get", "home/.snapshots/"+saved+"/files/mapped")
	}
	file := m.open(m.inFiles("mapped"), os.O_RDWR|os.O_CREATE)
	m.add(file, "000")
	page, err := unix.Mmap(int(file.Fd()), 0, 3, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	require.NoError(t, err)
	require.NoError(t, file.Close())
	for _, text := range []string{"one", "two"} {
		copy(page, text) // a page that is dirty already changes no time
		m.sync()
		require.Equal(t, text, stored())
		require.Equal(t, 1, m.status().Workspace.Writing)
	}
	copy(page, "end")
	require.NoError(t, unix.Munmap(page))
	m.sync()
	require.Equal(t, "end", stored())
	require.Zero(t, m.status().Workspace.Writing)
}

func TestCheckpointsComeUnaskedAndBeforeAnUnmountReturns(t *testing.T) {
	s := newSite(t, `{}`)
	m := s.serveWorkspace("--checkpoint", "20ms")
	m.write(m.inFiles("f"), "one")
	eventually(t, "the layer has the file", func() bool {
		changes, err := s.store.LayerChanges(t.Context(), "w")
		return err == nil && len(changes) == 1
	})
	require.NotNil(t, m.status().Workspace.LastCheckpoint)
	require.Contains(t, s.ok("status", m.dir), "checkpoint")

	for _, held := range []string{m.inFiles("f"), m.in("")} {
		file := m.open(held, os.O_RDONLY)
		require.Contains(t, s.cli("unmount", m.dir).stderr, "is in use")
		require.NoError(t, file.Close())
		m.write(m.inFiles("f"), "two")
	}
	s.ok("unmount", m.dir)
	s.ok("sandbox", "commit", "w")
	require.Equal(t, "two", s.storedFile("f"))
}

func TestAfterACrashTheNextUseOfTheLayerTakesTheLocalChanges(t *testing.T) {
	s := newRunSite(t, `{}`)
	for i, use := range [][]string{{"sandbox", "diff", "w"}, {"sandbox", "ls"}, {"sandbox", "prune"}, {"run", "--scratch", "w", "true"}, {"sandbox", "commit", "w"}} {
		m := s.serveWorkspace()
		m.write(m.inFiles("f"), fmt.Sprint(i))
		m.crash()
		require.Len(t, s.workspacesLeft(), 1)
		s.ok(use...)
		require.Empty(t, s.workspacesLeft(), use)
	}
	require.Equal(t, "4", s.storedFile("f"))
}

func TestARunsWorkspaceOutlastsItsMonitorAndItsRunner(t *testing.T) {
	s := newRunSite(t, `{}`)
	for _, victim := range []string{"monitor", "runner"} {
		r := s.start(`echo `+victim+` > /fabric/home/files/f; `+announce, "--scratch", "w", "--workspace", "--checkpoint", "1h")
		require.NoError(t, syscall.Kill(map[string]int{"monitor": r.Process.Pid, "runner": r.runner}[victim], syscall.SIGKILL))
		eventually(t, "the run ends", func() bool { return ended(r.runner) && ended(r.workload) })
		require.Equal(t, victim+"\n", s.ok("get", "--scratch", "w", "home/files/f"))
		require.Empty(t, s.workspacesLeft())
		eventually(t, "the layer is idle", func() bool { return strings.Contains(s.ok("sandbox", "ls"), "idle") })
	}
}

func TestOnAnotherHostTheLayerIsAsOfItsLastCheckpoint(t *testing.T) {
	s := newRunSite(t, `{}`)
	m := s.serveWorkspace()
	m.sh(`echo synced > $F/f; fabricfs sync $M; echo local > $F/f`)
	m.crash()
	here, away := filepath.Join(s.root, "state/workspaces"), filepath.Join(s.root, "away")
	require.NoError(t, os.Rename(here, away))

	require.Equal(t, outcome{stdout: "synced\n"}, s.cli("get", "--scratch", "w", "home/files/f"))
	require.Equal(t, outcome{stdout: "synced\n"}, s.run(`cat files/f`, "--scratch", "w", "--read-only"))
	require.Contains(t, s.ok("sandbox", "ls"), "workspace on ")
	require.Contains(t, s.ok("sandbox", "prune"), "kept")
	o := s.cli("sandbox", "commit", "w")
	require.Zero(t, o.code)
	require.Regexp(t, "^fabricfs: warning: scratch layer w is as of its last checkpoint.* is left out\n$", o.stderr)
	require.Equal(t, "synced\n", s.storedFile("f"))

	require.NoError(t, os.Rename(away, here))
	var pruned fusegw.Pruned
	require.NoError(t, json.Unmarshal([]byte(s.ok("sandbox", "prune", "--json")), &pruned))
	require.Equal(t, s.workspacesLeft(), pruned.KeptWorkspaces)
	require.Equal(t, "local\n", m.read(pruned.KeptWorkspaces[0]+"/0/upper/f"))
	s.ok("sandbox", "prune", "--force")
	require.Empty(t, s.workspacesLeft())
}

func TestACopyOfTheStoreLeavesTheLocalChangesToTheOriginal(t *testing.T) {
	testenv.NeedPrograms(t, "sqlite3")
	s := newSite(t, `{}`)
	m := s.serveWorkspace()
	m.sh(`echo local > $F/f; sqlite3 fabric.db "vacuum into 'copy.db'"`)
	m.crash()
	s.ok("sandbox", "discard", "w", "--store", "copy.db")
	require.Equal(t, "local\n", s.ok("get", "--scratch", "w", "home/files/f"))
}

// smallDisk mounts one that goes with the test.
func (s *site) smallDisk(name, size string) string {
	testenv.NeedRoot(s.t, "mount a small disk")
	disk := filepath.Join(s.root, name)
	require.NoError(s.t, os.Mkdir(disk, 0o700))
	require.NoError(s.t, syscall.Mount("none", disk, "tmpfs", 0, "mode=700,size="+size))
	s.t.Cleanup(func() { require.NoError(s.t, syscall.Unmount(disk, syscall.MNT_DETACH)) })
	return disk
}

func TestAFullStoreFailsACheckpointAndLosesNothing(t *testing.T) {
	s := newRunSite(t, `{}`)
	disk := s.smallDisk("disk", "48m")
	s.env = append(s.env, "FABRICFS_STORE="+filepath.Join(disk, "s.db"))
	o := s.run(`head -c 40M /dev/urandom > files/big; cksum < files/big; fabricfs sync /fabric || true`, "--scratch", "w", "--workspace")
	require.Equal(t, 1, o.code)
	require.Regexp(t, "the checkpoint failed, and the changes stay in .*full.*\n(.*\n)*.*the next use of the layer on this host takes them", o.stderr)
	require.Contains(t, s.cli("sandbox", "commit", "w").stderr, "cannot be checkpointed")
	require.NoError(t, syscall.Mount("none", disk, "tmpfs", syscall.MS_REMOUNT, "size=200m"))
	s.ok("sandbox", "commit", "w")
	require.Equal(t, outcome{stdout: o.stdout}, s.run(`cksum < files/big`))
}

func TestAFullLocalDiskFailsAWriteAndCheckpointsGoOn(t *testing.T) {
	s := newRunSite(t, `{}`)
	disk := s.smallDisk("disk", "4m")
	if unix.Setxattr(disk, "trusted.x", nil, 0) != nil {
		testenv.Lacks(t, "tmpfs has no attributes")
	}
	// So many names leave no room for the index, and every checkpoint reads all files.
	o := s.run(`(cd files; touch $(seq 600)); echo kept > files/small; cat /dev/urandom > files/big || cksum < files/big`, "--scratch", "w", "--workspace", "--workspace-dir", disk)
	require.Equal(t, outcome{stdout: o.stdout, stderr: "cat: write error: No space left on device\n"}, o)
	require.Equal(t, outcome{stdout: "kept\n" + o.stdout}, s.run(`cat files/small; cksum < files/big`, "--scratch", "w"))
}

func TestAWorkspaceThatCannotBeHadSaysWhy(t *testing.T) {
	needOverlays(t)
	s := newRunSite(t, `{}`)
	other := s.serve("--scratch", "follows")
	pinned := s.serve("--scratch", "pinned", "--pin")
	for flags, cause := range map[string]string{
		"":                                       "name one with --scratch",
		"--scratch w --read-only":                "cannot be read-only",
		"--scratch w --checkpoint 0s":            "above zero",
		"--scratch w --cfc-mode enforce-strict":  "enforces CFC",
		"--scratch follows":                      "only a new layer can stand on snapshots",
		"--scratch pinned":                       "needs its layer to itself",
		"--scratch w --workspace-dir /fabric/ws": "inside the mount",
		"--scratch w --workspace-dir " + other.inFiles("ws"): "name a directory on a local disk",
		"--scratch w --workspace-dir /tmp":                   "name a directory of your own",
	} {
		o := s.run("echo ran", append(strings.Fields(flags), "--workspace")...)
		require.Contains(t, o.stderr, cause)
		require.Empty(t, o.stdout)
		require.NotZero(t, o.code)
	}
	require.True(t, pinned.mounted())
	require.Empty(t, s.workspacesLeft())
	require.NotContains(t, s.ok("sandbox", "ls"), "workspace")
}

func TestAWorkspaceWorksInGVisorAndTakesNoWriteBelowItsOverlay(t *testing.T) {
	needGVisor(t, "git", "mount")
	s := newRunSite(t, `{}`)
	require.Equal(t, outcome{}, s.run(`echo old > files/f`))
	m := s.serveWorkspace("--allow-other")
	m.sh(underGVisor + `bash -ec "cd $F; echo new >> f; git init -q r; cp f r; git -C r add f; echo 1 > $C/k; fabricfs sync $M"`)
	changes, err := s.store.LayerChanges(t.Context(), "w")
	require.NoError(t, err)
	require.Contains(t, changes, fabric.LayerChange{Kind: fabric.Modified, Path: "home/files/f"})
	require.Contains(t, changes, fabric.LayerChange{Kind: fabric.Added, Path: "home/files/r/.git/index"})
	o := m.shell(`mkdir b; unshare -m sh -c "mount --bind $M b; echo lost > b/home/files/f"`)
	require.Contains(t, o.stderr, "Read-only file system")
}

func TestARunThatIsKilledAmongCheckpointsLosesNothing(t *testing.T) {
	s := newRunSite(t, `{}`)
	for _, victim := range []string{"monitor", "runner"} {
		// The tally, which is on the disk, gets a file's name once that is written.
		r := s.start(`echo $$ $PPID; while f=`+victim+`$((++i)); echo $f > /fabric/home/files/$f; do echo $f >> tally; sleep 0.002; done`,
			"--scratch", "w", "--workspace", "--checkpoint", "5ms")
		eventually(t, "it writes", func() bool { return s.exec(nil, "grep", "-sq", victim+"20", "tally").code == 0 })
		require.NoError(t, syscall.Kill(map[string]int{"monitor": r.Process.Pid, "runner": r.runner}[victim], syscall.SIGKILL))
		eventually(t, "the run ends", func() bool { return ended(r.runner) && ended(r.workload) && ended(r.Process.Pid) })
		require.Equal(t, victim+"1\n", s.ok("get", "--scratch", "w", "home/files/"+victim+"1"))
		eventually(t, "the layer is idle", func() bool { return strings.Contains(s.ok("sandbox", "ls"), "idle") })
		require.Equal(t, outcome{}, s.run(`cd files; xargs cat < `+s.root+`/tally | cmp - `+s.root+`/tally`, "--scratch", "w"))
	}
}
