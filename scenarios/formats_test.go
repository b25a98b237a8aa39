package scenarios_test

import (
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/testenv"
)

// The files in testdata/v1 were written by format version 1, and are never made
// again: every later version must show all that is in them.
const describeSpace = `cd $M/home; for p in pieces/*/; do echo "$p"; cat "$p"{input,result}.json; echo; cat "$p".handlers 2>/dev/null || true; done
	getfattr --only-values -n user.commonfabric.cfc.contentLabel pieces/labelled/input/title; echo
	cd files; find . -mindepth 1 -printf '%p %y %m %n %s %l\n' | sort; stat -c %.9Y dir/small; sha256sum large sparse dir/small; getfattr --only-values -n user.note large`

func TestWhatVersionOneStoredOpensWhole(t *testing.T) {
	testenv.NeedPrograms(t, "tar", "jq", "getfattr")
	want, err := os.ReadFile("testdata/v1/home.txt")
	require.NoError(t, err)
	s, fixtures := newSite(t, `{}`), mustAbs(t, "testdata/v1")
	require.Zero(t, s.exec(nil, "tar", "-xzf", fixtures+"/store.tar.gz").code)
	m := s.serve("--store="+s.root+"/v1.db", "--cfc-annotations")
	require.Equal(t, string(want), m.sh(describeSpace))
	require.Equal(t, "3 to do\n", m.sh("cd $M/home/pieces/todo; result/addItem.handler --text later; jq -r .summary result.json"))
	require.Equal(t, "7", s.ok("get", "--store=v1.db", "--scratch=layer", "home/pieces/settings/input/retries"))
	require.Contains(t, s.ok("sandbox", "diff", "--store=v1.db", "layer"), "home/files/in-layer")

	s.ok("import", "--store=imported.db", "home", fixtures+"/home.fabric")
	require.Equal(t, string(want), s.serve("--store="+s.root+"/imported.db", "--cfc-annotations").sh(describeSpace))
}
