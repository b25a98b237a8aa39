package scenarios

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/fabricfs/fabricfs/fabric"
)

// checkPlace compares the operations on one place with what is stored there, which may be nil.
func checkPlace(role role, ops []operation, stored *fabric.Value) []string {
	if stored == nil || stored.IsContainer() != role.initial().IsContainer() {
		return []string{"it is missing from the store, or has changed its type"}
	}
	switch role {
	case asRegister:
		current := slices.DeleteFunc(slices.Clone(ops), func(op operation) bool { return op.kind == read && op.mayLag })
		return append(checkRegister(current, stored.Text()), checkLaggingReads(ops)...)
	case asLog:
		return checkLog(ops, stored.Text())
	case asDirectory:
		return checkNames(ops, stored)
	case asPrivate:
		return checkPrivate(ops, stored.Text())
	case asLocked:
		faults := checkExclusion(ops)
		for _, fault := range checkRegister(ops, stored.Text()) {
			faults = append(faults, "an update under its lock is lost: "+fault)
		}
		return faults
	default:
		return nil
	}
}

// checkLaggingReads wants each value read to be one whose write had begun, was not
// refused, and had not been overwritten through the reader's own mount.
func checkLaggingReads(ops []operation) (faults []string) {
	writes, acknowledged := map[string]operation{firstValue: {}}, map[int][]operation{}
	for _, op := range ops {
		if op.kind != read {
			writes[op.text] = op
		}
		if op.kind != read && op.outcome == succeeded {
			acknowledged[op.mount] = append(acknowledged[op.mount], op)
		}
	}
	for _, op := range ops {
		if op.kind != read || op.outcome != succeeded || !op.mayLag {
			continue
		}
		w, written := writes[op.text]
		overwrote := func(later operation) bool { return later.call > w.back && later.back < op.call }
		if !written || w.outcome == failed || w.call > op.back {
			faults = append(faults, fmt.Sprintf("%q was read, though it was refused or never written", op.text))
		} else if w.outcome == succeeded && slices.ContainsFunc(acknowledged[op.mount], overwrote) {
			faults = append(faults, fmt.Sprintf("%q was read after the same mount had overwritten it", op.text))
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
		} else if op.kind == update && op.outcome == succeeded {
			seen[op.found] = true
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
			if op.kind == update && op.outcome == succeeded {
				return state == op.found, op.text
			}
			return op.kind != read || state == op.text, op.text
		},
	}
	if result := porcupine.CheckOperationsTimeout(register, events, waitLimit); result != porcupine.Ok {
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
		lines[line]++
		switch {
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

// checkNames wants each name as its last step left it, and no other names.
func checkNames(ops []operation, stored *fabric.Value) (faults []string) {
	last := map[string]operation{}
	for _, op := range ops {
		last[op.text] = op
	}
	for name := range stored.All() {
		if _, made := last[strings.TrimSuffix(name, movedSuffix)]; !made {
			faults = append(faults, fmt.Sprintf("%s is there, though nobody made it", name))
		}
	}
	for name, op := range last {
		var state string
		for _, candidate := range []string{name, name + movedSuffix} {
			if v := stored.Get(candidate); v != nil && v.IsContainer() {
				state += candidate + "/"
			} else if v != nil {
				state += candidate + "=" + v.Text()
			}
		}
		before, after := op.states()
		if allowed := state == before && op.outcome != succeeded || state == after && op.outcome != failed; !allowed {
			faults = append(faults, fmt.Sprintf("after %s of %s returned %v, the store has %q", op.kind, name, op.err, state))
		}
	}
	return faults
}

// checkPrivate is for the operations of one client, which never overlap. Each read
// must give the last acknowledged write, or one whose outcome is unknown. A write
// that fails may leave its truncation, until the next succeeds. A read on
// another mount, if that may lag, can also give any earlier value. In files/, a read
// that such a commit may overlap can have its bytes with the size from before.
func checkPrivate(ops []operation, stored string) (faults []string) {
	last, mayBeEmpty, uncertain := firstValue, false, map[string]bool{}
	earlier, writersMount, mayHaveTail := map[string]bool{}, 0, false
	// The last read is the store's, which no commit overlaps. It has no place, and so is not in files/.
	for _, op := range append(slices.Clone(ops), operation{kind: read, text: stored}) {
		if op.kind != read {
			earlier[last], earlier[""], writersMount = true, earlier[""] || op.outcome != succeeded, op.mount
		}
		switch {
		case op.kind != read && op.outcome == succeeded:
			last, mayBeEmpty, mayHaveTail = op.text, false, false
		case op.lostTruncation:
			mayHaveTail = true
		case mayHaveTail && op.kind == read && strings.HasPrefix(op.text, last):
		case op.kind != read:
			uncertain[op.text], mayBeEmpty = op.outcome != failed, true
		case op.mayLag && op.mount != writersMount && earlier[op.text]:
		case op.place.piece == inFiles && (hasResized(op.text, uncertain) || op.mayLag && op.mount != writersMount && hasResized(op.text, earlier, map[string]bool{last: true})):
		case op.outcome == succeeded && op.text != last && !uncertain[op.text] && (op.text != "" || !mayBeEmpty):
			faults = append(faults, fmt.Sprintf("the write of %q through one of several descriptors is undone: it holds %q", last, op.text))
		}
	}
	return faults
}

// hasResized reports whether a read gave the bytes of one of the texts at another size: cut
// short, or filled up with zeros. The kernel asks for size and bytes apart, and a commit can come between.
func hasResized(text string, sets ...map[string]bool) bool {
	bytes := strings.TrimRight(text, "\x00")
	for _, set := range sets {
		for whole, possible := range set {
			if cut, filled := bytes == text && strings.HasPrefix(whole, text), bytes == whole; possible && text != "" && (cut || filled) {
				return true
			}
		}
	}
	return false
}

// checkExclusion wants no two clients to have held the lock at once. It leaves
// out those whose update failed, since they may have lost the lock.
func checkExclusion(ops []operation) (faults []string) {
	held := slices.DeleteFunc(slices.Clone(ops), func(op operation) bool { return op.kind != update || op.outcome != succeeded })
	slices.SortFunc(held, func(a, b operation) int { return cmp.Compare(a.heldFrom, b.heldFrom) })
	for i := 1; i < len(held); i++ {
		if held[i].heldFrom < held[i-1].heldUntil {
			faults = append(faults, fmt.Sprintf("clients %d and %d held its lock at once", held[i-1].client, held[i].client))
		}
	}
	return faults
}
