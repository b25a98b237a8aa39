package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"testing"

	"github.com/rs/zerolog"
	"github.com/stretchr/testify/require"
)

const controls = "\x1b[2J\u009b\u202e\x7f\r"

func TestEscapingLeavesTextAndTheMeaningOfJSON(t *testing.T) {
	require.Equal(t, `é 日本 \u001b[2J\u009b\u202e\u007f\u000d\u000a\x9b`, escape("é 日本 "+controls+"\n\x9b"))
	var out bytes.Buffer
	require.NoError(t, printJSON(escaping{&out}, []string{controls}))
	require.NotRegexp(t, `[^\n -~]`, out.String())
	var back []string
	require.NoError(t, json.Unmarshal(out.Bytes(), &back))
	require.Equal(t, []string{controls}, back)
}

func TestALogOnATerminalIsEscaped(t *testing.T) {
	t.Setenv("NO_COLOR", "1")
	var out bytes.Buffer
	log := zerolog.New(consoleLog(&out))
	log.Warn().Str("path", controls).Strs("paths", []string{controls}).Err(errors.New(controls)).Msg(controls)
	require.Regexp(t, `^[ -~]+\n$`, out.String())
}
