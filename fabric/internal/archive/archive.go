// Package archive is the format of an exported space.
//
// It starts with a line of JSON, the Header. Frames follow: a byte for the kind,
// and fields that each start with their length as a uvarint. The last frame has
// the SHA-256 of all before it.
//
//	'p'  ID, name, time in nanoseconds, the number of cells, and for each its name, JSON and times
//	'f'  the key and value of a record of package filetree, and the chunk that it is first to name
//	'z'  the checksum
package archive

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

const (
	formatName    = "fabricfs-space"
	formatVersion = 1
	maxField      = 4 * fabric.MaxCellSize
)

const (
	pieceFrame = 'p'
	fileFrame  = 'f'
	lastFrame  = 'z'
)

// Header describes an archive.
type Header struct {
	Format  string `json:"format"`
	Version int    `json:"version"`
	Space   string `json:"space"`
	// Items is at least the number of frames before the last.
	Items   int64      `json:"items"`
	LastIno fabric.Ino `json:"lastIno"`
}

// Piece is one with its cells.
type Piece struct {
	ID       fabric.PieceID
	Name     string
	Modified time.Time
	Cells    map[fabric.CellName]*fabric.Value
}

// Item is a piece or, if that is nil, a record.
type Item struct {
	Piece  *Piece
	Record filetree.Record
	Chunk  []byte
}

// checksummer counts and hashes what passes.
type checksummer struct {
	sum                 hash.Hash
	items, total, bytes int64
	progress            fabric.Progress
}

func (t *checksummer) Write(p []byte) (int, error) {
	t.bytes += int64(len(p))
	return t.sum.Write(p)
}

func (t *checksummer) count(last bool) {
	t.items = min(t.items+1, t.total)
	if last {
		t.items = t.total
	}
	if t.progress != nil {
		t.progress(t.items, t.total, t.bytes)
	}
}

// Writer writes an archive, which is whole only after Close.
type Writer struct {
	out *bufio.Writer
	checksummer
}

// NewWriter writes the header.
func NewWriter(to io.Writer, h Header, progress fabric.Progress) *Writer {
	w := &Writer{bufio.NewWriterSize(to, 1<<20), checksummer{sum: sha256.New(), total: h.Items, progress: progress}}
	h.Format, h.Version = formatName, formatVersion
	_ = json.NewEncoder(io.MultiWriter(w.out, &w.checksummer)).Encode(h) // the buffer keeps its error
	return w
}

func (w *Writer) frame(kind byte, fields ...[]byte) error {
	out := io.MultiWriter(w.out, &w.checksummer)
	_, err := out.Write([]byte{kind})
	for _, field := range fields {
		_, _ = out.Write(binary.AppendUvarint(nil, uint64(len(field))))
		_, err = out.Write(field)
	}
	w.count(kind == lastFrame)
	return err
}

// Write adds an item.
func (w *Writer) Write(item Item) error {
	p := item.Piece
	if p == nil {
		return w.frame(fileFrame, item.Record.Key, item.Record.Value, item.Chunk)
	}
	fields := [][]byte{[]byte(p.ID), []byte(p.Name), strconv.AppendInt(nil, p.Modified.UnixNano(), 10), []byte(strconv.Itoa(len(p.Cells)))}
	for _, name := range slices.Sorted(maps.Keys(p.Cells)) {
		text, times := p.Cells[name].MarshalSnapshot()
		fields = append(fields, []byte(name), text, times)
	}
	return w.frame(pieceFrame, fields...)
}

// Close ends the archive.
func (w *Writer) Close() error { return cmp.Or(w.frame(lastFrame, w.sum.Sum(nil)), w.out.Flush()) }

// Reader reads an archive.
type Reader struct {
	in *bufio.Reader
	checksummer
	err error
}

// NewReader reads the header.
func NewReader(from io.Reader, progress fabric.Progress) (*Reader, Header, error) {
	r := &Reader{in: bufio.NewReaderSize(from, 1<<20), checksummer: checksummer{sum: sha256.New(), progress: progress}}
	var h Header
	line, err := r.in.ReadSlice('\n')
	switch {
	case err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, bufio.ErrBufferFull):
		return nil, h, err
	case json.Unmarshal(line, &h) != nil || h.Format != formatName:
		return nil, h, fmt.Errorf("%w: this is not what `fabricfs export` writes; if it is compressed, unpack it first", fabric.ErrInvalid)
	case h.Version > formatVersion:
		return nil, h, fmt.Errorf("%w: the archive has version %d, newer than version %d that this fabricfs reads; upgrade fabricfs",
			fabric.ErrInvalid, h.Version, formatVersion)
	case h.LastIno > 1<<56:
		return nil, h, damaged()
	}
	r.total = h.Items
	_, _ = r.Write(line)
	return r, h, nil
}

func damaged() error { return fmt.Errorf("%w: the archive is damaged", fabric.ErrInvalid) }

// Offset returns how many bytes have been read.
func (r *Reader) Offset() int64 { return r.bytes }

func (r *Reader) recordError(err error) {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = fmt.Errorf("%w: the archive ends too early", fabric.ErrIncomplete)
	}
	r.err = cmp.Or(r.err, err)
}

// ReadByte implements io.ByteReader.
func (r *Reader) ReadByte() (byte, error) {
	b, err := r.in.ReadByte()
	_, _ = r.Write([]byte{b})
	return b, err
}

func (r *Reader) field() []byte {
	if r.err != nil {
		return nil
	}
	length, err := binary.ReadUvarint(r)
	r.recordError(err)
	if length > maxField {
		r.recordError(damaged())
	}
	if r.err != nil || length == 0 {
		return nil
	}
	field := make([]byte, length)
	_, err = io.ReadFull(io.TeeReader(r.in, &r.checksummer), field)
	r.recordError(err)
	return field
}

func (r *Reader) number() int64 {
	n, err := strconv.ParseInt(string(r.field()), 10, 64)
	if err != nil {
		r.recordError(damaged())
	}
	return n
}

// Next returns io.EOF only after the checksum has been found right.
func (r *Reader) Next() (item Item, err error) {
	sum := r.sum.Sum(nil)
	kind, err := r.ReadByte()
	r.recordError(err)
	switch kind {
	case pieceFrame:
		item.Piece = r.piece()
	case fileFrame:
		item = Item{Record: filetree.Record{Key: r.field(), Value: r.field()}, Chunk: r.field()}
	case lastFrame:
		whole := bytes.Equal(r.field(), sum)
		if _, err := r.in.Peek(1); !whole || err == nil {
			r.recordError(damaged())
		}
		r.err = cmp.Or(r.err, io.EOF)
	default:
		r.recordError(damaged())
	}
	r.count(kind == lastFrame)
	return item, r.err
}

func (r *Reader) piece() *Piece {
	p := &Piece{ID: fabric.PieceID(r.field()), Name: string(r.field()), Modified: time.Unix(0, r.number()), Cells: map[fabric.CellName]*fabric.Value{}}
	for cells := r.number(); cells > 0 && r.err == nil; cells-- {
		name := fabric.CellName(r.field())
		value, err := fabric.UnmarshalSnapshot(r.field(), r.field())
		p.Cells[name] = value
		if err != nil || !slices.Contains(fabric.CellNames(), name) {
			r.recordError(damaged())
		}
	}
	return p
}
