package deploy_test

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	snapshots "github.com/kubernetes-csi/external-snapshotter/client/v8/apis/volumesnapshot/v1"
	"github.com/stretchr/testify/require"
	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	rbac "k8s.io/api/rbac/v1"
	storage "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apimachinery/pkg/util/yaml"
)

// decode fails for an unknown kind, and for a field that is unknown, repeated or of the wrong type.
func decode(t *testing.T, text []byte) (objects []runtime.Object, err error) {
	scheme, groups := runtime.NewScheme(), runtime.NewSchemeBuilder(apps.AddToScheme, core.AddToScheme, rbac.AddToScheme, storage.AddToScheme, snapshots.AddToScheme)
	require.NoError(t, groups.AddToScheme(scheme))
	decoder := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer()
	for documents := yaml.NewYAMLReader(bufio.NewReader(bytes.NewReader(text))); ; {
		document, err := documents.Read()
		if errors.Is(err, io.EOF) {
			return objects, nil
		}
		require.NoError(t, err)
		object, _, err := decoder.Decode(document, nil, nil)
		if err != nil {
			return nil, err
		}
		objects = append(objects, object)
	}
}

func helm(t *testing.T, flags ...string) ([]byte, error) {
	if _, err := exec.LookPath("helm"); err != nil && os.Getenv("FABRICFS_TEST_STRICT") == "" {
		t.Skip("helm is not installed")
	}
	return exec.CommandContext(t.Context(), "helm", append([]string{"template", "fabricfs", "chart", "--kube-version=1.34.0"}, flags...)...).CombinedOutput()
}

func render(t *testing.T, flags ...string) []runtime.Object {
	text, err := helm(t, append(flags, "--set=image=fabricfs:test")...)
	require.NoError(t, err, "%s", text)
	objects, err := decode(t, text)
	require.NoError(t, err)
	return objects
}

// renderAll sets every value, in a cluster that has snapshots.
func renderAll(t *testing.T) []runtime.Object {
	return render(t, "--values=testdata/all.yaml", "--api-versions=snapshot.storage.k8s.io/v1")
}

func ofKind[Kind runtime.Object](objects []runtime.Object) (found []Kind) {
	for _, object := range objects {
		if typed, ok := object.(Kind); ok {
			found = append(found, typed)
		}
	}
	return found
}

func pods(objects []runtime.Object) map[string]core.PodSpec {
	found := map[string]core.PodSpec{}
	for _, set := range ofKind[*apps.DaemonSet](objects) {
		found[set.Name] = set.Spec.Template.Spec
	}
	for _, deployment := range ofKind[*apps.Deployment](objects) {
		found[deployment.Name] = deployment.Spec.Template.Spec
	}
	return found
}

func TestTheExamplesDecodeAndAMisspeltOneDoesNot(t *testing.T) {
	paths, err := filepath.Glob("examples/*.yaml")
	require.NoError(t, err)
	require.NotEmpty(t, paths)
	for _, path := range paths {
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		_, err = decode(t, text)
		require.NoError(t, err, path)
		_, err = decode(t, bytes.ReplaceAll(text, []byte("\nspec:"), []byte("\nSpec:")))
		require.ErrorContains(t, err, "unknown field", path)
	}
}

func TestTheChartAsksForAnImage(t *testing.T) {
	text, err := helm(t)
	require.Error(t, err)
	require.Contains(t, string(text), "set image")
}

func TestSnapshotsAreLeftOutOfAClusterWithoutThem(t *testing.T) {
	without, with := render(t), renderAll(t)
	require.Empty(t, ofKind[*snapshots.VolumeSnapshotClass](without))
	require.Equal(t, "other.example", ofKind[*snapshots.VolumeSnapshotClass](with)[0].Driver)
	require.Len(t, pods(with)["fabricfs-controller"].Containers, len(pods(without)["fabricfs-controller"].Containers)+1)
}

func TestEachPartHasOnlyTheRightsThatItNeeds(t *testing.T) {
	objects := renderAll(t)
	require.ElementsMatch(t, []string{"fabricfs-controller", "fabricfs-node-service", "fabricfs-plugin"}, slices.Collect(maps.Keys(pods(objects))))
	for name, pod := range pods(objects) {
		isService, isController := name == "fabricfs-node-service", name == "fabricfs-controller"
		require.Equal(t, isService, pod.HostPID, name)
		require.False(t, pod.HostNetwork, name)
		require.Equal(t, isController, pod.AutomountServiceAccountToken == nil, name)
		for i, c := range pod.Containers {
			rights := c.SecurityContext
			require.Equal(t, isService, rights.Privileged != nil, c.Name)
			require.True(t, isService || slices.Equal(rights.Capabilities.Drop, []core.Capability{"ALL"}) && !*rights.AllowPrivilegeEscalation, c.Name)
			require.Equal(t, i == 0 && (isService || isController), len(c.EnvFrom) > 0, "credentials of %s in %s", c.Name, name)
			for _, mount := range c.VolumeMounts {
				require.True(t, slices.ContainsFunc(pod.Volumes, func(v core.Volume) bool { return v.Name == mount.Name }), mount.Name)
			}
		}
	}
	for _, rule := range slices.Concat(ofKind[*rbac.ClusterRole](objects)[0].Rules, ofKind[*rbac.Role](objects)[0].Rules) {
		for _, forbidden := range []string{"*", "secrets", "pods", "nodes"} {
			require.NotContains(t, slices.Concat(rule.APIGroups, rule.Resources, rule.Verbs), forbidden)
		}
	}
	require.True(t, *ofKind[*storage.CSIDriver](objects)[0].Spec.PodInfoOnMount, "without it, a pod's author could pass a volume off as a space")
}

func TestOnlyTheNodeServiceIsGivenTheBucket(t *testing.T) {
	objects := renderAll(t)
	for name, pod := range pods(objects) {
		hasSecret := slices.ContainsFunc(pod.Containers[0].EnvFrom, func(from core.EnvFromSource) bool { return from.SecretRef.Name == "bucket" })
		hasRole := slices.ContainsFunc(ofKind[*core.ServiceAccount](objects), func(account *core.ServiceAccount) bool {
			return account.Name == pod.ServiceAccountName && account.Annotations["cloud.example/role"] == "volumes"
		})
		hasCache := slices.Contains(pod.Containers[0].Args, "--cache-size=50GiB")
		require.Equal(t, slices.Repeat([]bool{name == "fabricfs-node-service"}, 3), []bool{hasSecret, hasRole, hasCache}, name)
	}
}

func TestTheProgramTakesTheChartsFlags(t *testing.T) {
	objects, program := renderAll(t), filepath.Join(t.TempDir(), "fabricfs")
	build := exec.CommandContext(t.Context(), "go", "build", "-C", "..", "-o", program, "./cmd/fabricfs")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	output, err := build.CombinedOutput()
	require.NoError(t, err, "%s", output)
	for name, pod := range pods(objects) {
		output, err := exec.CommandContext(t.Context(), program, append(pod.Containers[0].Args, "--help")...).CombinedOutput()
		require.NoError(t, err, "%s: %s", name, output)
	}
	require.Contains(t, strings.Join(pods(objects)["fabricfs-plugin"].Containers[0].Args, " "), "--inline-bytes=0 --allow-from={namespace}/* --allow-from=base/*")
}
