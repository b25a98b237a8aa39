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

// trip is a walk down a path, which holds the nodes that it passed.
type trip struct {
	client *Client
	held   []messages.Forgotten
	// entries leads from the root to the last name that exists, and names are
	// theirs. Missing is the rest of the path.
	entries        []messages.Entry
	names, missing []string
}

func (t *trip) last() messages.Entry { return t.entries[len(t.entries)-1] }

func (t *trip) end() { t.client.tree.Post(messages.Adapter, &messages.Forget{Nodes: t.held}) }

// walk follows a path, and its symlinks, as far as it exists. End the trip.
func (c *Client) walk(ctx context.Context, name string) (*trip, error) {
	t := &trip{client: c, entries: []messages.Entry{{Node: messages.RootNode, Attr: messages.Attr{Mode: fs.ModeDir}}}}
	t.missing = strings.Split(name, "/")
	for links := 0; len(t.missing) > 0; {
		switch next := t.missing[0]; {
		case next == "" || next == "." || next == ".." && len(t.names) == 0:
		case next == "..":
			t.entries, t.names = t.entries[:len(t.names)], t.names[:len(t.names)-1]
		default:
			target, err := t.step(ctx, next)
			if errors.Is(err, fabric.ErrNotFound) {
				return t, nil
			} else if err != nil {
				return t, err
			}
			if path.IsAbs(target) {
				return t, fmt.Errorf("%w: %s is a link out of the store", fabric.ErrInvalid, next)
			} else if target != "" {
				links++
				if links > maxLinks {
					return t, fmt.Errorf("%w: the links form a loop", fabric.ErrInvalid)
				}
				t.missing = append(strings.Split(target, "/"), t.missing[1:]...)
				continue
			}
		}
		t.missing = t.missing[1:]
	}
	return t, nil
}

// step goes down one name, or returns its target if it is a symlink.
func (t *trip) step(ctx context.Context, name string) (target string, err error) {
	entry, err := ask[messages.Entry](ctx, t.client.engine, messages.OpLookup, func(s *messages.Slot) messages.Request {
		return &messages.Lookup{Slot: s, Name: messages.Name{Parent: t.last().Node, Name: name}}
	})
	if err != nil {
		return "", err
	}
	t.held = append(t.held, messages.Forgotten{Node: entry.Node, Lookups: 1})
	if entry.Attr.Mode&fs.ModeSymlink == 0 {
		t.entries, t.names = append(t.entries, entry), append(t.names, name)
		return "", nil
	}
	text, err := ask[messages.Data](ctx, t.client.engine, messages.OpReadlink, func(s *messages.Slot) messages.Request {
		return &messages.Readlink{Slot: s, At: messages.At{Node: entry.Node}}
	})
	return string(text), err
}

func (t *trip) notFound() error {
	if len(t.names) == 0 {
		return fmt.Errorf("%w: there is no space %q; paths look like home/pieces/NAME/input.json", fabric.ErrNotFound, t.missing[0])
	}
	return fmt.Errorf("%w: there is no %q in %s", fabric.ErrNotFound, t.missing[0], path.Join(t.names...))
}
