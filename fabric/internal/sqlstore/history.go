package sqlstore

import (
	"bytes"
	"cmp"
	"compress/flate"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/fabricfs/fabricfs/fabric"
)

// The history is the notes in the feed, and those that compaction has moved to the
// table history, compressed. A note names directories and pieces by number, which
// costs a commit no query. The log finds their names by going back from the present.

// historyBytes bounds that table.
const historyBytes = 16 << 20

// noted is a change as far as the history needs it.
type noted struct {
	seq   fabric.Seq
	time  int64
	layer LayerID
	kind  fabric.ChangeKind
	space string
	piece fabric.PieceID
	note  []byte
}

// notes returns those between two positions, newest first.
func (c conn) notes(after, through fabric.Seq, limit string) (found []noted, err error) {
	err = c.Each(func(row Row) error {
		found = append(found, noted{})
		n := &found[len(found)-1]
		return row.Scan(&n.seq, &n.time, &n.layer, &n.kind, &n.space, &n.piece, &n.note)
	}, "SELECT seq, time, layer, kind, space, piece, note FROM changes WHERE seq > ? AND seq <= ? AND note IS NOT NULL ORDER BY seq DESC "+limit, int64(after), int64(through))
	return found, err
}

// archive comes before compaction drops changes. A row's key is the bytes in it and in all before it.
func (c conn) archive(old, floor fabric.Seq) error {
	found, err := c.notes(old, floor, "")
	if len(found) == 0 || err != nil {
		return err
	}
	var segment bytes.Buffer
	w, err := flate.NewWriter(&segment, flate.BestSpeed)
	err = applyAll(err, found, func(n noted) error {
		numbers := binary.AppendUvarint(binary.AppendUvarint(nil, uint64(n.time)), uint64(n.layer))
		_, err := w.Write(appendTexts(numbers, string(n.kind), n.space, string(n.piece), string(n.note)))
		return err
	})
	if err = cmp.Or(err, w.Close()); err != nil {
		return err
	}
	return cmp.Or(
		c.Run("INSERT INTO history VALUES ((SELECT coalesce(max(total), 0) FROM history) + ?, ?)", int64(segment.Len()), segment.Bytes()),
		c.Run("DELETE FROM history WHERE total < (SELECT max(total) FROM history) - ?", int64(historyBytes)),
	)
}

func decodeSegment(segment []byte) (found []noted, err error) {
	data, err := io.ReadAll(flate.NewReader(bytes.NewReader(segment)))
	f := fields{rest: data}
	for len(f.rest) > 0 {
		found = append(found, noted{0, int64(f.number()), LayerID(f.number()), fabric.ChangeKind(f.text()), f.text(), fabric.PieceID(f.text()), f.bytes()})
	}
	if err != nil || f.damaged {
		return nil, fmt.Errorf("a part of the history cannot be read: %w", fabric.ErrDamaged)
	}
	return found, nil
}

// eachSegment visits the rows of the table history, newest first.
func (c conn) eachSegment(visit func(key int64, segment []byte) error) error {
	for before := int64(math.MaxInt64); ; {
		var segment []byte
		err := c.one(func(row Row) error { return row.Scan(&before, &segment) }, "SELECT total, data FROM history WHERE total < ? ORDER BY total DESC LIMIT 1", before)
		if errors.Is(err, fabric.ErrNotFound) {
			return nil
		} else if err != nil {
			return err
		} else if err := visit(before, segment); err != nil {
			return err
		}
	}
}
