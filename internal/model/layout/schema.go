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
		fmt.Fprintf(&text, "%s  %s\n", entry.Name, typeOf(p.Schema(entry.Step.Role, entry.Step.Key)))
	}
	return text.String()
}

// typeOf describes a schema as TypeScript would.
func typeOf(schema *fabric.Value) string {
	var choices []string
	for _, v := range schema.Get("enum").All() {
		choices = append(choices, v.String())
	}
	if constant := schema.Get("const"); constant != nil {
		choices = []string{constant.String()}
	}
	for _, alternative := range cmp.Or(schema.Get("anyOf"), schema.Get("oneOf")).All() {
		choices = append(choices, typeOf(alternative))
	}
	if len(choices) > 0 {
		return strings.Join(choices, " | ")
	}
	for _, name := range SchemaTypes(schema) {
		switch name {
		case "integer":
			name = "number"
		case "array":
			if name = typeOf(schema.Get("items")); strings.Contains(name, " | ") {
				name = "(" + name + ")"
			}
			name += "[]"
		case "object":
			name = objectType(schema)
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

// Requires reports whether an object's schema needs a key.
func Requires(schema *fabric.Value, key string) bool {
	return slices.Contains(textsOf(schema.Get("required")), key) && schema.Get("properties").Get(key).Get("default") == nil
}

func objectType(schema *fabric.Value) string {
	var fields []string
	for key, property := range schema.Get("properties").All() {
		name := key
		if key == "" || strings.ContainsFunc(key, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) && r != '_' }) {
			name = fabric.NewString(key).String()
		}
		if !Requires(schema, key) {
			name += "?"
		}
		fields = append(fields, name+": "+typeOf(property))
	}
	if len(fields) == 0 {
		return "{}"
	}
	return "{ " + strings.Join(fields, ", ") + " }"
}
