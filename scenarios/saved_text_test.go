package scenarios_test

import (
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"
)

func inUTF16(t *testing.T, text string, order unicode.Endianness, mark unicode.BOMPolicy) string {
	encoded, err := unicode.UTF16(order, mark).NewEncoder().String(text)
	require.NoError(t, err)
	return encoded
}

func TestSourceAndMarkdownReadAsTheCleanFileHoweverTheyAreSaved(t *testing.T) {
	const (
		source = "// é😀\nexport const fs = { type: 'text/markdown', frontmatter: ['title'], content: 'body' };\n"
		page   = "---\ntitle: é\n---\n\n😀\n\ntwo\n"
	)
	m := embedded(t, `{}`)
	view, code := m.in("../index.md"), m.in("../.src/main.js")
	for name, save := range map[string]func(string) string{
		"mark":      func(s string) string { return "\ufeff" + s },
		"CR":        func(s string) string { return strings.ReplaceAll(s, "\n", "\r") },
		"UTF-16 LE": func(s string) string { return inUTF16(t, s, unicode.LittleEndian, unicode.UseBOM) },
		"UTF-16 BE": func(s string) string { return inUTF16(t, s, unicode.BigEndian, unicode.UseBOM) },
	} {
		m.live("export {};").live(save(source))
		require.Equal(t, source, m.read(code), name)
		m.write(m.in("../input.json"), `{}`)
		m.write(view, save(page))
		m.requireStored(`{"title":"é","body":"😀\n\ntwo\n"}`)
	}
	m.write(view, "---\r\ntitle: a\r\n---\r\n\r\none\r\ntwo\r\n")
	m.requireStored(`{"title":"a","body":"one\ntwo\n"}`)
	for _, path := range []string{view, code} {
		require.ErrorIs(t, put(path, inUTF16(t, "// a\n", unicode.LittleEndian, unicode.IgnoreBOM)), syscall.EINVAL)
		require.Contains(t, m.lastError().Cause, "UTF-16 needs a byte-order mark")
		require.ErrorIs(t, put(path, "\xff\xfe/\x00/"), syscall.EINVAL, "it ends inside a character")
	}
}

func TestASchemasReferencesAreFollowed(t *testing.T) {
	m := embedded(t, `{}`).live(`
		const $defs = {
			"a text": { type: "string" }, size: { $anchor: "size", type: "integer", default: 3 },
			tree: { properties: { size: { $ref: "#size" }, parts: { type: "array", items: { $ref: "#/$defs/tree" } } }, required: ["size"] },
		};
		export const handlers = {
			say: { schema: { $defs, $ref: "#/$defs/a%20text" }, run(input, text) { input.said = text; } },
			plant: { schema: { $defs, allOf: [{ $ref: "#/$defs/tree" }] }, run(input, tree) { input.tree = tree; } },
		};`)
	require.Equal(t, "say.handler  string\nplant.handler  { size?: number, parts?: tree[] }\n", m.read(m.in("../.handlers")))
	m.write(m.out("say.handler"), "bare text\n")
	m.write(m.out("plant.handler"), "{}")
	m.requireStored(`{"said":"bare text","tree":{"size":3}}`)
	m.write(m.out("say.handler"), inUTF16(t, "wide\r\n", unicode.LittleEndian, unicode.UseBOM))
	m.requireStored(`{"said":"wide","tree":{"size":3}}`)
}
