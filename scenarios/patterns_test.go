package scenarios_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
)

const counterSource = `export const expose = ["n", "list"];
export const result = (input) => ({ double: input.n * 2, in: { deep: [input.n] } });
export const handlers = {
  add: {
    schema: { type: "object", properties: { by: { type: "integer", default: 1, maximum: 100 } } },
    run(input, { by }) { input.n += by; },
  },
  say: { schema: { type: "string" }, async run(input, text) { await null; input.said = text; } },
  fail: { run(input, event) { input.n = -1; throw new Error(event.cause ?? "it was meant to"); } },
};
export const tools = { peek: { run(input, args) { input.n += args.plus; return input.n; } } };
`

func (m *mount) out(path string) string { return m.in("../result/" + path) }

// live gives home/p its source.
func (m *mount) live(source string) *mount {
	m.t.Helper()
	m.write(m.in("../.src/main.js"), source)
	return m
}

func (m *mount) sourceLog() string { return m.read(m.in("../.src/error.log")) }

func TestSourceMakesAPieceLive(t *testing.T) {
	m := embedded(t, `{"n":2,"hidden":1}`)
	require.NotContains(t, m.names(m.in("..")), ".src")
	m.stat(m.out(""))
	m.live(counterSource)
	require.Equal(t, []string{".handlers", ".src", "input", "input.json", "meta.json", "result", "result.json"}, m.names(m.in("..")))
	require.Equal(t, []string{"add.handler", "double", "fail.handler", "in", "in.json", "n", "peek.tool", "say.handler"}, m.names(m.out("")))
	require.Equal(t, `{"n":2,"double":4,"in":{"deep":[2]},"add":{"/handler":"add"},"say":{"/handler":"say"},"fail":{"/handler":"fail"},"peek":{"/tool":"peek"}}`,
		parse(t, m.read(m.in("../result.json"))).String())
	require.Equal(t, "add.handler  { by?: number }\nsay.handler  string\nfail.handler  unknown\npeek.tool  unknown\n", m.read(m.in("../.handlers")))
	require.Equal(t, counterSource, m.read(m.in("../.src/main.js")))
	identity := parse(t, m.read(m.in("../meta.json"))).At(fabric.Path{"patternRef", "identity"}).Text()
	require.Contains(t, m.read(m.in("../../pieces.json")), "cf:pattern:"+identity)

	m.live("\ufeffexport const result = () => ({ $NAME: 'Another title' });\r\n")
	require.Empty(t, m.names(m.out("")))
	require.NoFileExists(t, m.out("add.handler"))
	require.NoFileExists(t, m.in("../.handlers"))
	require.NotContains(t, m.read(m.in("../meta.json")), identity)
	require.Equal(t, []string{".index.json", "p", "pieces.json"}, m.names(m.at("home/pieces")))
}

func TestBadSourceLeavesTheOldOneLive(t *testing.T) {
	m := embedded(t, `{"n":1}`).live(counterSource)
	for source, logged := range map[string]string{
		"\n\nexport const = 1":                                                                "main.js:3:14: SyntaxError",
		"\nthrow new Error('early')":                                                          "main.js:2:",
		"export const result = (i) => i.no.way":                                               "main.js:1:",
		"export const result = () => [1]":                                                     "must return an object",
		"await new Promise(() => {})":                                                         "never comes",
		"import 'std'":                                                                        "std",
		"export const expose = 'n'":                                                           "array of keys",
		"export const handler = { a: { run() {} } }":                                          "is it handlers?",
		"export default { result: () => ({}) }":                                               "not as default",
		"export const tools = { a: { shema: { type: 'string' }, run() {} } }":                 "is it schema?",
		"export const handlers = { a: {} }":                                                   "needs a run function",
		"export const fs = { type: 'text/html' }":                                             "fs.type",
		"export const tools = { 'a\\nb': { run() {} } }":                                      "control characters",
		"export const tools = { a: { schema: { type: 5 }, run() {} } }":                       "not valid",
		"export const tools = { a: { schema: { $ref: 'file://" + m.path + "' }, run() {} } }": "cannot refer outside",
	} {
		require.ErrorIs(t, put(m.in("../.src/main.js"), source), syscall.EINVAL, source)
		require.Contains(t, m.sourceLog(), logged)
		require.Equal(t, counterSource, m.read(m.in("../.src/main.js")))
	}
	m.write(m.in("../.src/main.js"), "")
	require.ErrorIs(t, os.Remove(m.in("../.src/main.js")), syscall.EACCES)
	m.write(m.out("add.handler"), "{}")
	require.Equal(t, "4", m.read(m.out("double")))
	require.Empty(t, m.live(counterSource).sourceLog())
}

func TestExposedKeysWriteThroughAndTheRestIsReadOnly(t *testing.T) {
	s := newSite(t, `{"n":1}`)
	m, other := s.embed(noOptions).live(counterSource), s.embed(noOptions)
	other.stat(other.out("in/deep/0"))
	for _, err := range []error{
		put(m.out("double"), "1"), put(m.out("in/deep/0"), "1"), put(m.out("in/deep/x"), "1"), put(m.out("new"), "1"), put(m.in("../result.json"), "{}"),
		os.Mkdir(m.out("d"), 0o755), syscall.Unlink(m.out("double")), os.Rename(m.out("n"), m.out("double")), os.Truncate(m.out("double"), 0),
	} {
		require.ErrorIs(t, err, syscall.EROFS)
	}
	require.Equal(t, uint32(syscall.S_IFREG|0o444), m.stat(m.out("double")).Mode)
	require.ErrorIs(t, put(m.out("peek.tool"), "{}"), syscall.EACCES)

	m.write(m.in("n"), "5")
	require.Equal(t, "10", m.read(m.out("double")))
	m.write(m.out("list.json"), `["a","b"]`)
	open := m.begin(m.out("list/1"), "B")
	require.NoError(t, errors.Join(os.Remove(m.out("list/0")), open.Close()))
	m.sh(`sed -i s/5/50/ $P/result/n; : > $P/result/list/0; test ! -s $P/result/list/0; echo x >> $P/result/list/0`)
	m.requireStored(`{"n":50,"list":["x\n"]}`)
	eventually(t, "the other mount has the result", other.shows(other.out("in/deep/0"), "50"))

	require.ErrorIs(t, put(m.in("")+".json", "null"), syscall.EIO, "the result cannot be computed")
	m.requireStored(`{"n":50,"list":["x\n"]}`)
}

func TestOneDocumentIsOneCall(t *testing.T) {
	for _, ack := range []fusegw.AckMode{fusegw.AckClose, fusegw.AckWrite, fusegw.AckLocal} {
		m := newSite(t, `{"n":0}`).embed(fusegw.Options{Ack: ack}).live(counterSource)
		m.sync()
		m.sh(`exec 3>$P/result/add.handler; printf '{"by":' >&3; (true); printf '10}' >&3; (true); echo >&3; echo '{}' >&3; exec 3>&-
			: > $P/result/add.handler; truncate -s 0 $P/result/add.handler; echo 'bare 5' > $P/result/say.handler`)
		require.Empty(t, m.sync())
		m.requireStored(`{"n":11,"said":"bare 5"}`)

		held := m.begin(m.out("add.handler"), `{"by":100}`)
		eventually(t, "the idle flush", m.shows(m.out("double"), "222"))
		require.NoError(t, errors.Join(held.Sync(), held.Close()))
		require.Empty(t, m.sync())
		m.requireStored(`{"n":111,"said":"bare 5"}`)
	}
}

func TestARefusedOrFailedCallChangesNothingAndQuotesNoValue(t *testing.T) {
	m := embedded(t, `{"n":1}`).live(counterSource)
	for _, c := range []struct {
		handler, payload string
		errno            syscall.Errno
		cause, logged    string
	}{
		{"add", `{"by":4242}`, syscall.EINVAL, "at '/by': it breaks the rule maximum", "242"},
		{"add", `{"by":"4242"}`, syscall.EINVAL, "expected integer", "string"},
		{"add", `{"by":1e999999999}`, syscall.EINVAL, "too large", ""},
		{"add", `{} {}`, syscall.EINVAL, "more text", ""},
		{"fail", `{}`, syscall.EIO, "main.js:9:", "it was meant to"},
		{"fail", `{"cause":"v4242"}`, syscall.EIO, "see .src/error.log", "v4242"},
	} {
		require.ErrorIs(t, put(m.out(c.handler+".handler"), c.payload), c.errno)
		require.Len(t, m.sync(), 1)
		require.Contains(t, m.lastError().Cause, c.cause)
		require.NotContains(t, m.lastError().Cause, "242")
		require.Contains(t, m.sourceLog(), c.logged)
	}
	m.requireStored(`{"n":1}`)
}

func TestACallThatTimedOutIsNotRepeated(t *testing.T) {
	opts := fusegw.Options{Deadlines: fusegw.Deadlines{Handler: time.Second}}
	m := newSite(t, `{"n":0}`).embed(opts).live(counterSource)
	file := m.begin(m.out("add.handler"), "")
	m.backend.Set(faults.LateReply)
	m.add(file, "{}")
	require.ErrorIs(t, file.Sync(), syscall.ETIMEDOUT)
	m.backend.Set(faults.None)
	m.awaitState("online")
	require.ErrorIs(t, file.Close(), syscall.ETIMEDOUT)
	m.sync()
	m.requireStored(`{"n":1}`)
}

func TestCallsFromSeveralMountsEachTakeEffectOnce(t *testing.T) {
	const callers, calls = 6, 20
	s := newSite(t, `{"n":0}`)
	mounts := []*mount{s.embed(noOptions).live(counterSource), s.embed(noOptions), s.embed(noOptions)}
	var group errgroup.Group
	for caller := range callers {
		m := mounts[caller%len(mounts)]
		group.Go(func() (err error) {
			for i := 0; i < calls && err == nil; i++ {
				err = errors.Join(put(m.out("add.handler"), "{}"), put(m.in(fmt.Sprint("own", caller)), strconv.Itoa(i)))
			}
			return err
		})
	}
	require.NoError(t, group.Wait())
	require.Equal(t, strconv.Itoa(2*callers*calls), s.cell(fabric.Result).Value.Get("double").Text())
}

func TestAWriteThatMissedTheNewSourceStillUpdatesTheResult(t *testing.T) {
	for range 5 {
		s := newSite(t, `{"n":1}`)
		first, second := s.embed(noOptions), s.embed(noOptions)
		file := second.begin(second.in("n"), "21")
		first.live(counterSource)
		require.NoError(t, file.Close())
		require.Equal(t, "42", s.cell(fabric.Result).Value.Get("double").Text())
	}
}

func TestWhatAHandlerDoesNotTouchKeepsItsSpellingAndOrder(t *testing.T) {
	m := embedded(t, `{"b":1.10,"2":1e400,"1":-0,"list":[{"p":1.50,"id":9007199254740993},7.0]}`).live(`
		export const handlers = { h: { run(input, event) { input.list.unshift({ ...input.list[0] }); input.event = event; input.sum = input.b + 1; } } };`)
	m.write(m.out("h.handler"), `{"x":2.50}`)
	m.requireStored(`{"b":1.10,"2":1e400,"1":-0,"list":[{"p":1.5,"id":9007199254740993},{"p":1.50,"id":9007199254740993},7],"event":{"x":2.50},"sum":2.1}`)
}

func TestLongIntegersStayApartInAHandler(t *testing.T) {
	const id = "12345678901234567"
	m := embedded(t, fmt.Sprintf(`{"a":%[1]s89,"l":[%[1]s04,%[1]s01,%[1]s03,%[1]s02,-%[1]s02],"near":[1000000000000000001,1.00000000000000000001,0.1234567890123456789]}`, id)).live(`
		export const handlers = {
			h: { run(input, id) {
				input.l.shift();
				input.l = input.l.filter((other) => other !== id).sort((a, b) => b - a);
				input.made = [input.a, 1e18, 1, input.near[2]];
			} },
			nan: { run(input) { input.a += undefined; } },
		};`)
	m.write(m.out("h.handler"), id+"02")
	want := fmt.Sprintf(`{"a":%[1]s89,"l":[%[1]s03,%[1]s01,-%[1]s02],"near":[1000000000000000001,1.00000000000000000001,0.1234567890123456789],"made":[%[1]s89,1000000000000000000,1,0.1234567890123456789]}`, id)
	m.requireStored(want)

	for _, input := range []string{want, `{"a":1}`} {
		m.write(m.in("")+".json", input)
		require.ErrorIs(t, put(m.out("nan.handler"), "{}"), syscall.EIO)
		require.Contains(t, m.sourceLog(), `cannot hold NaN, at the key "a"`)
		m.requireStored(input)
	}
}

func TestAWriteThatTheKernelSplitsIsOneSourceOrOneCall(t *testing.T) {
	long := strings.Repeat("x", 300_000)
	source := "// " + long + "\nexport const handlers = { say: { schema: { type: 'string' }, run(input, text) { input.said.push(text.length); } } };"
	m := newSite(t, `{"said":[]}`).embed(fusegw.Options{Ack: fusegw.AckWrite}).live(source)
	require.ErrorIs(t, put(m.in("../.src/main.js"), source+"("), syscall.EINVAL)
	require.Len(t, m.read(m.in("../.src/main.js")), len(source))
	m.write(m.out("say.handler"), long)
	m.write(m.out("say.handler"), long[:256<<10])
	m.requireStored(`{"said":[300000,262144]}`)
}

func TestPatternsReachNothingAndRememberNothing(t *testing.T) {
	m := embedded(t, `{}`).live(`let calls = 0;
		export const handlers = { h: { async run(input) {
			console.log("ignored");
			input.calls = ++calls;
			input.found = ["std", "os", "process", "require", "fetch", "print", "setTimeout", "scriptArgs", "Worker"].filter((name) => name in globalThis);
			for (const name of ["std", "os", "./other.js"]) await import(name).then(() => input.found.push(name), () => {});
		} } };`)
	m.write(m.out("h.handler"), "{}")
	m.write(m.out("h.handler"), "{}")
	m.requireStored(`{"calls":1,"found":[]}`)
}

func TestARunawayPatternFailsOnlyItsOwnRequest(t *testing.T) {
	s := newSite(t, `{"n":1}`)
	s.addPiece("home", "other", `{"a":"read"}`)
	m := s.embed(noOptions).live(`
		const defs = { d0: { type: "object" } };
		for (let i = 1; i < 50; i++) defs["d" + i] = { allOf: [{ $ref: "#/$defs/d" + (i - 1) }, { $ref: "#/$defs/d" + (i - 1) }] };
		export const handlers = {
			loop: { run() { for (;;) try { for (;;); } catch {} } },
			promises: { async run() { for (;;) await null; } },
			regexp: { run() { /(a+)+$/.test("a".repeat(60) + "!"); } },
			schema: { schema: { $defs: defs, $ref: "#/$defs/d49" }, run() {} },
			memory: { run() { for (const kept = []; ; ) kept.push(new ArrayBuffer(1 << 26)); } },
			stack: { run() { const down = () => 1 + down(); down(); } },
			nested: { run(input) { for (let i = 0, at = input; i < 600; i++) at = at.in = {}; } },
		};`)
	for handler, cause := range map[string]string{"memory": "out of memory", "stack": "stack overflow", "nested": "does not fit"} {
		require.Error(t, put(m.out(handler+".handler"), "{}"), handler)
		require.Contains(t, m.lastError().Cause, cause)
	}
	brief := s.embed(fusegw.Options{PatternTimeLimit: 200 * time.Millisecond})
	for _, handler := range []string{"loop", "promises", "regexp", "schema"} {
		require.ErrorIs(t, put(brief.out(handler+".handler"), "{}"), syscall.EIO, handler)
		require.Contains(t, brief.lastError().Cause, "longer than 200ms")
	}

	endless, failed := s.embed(fusegw.Options{PatternTimeLimit: time.Hour}), make(chan error)
	go func() { failed <- put(endless.out("loop.handler"), "{}") }()
	eventually(t, "the loop runs", func() bool { return endless.status().Mutations.InFlight == 1 })
	require.Equal(t, "1", endless.read(endless.in("n")))
	endless.write(endless.at("home/pieces/other/.src/main.js"), "export const expose = ['a']")
	require.Equal(t, "read", endless.read(endless.at("home/pieces/other/result/a")))
	require.NoError(t, endless.gateway.Inject(fusegw.Kill, "runtime"))
	require.ErrorIs(t, <-failed, syscall.EIO, "a restart does not run it again")
	s.requireStored(`{"n":1}`)
}

func TestPatternsInGo(t *testing.T) {
	n := func(input *fabric.Value) string { return input.Get("n").Text() }
	counter := fusegw.Pattern{
		Expose: []string{"n"},
		Result: func(_ context.Context, input *fabric.Value) (*fabric.Value, error) {
			return fabric.Parse([]byte(`{"tenfold":` + n(input) + `0}`))
		},
		Handlers: map[string]fusegw.Callable{
			"set": {Schema: `{"type":"integer"}`, Run: func(_ context.Context, _, event *fabric.Value) (*fabric.Value, error) {
				return fabric.NewObject(fabric.Member{Key: "n", Value: event}), nil
			}},
			"panic": {Run: func(context.Context, *fabric.Value, *fabric.Value) (*fabric.Value, error) { panic("in Go") }},
		},
		Tools: map[string]fusegw.Callable{"say": {Run: func(_ context.Context, input, _ *fabric.Value) (*fabric.Value, error) {
			return fabric.NewString("n is " + n(input)), nil
		}}},
	}
	s := newSite(t, `{"n":1}`)
	m := s.embed(fusegw.Options{Patterns: map[string]fusegw.Pattern{"counter": counter}}).live(fusegw.GoSource("counter"))
	m.write(m.out("set.handler"), "7")
	require.Equal(t, "70", m.read(m.out("tenfold")))
	require.ErrorIs(t, put(m.out("set.handler"), "{}"), syscall.EINVAL)
	require.ErrorIs(t, put(m.out("panic.handler"), "{}"), syscall.EIO)
	require.Contains(t, m.sourceLog(), "panic: in Go")
	command(t)
	require.Equal(t, "\"n is 7\"\n", m.sh(`$P/result/say.tool`))

	without := s.embed(noOptions)
	require.ErrorIs(t, put(without.in("n"), "2"), syscall.EIO)
	require.Contains(t, without.lastError().Cause, `no Go pattern "counter"`)
}

func TestMarkdownViewsWriteBack(t *testing.T) {
	const content = `{"title":"true","n":1.10,"tags":["a: b"],"body":"\n---\ntext\n","hidden":1}`
	m := embedded(t, content).live(`export const fs = { type: "text/markdown", frontmatter: ["title", "n", "tags", "due"], content: "body" };
		export const handlers = { clear: { run(input) { input.body = ""; } } };`)
	view, id := m.in("../index.md"), string(m.cell(fabric.Input).Ref.Piece)
	require.Equal(t, []string{".handlers", ".src", "clear.handler", "index.md", "input", "input.json", "meta.json", "result.json"}, m.names(m.in("..")))
	shown := "---\nentityId: " + id + "\ntitle: \"true\"\nn: 1.10\ntags: [\"a: b\"]\n---\n\n\n---\ntext\n"
	require.Equal(t, strings.Replace(shown, "\nn:", "\n\"n\":", 1), m.read(view))
	before := m.commits()
	m.write(view, shown)
	require.Equal(t, before, m.commits(), "unchanged content changes nothing")

	for _, bad := range []string{
		"---\nentityId: other\n---\n", "---\ntitle: [secret\n---\n", "---\ntitle: a\n", "---\nhidden: 2\n---\n", "---\n- a\n---\n",
		"---\ntitle: a\ntitle: b\n---\n", "---\ntitle: &a x\ndue: *a\n---\n", "\xff",
	} {
		require.ErrorIs(t, put(view, bad), syscall.EINVAL, bad)
		require.NotContains(t, m.lastError().Cause, "secret")
	}
	m.write(view, "")
	m.sync()
	m.requireStored(content)

	m.write(view, "\ufeff---\r\ntitle: New\r\ndue: 2026-01-02\r\ntags:\r\n  - 007\r\n  - 5\r\n---\r\n\r\nbody")
	m.requireStored(`{"title":"New","tags":["007",5],"body":"body","hidden":1,"due":"2026-01-02"}`)
	m.sh(`echo '# Only a body' > $P/index.md; sed -i s/New/Newer/ $P/index.md; echo more >> $P/index.md`)
	m.requireStored(`{"title":"Newer","tags":["007",5],"body":"# Only a body\nmore\n","hidden":1,"due":"2026-01-02"}`)
	m.stat(view)
	m.write(m.in("../clear.handler"), "{}")
	require.EqualValues(t, len(m.read(view)), m.stat(view).Size)
}

func TestJSONViewsWriteBack(t *testing.T) {
	for fs, want := range map[string][2]string{ // what it shows, and the input after the write
		``: {`"title":"t","body":{"a":1}`, `{"title":"new","b":2}`},
		`frontmatter: ["title"], content: "body"`: {`"title":"t","a":1`, `{"title":"new","body":{"b":2}}`},
	} {
		m := embedded(t, `{"title":"t","body":{"a":1}}`).live(`export const fs = { type: "application/json", ` + fs + ` };`)
		view := m.in("../index.json")
		require.Equal(t, fmt.Sprintf(`{"entityId":%q,%s}`, m.cell(fabric.Input).Ref.Piece, want[0]), parse(t, m.read(view)).String())
		require.NoDirExists(t, m.out(""))
		for _, bad := range []string{`{"entityId":"other"}`, `[]`, `{bad`} {
			require.ErrorIs(t, put(view, bad), syscall.EINVAL)
		}
		m.write(view, `{"title":"new","b":2}`)
		m.requireStored(want[1])
	}
}
