package fabric_test

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/fabricfs/fabricfs/fabric"
)

func TestMain(m *testing.M) {
	// The command line can still choose another seed.
	_ = flag.Set("rapid.seed", "1")
	_ = flag.Set("rapid.nofailfile", "true")
	m.Run()
}

func parse(t require.TestingT, text string) *fabric.Value {
	v, err := fabric.Parse([]byte(text))
	require.NoError(t, err)
	return v
}

func asUTF16(text string, order binary.AppendByteOrder) (data []byte) {
	for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
		data = order.AppendUint16(data, unit)
	}
	return data
}

func TestParseKeepsOrderAndSpelling(t *testing.T) {
	for text, want := range map[string]string{
		`{"b":1.10,"a":9007199254740993,"c":-0e+0}`: `{"b":1.10,"a":9007199254740993,"c":-0e+0}`,
		"\t{\r\n\t\"a\" : [ 1 , 2 ]\r\n}\r\n":       `{"a":[1,2]}`,
		`{"a":1,"b":2,"a":3}`:                       `{"a":3,"b":2}`,
		`"\u00e9\ud83d\ude00\/\b\u001F<"`:           `"é😀/\b\u001f<"`,
		`["\ud800","\udc00\ud800x","한"]`:            `["\ud800","\udc00\ud800x","한"]`,
		`null`:                                      `null`,
	} {
		require.Equal(t, want, parse(t, text).String())
		require.Len(t, want, parse(t, text).Size())
	}
}

func TestEveryEncodingGivesTheSameValueInPiecesOfAnySize(t *testing.T) {
	const text = "{\r\n\"é\": [\"😀\", 1.50]}\r\n"
	for _, data := range [][]byte{[]byte(text), []byte("\ufeff" + text), asUTF16(text, binary.LittleEndian), asUTF16(text, binary.BigEndian)} {
		require.Equal(t, `{"é":["😀",1.50]}`, parse(t, string(data)).String())
		var checker fabric.Checker
		for i := range data {
			require.NoError(t, checker.Feed(data[i:i+1]))
		}
		require.NoError(t, checker.Finish())
	}
}

func TestFaultsHaveAPlaceAndQuoteNothing(t *testing.T) {
	for _, c := range []struct {
		text         string
		line, column int
		kind         error
	}{
		{"{secret", 1, 2, fabric.ErrInvalid},
		{"{\n  \"é\": secret}", 2, 8, fabric.ErrInvalid},
		{"[1,]", 1, 4, fabric.ErrInvalid},
		{"01", 1, 2, fabric.ErrInvalid},
		{"1 2", 1, 3, fabric.ErrInvalid},
		{"\"secret\n\"", 1, 8, fabric.ErrInvalid},
		{"\"secret\xe9\"", 1, 8, fabric.ErrInvalid},
		{"{\x00}\x00", 1, 2, fabric.ErrInvalid},
		{"\xff\xfe\"\x00\x00\xd8\"\x00", 1, 2, fabric.ErrInvalid},
		{"", 1, 1, fabric.ErrIncomplete},
		{`{"secret":`, 1, 11, fabric.ErrIncomplete},
		{"1.", 1, 3, fabric.ErrIncomplete},
		{"\xff\xfe1\x00\n", 1, 2, fabric.ErrIncomplete},
		{strings.Repeat("[", 513), 1, 513, fabric.ErrTooLarge},
	} {
		_, err := fabric.Parse([]byte(c.text))
		require.ErrorIs(t, err, c.kind, "%q", c.text)
		fault, _ := errors.AsType[*fabric.SyntaxError](err)
		require.Equal(t, [2]int{c.line, c.column}, [2]int{fault.Line, fault.Column}, "%q", c.text)
		require.NotContains(t, err.Error(), "secret")
	}
}

func TestParseAgreesWithEncodingJSON(t *testing.T) {
	tokens := []string{"{", "}", "[", "]", ",", ":", `"`, `"a"`, `\`, `\u12`, "n", "null", "true", "fals", "e", "E", "-", "+", ".", "0", "12", " ", "\n", "é"}
	rapid.Check(t, func(t *rapid.T) {
		for range 200 {
			data := []byte(strings.Join(rapid.SliceOfN(rapid.SampledFrom(tokens), 0, 6).Draw(t, "tokens"), ""))
			_, err := fabric.Parse(data)
			require.Equal(t, json.Valid(data) && utf8.Valid(data), err == nil, "%q: %v", data, err)
		}
	})
}

// document draws JSON text, now and then with enough members for several chunks.
func document(depth int) *rapid.Generator[string] {
	return rapid.Custom(func(t *rapid.T) string {
		kind := rapid.IntRange(0, 3).Draw(t, "kind")
		if depth == 0 || kind < 2 {
			return rapid.SampledFrom([]string{`null`, `true`, `1.50`, `""`, `"a\"\n\u0001é"`}).Draw(t, "scalar")
		}
		members := rapid.SliceOfN(document(depth-1), 0, 4).Draw(t, "members")
		for range rapid.SampledFrom([]int{0, 0, 0, 20, 600}).Draw(t, "filler") {
			members = append(members, "0")
		}
		if kind == 2 {
			return "[" + strings.Join(members, ",") + "]"
		}
		for i := range members {
			members[i] = fmt.Sprintf(`"k\t%d":%s`, i, members[i])
		}
		return "{" + strings.Join(members, ",") + "}"
	})
}

func requireRenders(t *rapid.T, compact string, v *fabric.Value) {
	var indented bytes.Buffer
	require.NoError(t, json.Indent(&indented, []byte(compact), "", "  "))
	want := indented.String()
	require.Equal(t, compact, v.String())
	require.Equal(t, [2]int{len(compact), len(want)}, [2]int{v.Size(), v.ViewSize()})
	require.Equal(t, want, string(v.View()))
	offset, length := rapid.IntRange(0, len(want)).Draw(t, "offset"), rapid.IntRange(0, 300).Draw(t, "length")
	require.Equal(t, want[offset:min(offset+length, len(want))], string(v.ViewRange(offset, length)))
}

func TestViewsAgreeWithEncodingJSON(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := document(3).Draw(t, "document")
		requireRenders(t, text, parse(t, text))
	})
}

func TestSpaceDIDsAreCommonFabrics(t *testing.T) {
	require.Equal(t, "did:key:z6Mkevtpi4saGgBjBVP6k8nqvk8tZKa7a3VSSYEC3Aom5tyH", fabric.NewSpace("demo").DID)
}
