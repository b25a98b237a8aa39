// Package memory is a client of Common Fabric's memory protocol: JSON frames on
// a WebSocket, a signed session for each space, and documents that are watched
// and patched. It knows nothing of pieces.
package memory

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"math"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
)

// On the wire, an object whose one key starts with a slash is a tag. Decoding
// removes the two that only escape data. The rest stay as they are, so that they
// go back unchanged, and data that looks like one stays inside its escape.
const (
	quoteTag  = "/quote"
	objectTag = "/object"
	holeTag   = "/hole"
	// maxHoles bounds what one run of holes in an array is expanded to.
	maxHoles = 1 << 16
)

// Object returns an object with one key.
func Object(key string, v *fabric.Value) *fabric.Value {
	return fabric.NewObject(fabric.Member{Key: key, Value: v})
}

// TagOf returns the tag that a value is, or nothing.
func TagOf(v *fabric.Value) string {
	if v != nil && v.Kind() == fabric.Object && v.Len() == 1 {
		if key := v.Member(0).Key; len(key) > 1 && key[0] == '/' {
			return key
		}
	}
	return ""
}

// mapChildren returns v itself if no child changes.
func mapChildren(v *fabric.Value, change func(*fabric.Value) *fabric.Value) *fabric.Value {
	var (
		members []fabric.Member
		changed bool
	)
	for key, child := range v.All() {
		members = append(members, fabric.Member{Key: key, Value: change(child)})
		changed = changed || members[len(members)-1].Value != child
	}
	if !changed {
		return v
	}
	return Rebuild(v.Kind(), members)
}

// Rebuild returns an object or an array of the members.
func Rebuild(kind fabric.Kind, members []fabric.Member) *fabric.Value {
	if kind == fabric.Object {
		return fabric.NewObject(members...)
	}
	elements := make([]*fabric.Value, len(members))
	for i, m := range members {
		elements[i] = m.Value
	}
	return fabric.NewArray(elements...)
}

// Decode reads a value's wire form.
func Decode(v *fabric.Value) *fabric.Value {
	switch tag := TagOf(v); {
	case tag == quoteTag:
		return unquote(v.Get(tag))
	case tag == objectTag && TagOf(v.Get(tag)) == "":
		return mapChildren(v.Get(tag), Decode)
	case tag != "":
		return v
	case v.Kind() == fabric.Array:
		return expandHoles(mapChildren(v, Decode))
	}
	return mapChildren(v, Decode)
}

func unquote(v *fabric.Value) *fabric.Value {
	if TagOf(v) != "" {
		return Object(quoteTag, v)
	}
	return mapChildren(v, unquote)
}

// expandHoles gives each element its index.
func expandHoles(array *fabric.Value) *fabric.Value {
	var elements []*fabric.Value
	for _, element := range array.All() {
		run := 1
		if TagOf(element) == holeTag {
			if n, ok := fabric.ParseIndex(element.Get(holeTag).Text()); ok && n > 1 && len(elements)+n <= array.Len()+maxHoles {
				run, element = n, Object(holeTag, Number(1))
			}
		}
		elements = append(elements, slices.Repeat([]*fabric.Value{element}, run)...)
	}
	if len(elements) == array.Len() {
		return array
	}
	return fabric.NewArray(elements...)
}

// Number returns a whole number as a value.
func Number(n int64) *fabric.Value {
	v, _ := fabric.Parse(strconv.AppendInt(nil, n, 10)) // digits are JSON
	return v
}

// Encode reverses Decode.
func Encode(v *fabric.Value) *fabric.Value {
	if TagOf(v) != "" {
		return v
	}
	for key := range v.All() {
		if !strings.HasPrefix(key, "/") {
			continue
		} else if !holdsTag(v) {
			return Object(quoteTag, v)
		}
		return Object(objectTag, mapChildren(v, Encode))
	}
	return mapChildren(v, Encode)
}

func holdsTag(v *fabric.Value) bool {
	for _, child := range v.All() {
		if TagOf(child) != "" || holdsTag(child) {
			return true
		}
	}
	return false
}

// CheckNumbers refuses a number that the server, which has only doubles, would change.
func CheckNumbers(v *fabric.Value) error {
	const longest = 400
	if v.Kind() == fabric.Number {
		f, err := strconv.ParseFloat(v.Text(), 64)
		mantissa, _, _ := strings.Cut(strings.ToLower(v.Text()), "e")
		exact := err == nil && len(v.Text()) <= longest && (f != 0 || strings.Trim(mantissa, "-0.") == "")
		if exact && f != 0 {
			written, _ := new(big.Rat).SetString(v.Text())
			kept, _ := new(big.Rat).SetString(strconv.FormatFloat(f, 'g', -1, 64))
			exact = written != nil && written.Cmp(kept) == 0
		}
		if !exact {
			return fmt.Errorf("%w: the server would round a number; write it as a string", fabric.ErrInvalid)
		}
	}
	for _, child := range v.All() {
		if err := CheckNumbers(child); err != nil {
			return err
		}
	}
	return nil
}

// CheckKeys refuses a key that the server's codec reserves, on the path to a value or anywhere
// in it. The server checks neither a patch's path nor a quoted value: it would store the key,
// and fail to encode the document from then on.
func CheckKeys(path fabric.Path, v *fabric.Value) error {
	for _, key := range path {
		if key == "constructor" || key == "__proto__" {
			return fmt.Errorf("%w: a Common Fabric server cannot store the key %q; choose another name", fabric.ErrInvalid, key)
		}
	}
	for key, child := range v.All() {
		if err := CheckKeys(fabric.Path{key}, child); err != nil {
			return err
		}
	}
	return nil
}

// Hash is the protocol's digest of plain JSON, which IDs and signatures are made of.
func Hash(v *fabric.Value) []byte {
	digest := sha256.Sum256(appendHashed(nil, v))
	return digest[:]
}

// HashText is Hash as it appears in IDs.
func HashText(v *fabric.Value) string { return base64.RawURLEncoding.EncodeToString(Hash(v)) }

func appendHashed(out []byte, v *fabric.Value) []byte {
	const longestInline = 64
	switch text := v.Text(); v.Kind() {
	case fabric.Null:
		return append(out, 0x20)
	case fabric.Bool:
		return append(out, 0x22, map[string]byte{"true": 1}[text])
	case fabric.Number:
		f, _ := strconv.ParseFloat(text, 64) // too large is infinite, as it is there
		return binary.BigEndian.AppendUint64(append(out, 0x23), math.Float64bits(f))
	case fabric.String:
		if len(text) <= longestInline {
			return append(append(out, 0x24, byte(len(text))), text...)
		}
		digest := sha256.Sum256([]byte(text))
		return append(append(out, 0xf0), digest[:]...)
	case fabric.Array:
		out = append(out, 0x10)
		for _, element := range v.All() {
			out = appendHashed(out, element)
		}
	case fabric.Object:
		var keys []string
		for key := range v.All() {
			keys = append(keys, key)
		}
		slices.Sort(keys)
		out = append(out, 0x11)
		for _, key := range keys {
			out = appendHashed(appendHashed(out, fabric.NewString(key)), v.Get(key))
		}
	}
	return append(out, 0x00)
}
