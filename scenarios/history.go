package scenarios

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/fabricfs/fabricfs/fabric"
)

const (
	movedSuffix   = "-moved"
	maxViolations = 10
)

type kind string

const (
	read       kind = "read"
	write      kind = "write"
	appendLine kind = "append"
	makeDir    kind = "mkdir"
	moveDir    kind = "rename"
	removeDir  kind = "rmdir"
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

// place is a key in the input of a piece, or a name in files/.
type place struct {
	piece int
	key   string
}

// String returns the path from the home space.
func (p place) String() string {
	if p.piece == inFiles {
		return "files/" + p.key
	}
	return "pieces/" + pieceName(p.piece) + "/input/" + p.key
}

// operation is what one client did and saw.
type operation struct {
	client int
	kind   kind
	place  place
	// text is the value written or read, the line, or the directory's name.
	// No two mutations have the same.
	text       string
	call, back time.Duration
	outcome    outcome
	err        error
}

// invokes reports whether the operation is the call of a handler.
func (op operation) invokes() bool { return op.kind == appendLine && op.place.piece == livePiece }

type history struct {
	operations []operation
	slowest    time.Duration
	// lagging is set if clients read through mounts other than the writer's, which hear of a commit later.
	lagging bool
}

func (h history) count(o outcome) (n int) {
	for _, op := range h.operations {
		if op.outcome == o {
			n++
		}
	}
	return n
}

// check returns the promises broken. It ends each place's history with what the
// store holds, as seen by a connection of its own.
func (h history) check(ctx context.Context, store fabric.Backend, bound time.Duration) (violations []string) {
	if h.slowest > bound {
		violations = append(violations, fmt.Sprintf("a system call took %s, past the bound of %s", h.slowest, bound))
	}
	byPlace := map[place][]operation{}
	for _, op := range h.operations {
		if byPlace[op.place] = append(byPlace[op.place], op); op.outcome == unexpected {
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
		for key, stored := range cell.Value.All() {
			at := place{i, key}
			for _, fault := range h.checkPlace(key, byPlace[at], stored) {
				violations = append(violations, at.String()+": "+fault)
			}
		}
	}
	return violations[:min(len(violations), maxViolations)]
}

func (h history) checkPlace(key string, ops []operation, stored *fabric.Value) []string {
	switch {
	case key == noiseKey:
		return nil
	case strings.HasSuffix(key, logKey):
		return checkLog(ops, stored.Text())
	case stored.IsContainer():
		return checkDirectories(ops, stored)
	case h.lagging:
		writes := slices.DeleteFunc(slices.Clone(ops), func(op operation) bool { return op.kind == read })
		return append(checkRegister(writes, stored.Text()), checkLaggingReads(ops)...)
	}
	return checkRegister(ops, stored.Text())
}

// checkLaggingReads wants each value read to be one whose write had begun, and was not refused.
func checkLaggingReads(ops []operation) (faults []string) {
	writes := map[string]operation{firstValue: {}}
	for _, op := range ops {
		if op.kind == write {
			writes[op.text] = op
		}
	}
	for _, op := range ops {
		if w, written := writes[op.text]; op.kind == read && op.outcome == succeeded && (!written || w.outcome == failed || w.call > op.back) {
			faults = append(faults, fmt.Sprintf("%q was read, though it was refused or never written", op.text))
		}
	}
	return faults
}

// checkRegister asks whether some order of the operations, each taking effect
// at one moment within its call, explains every value read.
func checkRegister(ops []operation, stored string) []string {
	const end = math.MaxInt64 - 2
	seen := map[string]bool{stored: true}
	for _, op := range ops {
		if op.kind == read && op.outcome == succeeded {
			seen[op.text] = true
		}
	}
	events := []porcupine.Operation{{Input: operation{kind: read, text: stored}, Call: end, Return: end + 1}}
	for _, op := range ops {
		event := porcupine.Operation{ClientId: op.client, Input: op, Call: int64(op.call), Return: int64(op.back)}
		// An unknown write that nobody saw explains nothing, and is left out.
		if op.outcome == unknown && seen[op.text] {
			event.Return = end + 2
		} else if op.outcome != succeeded {
			continue
		}
		events = append(events, event)
	}
	register := porcupine.Model{
		Init: func() any { return firstValue },
		Step: func(state, input, _ any) (bool, any) {
			op, _ := input.(operation)
			return op.kind == write || state == op.text, op.text
		},
	}
	if result := porcupine.CheckOperationsTimeout(register, events, patience); result != porcupine.Ok {
		return []string{fmt.Sprintf("its %d operations were not found linearizable (%s)", len(events), result)}
	}
	return nil
}

// checkLog wants each line there as often as its outcome says, and no line ahead
// of one that was acknowledged before it began.
func checkLog(ops []operation, stored string) (faults []string) {
	lines, byLine := map[string]int{}, map[string]operation{}
	for _, op := range ops {
		byLine[op.text] = op
	}
	var latestCall time.Duration
	for line := range strings.Lines(stored) {
		op, written := byLine[line]
		switch lines[line]++; {
		case !written || lines[line] > 1 || op.outcome == failed:
			faults = append(faults, fmt.Sprintf("line %q is there twice, or though it was refused or never written", line))
		case op.outcome == succeeded && op.back < latestCall:
			faults = append(faults, fmt.Sprintf("line %q comes after one that was written later", line))
		}
		latestCall = max(latestCall, op.call)
	}
	for _, op := range ops {
		if op.outcome == succeeded && lines[op.text] == 0 {
			faults = append(faults, fmt.Sprintf("line %q was acknowledged and is lost", op.text))
		}
	}
	return faults
}

// checkDirectories wants each directory as its last step left it.
func checkDirectories(ops []operation, stored *fabric.Value) (faults []string) {
	last := map[string]operation{}
	for _, op := range ops {
		last[op.text] = op
	}
	for name, op := range last {
		var state string
		for _, candidate := range []string{name, name + movedSuffix} {
			if stored.Get(candidate) != nil {
				state += candidate
			}
		}
		states := []string{"", name, name + movedSuffix, ""}
		step := slices.Index([]kind{makeDir, moveDir, removeDir}, op.kind)
		before, after := state == states[step], state == states[step+1]
		if allowed := before && op.outcome != succeeded || after && op.outcome != failed; !allowed {
			faults = append(faults, fmt.Sprintf("after %s of %s returned %v, the store has %q", op.kind, name, op.err, state))
		}
	}
	return faults
}

// storedCell reads a cell of the clients' i-th piece.
func storedCell(ctx context.Context, store fabric.Backend, i int, name fabric.CellName) (fabric.Cell, error) {
	piece, err := store.Piece(ctx, fabric.PieceKey{Space: fabric.HomeSpace, Name: pieceName(i)})
	if err != nil {
		return fabric.Cell{}, err
	}
	return store.Cell(ctx, fabric.CellRef{Space: fabric.HomeSpace, Piece: piece.ID, Name: name})
}
