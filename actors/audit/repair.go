package audit

import (
	"context"

	"github.com/fabricfs/fabricfs/actors"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// compared is a worker's result.
type compared struct {
	messages.OnCleanupLane
	*comparison
	pass    *pass
	checked int
	err     error
}

func (a *Actor) compare(p *pass, held *messages.Holdings) {
	c := &comparison{backend: a.Backend, reaches: a.Reaches, byValue: p.kind.audits() || p.kind == scan, right: map[fabric.CellRef]fabric.Seq{}}
	if p.kind == incremental {
		c.verified = a.verified
	}
	a.Go(func(ctx context.Context) messages.Message {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(p.done, cancel)()
		return &compared{comparison: c, pass: p, checked: len(held.Cells) + len(held.Pieces) + len(held.Catalogs), err: c.run(ctx, held)}
	})
}

func (a *Actor) compared(m *compared) {
	switch p := m.pass; {
	case a.passes[p.id] != p:
	case m.err != nil:
		a.end(p, actors.StoreError(m.err))
	case p.kind.countsDrift() && p.suspects == nil && len(m.findings) > 0:
		p.suspects = map[string]bool{}
		for _, f := range m.findings {
			p.suspects[f.key] = true
		}
		a.After(feedGrace, &graceOver{pass: p})
	default:
		p.Checked += m.checked
		if p.kind.audits() {
			a.verified = m.right
		}
		a.Send(messages.Projection, p.repairFor(m.findings))
	}
}

func (p *pass) repairFor(findings []finding) *messages.Repair {
	repair := &messages.Repair{Pass: p.id}
	for _, f := range findings {
		switch {
		case p.kind.countsDrift() && !p.suspects[f.key]:
		case f.listing.Kind != "":
			repair.Listings = append(repair.Listings, f.listing)
		default:
			repair.Cells = append(repair.Cells, f.cell)
		}
	}
	if !p.kind.countsDrift() {
		repair.Evicted = new(p.at)
	}
	return repair
}
