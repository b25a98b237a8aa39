// Package configfile reads a TOML file as a list of settings, each with its line.
package configfile

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// Setting is a key with its value, or a table's heading.
type Setting struct {
	// Key begins with the names of its tables.
	Key  []string
	Line int
	// Values has one unless IsList or IsTable. A number or a boolean is as it is written.
	Values          []string
	IsList, IsTable bool
}

// Error is a mistake in a file.
type Error struct {
	Line int
	Text string
}

func (e *Error) Error() string { return fmt.Sprintf("line %d: %s", e.Line, e.Text) }

type reader struct {
	unstable.Parser
	settings []Setting
}

// Parse returns the settings in the file's order.
func Parse(text []byte) ([]Setting, error) {
	text = bytes.TrimPrefix(text, []byte("\ufeff"))
	// Only the decoder finds a key that is given twice, and only the parser gives a key's line.
	if err := toml.Unmarshal(text, new(map[string]any)); err != nil {
		if mistake, hasPlace := errors.AsType[*toml.DecodeError](err); hasPlace {
			line, _ := mistake.Position()
			return nil, &Error{line, strings.TrimPrefix(mistake.Error(), "toml: ")}
		}
		return nil, err
	}
	var (
		r     reader
		table []string
	)
	for r.Reset(text); r.NextExpression(); {
		switch node := r.Expression(); node.Kind {
		case unstable.KeyValue:
			if err := r.add(table, node); err != nil {
				return nil, err
			}
		case unstable.Table:
			heading := r.named(nil, node)
			heading.IsTable = true
			table, r.settings = heading.Key, append(r.settings, heading)
		default:
			return nil, &Error{r.named(nil, node).Line, "no setting is a list of tables"}
		}
	}
	return r.settings, r.Error()
}

func (r *reader) named(table []string, node *unstable.Node) Setting {
	s := Setting{Key: slices.Clone(table)}
	for parts := node.Key(); parts.Next(); {
		s.Key, s.Line = append(s.Key, string(parts.Node().Data)), r.Shape(parts.Node().Raw).Start.Line
	}
	return s
}

func (r *reader) add(table []string, pair *unstable.Node) (err error) {
	s, value := r.named(table, pair), pair.Value()
	s.IsList, s.IsTable = value.Kind == unstable.Array, value.Kind == unstable.InlineTable
	if !s.IsList && !s.IsTable {
		s.Values = []string{string(value.Data)}
	}
	for items := value.Children(); s.IsList && items.Next(); {
		if kind := items.Node().Kind; kind == unstable.Array || kind == unstable.InlineTable {
			return &Error{s.Line, "a list holds only strings and numbers"}
		}
		s.Values = append(s.Values, string(items.Node().Data))
	}
	r.settings = append(r.settings, s)
	for pairs := value.Children(); s.IsTable && err == nil && pairs.Next(); {
		err = r.add(s.Key, pairs.Node())
	}
	return err
}
