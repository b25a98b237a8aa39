package ledger

import "reflect"

// Row is embedded in every struct that a Table keeps, and links it to its record.
type Row struct{ at offset }

func (r *Row) row() *Row { return r }

// Record is a pointer to a struct that embeds Row.
//
// All of the struct is kept but the fields tagged `ledger:"-"`. The others may be
// booleans, integers, strings and times, and arrays, slices and structs of those.
type Record interface{ row() *Row }

// Table is the records of one type in a section.
type Table[R Record] struct {
	section *Section
	number  int
	codec   *codec
}

// OpenTable returns the section's next table. Every writer of a section has to open the same ones, in the same order.
func OpenTable[R Record](s *Section) Table[R] {
	t := Table[R]{section: s, number: len(s.tables), codec: newCodec(reflect.TypeFor[R]().Elem())}
	s.tables = append(s.tables, t.codec)
	return t
}

// Save adds a record, or replaces it.
func (t Table[R]) Save(r R) {
	row, fields := r.row(), reflect.ValueOf(r).UnsafePointer()
	at, body := t.section.allocate(t.codec.size(fields))
	t.codec.encode(body, fields)
	t.section.replace(row.at, at, t.number, len(body))
	row.at = at
}

// Delete removes a record, if it has been saved.
func (t Table[R]) Delete(r R) {
	if row := r.row(); row.at != 0 {
		t.section.remove(row.at)
		row.at = 0
	}
}

// Load returns copies of the records, in no order.
func (t Table[R]) Load() []R {
	count := 0
	for range t.section.records(t.number) {
		count++
	}
	// One allocation, since a recovery may load a few hundred thousand.
	structs, loaded := reflect.MakeSlice(reflect.SliceOf(t.codec.of), count, count), make([]R, 0, count)
	for at, body := range t.section.records(t.number) {
		pointer := structs.Index(len(loaded)).Addr()
		t.codec.decode(body, pointer.UnsafePointer())
		r, _ := reflect.TypeAssert[R](pointer)
		r.row().at = at
		loaded = append(loaded, r)
	}
	return loaded
}
