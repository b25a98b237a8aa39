package scenarios_test

import (
	"fmt"
	"os"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

const letters = `{"l":["a","b","c","d"],"zip":"12345"}`

// diffOf returns a diff that puts an element of l in capitals.
func diffOf(index int) string {
	const noNewline = `\n\\ No newline at end of file\n`
	return fmt.Sprintf(`--- a/l/%d\n+++ b/l/%[1]d\n@@ -1 +1 @@\n-%c%s+%c%[3]s`, index, 'a'+index, noNewline, 'A'+index)
}

func TestUnlinkAndCreateReplace(t *testing.T) {
	testenv.NeedPrograms(t, "git", "tar", "python3")
	for _, mode := range []fusegw.ArrayMode{fusegw.ArraysRenumber, fusegw.ArraysStable} {
		m := newSite(t, letters).embed(fusegw.Options{Arrays: mode})
		list := func(elements string) string { return `{"l":[` + elements + `],"zip":"12345"}` }
		for script, want := range map[string]string{
			`printf -- '` + diffOf(1) + `' | git apply`:                                           list(`"a","B","c","d"`),
			`printf -- '` + diffOf(1) + diffOf(2) + `' | git apply`:                               list(`"a","B","C","d"`),
			`printf -- '` + diffOf(0) + diffOf(1) + diffOf(2) + diffOf(3) + `' | git apply`:       list(`"A","B","C","D"`),
			`printf A > ~/new; mv ~/new l/0`:                                                      list(`"A","b","c","d"`),
			`printf D > ~/new; install ~/new l/3`:                                                 list(`"a","b","c","D"`),
			`mkdir -p ~/t/l; printf B > ~/t/l/1; printf C > ~/t/l/2; tar -cC ~/t l/{1,2} | tar x`: list(`"a","B","C","d"`),
			`python3 -c "import os; os.unlink('l/1'); open('l/1', 'w').write('B')"`:               list(`"a","B","c","d"`),
			`python3 -c "import os; os.unlink('l/1'); os.mkdir('l/1')"`:                           list(`"a",{},"c","d"`),
			`printf B > l/t; python3 -c "import os; os.unlink('l/1'); os.rename('l/t', 'l/1')"`:   list(`"a","B","c","d"`),
			`printf 99 > ~/new; mv ~/new zip`:                                                     `{"l":["a","b","c","d"],"zip":"99"}`,
			`printf '\377' > ~/bad; ! mv ~/bad l/1 2>/dev/null`:                                   letters,
			`printf '[1,' > ~/bad; ! mv ~/bad l/2.json 2>/dev/null`:                               letters,
			`printf '\377' > ~/bad; ! mv ~/bad zip 2>/dev/null`:                                   letters,
			`printf '{oops' > ~/bad; ! mv ~/bad ../input.json 2>/dev/null`:                        letters,
		} {
			m.write(m.in("")+".json", letters)
			m.sh("cd $C; " + script)
			m.sync()
			require.Equal(t, want, m.stored(), "%s: %s", mode, script)
		}
	}
}

func TestAnElementKeepsItsDescriptorWhenOneBeforeItIsReplaced(t *testing.T) {
	m := embedded(t, letters)
	file := m.begin(m.in("l/2"), "C")
	require.NoError(t, os.Remove(m.in("l/0")))
	m.write(m.in("l/0"), "A")
	require.NoError(t, file.Close())
	require.Equal(t, `["A","b","C","d"]`, m.cell(fabric.Input).Value.Get("l").String())
}

func TestStableArraysKeepTheirNames(t *testing.T) {
	s := newSite(t, `{"l":["a","b",["x","y","z"],"d","e"]}`)
	m, other := s.serve("--arrays=stable", "--chaos"), s.embed(fusegw.Options{Arrays: fusegw.ArraysStable})
	inode := m.stat(m.in("l/3")).Ino
	require.Equal(t, "y", m.sh(`cd $C/l/2; rm ../0 ../1 0; cat 1`))
	s.requireStored(`{"l":[["y","z"],"d","e"]}`)
	require.Equal(t, []string{"0", "0.json", "1", "2"}, other.names(other.in("l")))

	const shown = `cd $C/l; echo * 2/*; cat 2/2 3 4; test ! -e 0`
	require.Equal(t, "2 2.json 3 4 2/1 2/2\nzde", m.sh(shown))
	before := m.status().Process
	require.NoError(t, syscall.Kill(before.ChildPID, syscall.SIGKILL))
	eventually(t, "a new process serves", func() bool { return m.status().Process.Restarts > before.Restarts })
	require.Equal(t, "2 2.json 3 4 2/1 2/2\nzde", m.sh(shown))
	require.Equal(t, inode, m.stat(m.in("l/3")).Ino)

	other.write(other.in("l/1"), "longer")
	eventually(t, "the change shows under this mount's name", func() bool { return m.stat(m.in("l/3")).Size == 6 })
	m.sh(`cd $C/l; echo B > 1; echo f > 5; mv 3 0; mv 4 ../out; ! echo 2>/dev/null > 9`)
	s.requireStored(`{"l":["longer","B",["y","z"],"f"],"out":"e"}`)
	require.Equal(t, "0 1 2 2.json 5\n", m.sh(`mv $C/l $C/moved; cd $C/moved; echo *`))

	m.sh(`cd $C; whole=$(cat moved.json); echo "$whole" > moved.json`)
	require.Equal(t, "0 1 2 2.json 3 2/0 2/1\n", m.sh(`cd $C/moved; echo * 2/*`), "written whole, if unchanged")
	m.sh(`rm $C/moved/0`)
	other.write(other.in("moved.json"), `[1,2,3]`)
	require.Equal(t, []string{"0", "1", "2"}, m.names(m.in("moved")))
	m.sh(`rm $C/moved/*`)
	s.requireStored(`{"out":"e","moved":[]}`)
}

func TestStableArraysInAnExposedKey(t *testing.T) {
	m := newSite(t, letters).embed(fusegw.Options{Arrays: fusegw.ArraysStable})
	m.write(m.in("../.src/main.js"), `export const expose = ["l"];`)
	require.Equal(t, "1 3\n1 3\nbdd", m.sh(`cd $P; stat result/l/* >/dev/null; rm result/l/0 input/l/2; (cd input/l; echo *); cd result/l; echo *; cat 1 3 $C/l/3`))
	require.NoFileExists(t, m.in("../result/l/2"))
}

func TestARenameBetweenCellsIsOneTypedCommit(t *testing.T) {
	const counts = `export const result = (input) => ({ keys: Object.keys(input).length });`
	for _, live := range []string{"", "p", "q", "p q"} {
		m := embedded(t, `{"zip":"12345","o":{"list":["1",2],"to":{"/":{"link@1":{"path":["input","n"]}}}},"n":7}`)
		m.addPiece("home", "q", `{}`)
		m.sh(`for piece in ` + live + `; do echo '` + counts + `' > $P/../$piece/.src/main.js; done`)
		file := m.begin(m.in("o/list/0"), "one")
		for _, name := range []string{"zip", "o"} {
			require.NoError(t, syscall.Rename(m.in(name), m.in("../../q/input/"+name)))
		}
		require.NoError(t, file.Close())
		m.requireStored(`{"n":7}`)
		require.Equal(t, `["12345",["one",2]]`+"\n7", m.sh(`cd $P/../q; jq -c '[.zip, .o.list]' input.json; cat input/o/to`), live)
		require.Equal(t, map[string]string{"p": "1", "q": "2", "p q": "12"}[live], m.sh(`for piece in `+live+`; do cat $P/../$piece/result/keys; done`))
	}
	labelled := newSite(t, `{"a":1}`).embed(fusegw.Options{CFC: fusegw.CFC{Mode: fusegw.CFCObserve}})
	require.ErrorIs(t, syscall.Rename(labelled.in("a"), labelled.in("../result/a")), syscall.EXDEV)
}

func TestADirectoryCanBeADraft(t *testing.T) {
	s := newSite(t, `{"l":[1]}`)
	m, other := s.embed(noOptions), s.embed(noOptions)
	for _, lock := range []string{"../input.json.lock", "l/0.lock"} {
		require.NoError(t, os.Mkdir(m.in(lock), 0o755))
		require.ErrorIs(t, os.Mkdir(other.in(lock), 0o755), syscall.EEXIST)
		m.sh(`cd $C/` + lock + `; mkdir in; echo 42 > in/pid`)
		require.ErrorIs(t, syscall.Rmdir(other.in(lock)), syscall.ENOTEMPTY)
		require.NoError(t, os.Rename(m.in(lock), m.in(lock+"2")))
		require.Equal(t, "42\n", other.read(other.in(lock+"2/in/pid")))
		require.NoError(t, os.Mkdir(other.in(lock), 0o755))
		require.NoError(t, os.RemoveAll(m.in(lock+"2")))
		require.NoError(t, os.Remove(other.in(lock)))
	}
	s.requireStored(`{"l":[1]}`)
	require.Equal(t, "{}", s.cell(fabric.Drafts).Value.String())
}
