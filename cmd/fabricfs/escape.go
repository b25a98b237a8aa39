package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/mattn/go-isatty"
	"github.com/spf13/cobra"
)

// escapeOutput keeps names and messages, which any writer of a store can choose,
// from driving the terminal. What a program reads from standard output is left alone.
func escapeOutput(root *cobra.Command) {
	root.SetErr(escaping{os.Stderr})
	if isatty.IsTerminal(os.Stdout.Fd()) {
		root.SetOut(escaping{os.Stdout})
	}
}

// exact marks a command whose output is the user's data, even on a terminal.
func exact(cmd *cobra.Command) *cobra.Command {
	cmd.SetOut(os.Stdout)
	return cmd
}

// escaping escapes all but line breaks and tabs. A write must not end within a character.
type escaping struct{ out io.Writer }

func (w escaping) Write(p []byte) (int, error) {
	if _, err := io.WriteString(w.out, escapeExcept(string(p), "\n\t")); err != nil {
		return 0, err
	}
	return len(p), nil
}

// escape returns text that stays on its line, and in its column.
func escape(text string) string { return escapeExcept(text, "") }

// escapeExcept writes control characters as JSON does, so a document keeps its meaning.
func escapeExcept(text, kept string) string {
	var escaped strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&escaped, `\x%02x`, text[0])
		case unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp) && !strings.ContainsRune(kept, r):
			fmt.Fprintf(&escaped, `\u%04x`, r)
		default:
			escaped.WriteString(text[:size])
		}
		text = text[size:]
	}
	return escaped.String()
}
