package cfc

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"math"
	"slices"
	"strings"

	"golang.org/x/text/collate"
	"golang.org/x/text/language"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// view is the labels of one cell, by JSON Pointer. A piece's labels cell holds
// one for the input and one for the result: {"input": {"/title": label}}.
type view map[string]Label

// viewIn skips malformed labels, which makes their values fail-closed.
func viewIn(labels *fabric.Value, cell fabric.CellName) view {
	v, parsed := view{}, map[string]Label{}
	for pointer, stored := range labels.Get(string(cell)).All() {
		text := stored.String()
		label, known := parsed[text]
		if !known {
			label, _ = ParseLabel(stored)
			parsed[text] = label
		}
		if !label.empty() {
			v[pointer] = label
		}
	}
	return v
}

// stored returns the view as the labels cell holds it, or nil if it is empty.
func (v view) stored() (*fabric.Value, error) {
	var (
		members []fabric.Member
		parsed  = map[JSON]*fabric.Value{}
		err     error
	)
	for _, pointer := range slices.Sorted(maps.Keys(v)) {
		text := v[pointer].JSON()
		if parsed[text] == nil {
			parsed[text], err = fabric.Parse([]byte(text))
			if err != nil {
				return nil, err
			}
		}
		members = append(members, fabric.Member{Key: pointer, Value: parsed[text]})
	}
	if len(members) == 0 {
		return nil, nil
	}
	return fabric.NewObject(members...), nil
}

func (v view) at(path fabric.Path) Label {
	if label, ok := v[path.Pointer()]; ok {
		return label
	}
	return FailClosed()
}

// put omits a label that is equivalent to having none.
func (v view) put(path fabric.Path, label Label) {
	if label.empty() || len(label.Integrity) == 0 && slices.Equal(label.Confidentiality, []JSON{incomplete}) {
		delete(v, path.Pointer())
	} else {
		v[path.Pointer()] = label
	}
}

func (v view) raise(path fabric.Path, by Label) { v.put(path, v.at(path).Join(by)) }

// leaves joins the labels of all that a value holds.
func (v view) leaves(path fabric.Path, value *fabric.Value) (joined Label) {
	for at, node := range walk(path, value) {
		if isLeaf(node) {
			joined = joined.Join(v.at(at))
		}
	}
	return joined
}

// whole joins the leaves of a cell, and every label that it has besides. A
// container needs none, so the default for its missing label is left out.
func (v view) whole(value *fabric.Value) Label {
	joined := v.leaves(nil, value)
	for _, pointer := range slices.Sorted(maps.Keys(v)) {
		given := slices.DeleteFunc(slices.Clone(v[pointer].Confidentiality), func(atom JSON) bool { return atom == incomplete })
		joined = joined.Join(Label{given, v[pointer].Integrity})
	}
	return joined
}

func isLeaf(v *fabric.Value) bool {
	return v.Len() == 0 || layout.KindOf(layout.Value, v) != layout.Dir
}

// walk yields a value and all below it, depth first. A link is not entered.
func walk(path fabric.Path, value *fabric.Value) iter.Seq2[fabric.Path, *fabric.Value] {
	return func(yield func(fabric.Path, *fabric.Value) bool) {
		var visit func(fabric.Path, *fabric.Value) bool
		visit = func(path fabric.Path, value *fabric.Value) bool {
			more := yield(path, value)
			return more && (isLeaf(value) || !slices.ContainsFunc(inScriptOrder(value), func(m fabric.Member) bool {
				return !visit(path.Child(m.Key), m.Value)
			}))
		}
		if value != nil {
			visit(path, value)
		}
	}
}

// inScriptOrder lists as JavaScript does: keys that are indices come first, ascending.
func inScriptOrder(v *fabric.Value) []fabric.Member {
	rank := func(m fabric.Member) uint64 {
		if index, ok := fabric.ParseIndex(m.Key); ok {
			return min(uint64(index), math.MaxUint32)
		}
		return math.MaxUint32
	}
	members := membersOf(v)
	slices.SortStableFunc(members, func(a, b fabric.Member) int { return cmp.Compare(rank(a), rank(b)) })
	return members
}

// metadata returns the view as a generation hashes it, in the order of ICU's collation.
func (v view) metadata() JSON {
	if len(v) == 0 {
		return `{"status":"missing"}`
	}
	collator := collate.New(language.Und)
	compare := func(a, b string) int { return cmp.Or(collator.CompareString(a, b), strings.Compare(a, b)) }
	sorted := func(atoms []JSON) []JSON {
		return slices.SortedFunc(slices.Values(atoms), func(a, b JSON) int { return compare(string(a), string(b)) })
	}
	var entries []JSON
	for _, pointer := range slices.SortedFunc(maps.Keys(v), compare) {
		label := Label{sorted(v[pointer].Confidentiality), sorted(v[pointer].Integrity)}
		entries = append(entries, object{"path": pathJSON(fabric.ParsePointer(pointer), nil), "label": label.JSON()}.json())
	}
	return object{"status": `"present"`, "labelView": object{"version": "1", "entries": array(entries)}.json()}.json()
}

// pathJSON writes the indices of the root's arrays as numbers.
func pathJSON(path fabric.Path, root *fabric.Value) JSON {
	keys := make([]JSON, len(path))
	for i, key := range path {
		keys[i] = quote(key)
		if is(root, fabric.Array) {
			keys[i] = JSON(key)
		}
		root = root.Get(key)
	}
	return array(keys)
}

// LabelsCell returns the labels cell of a new piece, given a document with a label
// view under input, result or both: {"version": 1, "entries": [{"path", "label"}]}.
func LabelsCell(document *fabric.Value) (*fabric.Value, error) {
	if !is(document, fabric.Object) {
		return nil, invalid("labels are an object with input, result or both")
	}
	var members []fabric.Member
	for cell, given := range document.All() {
		if cell != string(fabric.Input) && cell != string(fabric.Result) {
			return nil, invalid("labels have only the keys input and result")
		}
		v, err := parseView(given)
		if err != nil {
			return nil, fmt.Errorf("labels of %s: %w", cell, err)
		}
		if stored, err := v.stored(); err != nil {
			return nil, err
		} else if stored != nil {
			members = append(members, fabric.Member{Key: cell, Value: stored})
		}
	}
	return fabric.NewObject(members...), nil
}

func parseView(given *fabric.Value) (view, error) {
	if Canonical(given.Get("version")) != "1" || !is(given.Get("entries"), fabric.Array) {
		return nil, invalid(`a label view is {"version": 1, "entries": [...]}`)
	}
	v := view{}
	for index, entry := range given.Get("entries").All() {
		label, err := ParseLabel(entry.Get("label"))
		path, isPath := parsePath(entry.Get("path"))
		if !isPath {
			err = invalid("a path is an array of keys and indices")
		}
		if err != nil {
			return nil, fmt.Errorf("entry %s: %w", index, err)
		}
		if !label.empty() && stringIn(entry, "observes") != "labelMetadata" {
			v[path.Pointer()] = v[path.Pointer()].Join(label)
		}
	}
	return v, nil
}

func parsePath(keys *fabric.Value) (path fabric.Path, ok bool) {
	for _, key := range keys.All() {
		if _, isIndex := fabric.ParseIndex(key.Text()); !is(key, fabric.String) && !isIndex {
			return nil, false
		}
		path = append(path, key.Text())
	}
	return path, is(keys, fabric.Array)
}
