package scenarios

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
)

// inTurn gives operations times that do not overlap.
func inTurn(ops ...operation) []operation {
	for i := range ops {
		ops[i].call, ops[i].back = time.Duration(10*i+1), time.Duration(10*i+9)
	}
	return ops
}

func TestEachCheckTellsABadHistoryFromAGoodOne(t *testing.T) {
	wrote := func(text string, o outcome) operation { return operation{kind: write, text: text, outcome: o} }
	saw := func(text string) operation { return operation{kind: read, text: text} }
	lagged := func(text string, mount int) operation {
		return operation{kind: read, text: text, mount: mount, mayLag: true}
	}
	updated := func(found, text string, from, until time.Duration) operation {
		return operation{kind: update, found: found, text: text, heldFrom: from, heldUntil: until}
	}
	did := func(k kind, o outcome) []operation { return []operation{{kind: k, text: "n", outcome: o}} }
	inFile := func(op operation) operation {
		op.place.piece = inFiles
		return op
	}
	a, b, long := wrote("a", succeeded), wrote("b", succeeded), wrote("long", succeeded)
	for name, c := range map[string]struct {
		role      role
		ops       []operation
		stored    string
		violation string
	}{
		"a place that is lost":          {asLog, nil, "", "missing"},
		"a directory that is a file":    {asDirectory, nil, `""`, "changed its type"},
		"a stale read on a mount":       {asRegister, inTurn(a, operation{kind: read, text: firstValue, mount: 1}), `"a"`, "linearizable"},
		"the same, if it may lag":       {asRegister, inTurn(a, lagged(firstValue, 1)), `"a"`, ""},
		"a lag behind its own mount":    {asRegister, inTurn(a, b, lagged("a", 0)), `"b"`, "same mount"},
		"a lagging read of a refusal":   {asRegister, inTurn(wrote("a", failed), lagged("a", 1)), `"first"`, "refused"},
		"lines out of order":            {asLog, inTurn(wrote("a\n", succeeded), wrote("b\n", succeeded)), `"b\na\n"`, "comes after"},
		"updates in turn":               {asLocked, inTurn(updated(firstValue, "a", 2, 3), updated("a", "b", 12, 13)), `"b"`, ""},
		"a lost update":                 {asLocked, inTurn(updated(firstValue, "a", 2, 3), updated(firstValue, "b", 12, 13)), `"b"`, "is lost"},
		"two holders":                   {asLocked, inTurn(updated(firstValue, "a", 2, 13), updated("a", "b", 12, 14)), `"b"`, "at once"},
		"an overtaken write undone":     {asPrivate, inTurn(a, saw(""), b), `"b"`, "undone"},
		"an old value on another mount": {asPrivate, inTurn(a, b, operation{kind: read, text: "a", mount: 1}), `"b"`, "undone"},
		"an old value, if it may lag":   {asPrivate, inTurn(a, b, lagged("a", 1)), `"b"`, ""},
		"an old value on its own mount": {asPrivate, inTurn(a, b, lagged("a", 0)), `"b"`, "undone"},
		"a truncation that has failed":  {asPrivate, inTurn(a, operation{kind: read, outcome: failed, lostTruncation: true}), `"airst"`, ""},
		"a truncation that is lost":     {asPrivate, inTurn(a), `"airst"`, "undone"},
		"a failed write's truncation":   {asPrivate, inTurn(a, wrote("b", failed)), `""`, ""},
		"the same, after a later one":   {asPrivate, inTurn(wrote("b", failed), a), `""`, "undone"},
		"a refused write that is kept":  {asPrivate, inTurn(a, wrote("b", failed)), `"b"`, "undone"},
		"an unknown write, late":        {asPrivate, inTurn(wrote("b", unknown), a), `"b"`, ""},
		"a read that is cut short":      {asPrivate, inTurn(long, inFile(saw("lo"))), `"long"`, "undone"},
		"the same, on a lagging mount":  {asPrivate, inTurn(long, inFile(lagged("lo", 1))), `"long"`, ""},
		"the same, on its own mount":    {asPrivate, inTurn(long, inFile(lagged("lo", 0))), `"long"`, "undone"},
		"the same, in a cell":           {asPrivate, inTurn(long, lagged("lo", 1)), `"long"`, "undone"},
		"a late commit under a read":    {asPrivate, inTurn(wrote("long", unknown), inFile(saw("lo")), inFile(saw("long\x00"))), `"long"`, ""},
		"a late commit, stored in part": {asPrivate, inTurn(wrote("long", unknown)), `"lo"`, "undone"},
		"a part of a refused write":     {asPrivate, inTurn(wrote("long", failed), inFile(saw("lo"))), `"first"`, "undone"},
		"a file that is lost":           {asDirectory, did(fillFile, succeeded), `{}`, "the store has"},
		"a file without its bytes":      {asDirectory, did(fillFile, succeeded), `{"n":""}`, "the store has"},
		"a rename that left both":       {asDirectory, did(moveFile, unknown), `{"n":"n","n-moved":"n"}`, "the store has"},
		"an unknown rename":             {asDirectory, did(moveFile, unknown), `{"n-moved":"n"}`, ""},
		"a refused unlink":              {asDirectory, did(removeFile, failed), `{}`, "the store has"},
		"a name that nobody made":       {asDirectory, nil, `{"n":""}`, "nobody made it"},
	} {
		t.Run(name, func(t *testing.T) {
			stored, _ := fabric.Parse([]byte(c.stored)) // nothing is nil
			found := strings.Join(checkPlace(c.role, c.ops, stored), "\n")
			require.Contains(t, found, c.violation)
			require.Equal(t, c.violation == "", found == "", found)
		})
	}
}
