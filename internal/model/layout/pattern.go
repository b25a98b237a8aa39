package layout

import (
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
)

// MaxSource bounds a piece's source, in bytes.
const MaxSource = 1 << 20

// The source cell of a live piece holds its code and what that code exports, so
// that the tree can be shown without running any:
//
//	{"code", "identity", "computes", "expose": [key], "handlers": {name: schema},
//	 "tools": {name: schema}, "fs": {"type", "frontmatter": [key], "content"}}
const codeKey = "code"

// Pattern reads a source cell. The zero value is that of a piece of plain data.
type Pattern struct{ cell *fabric.Value }

// PatternIn returns the pattern in a source cell's value.
func PatternIn(source *fabric.Value) Pattern { return Pattern{source} }

// PatternAt returns the pattern of the piece that a location lies in.
func PatternAt(src Source, at Location) (Pattern, error) {
	cell, err := src.Cell(at.Sibling(fabric.Source))
	return Pattern{cell.Value}, err
}

// Uninstalled returns the source cell for code that has not been run yet.
func Uninstalled(code string) *fabric.Value { return fabric.NewObject(field(codeKey, code)) }

func textOf(v *fabric.Value) string {
	if v == nil {
		return ""
	}
	return v.Text()
}

func textsOf(list *fabric.Value) (texts []string) {
	for _, v := range list.All() {
		texts = append(texts, v.Text())
	}
	return texts
}

// Live reports whether the piece has source.
func (p Pattern) Live() bool { return p.Identity() != "" }

// Identity returns the hash of the code.
func (p Pattern) Identity() string { return fabric.PatternOf(p.cell) }

// Code returns the source text.
func (p Pattern) Code() string { return textOf(p.cell.Get(codeKey)) }

// Computes reports whether the code has a result function.
func (p Pattern) Computes() bool { return textOf(p.cell.Get("computes")) == "true" }

// Exposes reports whether a key of the input shows in the result.
func (p Pattern) Exposes(key string) bool {
	for _, exposed := range p.cell.Get("expose").All() {
		if exposed.Text() == key {
			return true
		}
	}
	return false
}

// CallableKind returns "handler" or "tool".
func (r Role) CallableKind() string {
	if r == Handler {
		return "handler"
	}
	return "tool"
}

// Schema returns the schema of a Handler or Tool, or nil if there is none such.
func (p Pattern) Schema(role Role, name string) *fabric.Value {
	return p.cell.Get(role.CallableKind() + "s").Get(name)
}

func (p Pattern) roleOf(key string) (Role, bool) {
	if p.Schema(Handler, key) != nil {
		return Handler, true
	}
	return Tool, p.Schema(Tool, key) != nil
}

func callableEntry(role Role, key string) DirEntry {
	return DirEntry{KeyName(key) + "." + role.CallableKind(), Step{role, key}, File}
}

func (p Pattern) callables() (entries []DirEntry) {
	for _, role := range [...]Role{Handler, Tool} {
		for key := range p.cell.Get(role.CallableKind() + "s").All() {
			entries = append(entries, callableEntry(role, key))
		}
	}
	return entries
}

// Steps returns the steps to the pattern's handlers and tools.
func (p Pattern) Steps() (steps []Step) {
	for _, entry := range p.callables() {
		steps = append(steps, entry.Step)
	}
	return steps
}

// place returns the callable, or its directory of calls, with this name.
func (p Pattern) place(name string) (Step, bool) {
	name, isCall := strings.CutSuffix(name, CallSuffix)
	for _, role := range [...]Role{Tool, Handler} {
		stem, found := strings.CutSuffix(name, "."+role.CallableKind())
		switch key := Unescape(stem); {
		case !found || p.Schema(role, key) == nil:
		case !isCall:
			return Step{role, key}, true
		default:
			return Step{CallDir, key}, true
		}
	}
	return Step{}, false
}

// hides reports whether a part of the result shows as something else: a callable
// as its script, or the whole directory as a document. A remote piece keeps the
// directory, since symlinks lead into it.
func (p Pattern) hides(at Location) bool {
	if len(at.Path) > 0 {
		if _, callable := p.roleOf(at.Path[0]); callable {
			return true
		}
	}
	return p.DocumentName() != "" && !p.Remote() && (len(at.Path) > 0 || at.Role == Value)
}

// Result returns the result cell: the exposed keys, the computed ones, and a
// marker for each callable. A computed key yields to the other two.
func (p Pattern) Result(input, computed *fabric.Value) *fabric.Value {
	var members []fabric.Member
	for _, key := range textsOf(p.cell.Get("expose")) {
		if value := input.Get(key); value != nil {
			members = append(members, fabric.Member{Key: key, Value: value})
		}
	}
	for key, value := range computed.All() {
		if !p.Exposes(key) {
			members = append(members, fabric.Member{Key: key, Value: value})
		}
	}
	for _, step := range p.Steps() {
		members = append(members, fabric.Member{Key: step.Key, Value: fabric.NewObject(field("/"+step.Role.CallableKind(), step.Key))})
	}
	return fabric.NewObject(members...)
}

// statLive is Stat for the files that a pattern adds.
func statLive(src Source, at Location) (Entry, error) {
	source, err := src.Cell(at.Sibling(fabric.Source))
	if err != nil {
		return Entry{}, err
	}
	pattern, exists := Pattern{source.Value}, true
	entry := Entry{Location: at, Kind: at.Role.generatedKind(), ModTime: source.Value.ModTime(nil)}
	switch at.Role {
	case SourceDir, SourceLog:
		exists = !pattern.Remote() || pattern.Files() != nil
	case SourcePart:
		part := pattern.sourcePart(at)
		if exists = part != nil; exists {
			entry.Kind, entry.Content = kindOfPart(part), TextContent(part.Text())
		}
	case SourceFile:
		entry.Content = TextContent(pattern.Code())
	case Callables:
		entry.Content, exists = TextContent(pattern.summary()), len(pattern.callables()) > 0
	case Handler, Tool:
		schema := pattern.Schema(at.Role, at.Path[0])
		if exists = schema != nil; exists {
			entry.Content = TextContent(Script{Role: at.Role, Schema: schema}.text(src.Program()))
		}
	case CallDir, CallResult:
		role, callable := pattern.roleOf(at.Path[0])
		exists = callable && (role == Tool || len(at.Path) == 1)
	case Document:
		shown, err := src.Cell(at.Sibling(pattern.documentCell()))
		switch exists = pattern.DocumentName() != ""; {
		case err != nil:
			return Entry{}, err
		case exists && pattern.Remote():
			entry.Content = pattern.remoteDocument(at.Piece, shown.Value).render()
		case exists:
			entry.Content = pattern.document(at.Piece).render(shown.Value)
		}
		if changed := shown.Value.ModTime(nil); changed.After(entry.ModTime) {
			entry.ModTime = changed
		}
	default:
	}
	if !exists {
		return Entry{}, fabric.ErrNotFound
	}
	return entry, nil
}
