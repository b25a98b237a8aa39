// Package testenv lets a test declare prerequisites that the machine may lack.
package testenv

import (
	"errors"
	"os"
	"os/exec"
	"testing"

	"github.com/fabricfs/fabricfs/internal/fusemount"
)

// Strict reports whether a missing prerequisite fails the test.
func Strict() bool { return os.Getenv("FABRICFS_TEST_STRICT") != "" }

// Long reports whether the tests that have a quick form are to run whole.
func Long() bool { return os.Getenv("FABRICFS_TEST_LONG") != "" }

// Lacks skips the test, or fails it if Strict.
func Lacks(t testing.TB, reason string) {
	t.Helper()
	if Strict() {
		t.Fatal(reason)
	}
	t.Skip(reason)
}

// NeedPrograms asks for programs on the PATH.
func NeedPrograms(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			Lacks(t, name+" is not installed")
		}
	}
}

// NeedRoot asks for root's privileges.
func NeedRoot(t testing.TB, why string) {
	t.Helper()
	if os.Getuid() != 0 {
		Lacks(t, "only root can "+why)
	}
}

// NeedFUSE asks for the right to mount.
func NeedFUSE(t testing.TB) {
	t.Helper()
	if err := CanMount(); err != nil {
		Lacks(t, err.Error())
	}
}

// CanMount makes a trial mount.
func CanMount() error {
	_, err := fusemount.Trial()
	if err != nil {
		return errors.Join(errors.New("FUSE mounts do not work here"), err)
	}
	return nil
}
