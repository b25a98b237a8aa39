package cfc

import (
	"slices"
	"sync"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// identity names what one generation covers. A field that does not apply is empty.
type identity struct{ space, entity, rootKind, cell string }

func (id identity) fields() object {
	return object{
		"space": quote(id.space), "entity": quoteUnlessEmpty(id.entity),
		"rootKind": quoteUnlessEmpty(id.rootKind), "cell": quoteUnlessEmpty(id.cell),
	}
}

// Scope is one revision of what a generation covers: a cell with its labels, or
// a generated file. Expensive fields are computed once, on first use.
type Scope struct {
	identity
	// cells are the stored revisions that it was made from.
	cells      []fabric.Cell
	value      *fabric.Value
	view       func() view
	generation func() string
	// inputs joins the labels of all that a live piece computes from.
	inputs func() Label
}

func newScope(id identity, hashed func() JSON, labels func() view) *Scope {
	s := &Scope{identity: id, view: sync.OnceValue(labels), inputs: func() Label { return Label{} }}
	s.generation = sync.OnceValue(func() string {
		return object{
			"type": `"common-fabric-fuse-projection-generation-v1"`, "profileVersion": `"common-fabric-fuse-projection-v1"`,
			"annotationSchema": `{"nodeVersion":1,"refType":"common-fabric-fuse-ref-v1"}`,
			"identity":         id.fields().json(), "value": hashed(), "cfcMetadata": s.view().metadata(),
		}.json().digest()
	})
	return s
}

// Generation takes time in proportion to the cell, the first time.
func (s *Scope) Generation() string { return s.generation() }

func unlabelled() view { return nil }

// fileScope is the scope of a generated JSON file.
func fileScope(id identity, content layout.Content) *Scope {
	return newScope(id, func() JSON { return Canonical(content.Value()) }, unlabelled)
}

func sourceScope(id identity, pattern layout.Pattern) *Scope {
	return newScope(id, func() JSON {
		if pattern.Files() != nil {
			return object{"files": Canonical(pattern.Files())}.json()
		}
		return object{"files": array([]JSON{object{"name": `"/main.js"`, "contents": quote(pattern.Code())}.json()})}.json()
	}, unlabelled)
}

// Scopes remembers the newest scopes of a few cells, so that each is hashed once.
// The zero value is ready, for one goroutine.
type Scopes struct{ recent map[identity]*Scope }

// The bounds on the memory that Scopes retains.
const (
	maxScopes     = 64
	maxScopeBytes = 128 << 20
)

func (c *Scopes) ofCell(src layout.Source, id identity, at layout.Location) (*Scope, error) {
	pattern, err := layout.PatternAt(src, at)
	names := []fabric.CellName{fabric.CellName(id.cell), fabric.Labels}
	computed := pattern.Live() && names[0] == fabric.Result
	if computed {
		names = append(names, fabric.Input, fabric.Source)
	}
	cells := make([]fabric.Cell, len(names))
	for i := 0; i < len(names) && err == nil; i++ {
		cells[i], err = src.Cell(at.Sibling(names[i]))
	}
	if err != nil {
		return nil, err
	}
	if s := c.recent[id]; s != nil && slices.Equal(s.cells, cells) {
		return s, nil
	}
	value, labels := cells[0].Value, cells[1].Value
	var s *Scope
	s = newScope(id, func() JSON { return Canonical(value) }, func() view {
		if computed {
			return derive(pattern, value, labels, s.inputs())
		}
		return viewIn(labels, names[0])
	})
	s.cells, s.value = cells, value
	if computed {
		s.inputs = sync.OnceValue(func() Label { return viewIn(labels, fabric.Input).whole(cells[2].Value) })
	}
	c.keep(s)
	return s, nil
}

func (c *Scopes) keep(s *Scope) {
	bytes := s.value.Footprint()
	for id, other := range c.recent {
		if id != s.identity {
			bytes += other.value.Footprint()
		}
	}
	if c.recent == nil || len(c.recent) >= maxScopes || bytes > maxScopeBytes {
		c.recent = map[identity]*Scope{}
	}
	c.recent[s.identity] = s
}

// derive labels a live piece's result. An exposed key is the input's value, and
// has its labels; the code may have put any of the input into the rest.
func derive(pattern layout.Pattern, result, labels *fabric.Value, inputs Label) view {
	input, declared, derived := viewIn(labels, fabric.Input), viewIn(labels, fabric.Result), view{}
	for path := range walk(nil, result) {
		label := inputs
		if len(path) > 0 && pattern.Exposes(path[0]) {
			label = input.at(path)
		}
		derived.put(path, label.Join(declared[path.Pointer()]))
	}
	return derived
}
