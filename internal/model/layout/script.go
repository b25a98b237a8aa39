package layout

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/fabricfs/fabricfs/fabric"
)

// Script is the content of a .handler or .tool file.
type Script struct {
	Role   Role
	Schema *fabric.Value
}

// maxInterpreter is what fits in the first line, as the kernel reads it.
const maxInterpreter = 240

// text keeps the schema in comments, so that it stays text even for a shell that
// is given the file. JSON has no line break inside a string.
func (s Script) text(program string) string {
	interpreter := program
	if program == "" || len(program) > maxInterpreter || strings.ContainsAny(program, " \t\n'") {
		interpreter, program = "/usr/bin/env -S fabricfs", "fabricfs"
	}
	return fmt.Sprintf("#!%s exec\n# %s, with the schema:\n# %s\nexec '%s' exec \"$0\" \"$@\"\n",
		interpreter, s.Role.CallableKind(), strings.ReplaceAll(string(s.Schema.View()), "\n", "\n# "), program)
}

// ParseScript reads a .handler or .tool file.
func ParseScript(text string) (s Script, ok bool) {
	var comments []string
	for line := range strings.Lines(text) {
		if comment, found := strings.CutPrefix(line, "# "); found {
			comments = append(comments, comment)
		}
	}
	for _, role := range [...]Role{Handler, Tool} {
		if len(comments) > 1 && strings.HasPrefix(comments[0], role.CallableKind()+", ") {
			schema, err := fabric.Parse([]byte(strings.Join(comments[1:], "")))
			return Script{role, schema}, err == nil
		}
	}
	return s, false
}

// A tool is called by reading a file whose path spells the arguments, which works
// on a read-only mount and keeps no state: NAME.tool.call/, then the JSON in
// unpadded base64url, with "+/" wherever a name would get too long.
const (
	// CallSuffix makes the name of that directory. A handler has one too, empty.
	CallSuffix   = ".call"
	callContinue = "+"
	callChunk    = 252
	// MaxArguments bounds the JSON of a tool's arguments.
	MaxArguments = 64 << 10
)

// CallNames returns the names that lead from a tool's directory to the result of
// calling it.
func CallNames(tool string, arguments []byte) []string {
	names := []string{tool + CallSuffix}
	for chunk := range slices.Chunk(base64.RawURLEncoding.AppendEncode(nil, arguments), callChunk) {
		names = append(names, string(chunk)+callContinue)
	}
	names[len(names)-1] = strings.TrimSuffix(names[len(names)-1], callContinue)
	return names
}

func placeInCall(dir Location, name string) (Step, error) {
	chunk, continues := strings.CutSuffix(name, callContinue)
	switch _, err := base64.RawURLEncoding.DecodeString(chunk); {
	case err != nil || len(chunk) > callChunk || continues && len(chunk) != callChunk:
		return Step{}, fabric.ErrNotFound
	case base64.RawURLEncoding.DecodedLen((len(dir.Path)-1)*callChunk+len(chunk)) > MaxArguments:
		return Step{}, fmt.Errorf("%w: a tool takes at most 64 KiB of arguments", fabric.ErrTooLarge)
	case continues:
		return Step{CallDir, chunk}, nil
	}
	return Step{CallResult, chunk}, nil
}

// Call returns the tool and the arguments of a CallResult.
func (l Location) Call() (tool string, arguments []byte) {
	arguments, _ = base64.RawURLEncoding.DecodeString(strings.Join(l.Path[1:], "")) // each chunk was checked
	return l.Path[0], arguments
}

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
