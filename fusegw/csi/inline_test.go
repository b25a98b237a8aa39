package csi

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/nodewire"
)

func TestAnInlineVolumeStandsOnlyOnWhatThePolicyAllows(t *testing.T) {
	allowed, other := fabric.Digest{1}.String(), fabric.Digest{2}.String()
	policy := InlinePolicy{From: []string{"base/*", "{namespace}/*", allowed, "0*"}}
	for _, c := range []struct {
		from, namespace string
		want            codes.Code
	}{
		{"base/go+team/deps+" + allowed, "team", codes.OK},
		{"other/deps", "team", codes.PermissionDenied},
		{"base/go+other/deps", "team", codes.PermissionDenied},
		{"base/go/../../other/deps", "team", codes.PermissionDenied},
		{"base/go~1", "team", codes.PermissionDenied},
		{other, "team", codes.PermissionDenied},
		{"other/deps", "*", codes.PermissionDenied},
		{"/deps", "", codes.PermissionDenied},
		{"", "team", codes.InvalidArgument},
		{"base/go+", "team", codes.InvalidArgument},
		{strings.Repeat("base/go+", maxStack) + "base/go", "team", codes.InvalidArgument},
	} {
		err := policy.describe(&nodewire.Volume{}, map[string]string{"from": c.from, namespaceKey: c.namespace})
		require.Equal(t, c.want, status.Code(err), "%+v: %v", c, err)
	}
}

func TestTheZeroPolicyAllowsOnlyAnEmptyVolume(t *testing.T) {
	for attribute, want := range map[[2]string]codes.Code{
		{"keep", "false"}: codes.OK, {"keep", "true"}: codes.PermissionDenied, {"workspace", "true"}: codes.PermissionDenied, {"from", "base"}: codes.PermissionDenied,
		{"workspace", "/host"}: codes.InvalidArgument, {"scratch", "theirs"}: codes.InvalidArgument, {"uid", "0"}: codes.InvalidArgument,
	} {
		err := InlinePolicy{}.describe(&nodewire.Volume{}, map[string]string{attribute[0]: attribute[1]})
		require.Equal(t, want, status.Code(err), "%q: %v", attribute, err)
	}
}

func TestAnyPodsLayerHasAValidNameOfItsOwn(t *testing.T) {
	for _, pod := range []string{"", "web-0", "a--b---c", "../..", "é\x00", strings.Repeat("long.", 60)} {
		name := layerName("one", "team", pod)
		require.NoError(t, fusegw.Options{Scratch: name}.Validate(), name)
		require.NotEqual(t, name, layerName("two", "team", pod))
	}
}
