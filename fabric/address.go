package fabric

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"time"

	"github.com/google/uuid"

	"github.com/fabricfs/fabricfs/internal/didkey"
)

// HomeSpace is the space that every store has.
const HomeSpace = "home"

// Space is a named set of pieces, and the scope of one commit.
type Space struct {
	Name string
	DID  string
}

// NewSpace returns the space of that name, with the DID that Common Fabric
// derives for it.
func NewSpace(name string) Space {
	rootSeed := sha256.Sum256([]byte("common user"))
	seed := sha256.Sum256(ed25519.Sign(ed25519.NewKeyFromSeed(rootSeed[:]), []byte(name)))
	return Space{Name: name, DID: didkey.Of(ed25519.PublicKey(ed25519.NewKeyFromSeed(seed[:])[ed25519.SeedSize:]))}
}

// PieceID identifies a piece for as long as it exists, and is never used again.
type PieceID string

// NewPieceID returns a random ID.
func NewPieceID() PieceID {
	var random [32]byte
	rand.Read(random[:])
	return PieceID("fid1:" + base64.RawURLEncoding.EncodeToString(random[:]))
}

// Piece describes a piece without its values.
type Piece struct {
	ID   PieceID
	Name string
	Description
	// Pattern is the identity of its source, and empty for a piece of plain data.
	Pattern string
	// PatternSymbol and PatternEntry are its export and its first file, unless they are the usual ones.
	PatternSymbol, PatternEntry string
	Modified                    time.Time // when any of the above last changed
}

// Description is what listings show of a piece's result.
type Description struct {
	Title   string // the string under $NAME
	Summary string // the string under summary
}

// Describe returns the description of a piece with this result.
func Describe(result *Value) Description {
	return Description{Title: stringAt(result, "$NAME"), Summary: stringAt(result, "summary")}
}

// PatternOf returns the Pattern of a piece with this source cell.
func PatternOf(source *Value) string { return stringAt(source, "identity") }

func stringAt(v *Value, key string) string {
	if child := v.Get(key); child != nil && child.kind == String {
		return child.text
	}
	return ""
}

// PieceKey selects a piece by its ID or, if that is empty, by its name.
type PieceKey struct {
	Space string
	ID    PieceID
	Name  string
}

// CellName names one of a piece's cells. A cell never written holds {}.
type CellName string

// The cells of a piece.
const (
	Input  CellName = "input"
	Result CellName = "result"
	// Source holds the pattern that computes the result, if there is one.
	Source CellName = "source"
	// Drafts holds the temporary files that programs make beside input.json
	// or inside an array, where a file cannot be a key.
	Drafts CellName = "drafts"
	// Labels holds the information-flow labels of the input and the result.
	Labels CellName = "labels"
)

// CellNames returns the names of all cells.
func CellNames() []CellName { return []CellName{Input, Result, Source, Drafts, Labels} }

// CellRef is the address of a cell.
type CellRef struct {
	Space string
	Piece PieceID
	Name  CellName
}

// Seq is a position in a store's change feed.
type Seq uint64

// Cell is one revision of a cell.
type Cell struct {
	Ref     CellRef
	Version Seq // of the change that made it; zero if the cell was never written
	Value   *Value
}

// OpID identifies one attempt to commit.
type OpID [16]byte

// NewOpID returns an ID that sorts by the time it was made.
func NewOpID() OpID { return OpID(uuid.Must(uuid.NewV7())) }

func (id OpID) String() string { return uuid.UUID(id).String() }

// Time returns when the ID was made.
func (id OpID) Time() time.Time { return time.Unix(uuid.UUID(id).Time().UnixTime()) }
