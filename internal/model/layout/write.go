package layout

import (
	"bytes"
	"cmp"
	"fmt"

	"github.com/fabricfs/fabricfs/fabric"
)

// Write stores the bytes of a file.
type Write struct {
	To     Target
	Text   []byte
	Append bool
	// Replace, with Append, appends to an empty file.
	Replace bool
	// Create adds the key if it is absent.
	Create bool
	// Contended gives up judging the text against the very latest value, so
	// that a writer is not starved by others on the same path.
	Contended bool
	// Spelling is set if the value was last written through this mount. It takes precedence
	// over the value's LineEnding, which a write of the same value leaves as it is.
	Spelling *Spelling
	// Replaced is the value whose type counts, if the file was made in its place.
	Replaced *fabric.Value
}

// PlanWrite resolves a write, of which To is not set, to any file that takes one.
func PlanWrite(src Source, at Location, w Write) (planner Planner, err error) {
	switch at.Role {
	case Handler:
		return Invoke{Name: at.Path[0], Payload: w.Text}, nil
	case SourceFile, Document:
		return newRewrite(src, at, w)
	default:
		w.To, err = Resolve(src, at)
		return w, err
	}
}

// Plan implements Planner.
func (w Write) Plan() (fabric.Commit, error) {
	old := w.To.value()
	switch {
	case old == nil && w.Create:
		if err := w.To.checkNew(); err != nil {
			return fabric.Commit{}, err
		}
	case old == nil || KindOf(w.To.Role, old) != File:
		return fabric.Commit{}, fabric.ErrStale
	}
	if w.Append && !w.Replace {
		return w.append(old)
	}
	typed := old
	if w.Replaced != nil && placeholder(w.To.Role).Equal(old) {
		typed = w.Replaced
	}
	v, err := decode(w.To.Role, w.Text, typed, w.Append)
	switch {
	case err != nil:
		return fabric.Commit{}, err
	case w.Contended:
		return commitOf(fabric.Edit{Base: w.To.Base, Patches: []fabric.Patch{w.To.set(v)}}), nil
	case v.Equal(old):
		// The store still has to confirm that the value is what we think.
		return commitOf(w.To.edit()), nil
	}
	return commitOf(w.To.edit(w.To.set(v))), nil
}

func (w Write) append(old *fabric.Value) (fabric.Commit, error) {
	if w.To.Role == View {
		if old.ViewSize() > fabric.MaxCellSize {
			return fabric.Commit{}, errViewTooLarge()
		}
		return Write{To: w.To, Text: append(old.View(), w.Text...)}.Plan()
	}
	if err := checkText(w.Text); err != nil {
		return fabric.Commit{}, err
	}
	if s := cmp.Or(w.Spelling, &Spelling{ending: old.LineEnding()}); s.ending != fabric.NoEnding && w.To.Role == Value && len(w.Text) > 0 {
		return commitOf(w.To.edit(w.To.set(fabric.NewString(s.line(old) + string(w.Text))))), nil
	}
	tail := string(w.Text)
	add := w.To.edit(fabric.Patch{Op: fabric.Append, Path: w.To.Path, Value: fabric.NewString(tail)})
	isString := old.Kind() == fabric.String
	if isString && (w.To.Role == Draft || bytes.IndexByte(w.Text, '\n') >= 0) {
		// Text with a line break is a string whatever precedes it.
		add.Reads = nil
		return commitOf(add), nil
	}
	v := scalar(old.Text()+tail, old, true)
	if !isString || v.Kind() != fabric.String || len(v.Text()) != len(old.Text())+len(tail) {
		return commitOf(w.To.edit(w.To.set(v))), nil
	}
	if w.Contended {
		add.Reads = nil
	}
	return commitOf(add), nil
}

// decode returns the value that text stands for in a file that held old.
func decode(role Role, text []byte, old *fabric.Value, appended bool) (*fabric.Value, error) {
	if role == View {
		return fabric.Parse(text)
	}
	if len(text) > fabric.MaxCellSize {
		return nil, ErrFileTooLarge()
	}
	if err := checkText(text); err != nil {
		return nil, err
	}
	if role == Draft {
		return fabric.NewString(string(text)), nil
	}
	if old != nil && old.IsContainer() {
		old = nil
	}
	v := scalar(string(text), old, appended)
	if ending := SpellingOf(text, v).ending; !appended && ending != v.LineEnding() {
		return v.WithLineEnding(ending), nil
	}
	return v, nil
}

// ErrFileTooLarge returns the refusal of a file that cannot fit in its cell.
func ErrFileTooLarge() error {
	return fmt.Errorf("%w: a cell holds at most 64 MiB, and a source 1 MiB", fabric.ErrTooLarge)
}

func errViewTooLarge() error {
	return fmt.Errorf("%w: a view over 64 MiB can only be replaced whole", fabric.ErrTooLarge)
}

// Truncate cuts or pads a file that is not open.
type Truncate struct {
	To   Target
	Size int
}

// PlanTruncate resolves a truncation. That of a handler does nothing.
func PlanTruncate(src Source, at Location, size int) (Planner, error) {
	switch {
	case at.Role == Handler:
		return Ready{Space: at.Space}, nil
	case at.Role.takesText():
		file, err := Stat(src, at)
		if err != nil {
			return nil, err
		}
		return newRewrite(src, at, Write{Text: file.Content.Range(0, size)})
	}
	to, err := Resolve(src, at)
	return Truncate{To: to, Size: size}, err
}

// Plan implements Planner.
func (t Truncate) Plan() (fabric.Commit, error) {
	old := t.To.value()
	switch {
	case old == nil:
		return fabric.Commit{}, fabric.ErrStale
	case t.Size > fabric.MaxCellSize:
		return fabric.Commit{}, ErrFileTooLarge()
	}
	text := contentOf(t.To.Role, old).Range(0, t.Size)
	return Write{To: t.To, Text: append(text, make([]byte, t.Size-len(text))...)}.Plan()
}
