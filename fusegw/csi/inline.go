package csi

import (
	"crypto/sha256"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/nodewire"
)

// The attributes that the kubelet writes, over any that a pod's author has written.
const (
	inlineKey    = kubernetesPrefix + "ephemeral"
	namespaceKey = kubernetesPrefix + "pod.namespace"
	podKey       = kubernetesPrefix + "pod.name"
)

// maxStack bounds the snapshots that one volume stands on.
const maxStack = 16

// InlinePolicy is what the operator lets a pod's author ask of an ephemeral inline volume. The zero value allows only an empty one.
type InlinePolicy struct {
	// From has the snapshots that it may stand on: whole digests, and patterns of tags as
	// for path.Match. In those, {namespace} stands for the pod's.
	From            []string
	Keep, Workspace bool
	// MaxBytes, unless zero, is the quota of each.
	MaxBytes int64
}

// describe fills a volume in from attributes that cannot be trusted.
func (p InlinePolicy) describe(v *nodewire.Volume, attributes map[string]string) (err error) {
	for key, value := range attributes {
		switch {
		case key == "from":
			v.From, err = value, p.checkFrom(value, attributes[namespaceKey])
		case key == "workspace":
			v.Workspace, err = parseSwitch(key, value, p.Workspace)
		case key == "keep":
			v.Keep, err = parseSwitch(key, value, p.Keep)
		case !strings.HasPrefix(key, kubernetesPrefix):
			err = invalid("an inline volume has no attribute %.64q; there are from, workspace and keep", key)
		}
		if err != nil {
			return err
		}
	}
	v.Layer = layerName(v.ID, attributes[namespaceKey], attributes[podKey])
	if p.MaxBytes > 0 {
		limit := limitFor(p.MaxBytes, defaultBytesPerInode)
		v.MaxBytes, v.MaxInodes = limit.Bytes, limit.Inodes
	}
	return nil
}

func parseSwitch(key, text string, allowed bool) (bool, error) {
	set, err := strconv.ParseBool(text)
	if err != nil {
		return false, invalid(`the attribute %s is "true" or "false"`, key)
	} else if set && !allowed {
		return false, status.Errorf(codes.PermissionDenied, "the operator does not allow the attribute %s", key)
	}
	return set, nil
}

// checkFrom goes by the text alone, so that its refusal does not tell what exists.
func (p InlinePolicy) checkFrom(stack, namespace string) error {
	refs := strings.Split(stack, "+")
	if len(refs) > maxStack || slices.ContainsFunc(refs, func(ref string) bool { return ref == "" || len(ref) > fabric.MaxFileName }) {
		return invalid("the attribute from is up to %d tags or digests, joined by +", maxStack)
	}
	for _, ref := range refs {
		if !slices.ContainsFunc(p.From, func(pattern string) bool { return allows(pattern, ref, namespace) }) {
			return status.Errorf(codes.PermissionDenied, "the operator does not allow volumes from %q; the driver's --allow-from lists those that are", ref)
		}
	}
	return nil
}

// allows lets no pattern match a digest, or a tag's earlier moves.
func allows(pattern, ref, namespace string) bool {
	const placeholder = "{namespace}"
	if new(fabric.Digest).UnmarshalText([]byte(ref)) == nil {
		return ref == pattern
	} else if strings.Contains(pattern, placeholder) && !regexp.MustCompile(`^[a-z0-9-]+$`).MatchString(namespace) {
		return false
	}
	matches, _ := path.Match(strings.ReplaceAll(pattern, placeholder, namespace), ref) // Validate has checked it
	return matches && !strings.Contains(ref, "~")
}

// layerName tells a reviewer whose layer it is. Only the digest of the volume's ID sets it apart, and that follows from the pod's UID.
func layerName(id, namespace, pod string) string {
	owner := regexp.MustCompile(`[^a-zA-Z0-9.-]`).ReplaceAllString(namespace+"."+pod, "")
	digest := sha256.Sum256([]byte(id))
	return strings.ReplaceAll(fmt.Sprintf("csi-%.35s-%x", strings.Trim(owner, "."), digest[:12]), "--", "-")
}
