package fusegw

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/postgres"
	"github.com/fabricfs/fabricfs/fabric/sqlite"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/internal/statedir"
)

// Verdict is the outcome of a Check.
type Verdict string

// The verdicts. After a warning, mounts work with something missing.
const (
	Passed  Verdict = "ok"
	Warning Verdict = "warning"
	Failed  Verdict = "failed"
)

// Check is one finding of Doctor.
type Check struct {
	Name    string  `json:"name"`
	Verdict Verdict `json:"verdict"`
	Detail  string  `json:"detail"`
}

func newCheck(name, detail string, err error, otherwise Verdict) Check {
	if err != nil {
		return Check{name, otherwise, err.Error()}
	}
	return Check{name, Passed, detail}
}

// Doctor checks what a mount needs: it makes a trial mount, and opens each
// store that exists.
func Doctor(ctx context.Context, opts Options, stateDir string) []Check {
	checks := checkKernel()
	for _, store := range opts.locations() {
		alone := opts.settings()
		alone.Store, alone.Routes = store, nil
		var more []Check
		detail, err := checkStore(ctx, alone, func(opened fabric.Backend) {
			ctx, cancel := context.WithTimeout(ctx, alone.Deadlines.Probe)
			defer cancel()
			more = checkBucket(ctx, opened)
		})
		checks = append(append(checks, newCheck("store", detail, err, Failed)), more...)
	}
	checks = append(checks, newCheck("state directory", stateDir, statedir.Ensure(stateDir), Failed))
	dirs, _ := Mounts()
	for _, dir := range dirs {
		status, err := ReadStatus(ctx, dir)
		checks = append(checks, newCheck("mount", dir+" is "+status.Connection.State, err, Warning))
	}
	return checks
}

func checkKernel() []Check {
	err := fusemount.CheckDevice()
	device := newCheck("fuse device", "/dev/fuse can be opened", err, Failed)
	if errors.Is(err, fs.ErrPermission) {
		device.Detail += "; most hosts give it mode 666"
		return []Check{device}
	} else if err != nil {
		device.Detail += "; load the fuse module, or start the container with --device /dev/fuse"
		return []Check{device}
	}
	session, err := fusemount.Trial()
	checks := []Check{device, newCheck("mounting", fmt.Sprintf("a trial mount spoke FUSE 7.%d", session.KernelMinor), err, Failed)}
	if err != nil {
		return checks
	}
	if !session.CanResend {
		err = errors.New("before Linux 6.9, requests in flight when the serving process dies fail with EIO")
	}
	checks = append(checks, newCheck("request resend", "requests survive a crash of the serving process", err, Warning))
	if err = nil; !session.CanTimeOut {
		err = errors.New("before Linux 6.15, callers wait for ever if the supervisor hangs too")
	}
	checks = append(checks, newCheck("request timeout", "the kernel can free the callers of a frozen mount", err, Warning))
	control, err := mountinfo.GetMounts(mountinfo.FSTypeFilter("fusectl"))
	if err == nil && len(control) == 0 {
		err = errors.New("not mounted, so only root can abort a hung mount; mount -t fusectl none /sys/fs/fuse/connections")
	}
	return append(checks, newCheck("fusectl", "the watchdog can abort a connection", err, Warning))
}

// checkStore calls then while it has the store open.
func checkStore(ctx context.Context, opts settings, then func(fabric.Backend)) (detail string, err error) {
	if opts.Backend == nil && !strings.Contains(opts.Store, "://") {
		path, err := location.Resolve(opts.Store)
		if err != nil {
			return "", err
		}
		existing := path
		for _, err = os.Stat(existing); errors.Is(err, fs.ErrNotExist); _, err = os.Stat(existing) {
			existing = filepath.Dir(existing)
		}
		var disk unix.Statfs_t
		switch {
		case unix.Access(existing, unix.W_OK) != nil:
			return "", fmt.Errorf("this user cannot write to %s; pass another --store", existing)
		case unix.Statfs(existing, &disk) == nil && slices.Contains([]int64{unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC}, disk.Type):
			return "", fmt.Errorf("%s is on a network filesystem, where SQLite's locks are not safe; use a local disk", existing)
		case disk.Blocks > 0 && disk.Bavail*uint64(disk.Bsize) < 1<<20:
			return "", fmt.Errorf("the disk of %s is full, so the store takes only removals; free some space", existing)
		case existing != path:
			return path + " will be created", nil
		}
	}
	ctx, cancel := context.WithTimeout(ctx, opts.Deadlines.Probe)
	defer cancel()
	s, err := openStore(ctx, opts)
	if err != nil {
		return "", err
	}
	err = cmp.Or(checkHealth(ctx, s.Backend), s.Ping(ctx))
	if server, ok := s.Backend.(*postgres.Store); ok && err == nil {
		if off, _ := server.Weaknesses(ctx); len(off) > 0 {
			err = fmt.Errorf("the server has %s off, so a crash can lose what was committed; turn that on", strings.Join(off, " and "))
		}
	}
	detail = s.location + " takes writes"
	if local, ok := s.Backend.(*sqlite.Store); ok && local.WasNotInWALMode() {
		detail += "; it was not in WAL mode, and is now"
	}
	then(s.Backend)
	return detail, errors.Join(err, s.close())
}

func checkHealth(ctx context.Context, backend fabric.Backend) error {
	store, ok := backend.(interface {
		Health(context.Context) ([]fabric.Damage, error)
	})
	if !ok {
		return nil
	}
	found, err := store.Health(ctx)
	if err == nil && len(found) > 0 {
		return fmt.Errorf("%s; run fabricfs fsck", found[0].Problem)
	}
	return err
}
