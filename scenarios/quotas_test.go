package scenarios_test

import (
	"errors"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

const quotaExceeded = "Disk quota exceeded"

func (s *site) used() fabric.Usage {
	s.t.Helper()
	return decode[[]fabric.Quota](s.t, s.ok("quota", "ls", "--json"))[0].Used
}

// requireRefused runs the command, which must fail for a quota.
func (s *site) requireRefused(args ...string) {
	s.t.Helper()
	o := s.cli(args...)
	require.Equal(s.t, 1, o.code, o.stderr)
	require.Contains(s.t, o.stderr, "quota")
}

func TestTheQuotasExampleRuns(t *testing.T) { runConsoleBlocks(t, "../docs/quotas.md") }

func TestPastAQuotaWritesAreEDQUOTAndRemovingWorks(t *testing.T) {
	s := newSite(t, `{}`)
	s.ok("quota", "set", "home", "--bytes", "1MiB", "--inodes", "6")
	m := s.serve()
	require.Equal(t, "1048576 1048576 6 5\n", m.sh(`df -B1 --output=size,avail,itotal,iavail $F | tail -n 1 | xargs`))

	// The write itself fails, so a shell's redirection hears of it.
	m.sh(`head -c 900K /dev/urandom > $F/big; truncate -s 1T $F/holes`)
	require.Contains(t, m.shell(`head -c 200K /dev/urandom > $F/more`).stderr, quotaExceeded)
	require.Contains(t, m.shell(`head -c 200K /dev/zero | tr '\0' x > $C/text`).stderr, quotaExceeded)
	require.Contains(t, m.shell(`cd $F; touch a b c d`).stderr, quotaExceeded)
	require.Contains(t, m.shell(`mkdir $M/home/pieces/q`).stderr, quotaExceeded)
	require.Contains(t, m.lastError().Cause, "quota")
	require.LessOrEqual(t, s.used().Bytes, int64(1<<20))

	s.ok("quota", "set", "home", "--bytes", "1KiB")
	m.sh(`cd $F; mv big moved; chmod 600 moved; truncate -s 500K moved; rm -f moved more holes a b c d $C/text`)
	eventually(t, "the room is free", func() bool { return s.used() == fabric.Usage{Inodes: 1} })
	m.sh(`echo fits > $F/small`)
	require.Equal(t, "online", m.status().Connection.State)

	s.ok("quota", "rm", "home")
	m.sh(`head -c 2M /dev/urandom > $F/big`)
	m.sync()
	s.ok("fsck")
}

func TestAQuotaHoldsAcrossMounts(t *testing.T) {
	onEachStore(t, func(t *testing.T, s *site) {
		const size, room = 10_000, 25
		s.ok("quota", "set", "team", "--bytes", "250000")
		opts := fusegw.Options{Store: s.location, Spaces: []string{"team"}}
		mounts, written := []*mount{s.mountOn(opts), s.mountOn(opts)}, make(chan string, 100)
		together(4, 10, func(writer int) {
			file, err := os.CreateTemp(mounts[writer%2].at("team/files"), "")
			if err == nil {
				_, err = file.WriteString(strings.Repeat("x", size))
				if closing := file.Close(); err == nil {
					err = closing
				}
			}
			if err == nil {
				written <- file.Name()
			} else if !errors.Is(err, syscall.EDQUOT) {
				t.Error(err)
			}
		})()
		require.Len(t, written, room)
		require.EqualValues(t, room*size, s.used().Bytes)
		for range room {
			require.Len(t, mounts[0].read(<-written), size)
		}
		for _, m := range mounts {
			m.sync()
		}
		s.ok("fsck")
	})
}

func TestALayersQuotaStopsACheckpointAndLosesNothing(t *testing.T) {
	s := newSite(t, `{}`)
	s.ok("quota", "set", "home", "--scratch", "w", "--bytes", "1MiB")
	m := s.serveWorkspace()
	m.sh(`seq 999999 > big; truncate -s 2M big; cp big $F`)
	s.requireRefused("sync", m.dir)
	require.Zero(t, s.used().Bytes)

	s.ok("quota", "set", "home", "--scratch", "w", "--bytes", "3MiB")
	s.ok("unmount", m.dir)
	require.EqualValues(t, 2<<20, s.used().Bytes)

	s.ok("quota", "set", "home", "--bytes", "1MiB")
	s.requireRefused("sandbox", "commit", "w")
	s.ok("quota", "set", "home", "--bytes", "2MiB")
	s.ok("sandbox", "commit", "w")
	m.sh(`fabricfs get home/files/big | cmp - big`)
	require.Len(t, decode[[]fabric.Quota](t, s.ok("quota", "ls", "--json")), 1, "the layer's ends with it")
	s.ok("fsck")
}

func TestAWorkspaceThatEndedPastItsQuotaSaysWhereToRemoveFiles(t *testing.T) {
	needOverlays(t)
	s := newSite(t, `{}`)
	s.ok("quota", "set", "home", "--scratch", "w", "--bytes", "1KiB")
	s.requireRefused("run", "--scratch", "w", "--workspace", "--", "bash", "-c", "cd /fabric/home/files; seq 9999 > big; echo kept > small")
	place := regexp.MustCompile(`files are in (\S+),`).FindStringSubmatch(s.cli("sandbox", "diff", "w").stderr)
	require.NotNil(t, place)
	s.newMount().sh(`rm ` + place[1] + `/big`)
	require.Equal(t, "added    home/files/small\n", s.ok("sandbox", "diff", "w"))
}

func TestCommandsKeepToAQuota(t *testing.T) {
	testenv.NeedPrograms(t, "bash")
	s := newSite(t, `{}`)
	command(t)
	s.newMount().sh(`mkdir tree none; head -c 100K /dev/urandom > tree/f; fabricfs put tree home/files/t >/dev/null
		fabricfs snapshot create home --tag full >/dev/null; fabricfs export home > archive 2>/dev/null; fabricfs put none home/files/t --delete >/dev/null`)
	for _, space := range []string{"home", "copy"} {
		s.ok("quota", "set", space, "--bytes", "50KiB")
	}
	s.requireRefused("put", "tree", "home/files/t")
	s.requireRefused("set", "home/files/f", "tree/f")
	s.requireRefused("restore", "home", "full")
	s.requireRefused("import", "copy", "archive")
	for _, q := range decode[[]fabric.Quota](t, s.ok("quota", "ls", "--json")) {
		require.Zero(t, q.Used.Bytes, q.Space)
	}
	s.ok("fsck")

	for _, bad := range [][]string{{"set", "home"}, {"set", "home", "--bytes", "lots"}, {"set", "home", "--inodes", "-1"}, {"set", "home", "--bytes", "0"}, {"set", "home/", "--bytes", "1KiB"}} {
		require.Equal(t, 2, s.cli(append([]string{"quota"}, bad...)...).code, bad)
	}
	require.Contains(t, s.cli("quota", "rm", "other").stderr, "quota ls")
}
