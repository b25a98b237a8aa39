package writeback

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"

	"github.com/fabricfs/fabricfs/internal/machine/prepares"
	"github.com/fabricfs/fabricfs/internal/publish"
)

// File is the state file. Only workers use it, and only those of the incarnation that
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

// load keeps a damaged file beside the new one. The turn is the right to store.
func (f *File) load() (s prepares.State, turn int, damage []error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.turn++
	publish.RemoveTempsBeside(f.path)
	text, err := os.ReadFile(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return s, f.turn, nil
	} else if err != nil {
		return s, f.turn, []error{err}
	}
	if s, damage = prepares.Decode(text); len(damage) > 0 {
		if err := publish.WriteFile(f.path+".damaged", text); err != nil {
			damage = append(damage, err)
		}
	}
	return s, f.turn, damage
}

func (f *File) store(turn int, s prepares.State) error {
	text, err := s.Encode()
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
