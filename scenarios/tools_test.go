package scenarios_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

func TestTheShellSeesBadJSONAtTheWrite(t *testing.T) {
	m := embedded(t, `{"a":[1]}`)
	o := m.shell(`echo '{bad' > $C/a.json`)
	require.Equal(t, 1, o.code)
	require.Contains(t, o.stderr, "write error: Invalid argument")
	require.Contains(t, m.lastError().Cause, "line 1, column 2")
	m.sync()
	m.requireStored(`{"a":[1]}`)
}

func TestChildrenThatFlushInMidDocumentMakeOneCommit(t *testing.T) {
	m := embedded(t, `{"a":0}`)
	before := m.commits()
	m.sh(`exec 3>$C/a.json; printf '{"a":' >&3; (true); printf '1}' >&3; exec 3>&-`)
	require.Empty(t, m.sync())
	m.requireStored(`{"a":{"a":1}}`)
	require.Equal(t, before+1, m.commits())
}

func TestEmptyingAFile(t *testing.T) {
	m := embedded(t, `{"title":"old","a":[1]}`)
	require.Equal(t, "[\n  1\n]", m.sh(`: > $C/title; cat $C/title; test ! -s $C/title; : > $C/a.json; cat $C/a.json`))
	m.requireStored(`{"title":"","a":[1]}`)
}

func TestEditorsLandTheirEditAndLeaveNothing(t *testing.T) {
	const content = `{"s":"old","o":{"k":"old"},"list":[{"k":"old"},"old"],"last":1}`
	for tool, script := range map[string]string{
		"sed": `sed -i s/old/new/ $F`,
		"vim": `vim -u NONE -i NONE -N -T dumb --not-a-term -c 'set backupskip= backupdir=.,~' -c %s/old/new/ -c wq $F >/dev/null </dev/null`,
		"jq":  `jq 'walk(if . == "old" then "new" else . end)' $F > $(dirname $F)/tmp && mv $(dirname $F)/tmp $F`,
	} {
		t.Run(tool, func(t *testing.T) {
			testenv.NeedPrograms(t, tool)
			m := embedded(t, content)
			for file, want := range map[string]string{
				"$C/s":           strings.Replace(content, `"s":"old"`, `"s":"new"`, 1),
				"$C/s.json":      strings.Replace(content, `"s":"old"`, `"s":"new"`, 1),
				"$C/o.json":      strings.Replace(content, `"o":{"k":"old"}`, `"o":{"k":"new"}`, 1),
				"$C/list/0.json": strings.Replace(content, `[{"k":"old"}`, `[{"k":"new"}`, 1),
				"$C/list/1":      strings.Replace(content, `"old"]`, `"new"]`, 1),
				"$P/input.json":  strings.ReplaceAll(content, "old", "new"),
			} {
				if tool == "jq" && !strings.HasSuffix(file, ".json") {
					continue
				}
				m.write(m.in("")+".json", content)
				m.sh("F=" + file + "; " + script)
				require.Empty(t, m.sync(), file)
				require.Equal(t, want, m.stored(), file)
				require.Equal(t, "{}", m.cell(fabric.Drafts).Value.String(), file)
			}
		})
	}
}

func TestCopyingAndMovingAcrossFilesystems(t *testing.T) {
	m := embedded(t, `{"a":1}`)
	m.sh(`echo '{"o":{"k":"v"},"n":1}' > outside && mv outside $P/input.json
		echo '[1]' > outside && mv outside $C/n.json
		cp -a $C/o copy && cp -r copy $C/back && mv $C/back $P/result/ && ln -sr $C/o/k $C/link && touch $C/empty
		test "$(cat $C/link)" = v && rm $C/link`)
	m.requireStored(`{"o":{"k":"v"},"n":[1],"empty":""}`)
	require.Equal(t, `{"back":{"k":"v"}}`, m.cell(fabric.Result).Value.String())
	require.Empty(t, m.sync())
}

func TestARecursiveCopyTakesNestedValuesFromTheirViews(t *testing.T) {
	testenv.NeedRoot(t, "be sure to see another process's system call")
	const nested = `{"list":[null,"1",{"deep":[]}],"o":{"zip":"123"}}`
	m := embedded(t, `{"a":`+nested+`}`)
	m.sh(`cp -r $C/a $C/b; mv $C/a $P/result/; mkdir $C/c; test -e $C/c.json`)
	for _, copied := range []*fabric.Value{m.cell(fabric.Input).Value.Get("b"), m.cell(fabric.Result).Value.Get("a")} {
		require.Empty(t, fabric.Diff(nil, parse(t, nested), copied), copied.String())
	}
	require.NoDirExists(t, m.in("a"))
	require.Empty(t, m.sync())
}

func TestRecursiveRemovalRemovesExactlyThat(t *testing.T) {
	nested := `[` + strings.Repeat(`1,{"a":[[1],[2,{}]],"b":2},[],`, 4) + `"end"]`
	content := `{"list":[0,` + nested + `,{"o":` + nested + `},3]}`
	for tool, script := range map[string]string{
		"rm":      `rm -r $C/list/2 && rm -rf $C/list/1`,
		"find":    `find $C/list/2 -delete && find $C/list/1 -delete`,
		"python3": `python3 -c 'import shutil,sys; [shutil.rmtree(d) for d in sys.argv[1:]]' $C/list/2 $C/list/1`,
	} {
		t.Run(tool, func(t *testing.T) {
			testenv.NeedPrograms(t, tool)
			m := embedded(t, content)
			m.sh(script)
			m.requireStored(`{"list":[0,3]}`)
		})
	}
}

// Past 10,000 entries, rm sorts a directory by inode number.
func TestRemovingALargeArray(t *testing.T) {
	m := embedded(t, `{"list":[`+strings.Repeat("{},", 5100)+`1],"stays":1}`)
	m.sh(`rm -rf $C/list`)
	m.requireStored(`{"stays":1}`)
}

func TestTailFollowsALog(t *testing.T) {
	m := embedded(t, `{"log":"one\n"}`)
	require.Equal(t, "one two\n", m.sh(`exec 3< <(exec tail -s 0.01 -f $C/log); read a <&3; echo two >> $C/log; read b <&3; kill $!; echo $a $b`))
}
