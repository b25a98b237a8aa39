package layout

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/textenc"
)

const (
	fence          = "---"
	maxFrontMatter = 1 << 20
)

// frontMatter writes one line per key. Where YAML allows, a string goes without
// quotes; all else is JSON, which YAML reads as it is.
func frontMatter(members []fabric.Member) string {
	var text strings.Builder
	for _, m := range members {
		fmt.Fprintf(&text, "%s: %s\n", inYAML(fabric.NewString(m.Key)), inYAML(m.Value))
	}
	return text.String()
}

func inYAML(v *fabric.Value) string {
	if v.Kind() == fabric.String && !strings.ContainsFunc(v.Text(), func(r rune) bool { return !strconv.IsPrint(r) }) {
		if encoded, err := yaml.Marshal(v.Text()); err == nil && string(encoded) == v.Text()+"\n" {
			return v.Text()
		}
	}
	// YAML takes these for line breaks or refuses them, even in quotes.
	var text strings.Builder
	for _, r := range v.String() {
		if r >= 0x7f && r <= 0x9f || r == '\u2028' || r == '\u2029' || r == '\ufeff' || r == '\ufffe' || r == '\uffff' {
			fmt.Fprintf(&text, `\u%04x`, r)
		} else {
			text.WriteRune(r)
		}
	}
	return text.String()
}

// parseMarkdown returns a file's front matter, or nil if it has none, and its body.
func parseMarkdown(file []byte) (fields *fabric.Value, body string, err error) {
	text, err := decodeText(file)
	if err != nil {
		return nil, "", err
	}
	// The view's first line ends in LF, so any other ending is an editor's, throughout.
	if strings.HasPrefix(textenc.FirstLineEnd(text), "\r") {
		text = textenc.WithLF(text)
	}
	offset, start := 0, 0
	for line := range strings.Lines(text) {
		isFence := strings.TrimRight(line, " \t\r\n") == fence
		offset += len(line)
		switch {
		case start == 0 && !isFence:
			return nil, text, nil
		case start == 0:
			start = offset
		case offset > maxFrontMatter:
			return nil, "", fmt.Errorf("%w: front matter holds at most 1 MiB", fabric.ErrTooLarge)
		case isFence:
			body = text[offset:]
			if blank, rest, found := strings.Cut(body, "\n"); found && (blank == "" || blank == "\r") {
				body = rest
			}
			fields, err = parseFrontMatter(text[start : offset-len(line)])
			return fields, body, err
		}
	}
	if start == 0 {
		return nil, "", fmt.Errorf("%w: the document is empty", fabric.ErrIncomplete)
	}
	return nil, "", fmt.Errorf("%w: the front matter has no closing %s", fabric.ErrIncomplete, fence)
}

func badFrontMatter(line int, reason string) error {
	return fmt.Errorf("%w: bad front matter at line %d: %s", fabric.ErrInvalid, line, reason)
}

func parseFrontMatter(text string) (*fabric.Value, error) {
	var root yaml.Node
	// The added line stands for the fence, so that lines count as in the file.
	if err := yaml.Unmarshal([]byte("\n"+text), &root); err != nil {
		// The library's message may quote the text.
		line, _ := strconv.Atoi(strings.TrimPrefix(regexp.MustCompile(`line \d+`).FindString(err.Error()), "line "))
		return nil, badFrontMatter(max(line, 2), "it is not YAML; quote a value that has a colon or a bracket")
	}
	if len(root.Content) == 0 {
		return fabric.NewObject(), nil
	}
	if root.Content[0].Kind != yaml.MappingNode {
		return nil, badFrontMatter(root.Content[0].Line, "expected key: value")
	}
	return fromYAML(root.Content[0])
}

func fromYAML(node *yaml.Node) (*fabric.Value, error) {
	if node.Kind == yaml.ScalarNode {
		return scalarFromYAML(node)
	}
	if node.Kind == yaml.AliasNode {
		return nil, badFrontMatter(node.Line, "aliases are not supported")
	}
	values := make([]*fabric.Value, len(node.Content))
	for i, child := range node.Content {
		var err error
		values[i], err = fromYAML(child)
		if err != nil {
			return nil, err
		}
	}
	if node.Kind == yaml.SequenceNode {
		return fabric.NewArray(values...), nil
	}
	var members []fabric.Member
	for i := 0; i < len(values); i += 2 {
		if values[i].IsContainer() {
			return nil, badFrontMatter(node.Content[i].Line, "a key must be text")
		}
		members = append(members, fabric.Member{Key: node.Content[i].Value, Value: values[i+1]})
	}
	object := fabric.NewObject(members...)
	if object.Len() < len(members) {
		return nil, badFrontMatter(node.Line, "a key is there twice")
	}
	return object, nil
}

// scalarFromYAML keeps as a string what JSON has no type for: a date, 007, .inf.
func scalarFromYAML(node *yaml.Node) (*fabric.Value, error) {
	switch tag := node.ShortTag(); {
	case tag == "!!null":
		return fabric.NewNull(), nil
	case tag == "!!bool":
		return fabric.NewBool(strings.EqualFold(node.Value, "true")), nil
	case node.Style&yaml.TaggedStyle != 0 && tag != "!!str":
		return nil, badFrontMatter(node.Line, "tags are not supported")
	}
	if number := asLiteral(node.Value); node.Style == 0 && number != nil && number.Kind() == fabric.Number {
		return number, nil
	}
	return fabric.NewString(node.Value), nil
}
