package scenarios_test

import (
	"os"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
)

func TestRename(t *testing.T) {
	const content = `{"s":"text","j":"[1]","o":{"k":{"x":1}},"e":{},"list":[1,2,3]}`
	m := embedded(t, content)
	m.addPiece("other", "q", `{}`)
	for _, c := range []struct {
		from, to, want string
		errno          syscall.Errno
	}{
		{"s", "o/t", `{"j":"[1]","o":{"k":{"x":1},"t":"text"},"e":{},"list":[1,2,3]}`, 0},
		{"o", "e", `{"s":"text","j":"[1]","e":{"k":{"x":1}},"list":[1,2,3]}`, 0},
		{"j", "o.json", `{"s":"text","o":[1],"e":{},"list":[1,2,3]}`, 0},
		{"j", "j.json", `{"s":"text","j":[1],"o":{"k":{"x":1}},"e":{},"list":[1,2,3]}`, 0},
		{"o/k.json", "o.json", `{"s":"text","j":"[1]","o":{"x":1},"e":{},"list":[1,2,3]}`, 0},
		{"e.json", "e~", `{"s":"text","j":"[1]","o":{"k":{"x":1}},"list":[1,2,3],"e~":"{}"}`, 0},
		{"list/0", "first", `{"s":"text","j":"[1]","o":{"k":{"x":1}},"e":{},"list":[2,3],"first":1}`, 0},
		{"s", "list/3", `{"j":"[1]","o":{"k":{"x":1}},"e":{},"list":[1,2,3,"text"]}`, 0},
		{"s", "o.json", content, syscall.EINVAL},
		{"s", "list/4", content, syscall.EINVAL},
		{"list/0", "list/0.bak", content, syscall.EINVAL},
		{"o.json", "o/k/in.json", content, syscall.EINVAL},
		{"e", "dir.json", content, syscall.EINVAL},
		{"e", "o", content, syscall.ENOTEMPTY},
		{"s", "../../../../other/pieces/q/input/s", content, syscall.EXDEV},
		{"../input.json", "../backup", content, syscall.EACCES},
		{"s", "../meta.json", content, syscall.EACCES},
	} {
		m.write(m.in("")+".json", content)
		before := m.commits()
		if err := syscall.Rename(m.in(c.from), m.in(c.to)); c.errno == 0 {
			require.NoError(t, err, c)
			require.Equal(t, before+1, m.commits(), "one transaction")
		} else {
			require.ErrorIs(t, err, c.errno, c)
			m.stat(m.in(c.from))
		}
		require.Equal(t, c.want, m.stored(), c)
		require.Equal(t, string(parse(t, c.want).View()), m.read(m.in("")+".json"))
	}
}

func TestATemporaryFileLandsAsTheTextItWasGiven(t *testing.T) {
	m := embedded(t, `{}`)
	for _, c := range [][4]string{ // the old value, the target, the text, the new value
		{`"old"`, "v.json", "\"new\"\n", `"new"`}, {`1`, "v.json", `"5"`, `"5"`}, {`1`, "v.json", "null\n", `null`},
		{`"12345"`, "v", "12346", `"12346"`}, {`"line\n"`, "v", "line\n", `"line\n"`}, {`1`, "v.json", "\ufeff[1]\r\n", `[1]`},
	} {
		m.write(m.in("v.json"), c[0])
		m.write(m.in(".v.tmp"), c[2])
		require.NoError(t, os.Rename(m.in(".v.tmp"), m.in(c[1])))
		require.Equal(t, `{"v":`+c[3]+`}`, m.stored(), c)
	}
}

func TestOpenHandlesFollowARename(t *testing.T) {
	for _, c := range []struct{ temporary, target, want string }{
		{"tmp", "s", `{"s":"[1,2]","a":[0]}`},
		{"tmp", "a.json", `{"s":"old","a":[1,2]}`},
		{"tmp.json", "a.json", `{"s":"old","a":[1,2]}`},
		{"a/tmp", "a/0.json", `{"s":"old","a":[[1,2]]}`},
		{"../tmp", "../input.json", `[1,2]`},
	} {
		m := embedded(t, `{"s":"old","a":[0]}`)
		file := m.begin(m.in(c.temporary), "[1,")
		require.NoError(t, os.Rename(m.in(c.temporary), m.in(c.target)), c)
		if c.target != "s" {
			m.requireStored(`{"s":"old","a":[0]}`)
		}
		m.add(file, "2]")
		require.NoError(t, file.Close(), c)
		m.requireStored(c.want)
		require.Equal(t, "{}", m.cell(fabric.Drafts).Value.String())
		require.Empty(t, m.sync())
	}
}

func TestOpenHandlesFollowTheirValue(t *testing.T) {
	m := embedded(t, `{"list":[{"v":"a"},{"v":"b"},{"v":"c"},{"v":"d"}]}`)
	writer, removed, reader := m.begin(m.in("list/2/v"), "C"), m.begin(m.in("list/0/v"), "A"), m.open(m.in("list/3/v"), os.O_RDONLY)
	require.NoError(t, os.Remove(m.in("list/0.json")))
	require.NoError(t, os.Rename(m.in("list"), m.in("moved")))
	m.patch(fabric.Patch{Op: fabric.Remove, Path: fabric.Path{"moved", "0"}})
	require.NoError(t, writer.Close())
	require.ErrorIs(t, removed.Close(), syscall.ESTALE)
	m.requireStored(`{"moved":[{"v":"C"},{"v":"d"}]}`)
	require.Equal(t, "d", readFrom(t, reader, 0, 1))
}

func TestArraysGrowAtTheEndAndRenumber(t *testing.T) {
	m := embedded(t, `{"list":["a"]}`)
	m.write(m.in("list/1"), "b")
	require.NoError(t, os.Mkdir(m.in("list/2"), 0o755))
	m.write(m.in("list/3.json"), "[]")
	require.ErrorIs(t, put(m.in("list/9"), "x"), syscall.EINVAL)
	require.ErrorIs(t, os.Symlink("0", m.in("list/name")), syscall.EINVAL)
	m.requireStored(`{"list":["a","b",{},[]]}`)
	require.NoError(t, os.Remove(m.in("list/0")))
	require.Equal(t, "b", m.read(m.in("list/0")))
	require.DirExists(t, m.in("list/1"))
	require.NoDirExists(t, m.in("list/3"))
	require.ErrorIs(t, syscall.Rmdir(m.in("list")), syscall.ENOTEMPTY)
}

func TestTemporaryFilesBesideCellsAreStoredApart(t *testing.T) {
	s := newSite(t, `{"list":[]}`)
	m, other := s.embed(noOptions), s.embed(noOptions)
	for _, path := range []string{"../notes.json", "list/notes"} {
		m.write(m.in(path), "{5\n")
		eventually(t, "the other mount has it", other.shows(other.in(path), "{5\n"))
	}
	require.Contains(t, m.names(m.in("..")), "notes.json")
	require.Equal(t, []string{"notes"}, m.names(m.in("list")))
	require.ErrorIs(t, syscall.Rmdir(m.in("list")), syscall.ENOTEMPTY)
	require.ErrorIs(t, syscall.Rename(m.in("../notes.json"), m.in("../input.json")), syscall.EINVAL)
	require.NoError(t, os.Remove(m.in("../notes.json")))
	m.requireStored(`{"list":[]}`)
}
