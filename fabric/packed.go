package fabric

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"strings"
)

// heldMark, which no JSON text contains, is followed by an index into packed.held.
const heldMark = "\x00"

// packed keeps a run of members as text, and parses one each time it is asked
// for. A Value takes a hundred bytes and more, where its text may take two.
// A member's text is short, since what is large in it stays a Value.
type packed struct {
	text   string   // each member as compact JSON, and a comma
	starts []uint16 // of the members in text
	orders []int    // objects only
	// views lets a reader step over members. It is nil where they are so short
	// that it would outweigh the text, which is then quick to go through.
	views []viewExtent
	// held has the large values that lie inside members.
	held []*Value
	// built has the members that are large themselves, or have changed, by
	// rising offset. Their values in text do not count.
	built []builtMember
}

// viewExtent is the part of a member's extent that gives its length in a view.
type viewExtent struct{ indented, newlines int }

const perView = 16

type builtMember struct {
	offset int
	value  *Value
}

func (p *packed) keyed() bool { return p.orders != nil }

func (p *packed) end(i int) int {
	if i+1 == len(p.starts) {
		return len(p.text)
	}
	return int(p.starts[i+1])
}

func (p *packed) textOf(i int) string { return p.text[p.starts[i]:p.end(i)] }

func (p *packed) findBuilt(i int) (int, bool) {
	return slices.BinarySearchFunc(p.built, i, func(b builtMember, i int) int { return cmp.Compare(b.offset, i) })
}

// writeCompact is for a run without built members.
func (p *packed) writeCompact(emit func(string)) {
	for rest := strings.TrimSuffix(p.text, ","); ; {
		plain, after, found := strings.Cut(rest, heldMark)
		emit(plain)
		if !found {
			return
		}
		reader := parser{text: after}
		p.held[reader.heldIndex()].writeCompact(emit)
		rest = after[reader.at:]
	}
}

// sameText reports whether two runs, which may be nil, differ at most in their held values.
func (p *packed) sameText(other *packed) bool {
	return p != nil && other != nil && len(p.built)+len(other.built) == 0 && len(p.held) == len(other.held) && p.text == other.text
}

// plainText returns a member as compact JSON, if the text is all there is to it. The run may be nil.
func (p *packed) plainText(i int) (string, bool) {
	if p == nil {
		return "", false
	}
	text := p.textOf(i)
	_, built := p.findBuilt(i)
	return text[:len(text)-1], !built && (len(p.held) == 0 || !strings.Contains(text, heldMark))
}

// viewSize returns the length of a member, with its comma, if that is known without unpacking it. The run may be nil.
func (p *packed) viewSize(i, level int) (int, bool) {
	if p == nil || p.views == nil {
		return 0, false
	}
	_, built := p.findBuilt(i)
	return extent{indented: p.views[i].indented, newlines: p.views[i].newlines}.viewSize(level), !built
}

func (p *packed) key(i int) string {
	reader := parser{text: p.textOf(i)}
	return reader.string()
}

func (p *packed) at(i int) member {
	var m member
	reader := parser{text: p.textOf(i), held: p.held}
	if p.keyed() {
		m.key, m.order = reader.string(), p.orders[i]
	}
	if b, found := p.findBuilt(i); found {
		m.value = p.built[b].value
	} else {
		m.value = reader.value()
	}
	return m
}

// put is for a run that nobody shares yet.
func (p *packed) put(i int, value *Value) {
	if b, found := p.findBuilt(i); found {
		p.built[b].value = value
	} else {
		p.built = slices.Insert(p.built, b, builtMember{i, value})
	}
}

// without returns a copy that lets go of the values of member i.
func (p *packed) without(i int) *packed {
	next := *p
	next.built = slices.DeleteFunc(slices.Clone(p.built), func(b builtMember) bool { return b.offset == i })
	if _, rest, found := strings.Cut(p.textOf(i), heldMark); found {
		next.held = slices.Clone(p.held)
		for part := range strings.SplitSeq(rest, heldMark) {
			reader := parser{text: part}
			next.held[reader.heldIndex()] = nil
		}
	}
	return &next
}

func (p *packed) replace(i int, value *Value) *packed {
	next := p.without(i)
	next.put(i, value)
	return next
}

func (p *packed) remove(i int) *packed {
	next := p.without(i)
	next.text = p.text[:p.starts[i]] + p.text[p.end(i):]
	next.starts = slices.Delete(slices.Clone(p.starts), i, i+1)
	for j := i; j < len(next.starts); j++ {
		next.starts[j] -= p.starts[i+1] - p.starts[i]
	}
	if p.keyed() {
		next.orders = slices.Delete(slices.Clone(p.orders), i, i+1)
	}
	if p.views != nil {
		next.views = slices.Delete(slices.Clone(p.views), i, i+1)
	}
	for b, _ := next.findBuilt(i); b < len(next.built); b++ {
		next.built[b].offset--
	}
	return next
}

func (p *packed) overhead() int {
	const perRun, perStart, perKey = 200, 2, 18
	bytes := perRun + perStart*len(p.starts) + perKey*len(p.orders) + perView*len(p.views)
	for _, v := range p.held {
		if v != nil {
			bytes += v.extent().overhead
		}
	}
	for _, b := range p.built {
		bytes += b.value.extent().overhead
	}
	return bytes
}

// packer packs the members of one container as they are parsed.
type packer struct {
	keyed  bool
	chunks []chunk
	count  int

	// The run in the making.
	text   []byte
	views  []viewExtent
	run    packed
	extent extent
}

// isLarge reports whether a value is worth its memory, and is never turned back into text.
func (v *Value) isLarge() bool {
	return v.size >= packFrom || v.members != nil && v.members.large
}

func (p *packer) add(m member) {
	offset := len(p.run.starts)
	p.run.starts = append(p.run.starts, uint16(len(p.text)))
	if p.keyed {
		p.writeKey(m.key)
		p.run.orders = append(p.run.orders, p.count)
	}
	if m.value.isLarge() {
		p.run.built = append(p.run.built, builtMember{offset, m.value})
	} else {
		p.write(m.value)
	}
	p.emit(",")
	e := m.extent(p.keyed)
	p.extent.add(e)
	p.views = append(p.views, viewExtent{e.indented, e.newlines})
	p.count++
	if len(p.run.starts) == chunkSize || len(p.text) > math.MaxUint16 {
		p.flush()
	}
}

func (p *packer) emit(s string) { p.text = append(p.text, s...) }

func (p *packer) writeKey(key string) {
	quote(key, p.emit)
	p.emit(":")
}

func (p *packer) write(v *Value) {
	switch {
	case v.isLarge():
		p.emit(heldMark + strconv.Itoa(len(p.run.held)))
		p.run.held = append(p.run.held, v)
	case v.Len() == 0:
		v.writeCompact(p.emit)
	default:
		opening, closing := v.brackets()
		p.emit(opening)
		for i, m := range v.members.all() {
			if i > 0 {
				p.emit(",")
			}
			if v.kind == Object {
				p.writeKey(m.key)
			}
			p.write(m.value)
		}
		p.emit(closing)
	}
}

func (p *packer) flush() {
	if len(p.run.starts) == 0 {
		return
	}
	run := p.run
	run.text, run.starts, run.orders = string(p.text), slices.Clone(run.starts), slices.Clone(run.orders)
	if len(run.text) >= perView*len(p.views) {
		run.views = slices.Clone(p.views)
	}
	p.extent.overhead = run.overhead()
	p.chunks = append(p.chunks, chunk{packed: &run, extent: p.extent})
	p.text, p.views = p.text[:0], p.views[:0]
	p.run, p.extent = packed{starts: p.run.starts[:0], orders: p.run.orders[:0]}, extent{}
}

// finish returns the members, of which each key is at its first position with its last value.
func (p *packer) finish() *members {
	p.flush()
	m := &members{chunks: p.chunks, keyed: p.keyed, large: true}
	m.measure()
	if !p.keyed {
		return m
	}
	m.index = newKeyIndex(m)
	if !m.index.hasDuplicates(m) {
		return m
	}
	unique := packer{keyed: true}
	for key, value := range m.unique() {
		unique.add(member{key: key, value: value})
	}
	return unique.finish()
}
