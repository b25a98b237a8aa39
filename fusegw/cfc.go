package fusegw

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/statedir"
)

// CFC is a mount's settings for information-flow labels. The zero value turns them off.
type CFC struct {
	Mode CFCMode
	// Annotations publishes the labels as attributes even in mode CFCDisabled.
	Annotations bool
	// Namespace is CFCBoth by default.
	Namespace CFCNamespace
	// WritebackXattrs accepts prepares. Without it an enforcing mount cannot be written.
	WritebackXattrs bool
	// StatePath is the file, outside the mount, that keeps the prepares. By
	// default it is in the mount's folder in the state directory.
	StatePath string
}

// CFCMode says what a mutation needs.
type CFCMode string

// The modes, from the weakest to the strictest.
const (
	CFCDisabled        = CFCMode(cfc.Disabled)
	CFCObserve         = CFCMode(cfc.Observe)
	CFCEnforceExplicit = CFCMode(cfc.EnforceExplicit)
	CFCEnforceStrict   = CFCMode(cfc.EnforceStrict)
)

// CFCNamespace chooses the prefixes under which labels can be read.
type CFCNamespace string

// The namespaces: trusted.cfc.*, user.commonfabric.cfc.*, or both.
const (
	CFCTrusted = CFCNamespace(cfc.Trusted)
	CFCCompat  = CFCNamespace(cfc.Compat)
	CFCBoth    = CFCNamespace(cfc.Both)
)

func (c CFC) policy() cfc.Policy {
	return cfc.Policy{Mode: cfc.Mode(c.Mode), Annotations: c.Annotations, Namespace: cfc.Namespace(c.Namespace), WritebackXattrs: c.WritebackXattrs}
}

// cfcStatePath returns the file for the prepares of the mount at dir, if it takes any.
func cfcStatePath(policy CFC, dir string) (path string, err error) {
	switch path = policy.StatePath; {
	case !policy.WritebackXattrs:
		return "", nil
	case path == "":
		if path, err = statedir.Default(); err != nil {
			return "", err
		}
		path = statedir.WritebackPath(statedir.MountDir(path, dir))
	}
	if path, err = fusemount.Resolve(path); err != nil {
		return "", err
	}
	return path, fusemount.RefuseInside(dir, "CFC state", path)
}

// lockCFCState keeps other mounts from the file, whose prepares they would use.
// It is for the process that holds the mount, not for each that serves it.
func lockCFCState(policy CFC, dir string) (unlock func(), err error) {
	path, err := cfcStatePath(policy, dir)
	if path == "" || err != nil {
		return func() {}, err
	}
	var lock *os.File
	if err = os.MkdirAll(filepath.Dir(path), 0o700); err == nil {
		lock, err = os.OpenFile(path+".lock", os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	}
	if err != nil {
		return nil, fmt.Errorf("the CFC state cannot be kept at %s: %w", path, err)
	}
	// A mount that has just been unmounted may still be draining.
	for end := time.Now().Add(2 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		if err = unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err == nil {
			return func() { _ = lock.Close() }, nil
		} else if time.Now().After(end) {
			return nil, errors.Join(fmt.Errorf("another mount uses the CFC state %s; give each its own: %w", path, err), lock.Close())
		}
	}
}
