package cfc

import (
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// Claim describes a mutation, for matching it with a prepare.
type Claim struct {
	Operation Operation
	// Node is the file, or the directory in which Name lies. It is nil if that
	// has no annotation.
	Node  *Node
	Inode uint64
	Name  string
	// Other is a rename's name at its other end, or a symlink's text.
	Other string
	// Link is the value of a new symlink.
	Link *fabric.Value
	// Fields are those that a setattr changes.
	Fields []string
	// Alias, if set, is the generation of the file's overlay, which will do as well.
	Alias string
	// At is where the mutation is stored: the file, or the entry that is named.
	At layout.Location
}

// Deny returns ErrNoIntent with its reason.
func Deny(format string, operation Operation) error {
	return fmt.Errorf("%w: "+format, ErrNoIntent, operation)
}

// Match says why a prepare for the claim's operation and name does not cover it.
func (c Claim) Match(p *Prepare, mode Mode) error {
	switch {
	case p.Generation != c.Node.Generation() && (c.Alias == "" || p.Generation != c.Alias):
		return ErrOldGeneration
	case p.Ref != c.Node.ref(p.Generation) || !c.sameTarget(p):
		return Deny("the %s was prepared for another target", p.Operation)
	}
	needed := c.metadataKeys()
	if uses, _ := p.Operation.uses(); mode == EnforceStrict {
		needed = append(needed, uses...)
	}
	for _, key := range needed {
		if _, given := p.labels[key]; !given {
			return Deny("the prepare of the %s lacks "+key, p.Operation)
		}
	}
	return nil
}

func (c Claim) metadataKeys() (keys []string) {
	for _, field := range c.Fields {
		keys = append(keys, metadataKey+"."+field)
	}
	return keys
}

func (c Claim) sameTarget(p *Prepare) bool {
	switch p.Operation {
	case Write, Truncate:
		return p.target.Get("name") == nil
	case Setattr:
		listed := p.target.Get("metadataFields")
		fields, _ := parsePath(listed)
		return p.target.Get("name") == nil &&
			(listed == nil || !slices.ContainsFunc(c.Fields, func(field string) bool { return !slices.Contains(fields, field) }))
	case RenameSource:
		return stringIn(p.target, "destinationName") == c.Other
	case RenameDestination:
		return stringIn(p.target, "sourceName") == c.Other
	case Symlink:
		return c.sameLink(p.target.Get("targetText"), p.target.Get("targetIdentity"))
	default:
		return true
	}
}

// sameLink checks a link against every field that the prepare gives, and requires at least one.
func (c Claim) sameLink(text, identity *fabric.Value) bool {
	said := text != nil
	if said && Canonical(text) != quote(c.Other) {
		return false
	}
	link := layout.LinkBody(c.Link)
	for _, key := range [...]string{"id", "space"} {
		if given := identity.Get(key); given != nil {
			if said = true; Canonical(given) != Canonical(link.Get(key)) {
				return false
			}
		}
	}
	if identity.Get("path") == nil {
		return said
	}
	given, ok := parsePath(identity.Get("path"))
	path, _ := parsePath(link.Get("path"))
	return ok && slices.Equal(given, path)
}

// Marks returns the labels that a matching prepare adds to the claim's mutation.
func (c Claim) Marks(p *Prepare) Marks {
	switch p.Operation {
	case Write, Truncate:
		return c.Writes(p.label(contentKey))
	case Setattr:
		return Marks{Placed: []Placed{c.place(p.label(c.metadataKeys()...))}}
	default:
	}
	uses, _ := p.Operation.uses()
	marks := Marks{Prepared: true, Value: p.label(slices.DeleteFunc(uses, func(key string) bool { return key == namespaceKey })...)}
	if len(c.At.Path) > 0 {
		marks.Placed = []Placed{{Cell: c.At.Cell, Path: c.At.Path.Parent(), Label: p.label(namespaceKey)}}
	}
	return marks
}

// Writes returns the marks of writing the claim's file under a label.
func (c Claim) Writes(label Label) Marks {
	return Marks{Prepared: true, Value: label, Placed: []Placed{c.place(label)}}
}

func (c Claim) place(label Label) Placed {
	return Placed{Cell: c.At.Cell, Path: c.At.Path, Label: label, Leaves: c.At.Role != layout.Value}
}
