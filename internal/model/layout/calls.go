package layout

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
)

// A tool is called by reading a file whose path spells the arguments, which works
// on a read-only mount and keeps no state: NAME.tool.call/, then the JSON in
// unpadded base64url, with "+/" wherever a name would get too long.
const (
	// CallSuffix makes the name of that directory. A handler has one too, empty.
	CallSuffix   = ".call"
	callContinue = "+"
	callChunk    = 252
	// MaxArguments bounds the JSON of a tool's arguments.
	MaxArguments = 64 << 10
)

// CallNames returns the names that lead from a tool's directory to the result of
// calling it.
func CallNames(tool string, arguments []byte) []string {
	names := []string{tool + CallSuffix}
	for chunk := range slices.Chunk(base64.RawURLEncoding.AppendEncode(nil, arguments), callChunk) {
		names = append(names, string(chunk)+callContinue)
	}
	names[len(names)-1] = strings.TrimSuffix(names[len(names)-1], callContinue)
	return names
}

func placeInCall(dir Location, name string) (Step, error) {
	chunk, continues := strings.CutSuffix(name, callContinue)
	switch _, err := base64.RawURLEncoding.DecodeString(chunk); {
	case err != nil || len(chunk) > callChunk || continues && len(chunk) != callChunk:
		return Step{}, fabric.ErrNotFound
	case base64.RawURLEncoding.DecodedLen((len(dir.Path)-1)*callChunk+len(chunk)) > MaxArguments:
		return Step{}, fmt.Errorf("%w: a tool takes at most 64 KiB of arguments", fabric.ErrTooLarge)
	case continues:
		return Step{CallDir, chunk}, nil
	}
	return Step{CallResult, chunk}, nil
}

// Call returns the tool and the arguments of a CallResult.
func (l Location) Call() (tool string, arguments []byte) {
	arguments, _ = base64.RawURLEncoding.DecodeString(strings.Join(l.Path[1:], "")) // each chunk was checked
	return l.Path[0], arguments
}
