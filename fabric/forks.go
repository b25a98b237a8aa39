package fabric

import (
	"context"
	"io"
)

// Forks is the optional ability of a Backend that has Layers and Snapshots to stand
// a layer on snapshots, and to review and merge layers.
type Forks interface {
	// OpenFork is OpenLayer for a layer that it creates if needed. One that
	// exists must stand on what the fork asks for.
	OpenFork(ctx context.Context, fork Fork) (Backend, Layer, error)
	// LayerPatch writes a layer's changes as a unified diff, with paths as in a mount.
	LayerPatch(ctx context.Context, name string, to io.Writer) error
	// MergeLayer is CommitLayer with choices.
	MergeLayer(ctx context.Context, name string, m Merge) (Merged, error)
	// SetRemote names another store of this module, from which the parts of
	// snapshots that this one lacks are fetched as they are read. It comes before any other call.
	SetRemote(remote Backend) error
}

// Fork describes a layer to open.
type Fork struct {
	Name, Policy string
	// Pin has it stand on all spaces as they are now.
	Pin bool
	// Empty, with Pin, has it stand on nothing instead.
	Empty bool
	// From has it show only Space, as this stack of snapshots. Later ones cover earlier ones.
	From  []string
	Space string
}

// TemporaryLayer starts the name of a layer that Layers leaves out, and that is collected a day after its last heartbeat.
const TemporaryLayer = ".mount-"

// Side is one of the two in a merge.
type Side string

// The sides.
const (
	LayerSide Side = "layer"
	BaseSide  Side = "base"
)

// Merge is a request to apply a layer's changes to the base.
type Merge struct {
	ID OpID
	// Paths, if there are any, limit it to the changes at or below them, and keep the layer.
	Paths []string
	// Prefer, if set, settles all conflicts.
	Prefer Side
	// DryRun changes nothing.
	DryRun bool
	// By has the layer's last author if it has no name of its own.
	By Author
}

// Merged is the outcome of a merge.
type Merged struct {
	// Changes are the layer's that it has taken up.
	Changes   []LayerChange `json:"changes"`
	Conflicts []Conflict    `json:"conflicts"`
}

// Conflict is a path that both sides have changed, and a line about what each has there.
type Conflict struct {
	Path  string `json:"path"`
	Layer string `json:"layer"`
	Base  string `json:"base"`
}
