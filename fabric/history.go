package fabric

import (
	"context"
	"time"
)

// Author says who has made a change. The writer states it, and the store does not check it.
type Author struct {
	Name string `json:"author"`
	Host string `json:"host"`
	UID  uint32 `json:"uid"`
}

// History is the optional ability of a Backend to say who changed what.
type History interface {
	// Log calls each for the changes that the store remembers, newest first, until
	// that fails. A Backend that shows a layer leaves out other layers' pending changes.
	Log(ctx context.Context, each func(LogEntry) error) error
}

// LogEntry is one change to one path, as a mount had it then.
type LogEntry struct {
	Time time.Time  `json:"time"`
	Kind Difference `json:"change"`
	Path string     `json:"path"`
	From string     `json:"from,omitempty"`
	Author
	// Layer is the one that it was made in. While it is only there, Pending is set.
	Layer   string `json:"layer,omitempty"`
	Pending bool   `json:"pending,omitempty"`
}

type authorKey struct{}

// WithAuthor returns a context for the calls that change a store and take no Author: Import and CommitLayer.
func WithAuthor(ctx context.Context, by Author) context.Context {
	return context.WithValue(ctx, authorKey{}, by)
}

// AuthorIn returns the author of such a context.
func AuthorIn(ctx context.Context) Author {
	by, _ := ctx.Value(authorKey{}).(Author)
	return by
}
