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

func (s *site) requireVersionOneSpace(store string) *mount {
	testenv.NeedPrograms(s.t, "jq", "getfattr")
	want, err := os.ReadFile("testdata/v1/home.txt")
	require.NoError(s.t, err)
	m := s.serve("--store="+store, "--cfc-annotations")
	require.Equal(s.t, string(want), m.sh(describeSpace))
	require.Equal(s.t, "3 to do\n", m.sh("cd $M/home/pieces/todo; result/addItem.handler --text later; jq -r .summary result.json"))
	return m
}

func (s *site) requireVersionOneLayer(store string) {
	require.Equal(s.t, "7", s.ok("get", "--store="+store, "--scratch=layer", "home/pieces/settings/input/retries"))
	require.Contains(s.t, s.ok("sandbox", "diff", "--store="+store, "layer"), "home/files/in-layer")
}

func TestASQLiteStoreOfVersionOneOpensWhole(t *testing.T) {
	testenv.NeedPrograms(t, "tar")
	s := newSite(t, `{}`)
	require.Zero(t, s.exec(nil, "tar", "-xzf", mustAbs(t, "testdata/v1/store.tar.gz")).code)
	s.ok("fsck", "--store", s.root+"/v1.db")
	s.requireVersionOneSpace(s.root + "/v1.db")
	s.requireVersionOneLayer(s.root + "/v1.db")
}

func TestAPostgresStoreOfVersionOneOpensWhole(t *testing.T) {
	testenv.NeedPrograms(t, "gzip")
	s := newSite(t, `{}`)
	name, url := newDatabase(t)
	require.NoError(t, server.Exec(name, s.exec(nil, "gzip", "-dc", mustAbs(t, "testdata/v1/postgres.sql.gz")).stdout))
	s.ok("fsck", "--store", url)
	m := s.requireVersionOneSpace(url)
	s.requireVersionOneLayer(url)
	require.Equal(t, `{"n":1.10,"s":"text"}`, parse(t, m.read(m.at("team/pieces/logged/input.json"))).String())
}

func TestAnExportOfVersionOneImportsWhole(t *testing.T) {
	s := newSite(t, `{}`)
	s.ok("import", "--store=imported.db", "home", mustAbs(t, "testdata/v1/home.fabric"))
	s.requireVersionOneSpace(s.root + "/imported.db")
}
