package fusegw

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
)

// Log calls each for the changes at, below or above a path, newest first, until that fails.
// The path need not exist any more, and may leave "home" out. With routed stores, those of each store come together.
func (c *Client) Log(ctx context.Context, name string, each func(fabric.LogEntry) error) error {
	name = path.Clean("/" + name)[1:]
	if top, _, _ := strings.Cut(name, "/"); top == layout.FilesDir.FixedName() || top == layout.PiecesDir.FixedName() {
		spaces, err := c.store.Spaces(ctx)
		if err != nil {
			return err
		} else if !slices.ContainsFunc(spaces, func(s fabric.Space) bool { return s.Name == top }) {
			name = path.Join(fabric.HomeSpace, name)
		}
	}
	if names := strings.Split(name, "/"); len(names) > 3 && names[1] == layout.PiecesDir.FixedName() && names[3] != "meta.json" {
		name = strings.TrimSuffix(name, ".json") // a view shows the value
	}
	for i, shard := range routed.Shards(c.store.Backend) {
		history, ok := shard.(fabric.History)
		if !ok {
			return fmt.Errorf("%w: only SQLite and PostgreSQL stores keep a history", messages.ErrUnsupported)
		}
		if err := history.Log(ctx, func(entry fabric.LogEntry) error {
			escaped, _, _ := strings.Cut(entry.Path, "/")
			if space := layout.Unescape(escaped); !c.opts.reaches(space) || routed.ShardOf(c.store.Backend, space) != i || !isAbout(entry, name) {
				return nil
			}
			return each(entry)
		}); err != nil {
			return err
		}
	}
	return nil
}

// isAbout counts a change above a path only if it reaches all below: to a value or a piece, or a rename.
func isAbout(entry fabric.LogEntry, name string) bool {
	within := func(inner, outer string) bool { return strings.HasPrefix(inner+"/", outer+"/") }
	_, inSpace, _ := strings.Cut(entry.Path, "/")
	reachesBelow := entry.Kind == fabric.Renamed || within(inSpace, layout.PiecesDir.FixedName())
	return name == "" || slices.ContainsFunc([]string{entry.Path, entry.From}, func(changed string) bool {
		return changed != "" && (within(changed, name) || reachesBelow && within(name, changed))
	})
}
