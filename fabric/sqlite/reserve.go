package sqlite

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
	codes "modernc.org/sqlite/lib"

	"github.com/fabricfs/fabricfs/fabric"
)

const (
	leastReserve = 8 << 20
	mostReserve  = 256 << 20
	// nearlyFull is less than SQLite may need to open a database, and log a small commit.
	nearlyFull = 1 << 20
)

// reserve is a file beside the database that only takes up room. Removing data
// needs room for its log, so a store that meets a full disk gives the reserve up.
// It then adds no data until it has that back.
type reserve struct{ database string }

func (r reserve) path() string { return r.database + "-reserve" }

func (r reserve) held() int64 {
	info, err := os.Lstat(r.path())
	if err != nil {
		return 0
	}
	return info.Size()
}

// disk returns zeros for one that cannot be measured.
func (r reserve) disk() (free, total int64) {
	var disk unix.Statfs_t
	if unix.Statfs(r.database, &disk) != nil {
		return 0, 0
	}
	return int64(disk.Bavail) * disk.Bsize, int64(disk.Blocks) * disk.Bsize
}

// hold grows the reserve with the database, since a larger one has larger things to remove.
func (r reserve) hold() error {
	database, err := os.Stat(r.database)
	if err != nil {
		return err
	}
	held, wanted := r.held(), min(max(database.Size()/4&^(leastReserve-1), leastReserve), mostReserve)
	if held >= wanted {
		return nil
	}
	free, total := r.disk()
	wanted = min(wanted, total/8)
	if held >= wanted {
		return nil
	} else if free < wanted-held+nearlyFull {
		return errKeptForRemoving()
	}
	file, err := createBeside(r.path(), database)
	if err != nil {
		return nil // a user who may only write the store's files goes without
	}
	defer file.Close()
	if err := unix.Fallocate(int(file.Fd()), 0, 0, wanted); errors.Is(ifFull(err), fabric.ErrFull) {
		return errors.Join(errKeptForRemoving(), file.Truncate(held))
	}
	return nil
}

func errKeptForRemoving() error {
	return fmt.Errorf("%w: the last of its disk is kept for removing data", fabric.ErrFull)
}

// releaseFor gives the reserve up if an error shows a full disk, and reports whether that has made room.
func (r reserve) releaseFor(err error) bool {
	if !slices.Contains([]int{codes.SQLITE_FULL, codes.SQLITE_IOERR, codes.SQLITE_CANTOPEN}, resultCode(err)) && !errors.Is(err, unix.ENOSPC) {
		return false
	}
	free, _ := r.disk()
	return free < r.held() && os.Remove(r.path()) == nil
}

// createBeside opens one of the store's files. A new one gets the database's mode and owner, as SQLite's own do.
func createBeside(path string, database os.FileInfo) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, database.Mode().Perm())
	if errors.Is(err, os.ErrExist) {
		return os.OpenFile(path, os.O_RDWR|unix.O_NOFOLLOW, 0)
	} else if err != nil {
		return nil, err
	}
	_ = file.Chmod(database.Mode().Perm()) // the umask has had its say
	if owner, ok := database.Sys().(*syscall.Stat_t); ok && file.Chown(int(owner.Uid), int(owner.Gid)) != nil {
		_ = file.Chown(-1, int(owner.Gid)) // only root can give a file away
	}
	return file, nil
}
