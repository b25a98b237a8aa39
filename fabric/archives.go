package fabric

import (
	"context"
	"io"
)

// Progress is told how many of a space's items are done, and how many bytes they took.
type Progress func(done, total, bytes int64)

// Archives is the optional ability of a Backend to stream a whole space. Progress may be nil.
type Archives interface {
	// Export writes one state of the space.
	Export(ctx context.Context, space string, to io.Writer, progress Progress) error
	// Import fills a space that is new or empty, in one commit with that ID.
	Import(ctx context.Context, space string, id OpID, from io.Reader, progress Progress) error
}
