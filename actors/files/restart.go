package files

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/messages"
)

type stored struct {
	ref ledger.Ref
	ledger.Record
}

func (a *Actor) recover() {
	a.book = a.Ledger.Open(ledger.Files)
	var byKind [editRecord + 1][]stored
	for ref, data := range a.book.All() {
		r := stored{ref, data}
		kind := r.NextWord()
		byKind[kind] = append(byKind[kind], r)
	}
	for _, r := range byKind[nodeRecord] {
		a.recoverNode(r)
	}
	for _, r := range byKind[handleRecord] {
		a.recoverHandle(r)
	}
	slices.SortFunc(byKind[editRecord], func(x, y stored) int { return cmp.Compare(x.NextWord(), y.NextWord()) })
	for _, r := range byKind[editRecord] {
		a.recoverEdit(r)
	}
	for n := range a.dirty {
		a.resume(n)
	}
	a.tickSoon()
}

func (a *Actor) recoverNode(r stored) {
	for range nodeFields - lookupsField {
		r.NextWord()
	}
	n := &node{record: r.ref, id: messages.NodeID(r.NextWord()), address: address{ino: fabric.Ino(r.NextWord())}}
	if n.space = r.NextText(); a.nodes[n.id] != nil {
		a.book.Delete(r.ref) // a crash in mid-replace left two
		return
	}
	for len(r.Record) > 0 {
		name := messages.Name{Parent: messages.NodeID(r.NextWord()), Name: r.NextText()}
		a.names[name], n.names = n, append(n.names, name)
	}
	a.nodes[n.id], a.inodes[n.address] = n, n
	a.markBehind(n)
}

func (a *Actor) recoverHandle(r stored) {
	var failed, lockLost bool
	ledger.Unpack(r.NextWord(), &failed, &lockLost)
	h := &handle{record: r.ref, id: messages.HandleID(r.NextWord()), node: a.nodes[messages.NodeID(r.NextWord())], writes: r.NextWord() != 0}
	if lockLost {
		h.failure = fabric.ErrSessionLost
	} else if failed {
		h.failure = messages.Error("an earlier write to this file failed; see .errors")
	}
	a.handles[h.id], h.node.handles = h, append(h.node.handles, h)
}

func (a *Actor) recoverEdit(r stored) {
	e := edit{record: r.ref, number: r.NextWord()}
	n := a.nodes[messages.NodeID(r.NextWord())]
	a.book.Field(n.record, lastRequestField).Store(r.NextWord())
	e.FileEdit = fabric.FileEdit{
		Kind: fabric.EditKind(r.NextWord()), Offset: int64(r.NextWord()), Length: int64(r.NextWord()),
		Time: time.Unix(0, int64(r.NextWord())), Demote: r.NextWord() != 0,
	}
	e.Data = bytes.Clone(r.Record)
	a.buffer(n, e)
}

// resume finds out what became of a save that an earlier life began. In the same
// process its verdict is still to come, unless that life crashed while taking it.
func (a *Actor) resume(n *node) {
	through := a.book.Field(n.record, savingField).Load()
	if through < n.edits[0].number {
		return
	}
	var patience time.Duration
	if n.saving = through; a.book.Field(n.record, processField).Load() == uint64(os.Getpid()) {
		patience = max(a.Slots.Deadlines.CellWrite, a.Slots.Deadlines.Fsync)
	}
	a.settle(n, through, patience)
}

// settle commits the edits anew only if their receipt says that the earlier
// attempt has not landed, and so never will.
func (a *Actor) settle(n *node, through uint64, delay time.Duration) {
	underWay := func() bool { return n.buffer != nil && n.saving == through }
	a.after(delay, func() {
		if !underWay() {
			return
		}
		id := a.attemptOf(n)
		a.links.Go(func(ctx context.Context) messages.Message {
			receipt, err := a.receipt(ctx, id)
			return messages.Next(func() {
				switch {
				case !underWay():
				case errors.Is(err, fabric.ErrCompacted):
					a.Slots.Open(messages.OpLateFlush, messages.Origin{}, nil).Fail(messages.ErrUnknown)
					a.abandon(n, messages.ErrUnknown)
				case err != nil:
					a.settle(n, through, reloadRetry)
				case receipt.Committed:
					n.inode = nil // it may have been read before the commit landed
					a.markBehind(n)
					a.conclude(n, nil)
				default:
					n.saving = 0
					a.demand(n)
				}
			})
		})
	})
}

func (a *Actor) receipt(ctx context.Context, id fabric.OpID) (fabric.Receipt, error) {
	receipts, ok := a.Backend.(fabric.Receipts)
	switch {
	case id == fabric.OpID{}: // the commit had not begun
		return fabric.Receipt{}, nil
	case !ok:
		return fabric.Receipt{}, fabric.ErrCompacted
	}
	ctx, cancel := context.WithTimeout(ctx, a.Slots.Deadlines.Probe)
	defer cancel()
	return receipts.Settle(ctx, id)
}
