// Package layout is the mapping between a store and a file tree, as pure
// functions: what a name means, what a file holds, and which commit a file
// operation amounts to. It keeps no state and does no I/O.
package layout

// Error is a kind of refusal by the tree's rules.
type Error string

func (e Error) Error() string { return string(e) }

// Refusals that the data model has no name for.
const (
	ErrCrossCell Error = "a rename stays within one cell"
	ErrDenied    Error = "not permitted"
	ErrComputed  Error = "the value is computed; change the piece's input, or a key that its source exposes"
)
