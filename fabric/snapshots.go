package fabric

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"time"
)

// Snapshots is the optional ability of a Backend to keep states of its spaces.
//
// A ref is a digest, a prefix of one that is not ambiguous, a tag, or TAG~N for
// what the tag named N moves ago. On a Backend that shows a layer, "the space" is as that shows it.
type Snapshots interface {
	// CreateSnapshot saves a space.
	CreateSnapshot(ctx context.Context, space string, opts SnapshotOptions) (Snapshot, error)
	// Snapshots lists those of a space or, for the empty name, of all, newest first.
	Snapshots(ctx context.Context, space string) ([]Snapshot, error)
	// FindSnapshot resolves a ref among those of a space or, for the empty name, of all.
	FindSnapshot(ctx context.Context, space, ref string) (Snapshot, error)
	// ViewSnapshot returns the content of a snapshot, of which it needs Digest, Space and Created.
	ViewSnapshot(s Snapshot) SpaceView
	// RemoveSnapshot fails with ErrInUse if a layer stands on it. Given one of several tags
	// of a snapshot, it removes only that tag, and reports that the snapshot is kept.
	RemoveSnapshot(ctx context.Context, ref string) (kept bool, err error)
	// MoveTag has a tag name a snapshot.
	MoveTag(ctx context.Context, ref, tag string, by Author) error
	// TagHistory returns a tag's moves, newest first.
	TagHistory(ctx context.Context, tag string) ([]TagMove, error)

	// DiffSnapshots compares two, or one with its space if to is empty. It also
	// writes a unified diff to patch, unless that is nil.
	DiffSnapshots(ctx context.Context, from, to string, patch io.Writer) ([]LayerChange, error)
	// Restore makes a space, or some paths in it, equal to a snapshot, in one
	// commit. It returns the snapshot that it has first made of the space.
	Restore(ctx context.Context, r Restore) (Snapshot, error)
	// CopySnapshot sends one, with the tag in ref, to another store of this module.
	CopySnapshot(ctx context.Context, ref string, to Backend, by Author, progress Progress) (Copied, error)

	// SetSchedule replaces a space's schedule. One whose Every is zero removes it.
	SetSchedule(ctx context.Context, s Schedule) error
	// Schedules lists them by space.
	Schedules(ctx context.Context) ([]Schedule, error)
}

// SpaceView is the part of a Backend that reads a space.
type SpaceView interface {
	Pieces(ctx context.Context, space string) ([]Piece, error)
	Piece(ctx context.Context, key PieceKey) (Piece, error)
	Cell(ctx context.Context, ref CellRef) (Cell, error)
	Files
}

// ErrPartial reports a part of a snapshot that has not been fetched.
const ErrPartial Error = "a part of the snapshot is not in this store; name one that has it with --remote, or pull the snapshot"

// Digest names a snapshot by its content. Its text is 64 hexadecimal digits.
type Digest [32]byte

func (d Digest) String() string { return hex.EncodeToString(d[:]) }

// Short returns the prefix that messages show.
func (d Digest) Short() string { return d.String()[:12] }

// MarshalText implements encoding.TextMarshaler.
func (d Digest) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Digest) UnmarshalText(text []byte) error {
	decoded, err := hex.DecodeString(string(text))
	if err != nil || len(decoded) != len(d) {
		return fmt.Errorf("%w: a digest is 64 hexadecimal digits", ErrInvalid)
	}
	*d = Digest(decoded)
	return nil
}

// Snapshot describes one.
type Snapshot struct {
	Digest  Digest    `json:"digest"`
	Space   string    `json:"space"`
	Created time.Time `json:"created"`
	Author
	Message string `json:"message"`
	// Tags are those that name it now.
	Tags []string `json:"tags"`
	// ChangesOnly is set if it holds a layer's additions and removals, for stacking.
	ChangesOnly bool `json:"changesOnly"`
	// Automatic is set if a Schedule has made it, and may remove it.
	Automatic bool `json:"automatic"`
	// Partial is set if some of it is still in another store only.
	Partial bool `json:"partial"`
}

// SnapshotOptions may all be left out.
type SnapshotOptions struct {
	Tag, Message string
	// ChangesOnly is for a Backend that shows a layer.
	ChangesOnly bool
	By          Author
	// Progress is called only if much has changed since the last snapshot.
	Progress Progress
}

// TagMove is one entry of a tag's history.
type TagMove struct {
	// Ref is TAG~N.
	Ref    string    `json:"ref"`
	Digest Digest    `json:"digest"`
	Space  string    `json:"space"`
	Time   time.Time `json:"time"`
	Author
	Message string `json:"message"`
	Removed bool   `json:"removed"`
}

// Restore is a request to put a snapshot back.
type Restore struct {
	ID         OpID
	Space, Ref string
	// Paths start at the space or at the mount's root. Without any, all is restored.
	Paths []string
	// By, unless it is root, may change only files that it owns or can write.
	By Author
}

// Copied counts what CopySnapshot has had to send.
type Copied struct {
	Digest  Digest `json:"digest"`
	Objects int64  `json:"objects"`
	Chunks  int64  `json:"chunks"`
	Bytes   int64  `json:"bytes"`
}

// Schedule has the fleet's leader make snapshots of a space, and keep the newest few.
type Schedule struct {
	Space string        `json:"space"`
	Every time.Duration `json:"everyNs"`
	Keep  int           `json:"keep"`
	// Next is filled in by the store.
	Next time.Time `json:"next"`
}
