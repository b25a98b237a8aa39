package promise

import (
	"cmp"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/promisewire"
	"github.com/fabricfs/fabricfs/messages"
)

// Every record starts with its kind and its promise's number. A promise's own
// record is written last, so that the parts of its tree count only with it.
const (
	promiseRecord = iota
	partRecord
	copyRecord
)

// The fields of a promise's record that change in place.
const (
	goneField = 2
	sizeField = 3 // of the tree, and zero once it is destroyed
)

const (
	// lastNumber is the counter of promises.
	lastNumber = 0
	// partSize fills a slot of the ledger that any later part can use again.
	partSize = 64<<10 - 32
	// century keeps a time within what nanoseconds since 1970 can hold.
	century = 100 * 365 * 24 * time.Hour
)

func stamp(t time.Time) uint64 {
	if t.IsZero() {
		return 0
	}
	return uint64(t.UnixNano())
}

func unstamp(word uint64) time.Time {
	if word == 0 {
		return time.Time{}
	}
	return time.Unix(0, int64(word))
}

func begin(kind uint64, p *promise) ledger.Record { return ledger.Record{}.Word(kind).Word(p.number) }

func (a *Actor) store(p *promise) {
	for part := range slices.Chunk(p.tree, partSize) {
		p.parts = append(p.parts, a.book.PutWith(begin(partRecord, p).Word(uint64(len(p.parts))), part))
	}
	p.record = a.book.Put(begin(promiseRecord, p).Word(0).Word(uint64(len(p.tree))).Word(p.treeID).Word(p.group).
		Word(stamp(p.created)).Word(stamp(p.lifeEnds)).Word(uint64(p.Entries)).Word(uint64(p.Filled)).Word(uint64(p.Bytes)).
		Text(p.source).Text(p.from.key))
	a.stored += len(p.tree)
}

func (a *Actor) restorePromise(ref ledger.Ref, number uint64, r ledger.Record) {
	p := &promise{number: number, record: ref, goneSince: unstamp(r.NextWord())}
	if size := r.NextWord(); size > 0 {
		p.tree = make(promisewire.Tree, size)
	}
	p.treeID, p.group, p.created, p.lifeEnds = r.NextWord(), r.NextWord(), unstamp(r.NextWord()), unstamp(r.NextWord())
	p.Entries, p.Filled, p.Bytes, p.source = int(r.NextWord()), int(r.NextWord()), int64(r.NextWord()), r.NextText()
	p.from = a.provider(r.NextText())
	if !p.destroyed() && p.goneSince.IsZero() {
		a.expect(p.from)
	}
	a.promises, a.stored = append(a.promises, p), a.stored+len(p.tree)
}

func (a *Actor) setGone(p *promise, since time.Time) {
	p.goneSince = since
	a.book.Field(p.record, goneField).Store(stamp(since))
}

func (a *Actor) erase(p *promise) {
	a.book.Field(p.record, sizeField).Store(0)
	for _, part := range p.parts {
		a.book.Delete(part)
	}
	for place := range p.copies {
		a.forgetCopy(p, place)
	}
	a.stored -= len(p.tree)
	p.tree, p.parts, p.trails = nil, nil, nil
}

func (a *Actor) storeCopy(p *promise, place uint32, c *realCopy) {
	c.record = a.book.Put(begin(copyRecord, p).Word(uint64(place)).Word(c.inode).Word(uint64(c.changed)).Word(uint64(c.modified)).Text(c.at))
	a.addCopy(p, place, c)
}

func (a *Actor) restore() {
	a.book = a.Ledger.Open(ledger.Promises)
	each := func(kind uint64, visit func(ref ledger.Ref, number uint64, rest ledger.Record)) {
		for ref, bytes := range a.book.All() {
			if r := ledger.Record(bytes); r.NextWord() == kind {
				number := r.NextWord()
				visit(ref, number, r)
			}
		}
	}
	ofLive := func(visit func(*promise, ledger.Ref, ledger.Record)) func(ledger.Ref, uint64, ledger.Record) {
		return func(ref ledger.Ref, number uint64, r ledger.Record) {
			if p := a.live(number); p != nil {
				visit(p, ref, r)
			} else {
				a.book.Delete(ref)
			}
		}
	}
	each(promiseRecord, a.restorePromise)
	slices.SortFunc(a.promises, func(x, y *promise) int { return cmp.Compare(x.number, y.number) })
	each(partRecord, ofLive(func(p *promise, ref ledger.Ref, r ledger.Record) {
		start := r.NextWord() * partSize
		copy(p.tree[start:], r)
		p.parts = append(p.parts, ref)
	}))
	each(copyRecord, ofLive(func(p *promise, ref ledger.Ref, r ledger.Record) {
		place := uint32(r.NextWord())
		a.addCopy(p, place, &realCopy{record: ref, inode: r.NextWord(), changed: int64(r.NextWord()), modified: int64(r.NextWord()), at: r.NextText()})
	}))

	// An earlier life may have ended before the kernel was told.
	var stale messages.Invalidation
	for _, p := range a.promises {
		if p.destroyed() {
			stale.Entries = append(stale.Entries, p.entry())
		}
	}
	if a.trim(); len(stale.Entries) > 0 {
		a.Kernel.Invalidate(stale, nil)
	}
}
