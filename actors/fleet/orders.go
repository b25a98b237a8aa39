package fleet

import (
	"context"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
)

// report tells each shard that has given the order. A report that is lost brings the order again, with the next heartbeat.
func (a *Actor) report(scanned *messages.Scanned) {
	result := fabric.ScanResult{Gateway: a.Gateway, Checked: scanned.Checked, Repaired: scanned.Repaired}
	if scanned.Err != nil {
		result.Error = scanned.Err.Error()
	}
	for _, m := range a.members {
		if store, ok := m.store.(fabric.Commands); ok && m.order == scanned.ID {
			a.CallStore(m.Timeout, func(ctx context.Context) messages.Message {
				if store.ReportScan(ctx, scanned.ID, result) != nil {
					return nil
				}
				return &messages.Rejoin{} // for the next order
			})
		}
	}
}
