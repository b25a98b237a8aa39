package promise

import (
	"context"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/machine/promises"
	"github.com/fabricfs/fabricfs/internal/promisewire"
)

// source shows the promises to package vfs. The zero File is .promises/ itself.
type source struct{ state *promises.Machine }

func (s source) node(file promises.File) (promisewire.Tree, promisewire.Node, error) {
	tree := s.state.Tree(file.Promise)
	if tree == nil {
		return nil, promisewire.Node{}, fabric.ErrNotFound
	}
	return tree, tree.Node(file.Place), nil
}

// Top implements vfs.Source.
func (source) Top(string) promises.File { return promises.File{} }

// Stat implements vfs.Source.
func (s source) Stat(_ context.Context, file promises.File) (vfs.Info, error) {
	if file.Promise == 0 {
		return vfs.Info{Mode: unix.S_IFDIR | 0o555, Modified: s.state.LastCommit(), Volatile: true}, nil
	}
	_, n, err := s.node(file)
	return vfs.Info{Mode: n.Mode, Size: n.Size + int64(len(n.Target)), Modified: n.Modified}, err
}

// Lookup implements vfs.Source.
func (s source) Lookup(_ context.Context, dir promises.File, name string) (promises.File, error) {
	if dir.Promise == 0 {
		number, _ := strconv.ParseUint(strings.TrimPrefix(name, promisewire.NamePrefix), 10, 64)
		if number > 0 && name == (promises.Record{Number: number}).Name() {
			return promises.File{Promise: number}, nil
		}
	} else if tree := s.state.Tree(dir.Promise); tree != nil {
		if place, found := tree.Child(dir.Place, name); found {
			return promises.File{Promise: dir.Promise, Place: place}, nil
		}
	}
	return promises.File{}, fabric.ErrNotFound
}

// List implements vfs.Source. A promise's position is its number, so a listing of .promises/ holds while they come and go.
func (s source) List(_ context.Context, dir promises.File, after int, add func(vfs.Child) bool) error {
	if dir.Promise == 0 {
		for p := range s.state.Live {
			if int(p.Number) > after && !add(vfs.Child{Name: p.Name(), Mode: unix.S_IFDIR, Position: int(p.Number)}) {
				break
			}
		}
		return nil
	}
	tree, n, err := s.node(dir)
	for i := after; i < int(n.Children); i++ {
		if child := tree.Node(n.First + uint32(i)); !add(vfs.Child{Name: string(child.Name), Mode: child.Mode, Position: i + 1}) {
			break
		}
	}
	return err
}

// Read implements vfs.Source, for symlinks. The actor reads files itself.
func (s source) Read(_ context.Context, file promises.File, into []byte, _ int64) error {
	_, n, err := s.node(file)
	copy(into, n.Target)
	return err
}
