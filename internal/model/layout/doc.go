// Package layout is the mapping between a store and a file tree, as pure
// functions: what a name means, what a file holds, and which commit a file
// operation amounts to. It keeps no state and does no I/O.
package layout
