package fabric

import "strings"

// syntax is the JSON grammar as a state machine, so that checking can pause
// between any two bytes. The decoders of encoding/json pull their input and
// cannot.
type syntax struct {
	state   syntaxState
	closers []byte // one bracket per open container
	outside int    // levels that enclose the document
	inKey   bool
	word    string // what remains of true, false or null
	hexLeft int
}

type syntaxState uint8

const (
	beforeValue syntaxState = iota
	beforeFirstElement
	beforeFirstKey
	beforeKey
	beforeColon
	afterValue
	inWord
	inString
	inEscape
	inHex
	afterMinus
	afterZero
	inInteger
	afterPoint
	inFraction
	afterE
	afterExponentSign
	inExponent
)

const reasonTooDeep = "nested deeper than 512 levels"

func (s *syntax) empty() bool { return s.state == beforeValue && len(s.closers) == 0 }

func (s *syntax) complete() bool {
	return len(s.closers) == 0 && (s.state == afterValue || s.numberMayEnd())
}

func (s *syntax) numberMayEnd() bool {
	return s.state == afterZero || s.state == inInteger || s.state == inFraction || s.state == inExponent
}

// scan returns how many bytes it accepted and, if not all, why.
func (s *syntax) scan(text []byte) (int, string) {
	for i, c := range text {
		var reason string
		switch {
		case s.state == inString && c >= ' ' && c != '"' && c != '\\':
		case s.state <= afterValue:
			reason = s.structure(c)
		case s.state <= inHex:
			reason = s.token(c)
		default:
			reason = s.number(c)
		}
		if reason != "" {
			return i, reason
		}
	}
	return len(text), ""
}

func isSpace(c byte) bool { return c == ' ' || c == '\n' || c == '\t' || c == '\r' }

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func (s *syntax) structure(c byte) string {
	depth := len(s.closers)
	switch {
	case isSpace(c):
	case depth > 0 && c == s.closers[depth-1] && (s.state == afterValue || s.state == beforeFirstElement || s.state == beforeFirstKey):
		s.state, s.closers = afterValue, s.closers[:depth-1]
	case s.state == beforeValue || s.state == beforeFirstElement:
		return s.startValue(c)
	case s.state == beforeFirstKey || s.state == beforeKey:
		if c != '"' {
			return "expected a key in double quotes"
		}
		s.state, s.inKey = inString, true
	case s.state == beforeColon:
		if c != ':' {
			return "expected a colon after the key"
		}
		s.state = beforeValue
	case depth == 0:
		return "more text follows the document"
	case c != ',':
		return "expected a comma or " + string(s.closers[depth-1:])
	case s.closers[depth-1] == '}':
		s.state = beforeKey
	default:
		s.state = beforeValue
	}
	return ""
}

func (s *syntax) startValue(c byte) string {
	switch {
	case (c == '{' || c == '[') && s.outside+len(s.closers) >= MaxDepth:
		return reasonTooDeep
	case c == '{':
		s.state, s.closers = beforeFirstKey, append(s.closers, '}')
	case c == '[':
		s.state, s.closers = beforeFirstElement, append(s.closers, ']')
	case c == '"':
		s.state, s.inKey = inString, false
	case c == 't':
		s.state, s.word = inWord, "true"[1:]
	case c == 'f':
		s.state, s.word = inWord, "false"[1:]
	case c == 'n':
		s.state, s.word = inWord, "null"[1:]
	case c == '-':
		s.state = afterMinus
	case isDigit(c):
		s.state = afterMinus
		return s.number(c)
	default:
		return "expected a value"
	}
	return ""
}

func (s *syntax) token(c byte) string {
	switch {
	case s.state == inWord:
		if c != s.word[0] {
			return "expected true, false or null; a string needs double quotes"
		}
		s.word = s.word[1:]
		if s.word == "" {
			s.state = afterValue
		}
	case s.state == inHex:
		if strings.IndexByte("0123456789abcdefABCDEF", c) < 0 {
			return `\u needs four hex digits`
		}
		s.hexLeft--
		if s.hexLeft == 0 {
			s.state = inString
		}
	case s.state == inEscape && c == 'u':
		s.state, s.hexLeft = inHex, 4
	case s.state == inEscape:
		if strings.IndexByte(escapedAs, c) < 0 {
			return "unknown escape in a string"
		}
		s.state = inString
	case c == '\\':
		s.state = inEscape
	case c != '"':
		return "a line break or control character in a string must be escaped"
	case s.inKey:
		s.state = beforeColon
	default:
		s.state = afterValue
	}
	return ""
}

func (s *syntax) number(c byte) string {
	whole := s.state == afterZero || s.state == inInteger
	switch {
	case c == '0' && s.state == afterMinus:
		s.state = afterZero
	case isDigit(c) && s.state == afterZero:
		return "a number cannot have a leading zero"
	case isDigit(c) && s.state <= inInteger:
		s.state = inInteger
	case isDigit(c) && s.state <= inFraction:
		s.state = inFraction
	case isDigit(c):
		s.state = inExponent
	case c == '.' && whole:
		s.state = afterPoint
	case (c == 'e' || c == 'E') && (whole || s.state == inFraction):
		s.state = afterE
	case (c == '+' || c == '-') && s.state == afterE:
		s.state = afterExponentSign
	case s.numberMayEnd():
		s.state = afterValue
		return s.structure(c)
	default:
		return "expected a digit"
	}
	return ""
}
