package layout

import (
	"fmt"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
)

// Script is the content of a .handler or .tool file.
type Script struct {
	Role   Role
	Schema *fabric.Value
}

// maxInterpreter is what fits in the first line, as the kernel reads it.
const maxInterpreter = 240

// text keeps the schema in comments, so that it stays text even for a shell that
// is given the file. JSON has no line break inside a string.
func (s Script) text(program string) string {
	interpreter := program
	if program == "" || len(program) > maxInterpreter || strings.ContainsAny(program, " \t\n'") {
		interpreter, program = "/usr/bin/env -S fabricfs", "fabricfs"
	}
	return fmt.Sprintf("#!%s exec\n# %s, with the schema:\n# %s\nexec '%s' exec \"$0\" \"$@\"\n",
		interpreter, s.Role.CallableKind(), strings.ReplaceAll(string(s.Schema.View()), "\n", "\n# "), program)
}

// ParseScript reads a .handler or .tool file.
func ParseScript(text string) (s Script, ok bool) {
	var comments []string
	for line := range strings.Lines(text) {
		if comment, found := strings.CutPrefix(line, "# "); found {
			comments = append(comments, comment)
		}
	}
	for _, role := range [...]Role{Handler, Tool} {
		if len(comments) > 1 && strings.HasPrefix(comments[0], role.CallableKind()+", ") {
			schema, err := fabric.Parse([]byte(strings.Join(comments[1:], "")))
			return Script{role, schema}, err == nil
		}
	}
	return s, false
}
