// Package statedir finds and guards the directory for a mount's log and socket.
package statedir

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

// maxLog is the size past which a log is set aside when a mount starts.
const maxLog = 8 << 20

// XDG returns the fabricfs folder in a base directory, which is named by the
// variable or else lies at fallback in the user's home.
func XDG(variable, fallback string) (string, error) {
	if base := os.Getenv(variable); filepath.IsAbs(base) {
		return filepath.Join(base, "fabricfs"), nil
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return "", fmt.Errorf("neither %s nor HOME is set", variable)
	}
	return filepath.Join(home, fallback, "fabricfs"), nil
}

// Default returns the state directory of a user who names none.
func Default() (string, error) {
	dir, err := XDG("XDG_STATE_HOME", ".local/state")
	if err != nil {
		return "", fmt.Errorf("%w; pass --state-dir", err)
	}
	return dir, nil
}

// Ensure creates a directory, or checks that nobody else can change it.
func Ensure(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return fmt.Errorf("cannot use the state directory: %w", err)
	}
	info, err := os.Stat(dir)
	if err != nil {
		return err
	}
	if stat, ok := info.Sys().(*syscall.Stat_t); ok && int(stat.Uid) != os.Getuid() {
		return fmt.Errorf("the state directory %s belongs to another user; pass another --state-dir", dir)
	}
	if info.Mode()&0o022 != 0 {
		return fmt.Errorf("other users can write to the state directory %s; run chmod 700 on it, or pass another --state-dir", dir)
	}
	return nil
}

// ForMount returns a mount's own folder, which only the user can enter.
func ForMount(state, mount string) (string, error) {
	if err := Ensure(state); err != nil {
		return "", err
	}
	dir := MountDir(state, mount)
	if err := Ensure(dir); err != nil {
		return "", err
	}
	return dir, os.Chmod(dir, 0o700)
}

// MountDir names a mount's own folder.
func MountDir(state, mount string) string {
	digest := sha256.Sum256([]byte(mount))
	return filepath.Join(state, fmt.Sprintf("%.32s-%x", filepath.Base(mount), digest[:6]))
}

// Runs returns the folder that has one for each run.
func Runs(state string) string { return filepath.Join(state, "runs") }

// Workspaces returns the folder that has one for each workspace.
func Workspaces(state string) string { return filepath.Join(state, "workspaces") }

// WritebackPath returns the CFC state file of the mount with this folder.
func WritebackPath(dir string) string { return filepath.Join(dir, "cfc-writeback.json") }

// LogPath returns the log of the mount with this folder.
func LogPath(dir string) string { return filepath.Join(dir, "fabricfs.log") }

// OpenLog opens the mount's log for appending.
func OpenLog(dir string) (*os.File, error) {
	path := LogPath(dir)
	if info, err := os.Lstat(path); err == nil && info.Size() > maxLog {
		if err := os.Rename(path, path+".1"); err != nil && !errors.Is(err, os.ErrNotExist) {
			return nil, err
		}
	}
	return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND|syscall.O_NOFOLLOW, 0o600)
}
