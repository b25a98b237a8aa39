package fusegw

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/procfs"
)

// owner returns who has the cells, the generated files and an unclaimed files/.
func (o Options) owner() (uid, gid uint32) {
	return *cmp.Or(o.UID, new(uint32(os.Getuid()))), *cmp.Or(o.GID, new(uint32(os.Getgid())))
}

// admitsOthers reports whether anyone but the user who mounts gets in.
func (o Options) admitsOthers() bool {
	uid, _ := o.owner()
	return o.AllowOther || o.GroupWrites || int(uid) != os.Getuid()
}

func (o Options) validateOwner() error {
	if o.UID == nil && o.GID == nil {
		return nil
	}
	uid, gid := o.owner()
	switch users, groups := procfs.OwnIDs(os.DirFS("/proc")); {
	case uid == fabric.NoOwner || gid == fabric.NoOwner:
		return errors.New("4294967295 is no user's or group's ID")
	case !users.Has(uid) || !groups.Has(gid):
		return fmt.Errorf("user %d or group %d has no ID in this user namespace; mount as root to give the files to another user", uid, gid)
	}
	return nil
}
