package fabric

import (
	"fmt"
	"slices"
	"strings"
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
	p := parser{text: string(text)}
	return p.value(), nil
}

// parser builds values from text that a Checker has accepted.
type parser struct {
	text  string
	at    int
	stack []member // members of the open containers
}

func (p *parser) next() byte {
	for isSpace(p.text[p.at]) || p.text[p.at] == ',' || p.text[p.at] == ':' {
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
		return NewString(p.string())
	case 'n':
		p.word()
		return NewNull()
	case 't', 'f':
		return literal(Bool, p.word())
	}
	return literal(Number, p.word())
}

func (p *parser) container(kind Kind, closer byte) *Value {
	base := len(p.stack)
	for p.at++; p.next() != closer; {
		var m member
		if kind == Object {
			m.key = p.string()
		}
		m.value = p.value()
		p.stack = append(p.stack, m)
	}
	p.at++
	list := slices.Clone(p.stack[base:])
	p.stack = p.stack[:base]
	return &Value{kind: kind, members: newMembers(list, kind == Object)}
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

func (p *parser) string() string {
	start := p.at + 1
	for p.at = start; p.text[p.at] != '"'; p.at++ {
		if p.text[p.at] == '\\' {
			p.at++
		}
	}
	inside := p.text[start:p.at]
	p.at++
	if strings.IndexByte(inside, '\\') >= 0 {
		return unescape(inside)
	}
	return inside
}
