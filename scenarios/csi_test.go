package scenarios_test

import (
	"strings"
	"syscall"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/nodewire"
	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/scenarios/internal/kubelet"
)

func TestCSISanity(t *testing.T) {
	testenv.NeedPrograms(t, "csi-sanity")
	onEachStore(t, func(t *testing.T, s *site) {
		h := s.newHost()
		o := s.exec(nil, "csi-sanity", "-csi.endpoint", h.Socket(), "-csi.mountdir", h.target("mounts"), "-csi.stagingdir", h.target("staging"), "-ginkgo.no-color", "-ginkgo.seed=1")
		require.Zero(t, o.code, o.stdout)
		require.Contains(t, o.stdout, "58 Passed", "the rest are for capabilities that it lacks")
		s.ok("fsck")
	})
}

func TestAVolumeFromItsClaimToItsRemoval(t *testing.T) {
	onEachStore(t, func(t *testing.T, s *site) {
		one, two := s.newHost(), s.newHost()
		one.create("pvc", 1<<20, nil)
		one.create("other", 1<<20, nil)
		one.publish("pvc", "a")
		one.publish("pvc", "reader", "ro")
		one.publish("other", "unrelated")
		two.publish("pvc", "b")
		require.Equal(t, "entities files pieces space.json\n", one.sh(`ls a | xargs; ! ls a/other a/home a/../other/files 2>/dev/null`))
		require.Equal(t, "one\ntwo\n5\n", one.sh(`echo one > a/files/f; echo two >> b/files/f; mkdir a/pieces/p; echo 5 > a/pieces/p/input/n
			cat reader/files/f b/pieces/p/input/n; echo; ls unrelated/files`))
		require.Contains(t, one.shell(`touch reader/files/g`).stderr, "Read-only")

		require.Contains(t, one.shell(`seq 999999 > big; truncate -s 1536K big; cp big b/files`).stderr, quotaExceeded)
		_, err := one.ControllerExpandVolume(t.Context(), &spec.ControllerExpandVolumeRequest{VolumeId: "pvc", CapacityRange: &spec.CapacityRange{RequiredBytes: 8 << 20}})
		require.NoError(t, err)
		one.sh(`cp big b/files; fabricfs sync b >/dev/null 2>&1 || true`)
		stats, err := one.NodeGetVolumeStats(t.Context(), &spec.NodeGetVolumeStatsRequest{VolumeId: "pvc", VolumePath: one.target("a")})
		require.NoError(t, err)
		bytes, inodes := stats.GetUsage()[0], stats.GetUsage()[1]
		require.Equal(t, []int64{8 << 20, 1536<<10 + 8 + 7, 3}, []int64{bytes.GetTotal(), bytes.GetUsed(), inodes.GetUsed()})

		saved, err := one.CreateSnapshot(t.Context(), &spec.CreateSnapshotRequest{SourceVolumeId: "pvc", Name: "saved"})
		require.NoError(t, err)
		one.sh(`echo three >> a/files/f`)
		one.create("restored", 8<<20, &spec.VolumeContentSource{Type: &spec.VolumeContentSource_Snapshot{
			Snapshot: &spec.VolumeContentSource_SnapshotSource{SnapshotId: saved.GetSnapshot().GetSnapshotId()},
		}})
		one.create("clone", 8<<20, &spec.VolumeContentSource{Type: &spec.VolumeContentSource_Volume{Volume: &spec.VolumeContentSource_VolumeSource{VolumeId: "pvc"}}})
		one.unpublish("pvc", "a")
		one.unpublish("pvc", "reader")
		two.unpublish("pvc", "b")
		_, err = one.DeleteVolume(t.Context(), &spec.DeleteVolumeRequest{VolumeId: "pvc"})
		require.NoError(t, err)
		requireCode(t, codes.NotFound, one.Publish(t.Context(), "pvc", one.target("a")))

		two.publish("restored", "restored")
		two.publish("clone", "clone")
		require.Equal(t, "one two one two three\n", one.sh(`cmp big clone/files/big; cat restored/files/f clone/files/f | xargs`))
		s.ok("fsck")
	})
}

func TestAStaticVolumeIsASpaceThatTheDriverNeverRemoves(t *testing.T) {
	h := newSite(t, `{"k":"v"}`).newHost()
	h.publish("home", "a")
	require.Equal(t, "v", h.sh(`cat a/pieces/p/input/k`))
	requireCode(t, codes.AlreadyExists, h.Publish(t.Context(), "home", h.target("a"), "ro"))
	requireCode(t, codes.InvalidArgument, h.Publish(t.Context(), "home", h.target("b"), "store=/tmp/other.db"))
	h.unpublish("home", "a")
	_, err := h.DeleteVolume(t.Context(), &spec.DeleteVolumeRequest{VolumeId: "home"})
	requireCode(t, codes.FailedPrecondition, err)
	h.requireStored(`{"k":"v"}`)
}

func TestAPodsGroupWritesItsVolume(t *testing.T) {
	needContainers(t, "runc")
	h := newSite(t, `{}`).newHost()
	capability := kubelet.Shared()
	capability.GetMount().VolumeMountGroup = "2000"
	_, err := h.NodePublishVolume(t.Context(), &spec.NodePublishVolumeRequest{VolumeId: "home", TargetPath: h.target("a"), VolumeCapability: capability})
	require.NoError(t, err)
	pod := container{site: h.site, runtime: "runc", dir: h.target("a"), user: 1000}
	require.Equal(t, 2, strings.Count(pod.start(`touch files/f || echo 1 > pieces/p/input/n`)().stderr, "Permission denied"))
	pod.groups = []int{2000}
	require.Equal(t, outcome{stdout: "1000:2000\n"}, pod.start(`mkdir files/d; touch files/d/f; stat -c %u:%g files/d/f; echo 1 > pieces/p/input/n; fabricfs sync /fabric`)())
	h.requireStored(`{"n":1}`)
}

func TestAnInlineVolumeIsALayerThatEndsWithItsPodUnlessKept(t *testing.T) {
	s := newSite(t, `{}`)
	s.ok("set", "home/files/f", s.file("f", "base\n"))
	s.ok("snapshot", "create", "home", "--tag", "team/base")
	h := s.newHost("--allow-from={namespace}/*", "--inline-bytes=1MiB")
	require.NoError(t, h.publishInline("empty"))
	require.NoError(t, h.publishInline("fork", "from=team/base"))
	require.NoError(t, h.publishInline("kept", "from=team/base", "workspace=true", "keep=true"))
	require.Equal(t, "base\nfork\nbase\nkept\n", h.sh(`ls empty/files; for pod in empty fork kept; do echo $pod >> $pod/files/f; done; cat fork/files/f kept/files/f`))
	require.Contains(t, h.shell(`head -c 2M /dev/urandom > fork/files/big`).stderr, quotaExceeded)

	// A new service finds the layers again, and the workspace with what no checkpoint has yet.
	old := h.Service
	require.NoError(t, h.StartService())
	h.on("kept").awaitSuccessor(0)
	require.NoError(t, old.End(syscall.SIGTERM))
	h.on("kept").killChild()
	require.NoError(t, h.publishInline("kept", "from=team/base", "workspace=true", "keep=true"))
	require.Equal(t, "empty\n", h.sh(`echo later >> kept/files/f; cat empty/files/f`))
	for _, pod := range []string{"empty", "fork", "kept", "kept"} {
		h.unpublish(pod, pod)
	}
	require.Len(t, s.layers(), 1)
	layer := s.layers()[0].Name
	require.Regexp(t, `^csi-team.kept-`, layer)
	require.Equal(t, "base\n", s.ok("get", "home/files/f"))
	s.ok("sandbox", "commit", layer)
	require.Equal(t, "base\nkept\nlater\n", s.ok("get", "home/files/f"))
	require.Equal(t, "[]", strings.TrimSpace(s.ok("quota", "ls", "--json")))
	s.ok("fsck")
}

func TestAPodsAuthorReachesNothingThatTheOperatorHasNotAllowed(t *testing.T) {
	s := newSite(t, `{"secret":"x"}`)
	digest := strings.TrimSpace(s.ok("snapshot", "create", "home", "--tag", "other/base"))
	h := s.newHost("--allow-from={namespace}/*", "--allow-from=[0-9a-f]*", "--allow-keep=false")
	for attribute, want := range map[string]codes.Code{
		"from=other/base": codes.PermissionDenied, "from=" + digest: codes.PermissionDenied, "keep=true": codes.PermissionDenied,
		"from=" + digest[:12]: codes.NotFound, "from=team/none": codes.NotFound,
		"space=home": codes.InvalidArgument, "store=" + s.path: codes.InvalidArgument,
	} {
		requireCode(t, want, h.publishInline("pod", attribute))
		require.NoDirExists(t, h.target("pod"))
	}
	require.Empty(t, s.layers())

	// Nor does the name of a pod's volume, or the mount's own files.
	require.NoError(t, h.publishInline("home"))
	require.Equal(t, "pieces.json\n", h.sh(`ls home/pieces; ls home/files; ! ls home/.snapshots 2>/dev/null`))
}

func TestAContainerOutlivesThePluginAndThenTheService(t *testing.T) {
	onEachStore(t, func(t *testing.T, s *site) {
		needContainers(t, "runc")
		h := s.newHost()
		h.create("pvc", 1<<20, nil)
		h.publish("pvc", "a", "uid=1000")
		files := h.target("a/files")
		wait := container{site: s, runtime: "runc", dir: h.target("a"), user: 1000}.start(`cd files; ` + appendUntilStop)
		awaitGrowth(t, files)
		require.NoError(t, h.Plugin.End(syscall.SIGKILL))
		awaitGrowth(t, files)
		require.NoError(t, h.StartPlugin(t.Context()))
		h.killService("a")
		require.NoError(t, h.StartService())
		awaitGrowth(t, files)
		h.write(files+"/stop", "")
		requireAppended(t, wait(), s.ok("get", "pvc/files/lines"))
		h.unpublish("pvc", "a")
	})
}

// killService ends both of its processes, as the end of its container does.
func (h host) killService(target string) {
	child := h.on(target).status().Process.ChildPID
	freeze(h.t, h.Service.Pid)
	require.NoError(h.t, syscall.Kill(child, syscall.SIGKILL))
	require.NoError(h.t, h.Service.End(syscall.SIGKILL))
	eventually(h.t, "the serving process ends", func() bool { return ended(child) })
}

func TestIfAllProcessesDieTheNextServiceMountsTheVolumesAgain(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	h := newSite(t, `{}`).newHost()
	h.publish("home", "a")
	require.NoError(t, h.publishInline("pod"))
	h.sh(`echo kept > a/files/f; echo too > pod/files/f`)
	require.NoError(t, h.Plugin.End(syscall.SIGKILL))
	h.killService("a")
	eventually(t, "the mount is dead", func() bool { return fusemount.Dead(h.target("a")) })

	require.NoError(t, h.StartService())
	eventually(t, "both answer", func() bool { return h.shell(`cat a/files/f pod/files/f`).stdout == "kept\ntoo\n" })
	require.NoError(t, h.StartPlugin(t.Context()))
	h.unpublish("pod", "pod")
	require.Empty(t, h.layers())
}

func TestAServiceThatCouldNotServeIsRefusedAndTheOldOneGoesOn(t *testing.T) {
	h := newSiteOn(t, "postgres").newHost()
	h.publish("home", "a")
	for store, cause := range map[string]string{"other.db": "volumes of another store", strings.Replace(h.location, "//", "//wrong", 1): "does not exist"} {
		o := h.cli("csi", "node-service", "--service-dir", h.ServiceDir(), "--store", store)
		require.Equal(t, 1, o.code)
		require.Contains(t, o.stderr, cause)
		h.sh(`echo still >> a/files/f`)
		require.Zero(t, h.on("a").status().Process.Restarts)
	}
}

func TestADriverStartsItsOwnServiceWhichEndsWhenUnused(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	h := newSite(t, `{"k":"v"}`).idleHost()
	require.NoError(t, h.StartPlugin(t.Context()))
	h.publish("home", "a")
	require.NoError(t, h.Plugin.End(syscall.SIGTERM))
	require.Equal(t, "v", h.sh(`cat a/pieces/p/input/k`))
	require.NoError(t, h.StartPlugin(t.Context()))
	require.Zero(t, h.on("a").status().Process.Restarts)
	h.unpublish("home", "a")
	require.NoError(t, h.Plugin.End(syscall.SIGTERM))
	eventually(t, "the service ends", func() bool { return !nodewire.Dir(h.ServiceDir()).HasSupervisor() })
}
