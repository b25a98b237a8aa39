package filetree

import "github.com/fabricfs/fabricfs/fabric"

// Event is a change to one name or one file, for a store's history.
type Event struct {
	Kind fabric.Difference
	Ino  fabric.Ino
	// From is set for a rename.
	At, From fabric.Link
}

// Events returns what Apply, Merge or a Batch has done.
func (t *Tree) Events() []Event { return t.events }

// Change returns the event with paths, given those of names before it and after it.
func (e Event) Change(before, after func(fabric.Link) string) fabric.LayerChange {
	switch e.Kind {
	case fabric.Removed:
		return fabric.LayerChange{Kind: e.Kind, Path: before(e.At)}
	case fabric.Renamed:
		return fabric.LayerChange{Kind: e.Kind, Path: after(e.At), From: before(e.From)}
	default:
		return fabric.LayerChange{Kind: e.Kind, Path: after(e.At)}
	}
}

// eventsOf takes the inodes that an operation has changed, its own first.
func eventsOf(op fabric.FileOp, inodes []fabric.Inode) []Event {
	own := &inodes[0]
	switch op := op.(type) {
	case fabric.RemoveFile:
		return []Event{{Kind: fabric.Removed, Ino: own.Ino, At: op.At}}
	case fabric.LinkFile:
		return []Event{{Kind: fabric.Added, Ino: own.Ino, At: op.At}}
	case fabric.MoveFile:
		events := []Event{{Kind: fabric.Renamed, Ino: own.Ino, At: op.To, From: op.From}}
		if other := &inodes[1]; op.Exchange {
			return append(events, Event{Kind: fabric.Renamed, Ino: other.Ino, At: op.From, From: op.To})
		} else if other.IsDir() && other.Orphaned() {
			return append([]Event{{Kind: fabric.Removed, Ino: other.Ino, At: op.To}}, events...)
		}
		return events
	}
	if own.Orphaned() {
		return nil
	} else if fabric.MakesFile(op) {
		return []Event{{Kind: fabric.Added, Ino: own.Ino, At: firstName(own)}}
	}
	return []Event{{Kind: fabric.Modified, Ino: own.Ino, At: firstName(own)}}
}

// AppendEvents encodes events.
func AppendEvents(dst []byte, events []Event) []byte {
	e := encoder(dst)
	for _, event := range events {
		e = e.text(string(event.Kind)).number(uint64(event.Ino))
		e = e.number(uint64(event.At.Dir)).text(event.At.Name).number(uint64(event.From.Dir)).text(event.From.Name)
	}
	return e
}

// UnmarshalEvents reverses AppendEvents.
func UnmarshalEvents(data []byte) (events []Event, err error) {
	d := decoder{rest: data}
	link := func() fabric.Link { return fabric.Link{Dir: fabric.Ino(d.number()), Name: string(d.bytes())} }
	for len(d.rest) > 0 {
		events = append(events, Event{Kind: fabric.Difference(d.bytes()), Ino: fabric.Ino(d.number()), At: link(), From: link()})
	}
	return events, d.err()
}
