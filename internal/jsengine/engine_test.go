package jsengine

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"modernc.org/libc"
	lib "modernc.org/libquickjs"
)

func newEngine(t *testing.T, limit int) *Engine {
	t.Helper()
	var pool Pool
	pool.Close()
	e, err := pool.New(limit)
	require.NoError(t, err)
	t.Cleanup(func() {
		require.NoError(t, e.Close())
		require.Zero(t, e.heap.mapped)
		e.Stop()
	})
	return e
}

// onStarted gives scripts the function started.
func onStarted(e *Engine, f func()) {
	name := e.cString("started")
	function := lib.XJS_NewCFunction2(e.tls, e.context, callback(e, func(*libc.TLS, uintptr, lib.TJSValue, int32, uintptr) lib.TJSValue {
		f()
		return lib.TJSValue{Ftag: lib.EJS_TAG_UNDEFINED}
	}), name, 0, lib.EJS_CFUNC_generic, 0)
	lib.XJS_SetPropertyStr(e.tls, e.context, lib.XJS_GetGlobalObject(e.tls, e.context), name, function)
}

func TestStopEndsWhateverRuns(t *testing.T) {
	for name, work := range map[string]string{
		"loop":        `for (;;);`,
		"holes":       `Array.prototype.includes.call({ length: 2 ** 50 }, 1)`,
		"reverse":     `Array.prototype.reverse.call({ length: 2 ** 50 })`,
		"sort":        `Array.prototype.sort.call({ length: 2 ** 50 })`,
		"join":        `Array.prototype.join.call({ length: 2 ** 50 }, "")`,
		"regexp":      `/(a+)+$/.test("a".repeat(99) + "b")`,
		"search":      `"a".repeat(2 ** 22).indexOf("a".repeat(2 ** 21) + "b")`,
		"repeat":      `"ab".repeat(2 ** 21)`,
		"bigint":      `(7n ** 300000n).toString()`,
		"typed array": `new Float64Array(2 ** 20).fill(1).sort()`,
		"recursion":   `(function deep(n) { n ? deep(n - 1) : [].indexOf.call({ length: 2 ** 50 }, 1) })(500)`,
	} {
		t.Run(name, func(t *testing.T) {
			e := newEngine(t, 64<<20)
			onStarted(e, func() { go e.Stop() })
			_, err := e.Call(fmt.Sprintf(`() => { started(); for (;;) try { %s } catch {} }`, work))
			require.ErrorIs(t, err, ErrStopped)
			require.ErrorIs(t, e.RunJobs(), ErrStopped)
		})
	}
}

func TestALateStopDoesNotReachTheNextEngine(t *testing.T) {
	var pool Pool
	defer pool.Close()
	earlier := func() {}
	for range 3 {
		e, err := pool.New(4 << 20)
		require.NoError(t, err)
		earlier()
		seen, err := e.Call(`() => globalThis.calls = (globalThis.calls ?? 0) + 1`)
		require.NoError(t, err)
		require.Equal(t, "1", seen)
		require.NoError(t, e.Close())
		require.Len(t, pool.slabs, 1)
		earlier = e.Stop
	}
}

func TestStopEndsEndlessJobs(t *testing.T) {
	e := newEngine(t, 8<<20)
	onStarted(e, func() { go e.Stop() })
	_, err := e.Call(`async () => { await 0; started(); for (;;) await 0; }`)
	require.NoError(t, err)
	require.ErrorIs(t, e.RunJobs(), ErrStopped)
}

func TestTheMemoryLimitHoldsInsideBuiltIns(t *testing.T) {
	const limit = 2 << 20
	for _, work := range []string{
		`"ab".repeat(2 ** 28)`, `new Uint8Array(2 ** 30)`, `new SharedArrayBuffer(2 ** 30)`, `new Array(2 ** 28).fill(0)`,
		`new Array(2 ** 28).join("ab")`, `Array.from({ length: 2 ** 28 }, Object)`, `/(?:a|b)*c/.test("a".repeat(2 ** 20))`,
	} {
		e := newEngine(t, limit)
		_, err := e.Call(fmt.Sprintf(`() => { for (;;) try { %s } catch {} }`, work))
		require.ErrorIs(t, err, ErrNoMemory, work)
		require.LessOrEqual(t, int(e.heap.mapped), limit+limit/2)
	}
}

func TestGarbageDoesNotCountAgainstTheLimit(t *testing.T) {
	sum, err := newEngine(t, 2<<20).Call(`(unit) => {
		let sum = 0;
		for (let i = 0; i < 40; i++) { const cycle = { text: unit.repeat(i * 5000) }; cycle.self = cycle; sum += cycle.text.length; }
		return sum;
	}`, "é")
	require.NoError(t, err)
	require.Equal(t, "3900000", sum)
}

func TestTextCrossesUnchanged(t *testing.T) {
	text := strings.Repeat("a\x00é😀", 20_000)
	joined, err := newEngine(t, 16<<20).Call(`(a, b) => [...a].join("") + b`, text, "")
	require.NoError(t, err)
	require.Equal(t, text, joined)
}

func TestEverySmallSizeHasAClassThatHoldsIt(t *testing.T) {
	for size := range uintptr(maxSmall + 1) {
		class, capacity := sizeClass(size)
		if again, _ := sizeClass(capacity); again != class || class < 0 || class >= classes || capacity < size || capacity%header != 0 {
			t.Fatalf("size %d has class %d and capacity %d", size, class, capacity)
		}
	}
}
