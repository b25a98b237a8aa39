package snapshots

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/actors/vfs"
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

const typeAttribute = "user.json.type"

func (f file) location() layout.Location {
	return layout.Location{Role: f.role, Space: f.space, Piece: f.piece, Cell: f.cell, Path: fabric.ParsePointer(f.pointer)}
}

// modeOf makes no script executable: nothing in a snapshot can be called.
func modeOf(kind layout.Kind) uint32 {
	return [...]uint32{layout.Dir: unix.S_IFDIR | 0o555, layout.File: unix.S_IFREG | 0o444, layout.Symlink: unix.S_IFLNK | 0o777}[kind]
}

func (s source) statInPieces(ctx context.Context, f file) (vfs.Info, error) {
	entry, err := layout.Stat(s.cells(ctx, f), f.location())
	// The name of a snapshot's own directory may come to mean another.
	return vfs.Info{Mode: modeOf(entry.Kind), Size: int64(entry.Content.Size()), Modified: time.Unix(0, f.created), Volatile: f.role == layout.SpaceDir}, err
}

func (s source) lookupInPieces(ctx context.Context, dir file, name string) (file, error) {
	step, err := layout.Place(s.cells(ctx, dir), dir.location(), name)
	if err != nil || step.Role == layout.CallDir {
		return dir, cmp.Or(err, error(fabric.ErrNotFound))
	}
	at := dir.location().Child(step)
	dir.role, dir.piece, dir.cell, dir.pointer = at.Role, at.Piece, at.Cell, at.Path.Pointer()
	dir.throughEntities = dir.throughEntities || at.Role == layout.EntitiesDir
	return dir, nil
}

func (s source) listInPieces(ctx context.Context, dir file, after int, add func(vfs.Child) bool) error {
	cells := s.cells(ctx, dir)
	entry, err := layout.Stat(cells, dir.location())
	if err != nil {
		return err
	}
	listing, err := layout.List(cells, entry)
	if dir.role == layout.SpaceDir {
		listing = listing.With(layout.FilesDir.Step())
	}
	for i := after; i < listing.Len() && err == nil; i++ {
		if child, listed := listing.At(i); listed && !add(vfs.Child{Name: child.Name, Mode: modeOf(child.Kind), Position: i + 1}) {
			break
		}
	}
	return err
}

// XattrNames gives a directory of tags the attributes of a space's.
func (s source) XattrNames(ctx context.Context, f file) (names []string, err error) {
	entry, err := s.entry(ctx, f)
	if entry.Stored != nil {
		names = append(names, typeAttribute)
	}
	for _, prefix := range s.CFC.Prefixes() {
		for _, suffix := range cfc.Attributes(entry) {
			names = append(names, prefix+suffix)
		}
	}
	return slices.DeleteFunc(names, func(name string) bool { return entry.Kind == layout.Symlink && strings.HasPrefix(name, "user.") }), err
}

func (s source) entry(ctx context.Context, f file) (layout.Entry, error) {
	if f.digest == "" {
		f.role = layout.SpaceDir
	}
	return layout.Stat(s.cells(ctx, f), f.location())
}

func (s source) Xattr(ctx context.Context, f file, name string) (string, error) {
	entry, err := s.entry(ctx, f)
	if err != nil {
		return "", err
	} else if name == typeAttribute {
		return entry.Stored.Kind().String(), nil
	}
	var scopes cfc.Scopes
	attribute, _, _ := cfc.SplitName(name)
	labelled := withLiveLabels{s.cells(ctx, f), s.backend}
	node, err := scopes.Describe(labelled, entry, f.throughEntities)
	if err == nil && attribute == cfc.EntriesAttribute && f.digest != "" {
		err = scopes.List(labelled, node)
	}
	if err != nil {
		return "", err
	}
	value, err := node.Attribute(attribute, cfc.Overlay{})
	return string(value), err
}

// withLiveLabels raises a snapshot's labels as a restore would, so that it shows no value under a label that has since been raised.
type withLiveLabels struct {
	cells
	live fabric.Backend
}

func (w withLiveLabels) Cell(ref fabric.CellRef) (fabric.Cell, error) {
	cell, err := w.cells.Cell(ref)
	if err != nil || ref.Name != fabric.Labels {
		return cell, err
	}
	now, err := w.live.Cell(w.ctx, ref)
	if errors.Is(err, fabric.ErrNotFound) {
		return cell, nil
	}
	for _, name := range []fabric.CellName{fabric.Input, fabric.Result} {
		ref.Name = name
		labelled, failure := w.cells.Cell(ref)
		if err = cmp.Or(err, failure); err != nil {
			return cell, err
		}
		cell.Value = cfc.Restored(name, labelled.Value, cell.Value, now.Value)
	}
	return cell, nil
}
