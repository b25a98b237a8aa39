package fusegw

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/internal/model/routed"
	"github.com/fabricfs/fabricfs/messages"
)

// Fsck checks all that the options' stores hold, in every space and layer, while they may be
// in use. It is fabric.Fsck, but opens no gateway, which a damaged store might not allow.
func Fsck(ctx context.Context, opts Options, repair bool, report func(fabric.Damage)) (total fabric.Checked, err error) {
	if repair && opts.ReadOnly {
		return total, messages.ErrReadOnly
	}
	if err := opts.requireStores(); err != nil {
		return total, err
	}
	s, err := openStore(ctx, opts.settings())
	if err != nil {
		return total, err
	}
	defer func() { err = errors.Join(err, s.close()) }()
	for _, shard := range routed.Shards(s.Backend) {
		store, ok := shard.(fabric.Fsck)
		if !ok {
			return total, fmt.Errorf("%w: this store cannot be checked from here", messages.ErrUnsupported)
		}
		checked, err := store.Fsck(ctx, repair, report)
		total = fabric.Checked{Pieces: total.Pieces + checked.Pieces, Files: total.Files + checked.Files, Chunks: total.Chunks + checked.Chunks, Bytes: total.Bytes + checked.Bytes}
		if err != nil {
			return total, fmt.Errorf("the check could not finish: %w", err)
		}
	}
	return total, nil
}

// requireStores keeps a mistyped path, or a file that has been emptied, from passing as a new and sound store.
func (o Options) requireStores() error {
	for _, given := range o.locations() {
		if o.Backend != nil || strings.Contains(given, "://") {
			continue
		}
		path, err := location.Resolve(given)
		if err != nil {
			return err
		}
		if info, err := os.Stat(path); err != nil {
			return fmt.Errorf("there is no store to check: %w", err)
		} else if info.Size() == 0 {
			return fmt.Errorf("there is no store to check: %s is empty", path)
		}
	}
	return nil
}
