package fusegw

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/messages"
)

// maxAuthor bounds what is stored with every change.
const maxAuthor = 256

func (o Options) showsOnlySnapshots() bool { return o.From != "" && o.Scratch == "" }

func (o Options) validateFork() error {
	switch {
	case o.Pin && o.Scratch == "":
		return errors.New("only a scratch layer can be pinned; name one with --scratch")
	case o.From != "" && slices.Contains(strings.Split(o.From, "+"), ""):
		return fmt.Errorf("%q is no stack of snapshots; one looks like base+tools", o.From)
	case o.From != "" && len(o.Spaces) > 1:
		return errors.New("a stack of snapshots shows as one space; name one at most")
	case o.From != "" && o.Demo:
		return errors.New("the demo pieces go into the store itself, which a stack of snapshots does not show")
	case len(o.Author) > maxAuthor || !utf8.ValidString(o.Author):
		return fmt.Errorf("an author is UTF-8 text of at most %d bytes", maxAuthor)
	}
	return nil
}

func (s store) forks() (fabric.Forks, error) {
	if _, err := s.layers(); err != nil {
		return nil, err
	} else if forks, ok := s.Backend.(fabric.Forks); ok {
		return forks, nil
	}
	return nil, fmt.Errorf("%w: this store has no snapshots, and merges a layer only whole", messages.ErrUnsupported)
}

func (s store) openFork(ctx context.Context, opts settings, name string) (fabric.Backend, fabric.Layer, error) {
	forks, err := s.forks()
	if err != nil {
		return nil, fabric.Layer{}, err
	}
	fork := fabric.Fork{Name: name, Policy: string(opts.CFC.Mode), Pin: opts.Pin, Empty: opts.volume}
	if opts.From != "" {
		fork.From, fork.Space = strings.Split(opts.From, "+"), append(slices.Clip(opts.Spaces), fabric.HomeSpace)[0]
	}
	return forks.OpenFork(ctx, fork)
}

// prepareLayer returns the store itself, once the layer that the options name exists, and has no workspace.
func prepareLayer(ctx context.Context, opts settings) (store, error) {
	s, err := openStore(ctx, opts)
	if err != nil {
		return s, err
	}
	opts.Workspace = false
	if _, err = s.prepare(ctx, opts, "", true); err != nil {
		return s, errors.Join(err, s.close())
	}
	view := s.Backend
	s.Backend, s.base = s.base, nil
	if err := view.Close(); err != nil {
		return s, errors.Join(err, s.close())
	}
	return s, nil
}

// prepareAhead makes a supervised mount's layer. The first snapshot of a large
// store, or the checkpoint after a crash, takes longer than a child has to start.
func prepareAhead(ctx context.Context, opts settings) error {
	if opts.Scratch == "" || opts.Store == "" {
		return nil
	}
	s, err := prepareLayer(ctx, opts)
	if err != nil {
		return err
	}
	return s.close()
}

// dropTemporaryLayer is for a store whose view has been closed. If it fails, the layer is collected.
func (s store) dropTemporaryLayer() {
	if layers, err := s.layers(); err == nil && s.isLast && strings.HasPrefix(s.layer.Name, fabric.TemporaryLayer) {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = layers.DiscardLayer(ctx, s.layer.Name, true)
	}
}

// openOther opens a store that snapshots come from or go to.
func openOther(ctx context.Context, given string, opts settings, create bool) (fabric.Backend, error) {
	where, err := location.Resolve(given)
	switch {
	case given == "":
		return nil, errors.New("the other store needs a name")
	case err != nil:
		return nil, err
	case location.IsServer(where):
		return nil, fmt.Errorf("%w: a Common Fabric server has no snapshots", messages.ErrUnsupported)
	}
	if _, err := os.Stat(where); !create && !location.IsPostgres(where) && errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no store at %s", where)
	}
	return openLocation(ctx, where, opts)
}

func (s *store) openRemote(ctx context.Context, opts settings) error {
	if opts.Remote == "" {
		return nil
	}
	forks, err := s.forks()
	if err != nil {
		return err
	}
	remote, err := openOther(ctx, opts.Remote, opts, false)
	if err != nil {
		return err
	}
	s.remote = remote
	return forks.SetRemote(remote)
}

// LayerPatch writes a scratch layer's changes as a unified diff, which git apply takes in a mount's root.
func (c *Client) LayerPatch(ctx context.Context, name string, to io.Writer) error {
	forks, err := c.store.forks()
	if err != nil {
		return err
	} else if len(c.opts.Spaces) > 0 {
		return errors.New("a client that is limited to some spaces cannot read all of a scratch layer")
	}
	if err := c.store.settleWorkspace(ctx, c.opts, name, reading); err != nil {
		return err
	}
	return forks.LayerPatch(ctx, name, to)
}

// MergeOptions are the choices of MergeLayer.
type MergeOptions struct {
	// Paths, as in a mount, limit the merge to the changes at or below them. The layer then keeps the rest.
	Paths []string
	// Prefer, if set, settles all conflicts.
	Prefer fabric.Side
	DryRun bool
	// CFCMode refuses a layer that was created under a weaker one.
	CFCMode CFCMode
}

// MergeLayer is CommitLayer with choices. With a *fabric.LayerConflict, its result has both sides of each conflict.
func (c *Client) MergeLayer(ctx context.Context, name string, opts MergeOptions) (fabric.Merged, error) {
	layers, err := c.changeableLayers()
	forks, lacking := c.store.forks()
	if err = cmp.Or(err, lacking); err == nil {
		err = checkPolicy(ctx, layers, name, opts.CFCMode)
	}
	if err == nil && opts.DryRun {
		err = c.store.settleWorkspace(ctx, c.opts, name, reading)
	} else if err == nil {
		err = c.store.settleWorkspace(ctx, c.opts, name, changing)
	}
	if err != nil {
		return fabric.Merged{}, err
	}
	id := fabric.NewOpID()
	merged, err := forks.MergeLayer(ctx, name, fabric.Merge{ID: id, Paths: opts.Paths, Prefer: opts.Prefer, DryRun: opts.DryRun, By: c.opts.By})
	merged.Changes, merged.Conflicts = append([]fabric.LayerChange{}, merged.Changes...), append([]fabric.Conflict{}, merged.Conflicts...)
	if opts.DryRun {
		return merged, err
	}
	return merged, c.settleCommit(ctx, id, err)
}
