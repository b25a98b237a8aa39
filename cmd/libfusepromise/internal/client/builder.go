package client

import (
	"context"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fusegw/promise"
	"github.com/fabricfs/fabricfs/internal/promisewire"
)

// longestName is that of a promise's directory.
const longestName = len(promisewire.NamePrefix + "18446744073709551615")

// Node is a file or a directory, with the fields of fp_node_attr_t.
type Node struct {
	Path, ID string
	IsDir    bool
	Mode     uint32
	Size     uint64
	Modified int64
}

// Builder gathers a tree.
type Builder struct {
	provider *Provider

	mu sync.Mutex
	// nodes are by path, and nil after the commit.
	nodes map[string]Node
}

// NewBuilder takes a provider of this context.
func (c *Context) NewBuilder(p *Provider) (*Builder, error) {
	if p.context != c {
		return nil, Invalid
	}
	return &Builder{provider: p, nodes: map[string]Node{}}, nil
}

// Add changes nothing if it fails.
func (b *Builder) Add(n Node) error {
	given := n.Path
	n.Path = path.Clean(given)
	declared := promisewire.Entry{Path: n.Path, Mode: unix.S_IFREG, Size: int64(n.Size)}
	b.mu.Lock()
	defer b.mu.Unlock()
	_, isTaken := b.nodes[n.Path]
	parent, hasParent := b.nodes[path.Dir(n.Path)]
	switch {
	case b.nodes == nil, declared.Check() != nil, slices.Contains(strings.Split(given, "/"), ".."), !utf8.ValidString(given),
		n.ID == "", !utf8.ValidString(n.ID), n.Mode > 0o7777, n.Modified < 0, n.IsDir && n.Size > 0, hasParent && !parent.IsDir:
		return Invalid
	case isTaken:
		return Exists
	case !hasParent && strings.Contains(n.Path, "/"):
		return NotFound
	}
	b.nodes[n.Path] = n
	return nil
}

func (n Node) entry() promise.Entry {
	e := promise.Entry{Path: n.Path, Mode: fs.FileMode(n.Mode).Perm(), Size: int64(n.Size), ModTime: time.Unix(0, n.Modified)}
	if n.IsDir {
		e.Mode |= fs.ModeDir
	}
	if n.Mode&unix.S_ISVTX != 0 {
		e.Mode |= fs.ModeSticky
	}
	return e
}

// Commit returns the promise's path, which has at most so many bytes. After a failure it can be repeated.
func (b *Builder) Commit(room int) (string, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	p, nodes := b.provider, b.nodes
	if nodes == nil || room < len(p.Dir())+len("/")+longestName {
		return "", Invalid
	}
	// A read may come before the commit's result, which has the name.
	var made *promise.Promise
	committed := make(chan struct{})
	defer close(committed)
	tree := promise.Tree{Source: promise.SourceFunc(func(ctx context.Context, path string, offset int64, length int) ([]byte, error) {
		if <-committed; made == nil {
			return nil, promise.ErrUnknown
		}
		return p.read(ctx, Request{Promise: filepath.Base(made.Path()), Node: nodes[path].ID, Path: path, Offset: offset}, length)
	})}
	if program, err := os.Executable(); err == nil {
		tree.Label = filepath.Base(program)
	}
	for _, n := range nodes {
		tree.Entries = append(tree.Entries, n.entry())
	}
	ctx, cancel := context.WithTimeout(context.Background(), callLimit)
	defer cancel()
	made, err := p.Commit(ctx, tree)
	if err != nil {
		return "", err
	}
	b.nodes = nil
	return made.Path(), nil
}
