package fabric

import (
	"context"
	"time"
)

// Commands is the optional ability of a Backend that has Fleet to carry orders to its gateways, in the answers to their heartbeats.
type Commands interface {
	// OrderScan leaves an order for each gateway that is listed now. It and its results last for a time.
	OrderScan(ctx context.Context, order ScanOrder, lifetime time.Duration) error
	// ReportScan stores a gateway's result, unless it has one.
	ReportScan(ctx context.Context, id OpID, result ScanResult) error
	// ScanResults has one for each gateway that got the order.
	ScanResults(ctx context.Context, id OpID) ([]ScanResult, error)
}

// ScanOrder has a gateway compare its caches with the store: all, those of a space, or in that those of the files or of a piece.
type ScanOrder struct {
	ID    OpID    `json:"id"`
	Space string  `json:"space,omitempty"`
	Files bool    `json:"files,omitempty"`
	Piece PieceID `json:"piece,omitempty"`
}

// ScanResult is one gateway's. The store fills in Host and Mount.
type ScanResult struct {
	Gateway string `json:"gateway"`
	Host    string `json:"host"`
	Mount   string `json:"mount"`
	// Answered is false while it has been silent.
	Answered bool   `json:"answered"`
	Checked  int    `json:"checked"`
	Repaired int    `json:"repaired"`
	Error    string `json:"error,omitempty"`
}
