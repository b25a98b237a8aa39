package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/pflag"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// schemaFlags is the command line of a script: a flag for each property of its
// schema or, if that is not an object's, --value.
type schemaFlags struct {
	root, schema *fabric.Value
	set          *pflag.FlagSet
	json         *string
	properties   []*schemaFlag
	whole        *schemaFlag
}

// schemaFlag is a pflag.Value that reads text as its schema's type.
type schemaFlag struct {
	key, name     string
	schema, items *fabric.Value
	given         *fabric.Value
}

// kebab turns dueDate, due_date and DueURL into due-date and due-url.
func kebab(key string) string {
	var name strings.Builder
	runes := []rune(key)
	for i, r := range runes {
		if i > 0 && unicode.IsUpper(r) && (!unicode.IsUpper(runes[i-1]) || i+1 < len(runes) && unicode.IsLower(runes[i+1])) {
			name.WriteByte('-')
		}
		name.WriteRune(unicode.ToLower(r))
	}
	return strings.Join(strings.FieldsFunc(name.String(), func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) }), "-")
}

func newSchemaFlags(schema *fabric.Value) *schemaFlags {
	root := schema
	schema = layout.ResolveSchema(root, schema)
	f := &schemaFlags{root: root, schema: schema, set: pflag.NewFlagSet("", pflag.ContinueOnError)}
	f.set.SetOutput(io.Discard)
	f.set.SortFlags = false
	if types := layout.SchemaTypes(schema); len(types) > 0 && !slices.Contains(types, "object") {
		f.whole = &schemaFlag{name: "value", schema: schema, items: layout.ResolveSchema(root, schema.Get("items"))}
		f.add(f.whole, true)
	}
	for key, property := range schema.Get("properties").All() {
		// A property that gets no name of its own is left to --json.
		if name := kebab(key); name != "" && name != "json" && name != "help" && f.set.Lookup(name) == nil {
			property = layout.ResolveSchema(root, property)
			flag := &schemaFlag{key: key, name: name, schema: property, items: layout.ResolveSchema(root, property.Get("items"))}
			f.properties = append(f.properties, flag)
			f.add(flag, layout.Requires(root, schema, key))
		}
	}
	f.json = f.set.String("json", "", "the whole argument as `JSON`; --json alone reads it from standard input")
	f.set.Lookup("json").NoOptDefVal = "-"
	return f
}

func (f *schemaFlags) add(flag *schemaFlag, required bool) {
	usage := strings.ReplaceAll(printable(flag.schema.Get("description")), "`", "'")
	if choices := flag.schema.Get("enum"); choices != nil {
		usage += " (one of " + choices.String() + ")"
	}
	if standard := flag.schema.Get("default"); standard != nil {
		usage += " (default " + standard.String() + ")"
	} else if required {
		usage += " (required)"
	}
	if flag.is("array") {
		usage += " (repeatable)"
	}
	if added := f.set.VarPF(flag, flag.name, "", strings.TrimSpace(usage)); flag.is("boolean") {
		added.NoOptDefVal = "true"
	}
}

func (f *schemaFlags) help(name string) string {
	text := "Usage:\n  " + name + " [flags]\n\nFlags:\n" + strings.Replace(f.set.FlagUsages(), `[="-"]`, "      ", 1)
	if description := printable(f.schema.Get("description")); description != "" {
		return description + "\n\n" + text
	}
	return text
}

// parse returns the argument that a command line stands for.
func (f *schemaFlags) parse(args []string, stdin func() (*fabric.Value, error)) (*fabric.Value, error) {
	if args = slices.Clone(args); len(args) == 1 && f.whole != nil && isNumber(args[0]) {
		return typed(args[0], f.schema) // -5 is no flag
	}
	for i := 0; i+1 < len(args); i++ {
		// pflag does not take an optional value from the next argument.
		flag := f.set.Lookup(strings.TrimPrefix(args[i], "--"))
		switch next := args[i+1]; {
		case flag == nil || !strings.HasPrefix(args[i], "--"):
		case flag.NoOptDefVal == "":
			i++
		case next == "true" || next == "false" || flag.Name == "json" && !strings.HasPrefix(next, "--"):
			args = slices.Replace(args, i, i+2, args[i]+"="+next)
		}
	}
	if err := f.set.Parse(args); err != nil {
		return nil, err
	}
	switch rest := f.set.Args(); {
	case len(rest) == 1 && f.whole != nil && f.set.NFlag() == 0:
		return typed(rest[0], f.schema)
	case len(rest) > 0:
		return nil, fmt.Errorf("unexpected argument %q", rest[0])
	case !f.set.Changed("json"):
		return f.fromFlags()
	case f.set.NFlag() > 1:
		return nil, errors.New("give flags or --json, not both")
	case *f.json == "-":
		return stdin()
	}
	return fabric.Parse([]byte(*f.json))
}

func isNumber(text string) bool {
	v, err := fabric.Parse([]byte(text))
	return err == nil && v.Kind() == fabric.Number
}

func (f *schemaFlags) fromFlags() (*fabric.Value, error) {
	if f.whole != nil {
		if f.whole.given == nil {
			return nil, errors.New("--value is missing")
		}
		return f.whole.given, nil
	}
	var members []fabric.Member
	for _, flag := range f.properties {
		if flag.given != nil {
			members = append(members, fabric.Member{Key: flag.key, Value: flag.given})
		} else if layout.Requires(f.root, f.schema, flag.key) {
			return nil, fmt.Errorf("--%s is missing", flag.name)
		}
	}
	return fabric.NewObject(members...), nil
}

func (f *schemaFlag) is(kind string) bool {
	return slices.Equal(layout.SchemaTypes(f.schema), []string{kind})
}

func (*schemaFlag) String() string { return "" }

func (f *schemaFlag) Type() string {
	if types := layout.SchemaTypes(f.schema); f.is("boolean") {
		return "bool"
	} else if len(types) > 0 {
		return strings.Join(types, "|")
	}
	return "value"
}

// Set adds to an array: one element, or those of a JSON array.
func (f *schemaFlag) Set(text string) (err error) {
	if !f.is("array") {
		f.given, err = typed(text, f.schema)
		return err
	}
	added, err := fabric.Parse([]byte(text))
	if err != nil || added.Kind() != fabric.Array {
		if added, err = typed(text, f.items); err != nil {
			return err
		}
		added = fabric.NewArray(added)
	}
	var elements []*fabric.Value
	for _, list := range []*fabric.Value{f.given, added} {
		for _, element := range list.All() {
			elements = append(elements, element)
		}
	}
	f.given = fabric.NewArray(elements...)
	return nil
}

// typed reads text as JSON where the schema admits that, and else as a string.
func typed(text string, schema *fabric.Value) (*fabric.Value, error) {
	types := layout.SchemaTypes(schema)
	if slices.Contains(types, "integer") {
		types = append(types, "number")
	}
	v, err := fabric.Parse([]byte(text))
	switch {
	case !utf8.ValidString(text):
		return nil, errors.New("it is not UTF-8")
	case err == nil && v.Kind() != fabric.String && (len(types) == 0 || slices.Contains(types, v.Kind().String())):
		return v, nil
	case len(types) == 0 || slices.Contains(types, "string"):
		return fabric.NewString(text), nil
	}
	return nil, fmt.Errorf("expected %s", strings.Join(layout.SchemaTypes(schema), " or "))
}
