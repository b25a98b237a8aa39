package scenarios

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

const (
	movedSuffix   = "-moved"
	maxViolations = 20
	maxPerPlace   = 3
)

type kind string

const (
	read       kind = "read"
	write      kind = "write"
	appendLine kind = "append"
	makeDir    kind = "mkdir"
	moveDir    kind = "rename"
	removeDir  kind = "rmdir"
	makeFile   kind = "create"
	fillFile   kind = "first write"
	moveFile   kind = "file rename"
	removeFile kind = "unlink"
	// replace renames a file of the client's directory over a register.
	replace kind = "replacing rename"
	// update reads and writes under a lock.
	update kind = "update"
)

type outcome int

const (
	succeeded outcome = iota
	// failed did not land.
	failed
	// unknown may have landed, at any time after its call.
	unknown
	// unexpected failed in a way that the scenario's faults do not excuse.
	unexpected
)

// operation is what one client did and saw.
type operation struct {
	client, mount int
	kind          kind
	place         place
	// text is the value written or read, the line, or the name.
	// No two mutations have the same.
	text       string
	call, back time.Duration
	outcome    outcome
	err        error
	// mayLag is set if the mount may have been cut off, and so behind the others.
	mayLag bool
	// sharesErrors is set if another descriptor's commit may carry the bytes, or cause the error.
	sharesErrors bool
	// lostTruncation is set on a close that reports that its truncation failed, so that the write before it went onto the old bytes.
	lostTruncation bool
	// For an update: what it read, and a time during which it had the lock.
	found               string
	heldFrom, heldUntil time.Duration
}

// states returns how checkNames spells a name before and after the operation.
func (op operation) states() (before, after string) {
	name, moved := op.text, op.text+movedSuffix
	states := map[kind][2]string{
		makeDir:    {"", name + "/"},
		moveDir:    {name + "/", moved + "/"},
		removeDir:  {moved + "/", ""},
		makeFile:   {"", name + "="},
		fillFile:   {name + "=", name + "=" + name},
		moveFile:   {name + "=" + name, moved + "=" + name},
		removeFile: {moved + "=" + name, ""},
		replace:    {name + "=" + name, ""},
	}[op.kind]
	return states[0], states[1]
}

// invokes reports whether the operation is the call of a handler.
func (op operation) invokes() bool { return op.kind == appendLine && op.place.piece == livePiece }

type history struct {
	operations []operation
	slowest    time.Duration
}

func (h history) count(o outcome) (n int) {
	for _, op := range h.operations {
		if op.outcome == o {
			n++
		}
	}
	return n
}

// allowLag is for a mount that has been offline, and so has served opens from its caches.
func (h history) allowLag(mount int) {
	for i := range h.operations {
		if h.operations[i].mount == mount {
			h.operations[i].mayLag = true
		}
	}
}

// check returns the violations. It ends each place's history with what the
// store holds, as seen by a connection of its own.
func (h history) check(ctx context.Context, store fabric.Backend, places map[place]role, bound time.Duration) (violations []string) {
	if h.slowest > bound {
		violations = append(violations, fmt.Sprintf("a system call took %s, past the bound of %s", h.slowest, bound))
	}
	byPlace := map[place][]operation{}
	for _, op := range h.operations {
		byPlace[op.place] = append(byPlace[op.place], op)
		if home := (place{inFiles, clientKey(op.client)}); op.kind == replace {
			byPlace[home] = append(byPlace[home], op)
		}
		if op.outcome == unexpected {
			violations = append(violations, fmt.Sprintf("%s of %s failed: %v", op.kind, op.place, op.err))
		}
	}
	for i := inFiles; i < pieces; i++ {
		var (
			cell fabric.Cell
			err  error
		)
		if i == inFiles {
			cell.Value, err = storedFiles(ctx, store)
		} else {
			cell, err = storedCell(ctx, store, i, fabric.Input)
		}
		if err != nil {
			return append(violations, "the store cannot be read: "+err.Error())
		}
		if i == livePiece {
			cell.Ref.Name = fabric.Result
			want := fabric.NewString(strconv.Itoa(len(cell.Value.Get(logKey).Text())))
			if result, err := store.Cell(ctx, cell.Ref); err != nil || !result.Value.Get("length").Equal(want) {
				violations = append(violations, "the live piece's result does not follow from its input")
			}
		}
		for at, role := range places {
			if at.piece != i {
				continue
			}
			faults := checkPlace(role, byPlace[at], cell.Value.Get(at.key))
			for _, fault := range faults[:min(len(faults), maxPerPlace)] {
				violations = append(violations, at.String()+": "+fault)
			}
		}
		for key := range cell.Value.All() {
			if _, made := places[place{i, key}]; !made {
				violations = append(violations, place{i, key}.String()+": it is there, though nobody made it")
			}
		}
	}
	return violations[:min(len(violations), maxViolations)]
}

// storedCell reads a cell of the clients' i-th piece.
func storedCell(ctx context.Context, store fabric.Backend, i int, name fabric.CellName) (fabric.Cell, error) {
	piece, err := store.Piece(ctx, fabric.PieceKey{Space: fabric.HomeSpace, Name: pieceName(i)})
	if err != nil {
		return fabric.Cell{}, err
	}
	return store.Cell(ctx, fabric.CellRef{Space: fabric.HomeSpace, Piece: piece.ID, Name: name})
}
