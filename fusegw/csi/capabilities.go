package csi

import (
	"slices"
	"strconv"
	"strings"

	spec "github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/nodewire"
)

func checkCapabilities(all []*spec.VolumeCapability) error {
	if len(all) == 0 {
		return need("volume_capabilities", "")
	}
	for _, capability := range all {
		if _, err := optionsOf(capability); err != nil {
			return err
		}
	}
	return nil
}

// optionsOf takes the mount options, which only an operator can write, and the pod's fsGroup.
func optionsOf(capability *spec.VolumeCapability) (o nodewire.Options, err error) {
	mount, mode := capability.GetMount(), capability.GetAccessMode().GetMode()
	switch {
	case capability == nil:
		return o, need("volume_capability", "")
	case mount == nil:
		return o, invalid("a volume is a filesystem, and no block device")
	case mode == spec.VolumeCapability_AccessMode_UNKNOWN:
		return o, need("access_mode", "")
	}
	for _, list := range mount.GetMountFlags() {
		for option := range strings.SplitSeq(list, ",") {
			if err := setOption(&o, option); err != nil {
				return o, err
			}
		}
	}
	o.ReadOnly = o.ReadOnly || mode == spec.VolumeCapability_AccessMode_SINGLE_NODE_READER_ONLY || mode == spec.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY
	if group := mount.GetVolumeMountGroup(); group != "" {
		o.GroupWrites = true
		if o.GID, err = parseID("fsGroup", group); err != nil {
			return o, err
		}
	}
	values := fusegw.Options{Ack: fusegw.AckMode(o.Ack), Arrays: fusegw.ArrayMode(o.Arrays), Consistency: fusegw.Consistency(o.Consistency), Program: o.Program}
	if err := values.Validate(); err != nil {
		return o, invalid("%v", err)
	}
	return o, nil
}

func setOption(o *nodewire.Options, option string) (err error) {
	name, value, hasValue := strings.Cut(option, "=")
	name = strings.ReplaceAll(name, "_", "-")
	switches := map[string]*bool{"ro": &o.ReadOnly, "read-only": &o.ReadOnly, "noexec": &o.NoExec, "local-locks": &o.LocalLocks, "group-writes": &o.GroupWrites}
	texts := map[string]*string{"ack": &o.Ack, "arrays": &o.Arrays, "consistency": &o.Consistency, "exec-path": &o.Program}
	ids := map[string]*uint32{"uid": &o.UID, "gid": &o.GID}
	switch {
	case switches[name] != nil && !hasValue:
		*switches[name] = true
	case texts[name] != nil && value != "":
		*texts[name] = value
	case ids[name] != nil:
		*ids[name], err = parseID(name, value)
	case !slices.Contains([]string{"rw", "defaults", "nosuid", "nodev", "noatime", "nodiratime", "relatime", "allow-other"}, name):
		// The value is left out, as the specification asks.
		return invalid("there is no mount option %q; there are ro, noexec, local-locks, group-writes, uid=, gid=, ack=, arrays=, consistency= and exec-path=", name)
	}
	return err
}

func parseID(name, text string) (uint32, error) {
	id, err := strconv.ParseUint(text, 10, 32)
	if err != nil || uint32(id) == fabric.NoOwner {
		return 0, invalid("%s is a number, such as 1000", name)
	}
	return uint32(id), nil
}

// checkAttributes is for a persistent volume, which has none but those that Kubernetes adds.
func checkAttributes(attributes map[string]string) error {
	for key := range attributes {
		if !strings.HasPrefix(key, kubernetesPrefix) && !strings.HasPrefix(key, "storage.kubernetes.io/") {
			return invalid("a persistent volume has no attribute %q; its handle names the space, and the rest are mount options", key)
		}
	}
	return nil
}
