package promise

import (
	"cmp"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/internal/ledger"
	"github.com/fabricfs/fabricfs/internal/machine/promises"
	"github.com/fabricfs/fabricfs/internal/promisewire"
)

// partSize fills a block of the ledger that any later part can use again.
const partSize = 64<<10 - 32

// A promise's own record is saved after the parts of its tree, which count only with it.
type (
	promiseRecord struct {
		ledger.Row
		promises.Record
		parts []*partRecord `ledger:"-"`
	}
	partRecord struct {
		ledger.Row
		promise uint64
		offset  int
		data    []byte
	}
	copyRecord struct {
		ledger.Row
		file promises.File
		promises.Copy
	}
)

// records is the actor's part of the ledger.
type records struct {
	promiseTable ledger.Table[*promiseRecord]
	partTable    ledger.Table[*partRecord]
	copyTable    ledger.Table[*copyRecord]
	byNumber     map[uint64]*promiseRecord
	copies       map[promises.File]*copyRecord
}

func (r *records) restore(section *ledger.Section, state *promises.Machine) {
	r.promiseTable, r.partTable, r.copyTable = ledger.OpenTable[*promiseRecord](section), ledger.OpenTable[*partRecord](section), ledger.OpenTable[*copyRecord](section)
	r.byNumber, r.copies = map[uint64]*promiseRecord{}, map[promises.File]*copyRecord{}
	var all []promises.Record
	trees, copies := map[uint64]promisewire.Tree{}, map[promises.File]promises.Copy{}
	for _, p := range r.promiseTable.Load() {
		r.byNumber[p.Number], all = p, append(all, p.Record)
		if p.TreeSize > 0 {
			trees[p.Number] = make(promisewire.Tree, p.TreeSize)
		}
	}
	for _, part := range r.partTable.Load() {
		if tree := trees[part.promise]; tree != nil {
			copy(tree[part.offset:], part.data)
			part.data, r.byNumber[part.promise].parts = nil, append(r.byNumber[part.promise].parts, part)
		} else {
			r.partTable.Delete(part)
		}
	}
	for _, c := range r.copyTable.Load() {
		if trees[c.file.Promise] != nil {
			r.copies[c.file], copies[c.file] = c, c.Copy
		} else {
			r.copyTable.Delete(c)
		}
	}
	state.Restore(time.Now(), all, trees, copies)
}

func (r *records) save(e promises.Save) {
	p := cmp.Or(r.byNumber[e.Record.Number], &promiseRecord{})
	if e.Forgotten {
		r.promiseTable.Delete(p)
		delete(r.byNumber, p.Number)
		return
	}
	for data := range slices.Chunk(e.Tree, partSize) {
		p.parts = append(p.parts, &partRecord{promise: e.Record.Number, offset: len(p.parts) * partSize, data: data})
		r.partTable.Save(p.parts[len(p.parts)-1])
	}
	p.Record, r.byNumber[e.Record.Number] = e.Record, p
	r.promiseTable.Save(p)
	if p.TreeSize == 0 {
		for _, part := range p.parts {
			r.partTable.Delete(part)
		}
		p.parts = nil
	}
}

func (r *records) saveCopy(e promises.SaveCopy) {
	if e.Copy.Path != "" {
		r.copies[e.File] = &copyRecord{file: e.File, Copy: e.Copy}
		r.copyTable.Save(r.copies[e.File])
		return
	}
	r.copyTable.Delete(r.copies[e.File])
	delete(r.copies, e.File)
}
