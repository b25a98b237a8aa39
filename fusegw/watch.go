package fusegw

import (
	"cmp"
	"context"
	"errors"
	"path"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
	"github.com/fabricfs/fabricfs/observability"
)

// Gap is the kind of an Event that stands for changes the store no longer has.
const Gap fabric.ChangeKind = "gap"

// Event is a committed change.
type Event struct {
	Seq  fabric.Seq         `json:"seq"`
	Time observability.Time `json:"time"`
	// ID is the operation's, as in .status and .errors. A Common Fabric server gives none.
	ID   string            `json:"id,omitempty"`
	Kind fabric.ChangeKind `json:"kind"`
	// Path is the space, the piece, or the value that changed last.
	Path    string       `json:"path"`
	Patches []EventPatch `json:"patches,omitempty"`
	// Author is empty if the store keeps none.
	fabric.Author
}

// EventPatch is one patch of an Event, with paths as in a mount.
type EventPatch struct {
	Op    fabric.PatchOp `json:"op"`
	Path  string         `json:"path"`
	From  string         `json:"from,omitempty"`
	Value *fabric.Value  `json:"value,omitempty"`
}

// Watch calls each for every change at or below a path, by any writer, from the
// time that the client was opened until the context ends or each fails. Inside
// a cell or files/, the path need not exist yet.
func (c *Client) Watch(ctx context.Context, name string, each func(Event) error) error {
	at, err := c.locate(ctx, name)
	if err == nil {
		err = c.subscribe(ctx, at.Space, at.Piece)
	}
	if err != nil {
		return failedAt(name, err)
	}
	var one sync.Mutex
	group, ctx := errgroup.WithContext(ctx)
	for shard := range c.heads {
		group.Go(func() error {
			return c.follow(ctx, shard, name, at, func(e Event) error {
				one.Lock()
				defer one.Unlock()
				return each(e)
			})
		})
	}
	return group.Wait()
}

// subscribe reads a piece, or all in a space or in the store, from a backend
// whose feed reports only the pieces that have been read.
func (c *Client) subscribe(ctx context.Context, space string, piece fabric.PieceID) error {
	if _, open := c.store.Backend.(fabric.Open); !open {
		return nil
	}
	pieces := []PieceInfo{{Space: space, ID: piece}}
	if piece == "" {
		var err error
		if pieces, err = c.Pieces(ctx, space); err != nil {
			return err
		}
	}
	for _, p := range pieces {
		if _, err := c.store.Cell(ctx, fabric.CellRef{Space: p.Space, Piece: p.ID, Name: fabric.Input}); err != nil && !errors.Is(err, fabric.ErrNotFound) {
			return err
		}
	}
	return nil
}

func (c *Client) follow(ctx context.Context, shard int, name string, at layout.Location, each func(Event) error) error {
	store := routed.Shards(c.store.Backend)[shard]
	_, open := store.(fabric.Open)
	for position := c.heads[shard]; ; {
		changes, err := store.Changes(ctx, position)
		if errors.Is(err, fabric.ErrCompacted) {
			if position, err = store.Head(ctx); err == nil {
				err = each(Event{Seq: position, Time: observability.Now(), Kind: Gap, Path: name})
			}
		}
		for i := 0; i < len(changes) && err == nil; i++ {
			switch change := changes[i]; {
			case change.Kind == fabric.Hidden || !c.opts.reaches(change.Space) || routed.ShardOf(c.store.Backend, change.Space) != shard:
			case change.Kind == fabric.SpaceCreated && open: // it was only connected
			case change.Kind == fabric.PieceCreated && concerns(change, at):
				if err = c.subscribe(ctx, change.Space, change.Piece); err == nil {
					err = each(c.event(ctx, change))
				}
			case change.Kind == fabric.FilesChanged:
				err = c.watchFiles(ctx, change, at, each)
			case at.Role != layout.FilesDir && concerns(change, at):
				err = each(c.event(ctx, change))
			}
			position = changes[i].Seq
		}
		if err != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
	}
}

// watchFiles gives an event for each path of a change. A location in files/ has its names as its path.
func (c *Client) watchFiles(ctx context.Context, change fabric.Change, at layout.Location, each func(Event) error) error {
	if at.Role != layout.Root && (at.Space != change.Space || at.Role != layout.SpaceDir && at.Role != layout.FilesDir) {
		return nil
	}
	paths, err := c.changedFiles(ctx, change)
	for i := 0; i < len(paths) && err == nil; i++ {
		if names := fabric.Path(strings.Split(paths[i], "/")); names.HasPrefix(at.Path) || paths[i] != "" && at.Path.HasPrefix(names) {
			err = each(Event{
				Seq: change.Seq, Time: observability.Time{Time: change.Time}, ID: change.Op.String(), Kind: change.Kind,
				Path: scratch.FilePath(change.Space, paths[i]), Author: change.By,
			})
		}
	}
	return err
}

func (c *Client) locate(ctx context.Context, name string) (layout.Location, error) {
	walked, err := c.walk(ctx, name)
	defer walked.end()
	at := walked.last().Location
	if at.Role == layout.FilesDir {
		const depth = 2
		at.Path = slices.DeleteFunc(slices.Concat(walked.names[depth:], walked.missing), func(name string) bool { return name == "" })
		return at, err
	}
	if err == nil && len(walked.missing) > 0 && at.Role != layout.Value {
		err = walked.notFound()
	}
	for _, missing := range walked.missing {
		if missing != "" {
			at.Path = at.Path.Child(layout.KeyOf(missing))
		}
	}
	return at, err
}

func concerns(change fabric.Change, at layout.Location) bool {
	switch {
	case at.Space != "" && change.Space != at.Space, at.Piece != "" && change.Piece != at.Piece:
		return false
	case change.Kind != fabric.CellChanged:
		return at.Cell == "" || change.Kind == fabric.PieceDeleted
	case at.Role == layout.SourceDir || at.Cell == fabric.Source:
		return change.Cell == fabric.Source
	case at.Cell == "":
		return change.Cell != fabric.Drafts && change.Cell != fabric.Labels && at.Role.IsDirectory()
	}
	return change.Cell == at.Cell && slices.ContainsFunc(change.Patches, func(p fabric.Patch) bool { return p.Touches(at.Path) })
}

func (c *Client) event(ctx context.Context, change fabric.Change) Event {
	e := Event{Seq: change.Seq, Time: observability.Time{Time: change.Time}, Kind: change.Kind, Author: change.By}
	if change.Op != (fabric.OpID{}) {
		e.ID = change.Op.String()
	}
	e.Path = scratch.PiecePath(change.Space, change.Name)
	if change.Kind == fabric.SpaceCreated || change.Kind == fabric.SpaceRemoved {
		e.Path = layout.Escape(change.Space)
	}
	if change.Kind != fabric.CellChanged {
		return e
	}
	dir := path.Join(layout.Escape(change.Space), "entities", layout.Escape(string(change.Piece)))
	if piece, err := c.store.Piece(ctx, fabric.PieceKey{Space: change.Space, ID: change.Piece}); err == nil {
		dir = scratch.PiecePath(change.Space, piece.Name)
	}
	for _, p := range change.Patches {
		patch := EventPatch{Op: p.Op, Path: path.Join(dir, layout.PathInPiece(change.Cell, p.Path)), Value: p.Value}
		if change.Cell == fabric.Source {
			patch.Value = fabric.NewString(layout.PatternIn(p.Value).Code())
		}
		if p.Op == fabric.Move {
			patch.From = path.Join(dir, layout.PathInPiece(change.Cell, p.From))
		}
		e.Patches, e.Path = append(e.Patches, patch), patch.Path
	}
	return e
}

// named reports whether the names that have changed account for a change to a file.
func named(inode fabric.Inode, names []fabric.Link) bool {
	return slices.ContainsFunc(names, func(name fabric.Link) bool { return name.Dir == inode.Ino || slices.Contains(inode.Links, name) })
}

// changedFiles returns the paths in a space's files of the names that a change is about,
// as far as their directories still exist.
func (c *Client) changedFiles(ctx context.Context, change fabric.Change) (paths []string, err error) {
	files, ok := c.store.Backend.(fabric.Files)
	if !ok {
		return nil, nil
	}
	err = files.ViewFiles(ctx, change.Space, func(v fabric.FileView) error {
		names := slices.Clone(change.Files.Names)
		for _, changed := range change.Files.Inodes {
			inode, err := v.Inode(changed.Ino)
			switch {
			case err != nil && !errors.Is(err, fabric.ErrStale):
				return err
			case named(inode, change.Files.Names):
			case inode.Ino == fabric.RootIno:
				names = append(names, fabric.Link{Dir: fabric.RootIno})
			default:
				names = append(names, inode.Links...)
			}
		}
		paths = nil
		for _, name := range names {
			if path, err := v.Path(name); err == nil && !slices.Contains(paths, path) {
				paths = append(paths, path)
			}
		}
		return nil
	})
	return paths, err
}
