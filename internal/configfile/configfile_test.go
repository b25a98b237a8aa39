package configfile

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSettingsHaveTheirTablesAndLines(t *testing.T) {
	settings, err := Parse([]byte("\ufeff# note\r\nstore = \"a\\tb\"\r\nremotes = {'x.y' = 'far'}\n\n[snapshot.auto]\nkeep = 3\nspace = [\n 'a', # first\n 'b',\n]\nrun.pin = true\n"))
	require.NoError(t, err)
	require.Equal(t, []Setting{
		{Key: []string{"store"}, Line: 2, Values: []string{"a\tb"}},
		{Key: []string{"remotes"}, Line: 3, IsTable: true},
		{Key: []string{"remotes", "x.y"}, Line: 3, Values: []string{"far"}},
		{Key: []string{"snapshot", "auto"}, Line: 5, IsTable: true},
		{Key: []string{"snapshot", "auto", "keep"}, Line: 6, Values: []string{"3"}},
		{Key: []string{"snapshot", "auto", "space"}, Line: 7, Values: []string{"a", "b"}, IsList: true},
		{Key: []string{"snapshot", "auto", "run", "pin"}, Line: 11, Values: []string{"true"}},
	}, settings)
}

func TestAMistakeHasItsLine(t *testing.T) {
	for _, second := range []string{"a = 2", "b = unquoted", "b = [[1]]", "[[b]]", "b = 'open", "b = '\xff'"} {
		_, err := Parse([]byte("a = 1\n" + second + "\n"))
		require.ErrorContains(t, err, "line 2: ", second)
	}
}
