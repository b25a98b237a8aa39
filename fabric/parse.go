package fabric

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unsafe"
)

const (
	// packDocumentsFrom is the size of a document from which its containers may be packed.
	packDocumentsFrom = 16 << 10
	// packFrom is the length of text from which a value is large, not counting the
	// large values in it. It bounds the work of unpacking a member, and the
	// number of Values that a text needs.
	packFrom = 512
)

// Parse reads a JSON file: UTF-8, or UTF-16 behind a byte-order mark, with any
// spacing. Of duplicate keys the last wins. Errors in the text are reported as
// a *SyntaxError before any value is built.
func Parse(data []byte) (*Value, error) {
	if len(data) > MaxCellSize {
		return nil, fmt.Errorf("%w: a document holds at most 64 MiB", ErrTooLarge)
	}
	var checker Checker
	text := checker.feed(data)
	if err := checker.Finish(); err != nil {
		return nil, err
	}
	if len(text) < packDocumentsFrom {
		p := parser{text: string(text)}
		return p.value(), nil
	}
	// The text is not copied, since the value keeps no part of it.
	p := parser{text: unsafe.String(unsafe.SliceData(text), len(text)), scratch: &scratch{}}
	v := p.value()
	if !v.isLarge() {
		v = v.detached()
	}
	return v, nil
}

// parser builds values from text that a Checker has accepted, or a packer has written.
type parser struct {
	text  string
	at    int
	stack []member // members of the open containers
	held  []*Value // of a packed run
	// scratch is set if the parser packs.
	scratch *scratch
	// skipped counts the bytes before at that a packer would not write: spacing and large values.
	skipped int
}

func (p *parser) next() byte {
	for isSpace(p.text[p.at]) || p.text[p.at] == ',' || p.text[p.at] == ':' {
		if isSpace(p.text[p.at]) {
			p.skipped++
		}
		p.at++
	}
	return p.text[p.at]
}

func (p *parser) value() *Value {
	switch p.next() {
	case '{':
		return p.container(Object, '}')
	case '[':
		return p.container(Array, ']')
	case '"':
		text := p.string()
		return p.scalar(String, text, quotedSize(text))
	case heldMark[0]:
		p.at++
		return p.held[p.heldIndex()]
	case 'n':
		return p.scalar(Null, "", len(p.word()))
	case 't', 'f':
		word := p.word()
		return p.scalar(Bool, word, len(word))
	}
	word := p.word()
	return p.scalar(Number, word, len(word))
}

func (p *parser) scalar(kind Kind, text string, size int) *Value {
	if p.scratch == nil {
		return &Value{kind: kind, text: text, size: int32(size)}
	}
	v := p.scratch.scalar(Value{kind: kind, text: text, size: int32(size)})
	if v.isLarge() {
		return v.detached()
	}
	return v
}

func (p *parser) heldIndex() int {
	i, _ := strconv.Atoi(p.word()) // a packer wrote it
	return i
}

func (p *parser) container(kind Kind, closer byte) *Value {
	base, start := len(p.stack), p.at-p.skipped
	for p.at++; p.next() != closer; {
		m := p.member(kind)
		p.stack = append(p.stack, m)
		if p.scratch != nil && (p.at-p.skipped-start >= packFrom || len(p.stack)-base == chunkSize) {
			return p.packRest(kind, closer, base)
		}
	}
	p.at++
	list := p.stack[base:]
	p.stack = p.stack[:base]
	if p.scratch != nil {
		return p.scratch.container(kind, list)
	}
	return &Value{kind: kind, members: newMembers(slices.Clone(list), kind == Object)}
}

// packRest finishes a container that has turned out large. Its members so far are on the stack from base on.
func (p *parser) packRest(kind Kind, closer byte, base int) *Value {
	all := packer{keyed: kind == Object}
	for _, m := range p.stack[base:] {
		all.add(m)
	}
	p.stack = p.stack[:base]
	for mark := p.scratch.mark(); p.next() != closer; p.scratch.release(mark) {
		all.add(p.member(kind))
	}
	p.at++
	return &Value{kind: kind, members: all.finish()}
}

func (p *parser) member(kind Kind) member {
	var m member
	if kind == Object {
		m.key = p.string()
	}
	start := p.at - p.skipped
	m.value = p.value()
	if p.scratch != nil && m.value.isLarge() {
		p.skipped = p.at - start
	}
	return m
}

func (p *parser) word() string {
	start := p.at
	for ; p.at < len(p.text); p.at++ {
		if c := p.text[p.at]; c == ',' || c == ']' || c == '}' || isSpace(c) {
			break
		}
	}
	return p.text[start:p.at]
}

// closingQuote finds the end of the string that starts at opening.
func closingQuote(text string, opening int) int {
	i := opening + 1
	for ; text[i] != '"'; i++ {
		if text[i] == '\\' {
			i++
		}
	}
	return i
}

func (p *parser) string() string {
	end := closingQuote(p.text, p.at)
	inside := p.text[p.at+1 : end]
	p.at = end + 1
	if strings.IndexByte(inside, '\\') >= 0 {
		return unescape(inside)
	}
	return inside
}
