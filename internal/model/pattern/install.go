package pattern

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// maxName leaves room in a file name for escapes and the suffix.
const maxName = 80

// install runs new code, and returns its source cell and the piece's result.
func (e *Evaluator) install(code string, input *fabric.Value) (source, result *fabric.Value, err error) {
	var exports *fabric.Value
	if err = e.load(code); err == nil {
		exports, err = e.program.describe()
	}
	if err == nil {
		source, err = e.sourceCell(code, exports)
	}
	if err != nil {
		return nil, nil, e.wrapFailure(err, "loading the source", true)
	}
	result, err = e.compute(layout.PatternIn(source), cmp.Or(input, fabric.NewObject()), true)
	return source, result, err
}

func badExport(format string, args ...any) error {
	return &fault{name: "TypeError", message: fmt.Sprintf(format, args...), constant: true}
}

func (e *Evaluator) sourceCell(code string, exports *fabric.Value) (*fabric.Value, error) {
	if exports.Size() > layout.MaxSource {
		return nil, badExport("the exported names and schemas hold at most 1 MiB")
	}
	digest := sha256.Sum256([]byte(code))
	members := []fabric.Member{{Key: "identity", Value: fabric.NewString(base64.RawURLEncoding.EncodeToString(digest[:]))}}
	for _, key := range [...]string{"computes", "expose", "handlers", "tools", "fs"} {
		if value := exports.Get(key); value != nil {
			members = append(members, fabric.Member{Key: key, Value: value})
		}
	}
	source := fabric.NewObject(append(members, layout.Uninstalled(code).Member(0))...)
	pattern := layout.PatternIn(source)
	if !isKeyList(exports.Get("expose")) {
		return nil, badExport("expose must be an array of keys")
	}
	if err := checkDocument(pattern, exports.Get("fs")); err != nil {
		return nil, err
	}
	for _, step := range pattern.Steps() {
		switch name := step.Key; {
		case name == "" || len(name) > maxName || strings.ContainsFunc(name, unicode.IsControl) || name[0] == '$':
			return nil, badExport("the name %.80q must be 1 to %d bytes, without control characters or a leading $", name, maxName)
		case pattern.Exposes(name) || pattern.Schema(layout.Handler, name) != nil && pattern.Schema(layout.Tool, name) != nil:
			return nil, badExport("the name %q is used twice among expose, handlers and tools", name)
		}
		if _, err := e.Schemas.compiled(e.ctx, pattern, step); err != nil {
			return nil, err
		}
	}
	return source, nil
}

// isKeyList accepts nil.
func isKeyList(list *fabric.Value) bool {
	for _, key := range list.All() {
		if key.Kind() != fabric.String {
			return false
		}
	}
	return list == nil || list.Kind() == fabric.Array
}

func checkDocument(pattern layout.Pattern, fs *fabric.Value) error {
	if fs == nil {
		return nil
	}
	content := fs.Get("content")
	switch {
	case pattern.DocumentName() == "":
		return badExport(`fs.type must be "text/markdown" or "application/json"`)
	case !isKeyList(fs.Get("frontmatter")) || content != nil && content.Kind() != fabric.String:
		return badExport("fs.frontmatter must be an array of keys, and fs.content a key")
	}
	keys := []string{"entityId"}
	for _, key := range fs.Get("frontmatter").All() {
		keys = append(keys, key.Text())
	}
	if content != nil {
		keys = append(keys, content.Text())
	}
	if len(slices.Compact(slices.Sorted(slices.Values(keys)))) < len(keys) {
		return badExport("fs names a key twice, or entityId")
	}
	return nil
}
