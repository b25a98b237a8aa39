package messages

import (
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// ScanAttribute is the extended attribute whose reading is a Scan. It is not listed.
const ScanAttribute = "user.fabricfs.scan"

// ScanReport is the value of ScanAttribute.
type ScanReport struct {
	// Checked counts the cells, lists and files that the mount had cached.
	Checked  int `json:"checked"`
	Repaired int `json:"repaired"`
}

// PassID numbers a pass of the audit actor.
type PassID uint64

// To the audit actor.
type (
	// Scan gets Data, a ScanReport, once all at and below a place has been read again.
	Scan struct {
		*Slot
		At layout.Location
	}
	// ScanOrdered is a Scan for the fleet actor, which gets Scanned. It is ignored while that order's is under way.
	ScanOrdered struct {
		OnCleanupLane
		fabric.ScanOrder
	}
	// RoleChanged says that the gateway has a new session or role.
	RoleChanged struct{ OnCleanupLane }
	// Poll asks for a pass in place of a broken feed, whose head is at Position.
	Poll struct {
		OnCleanupLane
		Shard    int
		Position fabric.Seq
	}
	// Holdings answers Inventory.
	Holdings struct {
		OnCleanupLane
		Pass     PassID
		Cells    []fabric.Cell
		Pieces   []HeldPiece
		Catalogs map[string][]fabric.Piece
		// Spaces is nil if the list is not cached.
		Spaces []fabric.Space
	}
	// Repaired answers Repair and RecheckFiles.
	Repaired struct {
		OnCleanupLane
		Pass PassID
		ScanReport
		Err error
	}
)

// HeldPiece is a piece as the projection has it. If only the kernel has, Piece is its ID and name.
type HeldPiece struct {
	Space string
	fabric.Piece
	NameOnly bool
}

// From the audit actor.
type (
	// Inventory asks the projection what it holds at and below a place or, if
	// Hottest is set, for that many of the things that were used last.
	Inventory struct {
		OnCleanupLane
		Pass    PassID
		At      layout.Location
		Hottest int
	}
	// Repair has the projection drop what is outdated.
	Repair struct {
		OnCleanupLane
		Pass     PassID
		Cells    []fabric.CellRef
		Listings []fabric.Change
		// Evicted, if set, is where the kernel also drops what the projection no longer has to compare.
		Evicted *layout.Location
	}
	// Scanned answers ScanOrdered.
	Scanned struct {
		OnCleanupLane
		ID fabric.OpID
		ScanReport
		Err error
	}
	// RecheckFiles has the files actor compare with the store its nodes in a space, in all or, if Recent, those
	// that were used last. If WaitForFeed, it gives the feed time to bring a difference.
	RecheckFiles struct {
		OnCleanupLane
		Pass                PassID
		Space               string
		Recent, WaitForFeed bool
	}
	// Polled tells the connection actor and the projection that a Poll is done.
	Polled Poll
	// FeedSuspect tells the connection actor that the feed has missed a change.
	FeedSuspect struct{ OnCleanupLane }
)
