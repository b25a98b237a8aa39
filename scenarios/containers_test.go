package scenarios_test

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

func needContainers(t *testing.T, runtime string) {
	testenv.NeedRoot(t, "run a container")
	testenv.NeedPrograms(t, runtime, "bash")
}

// container has the host's programs, fabricfs in /usr/local/bin, and dir at /fabric.
type container struct {
	*site
	runtime, dir string
	user         int
	groups       []int
}

// start runs a script, and returns the way to wait for it.
func (c container) start(script string) (wait func() outcome) {
	text := func(value any) string {
		encoded, err := json.Marshal(value)
		require.NoError(c.t, err)
		return string(encoded)
	}
	mounts := []string{`{"destination":"/proc","type":"proc","source":"proc"}`, `{"destination":"/dev","type":"tmpfs","source":"tmpfs"}`}
	bind := func(from, to, access string) {
		if _, err := os.Stat(from); err == nil {
			mounts = append(mounts, fmt.Sprintf(`{"destination":%q,"type":"bind","source":%s,"options":["rbind",%q]}`, to, text(from), access))
		}
	}
	for _, dir := range []string{"/usr", "/bin", "/lib", "/lib64"} {
		bind(dir, dir, "ro")
	}
	bind(filepath.Dir(command(c.t)), "/usr/local/bin", "ro")
	bind(c.dir, "/fabric", "rw")
	name := "fabricfs-" + rand.Text()
	bundle := filepath.Join(c.root, name)
	require.NoError(c.t, os.MkdirAll(filepath.Join(bundle, "rootfs"), 0o755))
	var capabilities []string
	if c.user == 0 {
		capabilities = []string{"CAP_CHOWN", "CAP_DAC_OVERRIDE", "CAP_FOWNER"}
	}
	require.NoError(c.t, put(filepath.Join(bundle, "config.json"), fmt.Sprintf(`{"ociVersion":"1.0.2","root":{"path":"rootfs"},"mounts":[%s],
		"process":{"user":{"uid":%d,"gid":%[2]d,"additionalGids":%s},"capabilities":{"bounding":%[4]s,"effective":%[4]s,"permitted":%[4]s},
			"args":["bash","-eu","-c",%s],"env":["PATH=/usr/local/bin:/usr/bin:/bin","LC_ALL=C"],"cwd":"/fabric"},
		"linux":{"namespaces":[{"type":"pid"},{"type":"mount"},{"type":"ipc"},{"type":"uts"},{"type":"network"}]}}`,
		strings.Join(mounts, ","), c.user, text(c.groups), text(capabilities), text(script))))

	flags := []string{"--root=" + filepath.Join(c.root, "containers")}
	if c.runtime == "runsc" {
		flags = append(flags, "--network=none", "--ignore-cgroups", "--overlay2=none")
	}
	c.t.Cleanup(func() { c.exec(nil, c.runtime, slices.Concat(flags, []string{"delete", "--force", name})...) })
	ended := make(chan outcome, 1)
	go func() {
		defer close(ended)
		ended <- c.exec(nil, c.runtime, slices.Concat(flags, []string{"run", "--bundle=" + bundle, name})...)
	}()
	return func() outcome { return <-ended }
}

// appendUntilStop is a script for a directory in files/, and requireAppended the check of what it has left there.
const appendUntilStop = `n=0; until [ -e stop ]; do n=$((n+1)); echo $n >> lines; done; echo $n`

func requireAppended(t *testing.T, o outcome, stored string) {
	t.Helper()
	require.Equal(t, outcome{stdout: o.stdout}, o)
	var want strings.Builder
	for n := range decode[int](t, o.stdout) {
		fmt.Fprintln(&want, n+1)
	}
	require.Equal(t, want.String(), stored)
}

// awaitGrowth waits for that script to make progress.
func awaitGrowth(t *testing.T, dir string) {
	t.Helper()
	size := func() int64 {
		if info, err := os.Stat(filepath.Join(dir, "lines")); err == nil {
			return info.Size()
		}
		return 0
	}
	before := size()
	eventually(t, "the container writes", func() bool { return size() > before+10 })
}

func TestAContainersUserWorksThroughTheDeathOfTheServer(t *testing.T) {
	for _, c := range []container{{runtime: "runc"}, {runtime: "runc", user: 1000}, {runtime: "runsc"}, {runtime: "runsc", user: 1000}} {
		t.Run(fmt.Sprint(c.runtime, "-", c.user), func(t *testing.T) {
			if needContainers(t, c.runtime); ranInParallel(t) {
				return
			}
			s := newSite(t, `{"k":"old"}`)
			s.addPiece("home", "live", `{"title":"t","said":[],"n":0}`)
			s.ok("set", "home/pieces/live/.src/main.js", s.file("main.js", jobSource))
			m := s.serve("--allow-other", "--arrays=stable", "--exec-path=/usr/local/bin/fabricfs", fmt.Sprint("--uid=", c.user), fmt.Sprint("--gid=", c.user))
			c.site, c.dir = s, m.dir
			work := `echo $1 > /fabric/home/pieces/p/input/k; /fabric/home/pieces/live/result/add.handler --json '{"by":1}'; fabricfs sync /fabric`
			wait := c.start(`work() { ` + work + `; }; work before; cd home/files; mkdir d; ` + appendUntilStop + `; work after`)
			for range 2 {
				awaitGrowth(t, m.inFiles(""))
				m.killChild()
			}
			awaitGrowth(t, m.inFiles(""))
			m.write(m.inFiles("stop"), "")
			requireAppended(t, wait(), s.ok("get", "home/files/lines"))
			s.requireStored(`{"k":"after"}`)
			require.Equal(t, "2", s.ok("get", "home/pieces/live/input/n"))
			require.EqualValues(t, c.user, m.stat(m.inFiles("d")).Uid)
		})
	}
}

func TestOnlyTheOwnerWritesCellsAndCallsHandlers(t *testing.T) {
	testenv.NeedRoot(t, "act as another user")
	testenv.NeedPrograms(t, "setpriv")
	s := newSite(t, `{"k":"old"}`)
	s.letOthersIn()
	m := s.serve("--demo", "--uid=1000", "--gid=2000")
	require.Equal(t, strings.Repeat("1000:2000\n", 6), m.sh(`stat -c %u:%g $M $M/.status $C/k $P/input.json $F $M/home/pieces/todo/result/addItem.handler`))
	for _, work := range []string{`echo new > $C/k`, `mkdir $M/home/pieces/q`, `touch $F/f`, `echo '{"text":"eggs"}' > $M/home/pieces/todo/result/addItem.handler`} {
		m.write(s.file("work.sh", ""), work)
		require.Contains(t, m.shell(`setpriv --reuid=1001 --regid=2000 --clear-groups bash work.sh`).stderr, "Permission denied", work)
		m.sh(`setpriv --reuid=1000 --regid=1000 --clear-groups bash work.sh`)
	}
	require.Empty(t, m.sync())
	s.requireStored(`{"k":"new"}`)
	require.Equal(t, "eggs", s.ok("get", "home/pieces/todo/input/items/2/text"))

	require.Error(t, fusegw.Options{UID: new(fabric.NoOwner)}.Validate())
	require.Equal(t, 2, s.cli("mount", "--uid=alice", "other").code)
}

func TestAWorkspaceIsItsOwners(t *testing.T) {
	needContainers(t, "runc")
	s := newSite(t, `{}`)
	m := s.serveWorkspace("--uid=1000", "--gid=1000")
	o := container{site: s, runtime: "runc", dir: m.dir, user: 1000}.start(`mkdir home/files/d; echo mine > home/files/d/f; fabricfs sync /fabric`)()
	require.Equal(t, outcome{}, o)
	require.Equal(t, "mine\n", s.ok("get", "--scratch", "w", "home/files/d/f"))
}

func TestWhatAMountOnlyShowsAsTheGroupsIsNoChange(t *testing.T) {
	needContainers(t, "runc")
	for _, kind := range []string{"--workspace", "--pin"} {
		s := newSite(t, `{}`)
		command(t)
		m := s.newMount()
		m.sh(`mkdir -p tree/d; echo old > tree/d/f; chmod 640 tree/d/f; fabricfs put tree home/files
			fabricfs mount --background --scratch l --gid 2000 --group-writes $M 2>/dev/null ` + kind)
		o := container{site: s, runtime: "runc", dir: m.dir, user: 1000, groups: []int{2000}}.start(`cd home/files; echo new >> d/f; touch d/g`)()
		s.ok("unmount", m.dir)
		require.Equal(t, outcome{}, o)
		require.Equal(t, "modified home/files/d/f\nadded    home/files/d/g\n", s.ok("sandbox", "diff", "l"), kind)
		require.Equal(t, "640 0 644 2000\n", m.sh(`fabricfs run --scratch l -- stat -c '%a %g' /fabric/home/files/d/{f,g} | xargs`), kind)
	}
}
