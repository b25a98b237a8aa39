package fabric

import (
	"bytes"
	"fmt"
)

// MarshalPatches encodes applied patches for a store. Each is two lines: the
// JSON array [op, path, from, renumbers], then the value or nothing. The value
// stands apart so that it may use a cell's whole depth. A space after it stands
// for each byte of its LineEnding.
func MarshalPatches(patches []Patch) []byte {
	var out []byte
	for _, p := range patches {
		header := NewArray(NewString(string(p.Op)), p.Path.value(), p.From.value(), NewBool(p.Renumbers))
		out = append(header.AppendJSON(out), '\n')
		if p.Value != nil {
			out = append(p.Value.AppendJSON(out), "  "[:p.Value.ending]...)
		}
		out = append(out, '\n')
	}
	return out
}

// UnmarshalPatches reverses MarshalPatches.
func UnmarshalPatches(data []byte) ([]Patch, error) {
	var patches []Patch
	for len(data) > 0 {
		var first, second []byte
		first, data, _ = bytes.Cut(data, []byte("\n"))
		second, data, _ = bytes.Cut(data, []byte("\n"))
		header, err := Parse(first)
		if err != nil || header.Len() != 4 {
			return nil, fmt.Errorf("stored patch %d is damaged", len(patches))
		}
		p := Patch{
			Op:        PatchOp(header.Member(0).Value.text),
			Path:      pathOf(header.Member(1).Value),
			From:      pathOf(header.Member(2).Value),
			Renumbers: header.Member(3).Value.text == "true",
		}
		if len(second) > 0 {
			p.Value, err = Parse(second)
			if err != nil {
				return nil, fmt.Errorf("the value of stored patch %d is damaged", len(patches))
			}
			if spaces := len(second) - len(bytes.TrimRight(second, " ")); spaces > 0 {
				p.Value = p.Value.WithLineEnding(LineEnding(spaces))
			}
		}
		patches = append(patches, p)
	}
	return patches, nil
}

func (p Path) value() *Value {
	keys := make([]*Value, len(p))
	for i, key := range p {
		keys[i] = NewString(key)
	}
	return NewArray(keys...)
}

func pathOf(keys *Value) Path {
	var path Path
	for _, key := range keys.All() {
		path = append(path, key.text)
	}
	return path
}
