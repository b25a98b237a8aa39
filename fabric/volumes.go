package fabric

import "context"

// Volumes is the optional ability of a Backend that has Snapshots and Quotas to make and remove whole spaces, for a platform.
// Each call is one commit, and its errors are as those of Commit.
type Volumes interface {
	// CreateVolume makes a space with its content and its quota. It fails with ErrExists if there is
	// a space of that name, and with ErrQuota if the content does not fit.
	CreateVolume(ctx context.Context, v Volume, id OpID, by Author) error
	// Volumes lists by name the spaces that CreateVolume has made or, if one is named, just that.
	Volumes(ctx context.Context, space string) ([]Volume, error)
	// RemoveVolume removes such a space with all that it holds, and leaves its snapshots and layers. For any other it is ErrNotFound.
	RemoveVolume(ctx context.Context, space string, id OpID, by Author) error
}

// Volume describes a space that was made whole.
type Volume struct {
	Space string `json:"space"`
	// It began as the snapshot with this ref, as a copy of this space, or else empty.
	FromSnapshot string `json:"fromSnapshot,omitempty"`
	FromSpace    string `json:"fromSpace,omitempty"`
	// Limit is its quota's, and zero if it has none.
	Limit Usage `json:"limit"`
}

// Shared is the optional ability of a Backend to serve many gateways in one process, with one set of connections.
type Shared interface {
	// ForSpace returns a view for a gateway that shows one space, also through a pinned layer. All such views share one reader
	// of the feed. Their Changes sum up those of other spaces as one that is Hidden, and may be slow to. Closing a view leaves the store open.
	ForSpace(space string) Backend
}
