package layout

import (
	"fmt"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
)

// Remote is the source cell of a piece whose pattern runs on a server.
type Remote struct {
	// Document and Input name the documents that hold its result and its input, as links there do.
	Document, Input string
	// IsPiece is false for any other document.
	IsPiece bool
	// Computed are the keys of the result that cannot be written.
	Computed []string
	// Handlers are schemas by name.
	Handlers []fabric.Member
	// DocumentType is the media type of its document view, if it has one.
	DocumentType string
	// Files is the source: objects for directories, and strings for files. It may be nil.
	Files *fabric.Value
}

// Cell returns the value of that cell.
func (r Remote) Cell() *fabric.Value {
	var computed []*fabric.Value
	for _, key := range r.Computed {
		computed = append(computed, fabric.NewString(key))
	}
	members := []fabric.Member{
		field("document", r.Document), field("input", r.Input), {Key: "piece", Value: fabric.NewBool(r.IsPiece)},
		{Key: "computed", Value: fabric.NewArray(computed...)}, {Key: "handlers", Value: fabric.NewObject(r.Handlers...)},
	}
	if r.DocumentType != "" {
		members = append(members, fabric.Member{Key: "fs", Value: fabric.NewObject(field("type", r.DocumentType))})
	}
	if r.Files != nil {
		members = append(members, fabric.Member{Key: filesKey, Value: r.Files})
	}
	return fabric.NewObject(members...)
}

const filesKey = "files"

// Remote reports whether the piece runs on a server. Such a piece is not Live.
func (p Pattern) Remote() bool { return p.cell.Get("document") != nil }

// Files returns the source of a remote piece, or nil.
func (p Pattern) Files() *fabric.Value { return p.cell.Get(filesKey) }

// checkRemoteWrite is given a location in the result.
func (p Pattern) checkRemoteWrite(at Location) error {
	if len(at.Path) > 0 && slices.Contains(textsOf(p.cell.Get("computed")), at.Path[0]) {
		return ErrComputed
	}
	return nil
}

func errRemoteSource() error {
	return fmt.Errorf("%w: source is compiled by Common Fabric's own tools; use `cf piece setsrc`", fabric.ErrUnsupported)
}

// sourcePart returns the value behind .src, or behind something in it.
func (p Pattern) sourcePart(at Location) *fabric.Value {
	if at.Role == SourceDir {
		return p.Files()
	}
	return p.cell.At(at.Path)
}

func kindOfPart(part *fabric.Value) Kind {
	if part.IsContainer() {
		return Dir
	}
	return File
}

// listSource lets a file of the source take the name of the log.
func (p Pattern) listSource(at Location) (entries []DirEntry) {
	dir := p.sourcePart(at)
	if log := SourceLog.FixedName(); at.Role == SourceDir && dir.Get(log) == nil {
		entries = append(entries, DirEntry{log, Step{SourceLog, log}, File})
	}
	for name, part := range dir.All() {
		entries = append(entries, DirEntry{Escape(name), Step{SourcePart, name}, kindOfPart(part)})
	}
	return entries
}

// On a server, a link's path starts at a document's value, which the tree shows as its result.

func (p Pattern) isRemotePiece() bool { return textOf(p.cell.Get("piece")) == "true" }

// checkStaysLink refuses a symlink that a remote piece's result would show as the value of its target.
func (p Pattern) checkStaysLink(src Source, at, to Location, names []string) error {
	if at.Cell != fabric.Result || !p.isRemotePiece() || to.Space != at.Space {
		return nil
	}
	target, err := PatternAt(src, to)
	if err != nil || target.isRemotePiece() && (len(names) == 0 || slices.Equal(names, []string{string(fabric.Result)})) {
		return err
	}
	return fmt.Errorf("%w: a result shows a link to a value as that value; make the symlink under input/, or write the link in a .json file", fabric.ErrUnsupported)
}

// remoteLink turns the names that follow a piece's directory into a server's link.
func remoteLink(src Source, piece Location, names []string) ([]fabric.Member, error) {
	pattern, err := PatternAt(src, piece)
	if err != nil {
		return nil, err
	}
	document := textOf(pattern.cell.Get("document"))
	if len(names) > 0 {
		document = map[string]string{string(fabric.Result): document, string(fabric.Input): textOf(pattern.cell.Get("input"))}[names[0]]
		names = names[1:]
	}
	var keys []*fabric.Value
	for _, name := range names {
		keys = append(keys, fabric.NewString(Unescape(name)))
	}
	if document == "" || slices.ContainsFunc(names, func(name string) bool { return strings.HasSuffix(name, viewSuffix) || isShortName(name) }) {
		return nil, fmt.Errorf("%w: on this server a link leads to a piece, or to a value under its input or result", fabric.ErrInvalid)
	}
	return []fabric.Member{field("id", document), {Key: "path", Value: fabric.NewArray(keys...)}}, nil
}
