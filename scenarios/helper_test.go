package scenarios_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/testenv"
)

// withHelpers runs a script in a mount namespace whose /sbin has the helpers, as the package installs them.
func (s *site) withHelpers(script string) outcome {
	testenv.NeedRoot(s.t, "use mount(8)")
	testenv.NeedPrograms(s.t, "mount", "umount", "findmnt", "unshare", "jq", "ps")
	s.file("script.sh", `mkdir -p sbin fabric; for name in mount umount; do ln -sf `+command(s.t)+` sbin/$name.fuse.fabricfs; done
		mount --bind sbin /sbin; trap 'umount -f $PWD/fabric 2>/dev/null || true' EXIT
		`+script)
	return s.newMount().shell(`unshare --mount bash -e script.sh`)
}

func TestMountTakesALineOfFstab(t *testing.T) {
	s := newSite(t, `{"k":"old"}`)
	o := s.withHelpers(`
		echo "$FABRICFS_STORE $PWD/fabric fuse.fabricfs nofail,_netdev,allow_other,x-systemd.automount,uid=1000,arrays=stable,space=home,state-dir=$PWD/state 0 0" > fstab
		for time in first again; do env -i PATH=$PATH mount -a -T fstab; done
		findmnt -no SOURCE,FSTYPE $PWD/fabric | xargs; stat -c %u fabric/home
		pid=$(jq .process.supervisorPid fabric/.status); [ $(ps -o sid= $pid) = $pid ]
		echo new > fabric/home/pieces/p/input/k
		exec 3< fabric/home; umount fabric 2>/dev/null || echo busy; exec 3<&-
		umount fabric; findmnt $PWD/fabric || echo gone

		mount -t fuse.fabricfs -o ro fabric.db fabric
		cat fabric/home/pieces/p/input/k; touch fabric/home/files/f 2>&1 | grep -o Read-only`)
	require.Equal(t, outcome{stdout: s.path + " fuse.fabricfs\n1000\nbusy\ngone\nnewRead-only\n"}, o)
}

func TestMountSaysWhyItFails(t *testing.T) {
	s := newSite(t, `{}`)
	for options, cause := range map[string]string{"colour=red": `no mount option "colour"`, "ack=never": "never"} {
		o := s.withHelpers(`mount -t fuse.fabricfs -o ` + options + ` fabric.db fabric`)
		require.Equal(t, 2, o.code)
		require.Contains(t, o.stderr, cause)
	}
	o := s.withHelpers(`mount -t fuse.fabricfs script.sh fabric`)
	require.Equal(t, 1, o.code)
	require.Contains(t, o.stderr, "script.sh")
}

func TestAMountsSourceHasNoPassword(t *testing.T) {
	_, url := newDatabase(t)
	secret := strings.Replace(url, "@", ":hunter2@", 1)
	require.NotEqual(t, url, secret)
	o := newSite(t, `{}`).withHelpers(`mount -t fuse.fabricfs '` + secret + `' fabric; findmnt -no SOURCE $PWD/fabric
		for role in supervisor child; do tr '\0' ' ' < /proc/$(jq .process.${role}Pid fabric/.status)/cmdline; done`)
	require.Zero(t, o.code, o.stderr)
	require.Contains(t, o.stdout, "postgres://")
	require.NotContains(t, o.stdout, "hunter2")
}
