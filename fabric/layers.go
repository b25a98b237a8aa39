package fabric

import (
	"context"
	"strings"
	"time"
)

// Layers is the optional ability of a Backend to keep changes apart, in named
// scratch layers. A layer shows the store's present state, or snapshots if it
// comes from Forks, except for the pieces and files that it has changed.
type Layers interface {
	// CreateLayer adds an empty layer, or fails with ErrExists.
	CreateLayer(ctx context.Context, name, policy string) error
	// OpenLayer returns the store as seen through a layer, which is in use
	// until that Backend is closed or its process ends.
	OpenLayer(ctx context.Context, name string) (Backend, Layer, error)
	// Layers lists the layers by name.
	Layers(ctx context.Context) ([]Layer, error)
	// LayerChanges returns what a layer has changed, ordered by path.
	LayerChanges(ctx context.Context, name string) ([]LayerChange, error)
	// CommitLayer applies all of a layer's changes and removes it, or fails
	// with a *LayerConflict or ErrInUse and does neither.
	CommitLayer(ctx context.Context, name string, id OpID) error
	// DiscardLayer removes a layer that is not in use. One that has changes is
	// ErrNotEmpty, unless force is set.
	DiscardLayer(ctx context.Context, name string, force bool) error
}

// Layer describes a scratch layer.
type Layer struct {
	Name     string    `json:"name"`
	Created  time.Time `json:"created"`
	Modified time.Time `json:"modified"`
	InUse    bool      `json:"inUse"`
	// Policy is the CFC mode that it was created under.
	Policy string `json:"cfcMode"`
	// Pinned is set if it stands on snapshots, and not on the store's present state.
	Pinned bool `json:"pinned"`
	// From is the digests of its stack, joined by +, if it was given one.
	From string `json:"from,omitempty"`
	// Workspace is set while a local disk may have changes to its files.
	Workspace *Workspace `json:"workspace,omitempty"`
}

// Difference is the kind of a LayerChange.
type Difference string

// The differences.
const (
	Added    Difference = "added"
	Modified Difference = "modified"
	Removed  Difference = "removed"
	Renamed  Difference = "renamed"
)

// LayerChange is one thing that a layer has changed, with paths as in a mount.
type LayerChange struct {
	Kind Difference `json:"change"`
	Path string     `json:"path"`
	From string     `json:"from,omitempty"`
	// Before and After are set for a value in a cell.
	Before *Value `json:"before,omitempty"`
	After  *Value `json:"after,omitempty"`
}

// LayerConflict names the paths that changed underneath a layer's own changes.
type LayerConflict struct{ Paths []string }

func (e *LayerConflict) Error() string {
	return "changed underneath the layer: " + strings.Join(e.Paths, ", ")
}

func (e *LayerConflict) Unwrap() error { return ErrConflict }
