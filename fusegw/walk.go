package fusegw

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// walk is the resolution of a path. It holds references to the nodes that it passed.
type walk struct {
	client *Client
	held   []messages.Forgotten
	// entries leads from the root to the last name that exists, and names holds
	// their names. Missing is the rest of the path.
	entries        []messages.Entry
	names, missing []string
}

func (w *walk) last() messages.Entry { return w.entries[len(w.entries)-1] }

func (w *walk) end() { w.client.tree.Post(messages.Adapter, &messages.Forget{Nodes: w.held}) }

// walk follows a path, and its symlinks, as far as it exists. The caller must end the walk.
func (c *Client) walk(ctx context.Context, name string) (*walk, error) {
	w := &walk{client: c, entries: []messages.Entry{{Node: messages.RootNode, Attr: messages.Attr{Mode: fs.ModeDir}}}}
	w.missing = strings.Split(name, "/")
	for links := 0; len(w.missing) > 0; {
		switch next := w.missing[0]; {
		case next == "" || next == "." || next == ".." && len(w.names) == 0:
		case next == "..":
			w.entries, w.names = w.entries[:len(w.names)], w.names[:len(w.names)-1]
		default:
			target, err := w.step(ctx, next)
			if errors.Is(err, fabric.ErrNotFound) {
				return w, nil
			} else if err != nil {
				return w, err
			}
			if path.IsAbs(target) {
				return w, fmt.Errorf("%w: %s is a link out of the store", fabric.ErrInvalid, next)
			} else if target != "" {
				links++
				if links > maxLinks {
					return w, fmt.Errorf("%w: the links form a loop", fabric.ErrInvalid)
				}
				w.missing = append(strings.Split(target, "/"), w.missing[1:]...)
				continue
			}
		}
		w.missing = w.missing[1:]
	}
	return w, nil
}

// step goes down one name, or returns its target if it is a symlink.
func (w *walk) step(ctx context.Context, name string) (target string, err error) {
	entry, target, err := w.lookup(ctx, messages.Name{Parent: w.last().Node, Name: name})
	if err == nil && entry.Attr.Mode&fs.ModeSymlink == 0 {
		w.entries, w.names = append(w.entries, entry), append(w.names, name)
	}
	return target, err
}

// lookup also returns a symlink's target.
func (w *walk) lookup(ctx context.Context, name messages.Name) (entry messages.Entry, target string, err error) {
	entry, err = ask[messages.Entry](ctx, w.client.engine, messages.OpLookup, func(s *messages.Slot) messages.Request {
		return &messages.Lookup{Slot: s, Name: name}
	})
	if err != nil {
		return entry, "", err
	}
	w.held = append(w.held, messages.Forgotten{Node: entry.Node, Lookups: 1})
	if entry.Attr.Mode&fs.ModeSymlink == 0 {
		return entry, "", nil
	}
	text, err := ask[messages.Data](ctx, w.client.engine, messages.OpReadlink, func(s *messages.Slot) messages.Request {
		return &messages.Readlink{Slot: s, At: messages.At{Node: entry.Node}}
	})
	return entry, string(text), err
}

func (w *walk) notFound() error {
	if len(w.names) == 0 {
		return fmt.Errorf("%w: there is no space %q; paths look like home/pieces/NAME/input.json", fabric.ErrNotFound, w.missing[0])
	}
	return fmt.Errorf("%w: there is no %q in %s", fabric.ErrNotFound, w.missing[0], path.Join(w.names...))
}
