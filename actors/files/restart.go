package files

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
)

type (
	// settleDue is a timer's message, and settled a worker's result.
	settleDue struct {
		messages.OnCleanupLane
		node    messages.NodeID
		through uint64
	}
	settled struct {
		*settleDue
		receipt fabric.Receipt
		err     error
	}
)

// Recover implements vfs.Tree.
func (a *Actor) Recover() {
	for _, n := range a.Nodes {
		a.inodes[n.address] = n
		for _, name := range n.names {
			a.names[name] = n
		}
		a.markBehindIf(n, true)
	}
	a.editTable = ledger.OpenTable[*editRecord](a.Section)
	records := a.editTable.Load()
	slices.SortFunc(records, func(x, y *editRecord) int { return cmp.Compare(x.Number, y.Number) })
	for _, record := range records {
		a.logEdit(a.Nodes[record.node], record)
	}
	for n := range a.dirty {
		a.resumeCommit(n)
	}
	a.tickSoon()
}

// resumeCommit finds out what became of one that an earlier incarnation began. In the same
// process the coordinator may still have it, so that is given the time to finish first.
func (a *Actor) resumeCommit(n *node) {
	if n.attempt.through < n.log.First() {
		return
	}
	n.log.ResumeCommit(n.attempt.through)
	due := &settleDue{node: n.ID, through: n.attempt.through}
	if n.attempt.process != a.Process {
		a.After(0, due)
		return
	}
	a.Send(messages.Mutations, &messages.Sync{Slot: a.Slots.Open(messages.OpSync, messages.Origin{}, func(_ messages.Reply, err error) {
		var delay time.Duration
		if err != nil {
			delay = max(a.Slots.Deadlines.CellWrite, a.Slots.Deadlines.Fsync)
		}
		a.After(delay, due)
	})})
}

func (a *Actor) settle(m *settleDue) {
	n := a.committing(m.node, m.through)
	if n == nil {
		return
	}
	id := n.attempt.id
	a.Go(func(ctx context.Context) messages.Message {
		result := &settled{settleDue: m}
		if id != (fabric.OpID{}) { // else the commit had not begun
			result.receipt, result.err = a.Receipt(ctx, n.space, id)
		}
		return result
	})
}

// settled commits the edits anew only if their receipt says that the earlier attempt has not landed, and so never will.
func (a *Actor) settled(m *settled) {
	switch n := a.committing(m.node, m.through); {
	case n == nil:
	case errors.Is(m.err, fabric.ErrCompacted):
		a.OwnSlot(messages.OpLateFlush, messages.Origin{UID: n.editor}, a.Path(n)).Fail(messages.ErrUnknown)
		a.failEdits(n, messages.ErrUnknown)
	case m.err != nil:
		a.After(reloadRetry, m.settleDue)
	case m.receipt.Committed:
		a.landedUnseen(n)
	default:
		n.log.CancelCommit()
		a.commitIfDue(n)
	}
}
