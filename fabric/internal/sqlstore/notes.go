package sqlstore

import (
	"encoding/binary"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// note is what a change's row says for the history. The events of a piece have its
// name, or a path in it, as that of a link.
type note struct {
	by fabric.Author
	// merged is the layer that the change has come from.
	merged string
	events []filetree.Event
}

// unlogged stands for the layer of changes that only put a layer's own back.
const unlogged = hiddenPrefix

func appendTexts(dst []byte, texts ...string) []byte {
	for _, text := range texts {
		dst = append(binary.AppendUvarint(dst, uint64(len(text))), text...)
	}
	return dst
}

// fields reads varints and counted strings, and zeros once the bytes have proved damaged.
type fields struct {
	rest    []byte
	damaged bool
}

func (f *fields) number() uint64 {
	n, width := binary.Uvarint(f.rest)
	if width <= 0 {
		f.rest, f.damaged = nil, true
		return 0
	}
	f.rest = f.rest[width:]
	return n
}

func (f *fields) bytes() (taken []byte) {
	if size := f.number(); size <= uint64(len(f.rest)) {
		taken, f.rest = f.rest[:size], f.rest[size:]
	} else {
		f.rest, f.damaged = nil, true
	}
	return taken
}

func (f *fields) text() string { return string(f.bytes()) }

func (n note) encode() []byte {
	if n.merged == unlogged {
		return nil
	}
	return filetree.AppendEvents(appendTexts(binary.AppendUvarint(nil, uint64(n.by.UID)), n.by.Name, n.by.Host, n.merged), n.events)
}

// cutAuthor decodes a note but for its events.
func cutAuthor(data []byte) (by fabric.Author, merged string, events []byte) {
	f := fields{rest: data}
	by = fabric.Author{UID: uint32(f.number()), Name: f.text(), Host: f.text()}
	merged = f.text()
	return by, merged, f.rest
}

func pieceEvents(kind fabric.ChangeKind, name string, formerly []string) []filetree.Event {
	event := filetree.Event{Kind: fabric.Added, At: fabric.Link{Name: name}}
	switch {
	case kind == fabric.PieceDeleted || kind == fabric.SpaceRemoved:
		event.Kind = fabric.Removed
	case kind != fabric.PieceChanged:
	case len(formerly) == 0 || formerly[0] == name:
		return nil
	default:
		event.Kind, event.From.Name = fabric.Renamed, formerly[0]
	}
	return []filetree.Event{event}
}

// cellEvents gives one for each patch, or if those are many one for the value that holds them all.
func cellEvents(before *fabric.Value, change fabric.Change) (events []filetree.Event) {
	const most = 16
	at := func(path fabric.Path) fabric.Link { return fabric.Link{Name: layout.PathInPiece(change.Cell, path)} }
	switch {
	case change.Cell == fabric.Drafts || change.Cell == fabric.Labels || len(change.Patches) == 0:
		return nil
	case change.Cell == fabric.Source || len(change.Patches) > most:
		common := change.Patches[0].Path
		for _, p := range change.Patches {
			for !p.Path.HasPrefix(common) || p.Op == fabric.Move && !p.From.HasPrefix(common) {
				common = common.Parent()
			}
		}
		return []filetree.Event{{Kind: fabric.Modified, At: at(common)}}
	}
	for _, p := range change.Patches {
		event := filetree.Event{Kind: fabric.Modified, At: at(p.Path)}
		switch {
		case p.Op == fabric.Remove:
			event.Kind = fabric.Removed
		case p.Op == fabric.Move:
			event.Kind, event.From = fabric.Renamed, at(p.From)
		case before.At(p.Path) == nil:
			event.Kind = fabric.Added
		}
		events = append(events, event)
	}
	return slices.Compact(events)
}
