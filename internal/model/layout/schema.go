package layout

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/fabricfs/fabricfs/fabric"
)

// summary returns the content of .handlers.
func (p Pattern) summary() string {
	var text strings.Builder
	for _, entry := range p.callables() {
		fmt.Fprintf(&text, "%s  %s\n", entry.Name, describeSchema(p.Schema(entry.Step.Role, entry.Step.Key)))
	}
	return text.String()
}

// maxExpansions bounds the references that a description spells out: a few
// definitions that each use the next twice would fill the memory.
const maxExpansions = 64

// describeSchema describes a schema as TypeScript would.
func describeSchema(schema *fabric.Value) string {
	d := describer{root: schema}
	return d.typeOf(schema)
}

type describer struct {
	root     *fabric.Value
	open     []string // the references that are being spelled out
	expanded int
}

// typeOf gives a reference's name where it does not spell it out.
func (d *describer) typeOf(schema *fabric.Value) string {
	ref, _ := refOf(schema)
	switch {
	case ref == "":
		return d.spell(schema)
	case ref == "#":
		return "this"
	case slices.Contains(d.open, ref) || d.expanded == maxExpansions:
		return identifier(ref[strings.LastIndexAny(ref, "/#")+1:])
	}
	d.expanded++
	d.open = append(d.open, ref)
	defer func() { d.open = d.open[:len(d.open)-1] }()
	return d.spell(ResolveSchema(d.root, schema))
}

func (d *describer) spell(schema *fabric.Value) string {
	var choices []string
	for _, v := range schema.Get("enum").All() {
		choices = append(choices, v.String())
	}
	if constant := schema.Get("const"); constant != nil {
		choices = []string{constant.String()}
	}
	for _, alternative := range cmp.Or(schema.Get("anyOf"), schema.Get("oneOf")).All() {
		choices = append(choices, d.typeOf(alternative))
	}
	if len(choices) > 0 {
		return strings.Join(choices, " | ")
	}
	for _, name := range SchemaTypes(schema) {
		switch name {
		case "integer":
			name = "number"
		case "array":
			name = d.typeOf(schema.Get("items"))
			if strings.Contains(name, " | ") {
				name = "(" + name + ")"
			}
			name += "[]"
		case "object":
			name = d.objectType(schema)
		}
		choices = append(choices, name)
	}
	return cmp.Or(strings.Join(choices, " | "), "unknown")
}

// SchemaTypes returns the types that a schema names, or implies by its properties.
func SchemaTypes(schema *fabric.Value) []string {
	switch named := schema.Get("type"); {
	case named == nil && schema.Get("properties") != nil:
		return []string{"object"}
	case named != nil && named.Kind() == fabric.String:
		return []string{named.Text()}
	default:
		return textsOf(named)
	}
}

// Requires reports whether an object's schema, which is a resolved part of root, needs a key.
func Requires(root, schema *fabric.Value, key string) bool {
	return slices.Contains(textsOf(schema.Get("required")), key) && ResolveSchema(root, schema.Get("properties").Get(key)).Get("default") == nil
}

// identifier quotes a name that is not one.
func identifier(name string) string {
	if name == "" || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) && r != '_' }) {
		return fabric.NewString(name).String()
	}
	return name
}

func (d *describer) objectType(schema *fabric.Value) string {
	var fields []string
	for key, property := range schema.Get("properties").All() {
		name := identifier(key)
		if !Requires(d.root, schema, key) {
			name += "?"
		}
		fields = append(fields, name+": "+d.typeOf(property))
	}
	if len(fields) == 0 {
		return "{}"
	}
	return "{ " + strings.Join(fields, ", ") + " }"
}
