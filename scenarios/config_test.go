package scenarios_test

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTheConfigurationsExampleRuns(t *testing.T) { runConsoleBlocks(t, "../docs/configuration.md") }

func (s *site) configure(text string) string {
	require.NoError(s.t, os.MkdirAll(s.root+"/.config/fabricfs", 0o755))
	return s.file(".config/fabricfs/config.toml", text)
}

func TestFlagsBeatVariablesWhichBeatTheFile(t *testing.T) {
	s := newSite(t, `{}`)
	s.configure(`author = "general"
		store = "ignored.db"
		checkpoint = "5s"
		cfc-mode = "enforce-strict"
		[mount]
		ack = "write"
		arrays = "stable"
		consistency = "eventual"
		space = ["home", "team"]
		author = "of the table"`)
	s.env = append(s.env, "FABRICFS_ARRAYS=renumber", "FABRICFS_ACK=local", "CF_CFC_MODE=observe")
	m := s.serve("--ack=close")
	s.configure(`broken`)
	m.killChild()
	status := m.status()
	require.Equal(t, []string{"close", "renumber", "eventual", "observe", s.path}, []string{status.Ack, status.Arrays, status.Consistency, status.CFC.Mode, status.APIURL})
	m.sh(`echo x > $M/team/files/f`)
	require.Contains(t, s.ok("log", "--config", os.DevNull, "-n1"), "of the table")
}

func TestAFileNamesStoresFromItsOwnDirectory(t *testing.T) {
	s := newSite(t, `{"k":"v"}`)
	s.ok("snapshot", "create", "home", "--tag", "base")
	require.NoError(t, os.Mkdir(s.root+"/etc", 0o755))
	s.file("etc/f.toml", "store = 'local.db'\nremotes.origin = '~/fabric.db'\n[snapshot.pull]\nfrom = 'origin'")
	require.Equal(t, "v v\n", s.newMount().sh(`unset FABRICFS_STORE; export FABRICFS_CONFIG=etc/f.toml
		fabricfs piece new other/q >/dev/null; test -e etc/local.db
		fabricfs run --remote origin --from base -- bash -c 'cd /; cat /fabric/home/pieces/p/input/k; fabricfs piece ls >/dev/null'
		fabricfs snapshot pull base >/dev/null 2>&1; fabricfs restore home base >/dev/null 2>&1; echo " $(fabricfs get home/pieces/p/input/k)"`))
	require.Contains(t, s.cli("snapshot", "push", "base", "--config", "etc/f.toml", "--to", "orign").stderr, "has origin")
	require.NoFileExists(t, s.root+"/orign")
}

func TestAMistakeInTheFileIsRefusedWithItsLine(t *testing.T) {
	s := newSite(t, `{}`)
	for line, cause := range map[string]string{
		`colour = "red"`: `no key "colour"`, `allow_other = true`: "write allow-other", `get.ack = "write"`: `no key "ack"`, `[mont]`: `no table "mont"`, `role = "server"`: `no key "role"`,
		`json = "perhaps"`: "perhaps", `json = [true]`: "one value", `remotes = "x"`: "[remotes]", `author = "again"`: "author", `scratch = try`: "",
	} {
		path := s.configure("author = 'me'\n\n" + line)
		o := s.cli("piece", "ls")
		require.Equal(t, 2, o.code, line)
		require.True(t, strings.Contains(o.stderr, path+": line 3: ") && strings.Contains(o.stderr, cause), o.stderr)
	}
	require.Contains(t, s.cli("piece", "ls", "--config", "none.toml").stderr, "none.toml")
}
