// Package fabric is the data model: immutable JSON values, the addresses of
// the cells that hold them, the patches that change them, and the Backend
// interface that a store implements.
//
// A store holds spaces, a space holds pieces, and a piece holds cells. Each
// cell is one JSON value.
package fabric
