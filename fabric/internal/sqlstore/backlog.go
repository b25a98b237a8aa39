package sqlstore

import (
	"maps"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// backlog is what has changed in a space.
type backlog struct {
	inodes map[fabric.Ino]bool
	names  map[fabric.Link]bool
	pieces map[fabric.PieceID]bool
	// unknown is set if that may be anything.
	unknown bool
}

// A backlog is stored as a change of files, in which a name without a directory is a piece's ID.
func decodeBacklog(data []byte) *backlog {
	b := &backlog{inodes: map[fabric.Ino]bool{}, names: map[fabric.Link]bool{}, pieces: map[fabric.PieceID]bool{}}
	if len(data) > 0 {
		b.addFiles(data)
	}
	return b
}

func (b *backlog) addFiles(data []byte) {
	change, err := filetree.UnmarshalChange(data)
	b.unknown = b.unknown || err != nil
	for _, n := range change.Inodes {
		b.inodes[n.Ino] = true
	}
	for _, name := range change.Names {
		if name.Dir == 0 {
			b.pieces[fabric.PieceID(name.Name)] = true
		} else {
			b.names[name] = true
		}
	}
}

func (b *backlog) files() *fabric.FileChange {
	change := &fabric.FileChange{Names: slices.Collect(maps.Keys(b.names))}
	for ino := range b.inodes {
		change.Inodes = append(change.Inodes, fabric.Inode{Ino: ino})
	}
	return change
}

func (b *backlog) encode() []byte {
	change := b.files()
	for id := range b.pieces {
		change.Names = append(change.Names, fabric.Link{Name: string(id)})
	}
	return filetree.MarshalChange(change)
}

// readBacklogs adds the base's changes between two positions to the backlogs of their spaces.
func (c conn) readBacklogs(of func(space string, seq fabric.Seq) *backlog, after, through fabric.Seq, condition string, args ...any) error {
	return c.Each(func(row Row) error {
		var (
			change fabric.Change
			files  []byte
		)
		err := row.Scan(&change.Seq, &change.Kind, &change.Space, &change.Piece, &files)
		switch b := of(change.Space, change.Seq); {
		case b == nil:
		case change.Kind == fabric.FilesChanged:
			b.addFiles(files)
		case change.Kind == fabric.SpaceCreated || change.Kind == fabric.SpaceRemoved: // or imported
			b.unknown = true
		case change.Piece != "":
			b.pieces[change.Piece] = true
		}
		return err
	}, "SELECT seq, kind, space, piece, CASE WHEN kind = ? THEN patches END FROM changes WHERE seq > ? AND seq <= ? AND layer = 0 "+condition,
		append([]any{string(fabric.FilesChanged), int64(after), int64(through)}, args...)...)
}

// extendBacklogs comes before compaction drops changes. A root that it leaves behind the floor is of no more use.
func (c conn) extendBacklogs(old, floor fabric.Seq) error {
	rows, err := c.rootRows("position >= ? AND position < ?", int64(old), int64(floor))
	if len(rows) == 0 || err != nil {
		return err
	}
	backlogs, positions := map[string]*backlog{}, map[string]fabric.Seq{}
	for _, r := range rows {
		backlogs[r.space], positions[r.space] = decodeBacklog(r.backlog), r.position
	}
	err = c.readBacklogs(func(space string, seq fabric.Seq) *backlog {
		if seq <= positions[space] {
			return nil
		}
		return backlogs[space]
	}, old, floor, "")
	return applyAll(err, rows, func(r rootRow) error {
		encoded := backlogs[r.space].encode()
		if backlogs[r.space].unknown || len(encoded) > maxBacklog {
			return nil
		}
		return c.Run("UPDATE space_roots SET position = ?, backlog = ? WHERE space = ? AND root = ? AND position = ?", int64(floor), encoded, r.space, r.root, int64(r.position))
	})
}
