package cfc

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"hash/fnv"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"

	"github.com/fabricfs/fabricfs/fabric"
)

// JSON is canonical JSON text, so equal values have equal text. The empty text
// stands for an absent field.
type JSON string

// Canonical returns a value without whitespace, with its keys sorted by UTF-16
// code unit and its numbers as JavaScript prints them.
func Canonical(v *fabric.Value) JSON {
	if v == nil {
		return ""
	}
	return JSON(appendCanonical(make([]byte, 0, v.Size()), v))
}

func appendCanonical(out []byte, v *fabric.Value) []byte {
	switch v.Kind() {
	case fabric.Null:
		return append(out, "null"...)
	case fabric.Bool:
		return append(out, v.Text()...)
	case fabric.Number:
		return append(out, number(v.Text())...)
	case fabric.String:
		return appendQuoted(out, v.Text())
	default:
	}
	members, brackets := membersOf(v), "[]"
	if v.Kind() == fabric.Object {
		brackets = "{}"
		slices.SortFunc(members, func(a, b fabric.Member) int { return compareUTF16(a.Key, b.Key) })
	}
	out = append(out, brackets[0])
	for i, m := range members {
		if i > 0 {
			out = append(out, ',')
		}
		if v.Kind() == fabric.Object {
			out = append(appendQuoted(out, m.Key), ':')
		}
		out = appendCanonical(out, m.Value)
	}
	return append(out, brackets[1])
}

func membersOf(v *fabric.Value) []fabric.Member {
	members := make([]fabric.Member, 0, v.Len())
	for key, child := range v.All() {
		members = append(members, fabric.Member{Key: key, Value: child})
	}
	return members
}

func compareUTF16(a, b string) int {
	const firstOfFourBytes = 0xf0 // only such characters sort otherwise than their bytes
	for i := range min(len(a), len(b)) {
		if a[i] != b[i] && max(a[i], b[i]) >= firstOfFourBytes {
			return slices.Compare(utf16.Encode([]rune(a[i:])), utf16.Encode([]rune(b[i:])))
		} else if a[i] != b[i] {
			break
		}
	}
	return strings.Compare(a, b)
}

// number relies on encoding/json, which prints floats as JavaScript does.
func number(literal string) string {
	f, _ := strconv.ParseFloat(literal, 64) // out of range is infinite
	text, err := json.Marshal(f)
	switch {
	case err != nil:
		return "null"
	case f == 0:
		return "0"
	}
	return string(text)
}

func appendQuoted(out []byte, s string) []byte {
	const special, short = "\"\\\b\f\n\r\t", `"\bfnrt`
	out = append(out, '"')
	for _, c := range []byte(s) {
		if c >= ' ' && c != '"' && c != '\\' {
			out = append(out, c)
		} else if i := strings.IndexByte(special, c); i >= 0 {
			out = append(out, '\\', short[i])
		} else {
			out = fmt.Appendf(out, `\u%04x`, c)
		}
	}
	return append(out, '"')
}

func quote(s string) JSON { return JSON(appendQuoted(nil, s)) }

func quoteUnlessEmpty(s string) JSON {
	if s == "" {
		return ""
	}
	return quote(s)
}

// object has keys in ASCII.
type object map[string]JSON

func (o object) json() JSON {
	var fields []string
	for _, key := range slices.Sorted(maps.Keys(o)) {
		if o[key] != "" {
			fields = append(fields, `"`+key+`":`+string(o[key]))
		}
	}
	return JSON("{" + strings.Join(fields, ",") + "}")
}

func array(elements []JSON) JSON {
	out := []byte{'['}
	for i, element := range elements {
		if i > 0 {
			out = append(out, ',')
		}
		out = append(out, element...)
	}
	return JSON(append(out, ']'))
}

func (j JSON) digest() string { return fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(j))) }

func nameDigest(name string) string {
	hash := fnv.New32a()
	_, _ = hash.Write([]byte(name)) // it cannot fail
	return fmt.Sprintf("fnv1a32:%08x", hash.Sum32())
}
