package layout

import (
	"bytes"
	"fmt"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/textenc"
)

// Live is the revisions of a piece that its pattern runs on.
type Live struct{ Source, Input, Result fabric.Cell }

// LiveAt returns those of the piece that a location lies in.
func LiveAt(src Source, at Location) (l Live, err error) {
	l.Source, err = src.Cell(at.Sibling(fabric.Source))
	if err != nil {
		return l, err
	}
	l.Input, err = src.Cell(at.Sibling(fabric.Input))
	if err != nil {
		return l, err
	}
	l.Result, err = src.Cell(at.Sibling(fabric.Result))
	return l, err
}

// Evaluation is a mutation that runs a pattern's code. Its Plan is only the
// start: package pattern completes it.
type Evaluation struct {
	Planner
	// Live is empty for a commit that creates pieces.
	Live
	// Left is another live piece, which a rename takes a value from.
	Left *Live
}

// Invoke calls a handler.
type Invoke struct {
	Name    string
	Payload []byte
}

// Plan implements Planner. All that changes comes from the handler.
func (Invoke) Plan() (fabric.Commit, error) { return fabric.Commit{}, nil }

// takesBareText reports whether a callable's schema is that of a string.
func takesBareText(schema *fabric.Value) bool {
	return textOf(ResolveSchema(schema, schema).Get("type")) == "string"
}

// Event returns the value that a payload stands for, given its schema.
func Event(payload []byte, schema *fabric.Value) (*fabric.Value, error) {
	if !takesBareText(schema) {
		return fabric.Parse(payload)
	}
	if v, err := fabric.Parse(payload); err == nil && v.Kind() == fabric.String {
		return v, nil
	}
	text, err := decodeText(payload)
	return fabric.NewString(cutOnlyNewline(text)), err
}

// guarded is a mutation of plain data, which must fail if the piece has become
// live meanwhile: its result would be out of date.
type guarded struct {
	Planner
	source fabric.Cell
}

func (g guarded) Plan() (fabric.Commit, error) {
	commit, err := g.Planner.Plan()
	commit.Edits = append(commit.Edits, Unchanged(g.source))
	return commit, err
}

// Unchanged returns an edit that only fails if a cell has changed.
func Unchanged(cell fabric.Cell) fabric.Edit {
	return fabric.Edit{Base: cell, Reads: []fabric.Path{nil}}
}

// WithPattern returns the planner of a mutation inside a piece, as an Evaluation
// if the piece is live or is to become so.
func WithPattern(src Source, piece Location, planner Planner) (Planner, error) {
	if ready, ok := planner.(Ready); ok {
		if len(ready.Create) > 0 && ready.Create[0].Source != nil {
			return Evaluation{Planner: ready}, nil
		}
		return ready, nil
	}
	source, err := src.Cell(piece.Sibling(fabric.Source))
	if err != nil {
		return nil, err
	}
	switch planner.(type) {
	case rewrite:
		if PatternIn(source.Value).Remote() { // no code runs here for it
			return guarded{planner, source}, nil
		}
	case Invoke:
	default:
		if left := leftPiece(planner); !PatternIn(source.Value).Live() && left != nil {
			return Evaluation{Planner: guarded{planner, source}, Live: *left}, nil
		} else if !PatternIn(source.Value).Live() {
			return guarded{planner, source}, nil
		}
	}
	live, err := LiveAt(src, piece)
	return Evaluation{planner, live, leftPiece(planner)}, err
}

// rewrite stores the text of a source or a document.
type rewrite struct {
	write Write
	file  Entry
	live  Live
	also  []fabric.Edit
}

func newRewrite(src Source, at Location, w Write) (r rewrite, err error) {
	r.file, err = Stat(src, at)
	if err == nil {
		r.live, err = LiveAt(src, at)
	}
	r.write = w
	return r, err
}

func (r rewrite) Plan() (fabric.Commit, error) {
	text := r.write.Text
	if r.write.Append && !r.write.Replace {
		text = append(r.file.Content.Bytes(), text...)
	}
	var (
		edit fabric.Edit
		err  error
	)
	switch pattern := PatternIn(r.live.Source.Value); {
	case r.file.Role == Document && pattern.Remote():
		edit = fabric.Edit{Base: r.live.Result, Reads: []fabric.Path{{fsKey}}}
		edit.Patches, err = pattern.remoteDocument(r.file.Piece, r.live.Result.Value).parse(text)
	case r.file.Role == Document:
		edit = Unchanged(r.live.Input)
		edit.Patches, err = pattern.document(r.file.Piece).parse(text, r.live.Input.Value)
	default:
		var code string
		code, err = SourceText(text)
		edit = Unchanged(r.live.Source)
		edit.Patches = []fabric.Patch{{Op: fabric.Set, Value: Uninstalled(code)}}
	}
	return commitOf(append([]fabric.Edit{edit}, r.also...)...), err
}

// SourceText returns the code in a source file, which may be saved as JSON may.
func SourceText(file []byte) (string, error) {
	if len(file) > MaxSource {
		return "", ErrFileTooLarge()
	}
	text, ok := textenc.Decode(file)
	switch {
	case !ok || bytes.IndexByte(text, 0) >= 0:
		return "", fmt.Errorf("%w: source is UTF-8 text, without NUL", fabric.ErrInvalid)
	case len(bytes.TrimSpace(text)) == 0:
		return "", fmt.Errorf("%w: the source is empty", fabric.ErrIncomplete)
	}
	code := string(text)
	if textenc.FirstLineEnd(code) == "\r" { // JavaScript counts lines rightly with the other two
		code = textenc.WithLF(code)
	}
	return code, nil
}

// PatternError is a failure of a pattern's code, or its refusal of a payload.
type PatternError struct {
	Piece fabric.PieceID
	// Source is the version of the piece's source that was live.
	Source fabric.Seq
	// Summary quotes no value. Detail may, and is for error.log and the caller.
	Summary, Detail string
	// Invalid says that the written data caused the failure.
	Invalid bool
}

func (e *PatternError) Error() string { return e.Summary }

// Is matches fabric.ErrInvalid.
func (e *PatternError) Is(target error) bool { return e.Invalid && target == fabric.ErrInvalid }
