package nodewire

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/internal/fusemount"
)

// Dir is a node service's directory, which only its user can enter.
//
//	service.sock      where the server listens
//	server.lock       locked by the server, and holds a Succession
//	supervisors.lock  has a shared lock of each supervisor
//	volumes/*.json    a Record for each target
//	workspaces/       the local files of workspaces
type Dir string

func (d Dir) path(names ...string) string {
	return filepath.Join(append([]string{string(d)}, names...)...)
}

func (d Dir) socket() string { return d.path("service.sock") }

// Workspaces returns the folder for those.
func (d Dir) Workspaces() string { return d.path("workspaces") }

// lock returns nil if another process is in the way.
func (d Dir) lock(name string, how int) (*os.File, error) {
	file, err := os.OpenFile(d.path(name), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(file.Fd()), how); errors.Is(err, unix.EWOULDBLOCK) {
		return nil, file.Close()
	} else if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

func (d Dir) isLocked(name string) bool {
	file, err := d.lock(name, unix.LOCK_EX|unix.LOCK_NB)
	if file != nil {
		_ = unix.Flock(int(file.Fd()), unix.LOCK_UN) // a child that is being started may have a copy
		_ = file.Close()
	}
	return file == nil && err == nil
}

// JoinSupervisors counts this process among those, until the file is closed.
func (d Dir) JoinSupervisors() (*os.File, error) { return d.lock("supervisors.lock", unix.LOCK_SH) }

// HasSupervisor reports whether one is running.
func (d Dir) HasSupervisor() bool { return d.isLocked("supervisors.lock") }

// HasServer reports whether one is running.
func (d Dir) HasServer() bool { return d.isLocked("server.lock") }

// Succession is what one server leaves for the next.
type Succession struct {
	// Generation counts the servers.
	Generation int `json:"generation"`
	// HandedOver is set if the last has left no request unanswered.
	HandedOver bool `json:"handedOver"`
}

// ServerLock is held by the one process that may read the mounts' devices.
type ServerLock struct {
	file *os.File
	// Succession has this server's generation.
	Succession
}

// TryLock returns nil while there is another server. The lock lasts until the process ends.
func (d Dir) TryLock() (*ServerLock, error) {
	file, err := d.lock("server.lock", unix.LOCK_EX|unix.LOCK_NB)
	if file == nil {
		return nil, err
	}
	l := &ServerLock{file: file}
	_ = json.NewDecoder(file).Decode(&l.Succession) // the first finds it empty
	l.Generation++
	return l, l.Leave(false)
}

// Leave notes for the next server how this one has ended.
func (l *ServerLock) Leave(handedOver bool) error {
	text, err := json.Marshal(Succession{l.Generation, handedOver})
	if err == nil {
		_, err = l.file.WriteAt(text, 0) // a reader ignores what is left of a longer one
	}
	return err
}

// Record is what is kept on disk of a published volume. It has no credentials.
type Record struct {
	Volume Volume `json:"volume"`
	Store  string `json:"store"`
	// Space is the one that it shows, and From the digests of its stack.
	Space string `json:"space"`
	From  string `json:"from,omitempty"`
	// Mount names its descriptors: the device, the ledger and, for a workspace, the lock on that. It is empty until the mount is complete.
	Mount        string            `json:"mount,omitempty"`
	Entry        fusemount.Entry   `json:"entry"`
	Session      fusemount.Session `json:"session"`
	LedgerFormat int               `json:"ledgerFormat"`
	// Generation is that of the server that has mounted it.
	Generation int `json:"generation"`
}

func (d Dir) recordPath(target string) string {
	return d.path("volumes", fmt.Sprintf("%x.json", sha256.Sum256([]byte(target))))
}

// Save replaces a target's record whole. It does not sync: no mount outlasts its host.
func (d Dir) Save(r Record) error {
	path := d.recordPath(r.Volume.Target)
	text, err := json.Marshal(r)
	if err = errors.Join(err, os.MkdirAll(filepath.Dir(path), 0o700)); err == nil {
		err = os.WriteFile(path+".new", text, 0o600)
	}
	if err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}

// Forget removes it, if it is there.
func (d Dir) Forget(target string) error {
	if err := os.Remove(d.recordPath(target)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Records leaves out those that cannot be read, as after a power cut, and reports them in its error.
func (d Dir) Records() (records []Record, damage error) {
	entries, _ := os.ReadDir(d.path("volumes")) // there need be none
	for _, entry := range entries {
		var r Record
		path := d.path("volumes", entry.Name())
		text, err := os.ReadFile(path)
		if err == nil {
			err = json.Unmarshal(text, &r)
		}
		switch {
		case filepath.Ext(path) != ".json" || errors.Is(err, fs.ErrNotExist):
		case err != nil:
			damage = errors.Join(damage, fmt.Errorf("%s: %w", path, err))
		default:
			records = append(records, r)
		}
	}
	return records, damage
}
