package fusegw

import (
	"context"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
)

// PutOptions may all be left out.
type PutOptions struct {
	// Delete removes all at the path that the directory lacks.
	Delete   bool
	Progress fabric.Progress
}

// Put copies what is in a local directory to a path in a space's files/, in one commit. It
// makes the space and the directories on the way. It sends only the chunks that the store lacks.
func (c *Client) Put(ctx context.Context, dir, name string, opts PutOptions) (fabric.Stored, error) {
	space, rest, _ := strings.Cut(path.Clean("/" + name)[1:], "/")
	top, inFiles, _ := strings.Cut(rest, "/")
	space = layout.Unescape(space)
	bulk, ok := routed.StoreOf(c.store.Backend, space).(fabric.Bulk)
	info, err := os.Stat(dir)
	switch {
	case top != layout.FilesDir.FixedName():
		err = fmt.Errorf("%w: %s is not in a space's files/; a path looks like home/files/src", fabric.ErrInvalid, name)
	case slices.ContainsFunc(strings.Split(inFiles, "/"), func(name string) bool { return len(name) > fabric.MaxFileName }):
		err = fmt.Errorf("%s: %w", name, fabric.ErrNameTooLong)
	case !c.opts.reaches(space):
		err = fmt.Errorf("space %s %w among those in reach", space, fabric.ErrNotFound)
	case !ok:
		err = fmt.Errorf("%w: this store cannot take a tree of files", messages.ErrUnsupported)
	case c.opts.ReadOnly:
		err = messages.ErrReadOnly
	case err != nil:
	case !info.IsDir():
		err = fmt.Errorf("%s is %w; `fabricfs set` copies one file", dir, fabric.ErrNotDir)
	default:
		err = layout.CheckName(space)
	}
	if err != nil {
		return fabric.Stored{}, err
	}
	put := fabric.Put{ID: fabric.NewOpID(), Dir: dir, Space: space, Path: inFiles, Delete: opts.Delete, By: c.opts.By, Progress: opts.Progress}
	stored, err := bulk.Put(ctx, put)
	return stored, c.settleCommit(ctx, put.ID, err)
}
