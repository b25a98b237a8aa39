package projection

import (
	"cmp"

	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/machine/cellplan"
)

// gapRecord is a piece's gaps in the ledger.
type gapRecord struct {
	ledger.Row
	cellplan.GapRecord
}

func (p *Projection) recoverGaps() {
	p.gapTable = ledger.OpenTable[*gapRecord](p.Section)
	for _, r := range p.gapTable.Load() {
		p.gapRecords[r.Piece] = r
		p.planner.Gaps.Restore(r.GapRecord)
	}
}

func (p *Projection) saveGaps() {
	for _, changed := range p.planner.Gaps.TakeChanged() {
		r := cmp.Or(p.gapRecords[changed.Piece], &gapRecord{})
		r.GapRecord, p.gapRecords[changed.Piece] = changed, r
		if changed.IsEmpty() {
			p.gapTable.Delete(r)
			delete(p.gapRecords, changed.Piece)
		} else {
			p.gapTable.Save(r)
		}
	}
}
