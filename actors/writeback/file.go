package writeback

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"slices"
	"sync"

	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/publish"
)

const fileVersion = 1

// File is the state file. Only workers use it, and only those of the life that
// read it last may write.
type File struct {
	path string
	mu   sync.Mutex
	turn int
}

// OpenFile refuses a path that names a device or a directory.
func OpenFile(path string) (*File, error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("the CFC state %s is not a regular file", path)
	}
	return &File{path: path}, nil
}

// document is the file's format.
type document struct {
	Version    int      `json:"version"`
	Mount      uint64   `json:"mount,string"`
	Records    []sealed `json:"records"`
	Quarantine []sealed `json:"quarantine"`
	Grants     []sealed `json:"grants"`
	Used       []sealed `json:"used"`
}

// sealed is an entry with the CRC-32 of its text, so that damage costs only that entry.
type sealed struct {
	Sum   uint32          `json:"crc32"`
	Entry json.RawMessage `json:"entry"`
}

type entry interface {
	*record | *grant | creation | string
}

func seal[T entry](entries []T, failed *error) []sealed {
	list := make([]sealed, len(entries))
	for i, e := range entries {
		text, err := json.Marshal(e)
		list[i], *failed = sealed{crc32.ChecksumIEEE(text), text}, errors.Join(*failed, err)
	}
	return list
}

func unseal[T entry](what string, list []sealed, damage *[]error) (entries []T) {
	for i, s := range list {
		var e, none T
		if s.Sum != crc32.ChecksumIEEE(s.Entry) || json.Unmarshal(s.Entry, &e) != nil || e == none {
			*damage = append(*damage, fmt.Errorf("%s %d of the state file is damaged", what, i))
		} else {
			entries = append(entries, e)
		}
	}
	return entries
}

// load leaves out what is damaged, which then authorises nothing, and keeps such
// a file beside the new one.
func (f *File) load() (s state, turn int, damage []error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.turn++
	publish.SweepBeside(f.path)
	var d document
	text, err := os.ReadFile(f.path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return s, f.turn, nil
	case err != nil:
		return s, f.turn, []error{err}
	case json.Unmarshal(text, &d) != nil || d.Version != fileVersion:
		d, damage = document{}, []error{errors.New("the state file is damaged, or of another version")}
	}
	s = state{
		mount: d.Mount, records: unseal[*record]("record", d.Records, &damage), grants: unseal[*grant]("grant", d.Grants, &damage),
		quarantine: unseal[creation]("creation", d.Quarantine, &damage), used: unseal[string]("used ID", d.Used, &damage),
	}
	s.records = slices.DeleteFunc(s.records, func(r *record) bool {
		var err error
		if r.prepare = (&cfc.Prepare{}); r.Status != malformed {
			r.prepare, err = cfc.ParsePrepare([]byte(r.Payload))
		}
		if err != nil {
			damage = append(damage, fmt.Errorf("a record of the state file is damaged: %w", err))
		}
		return err != nil
	})
	if len(damage) > 0 {
		if err := publish.WriteFile(f.path+".damaged", text); err != nil {
			damage = append(damage, err)
		}
	}
	return s, f.turn, damage
}

func (f *File) store(turn int, s state) (err error) {
	d := document{fileVersion, s.mount, seal(s.records, &err), seal(s.quarantine, &err), seal(s.grants, &err), seal(s.used, &err)}
	if err != nil {
		return err
	}
	text, err := json.Marshal(d)
	if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if turn != f.turn {
		return errors.New("the actor has been replaced")
	}
	return publish.WriteFile(f.path, text)
}
