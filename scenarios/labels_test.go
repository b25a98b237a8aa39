package scenarios_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

func listXattrs(t *testing.T, path string) []string {
	t.Helper()
	names := make([]byte, 4096)
	n, err := unix.Llistxattr(path, names)
	require.NoError(t, err)
	return strings.FieldsFunc(string(names[:n]), func(r rune) bool { return r == 0 })
}

func TestEveryFileHasTheAttributesThatItLists(t *testing.T) {
	testenv.NeedRoot(t, "use trusted.* attributes")
	m := newSite(t, `{"a":[1],"to":{"/":{"link@1":{"path":["input","a"]}}}}`).serve("--demo", "--cfc-annotations")
	files := 0
	require.NoError(t, filepath.WalkDir(m.dir, func(path string, _ os.DirEntry, err error) error {
		require.NoError(t, err)
		names := listXattrs(t, path)
		if path == m.dir || path == m.at(".status") || path == m.inFiles("") || path == m.at(".promises") {
			require.Empty(t, names)
			return nil
		}
		require.Contains(t, names, "trusted.cfc.ref", path)
		for _, name := range names {
			value, err := readXattr(path, name)
			require.NoError(t, err, "%s of %s", name, path)
			if suffix, _, ours := cfc.SplitName(name); ours && suffix != "generation" {
				require.EqualValues(t, value, cfc.Canonical(parse(t, value)))
				require.Equal(t, value, m.cfc(path, suffix))
			}
		}
		require.Contains(t, m.atoms(path), failClosed, "%s has no label, and is not public", path)
		files++
		return nil
	}))
	require.Greater(t, files, 60)
	require.Contains(t, m.cfc(m.in("a/0"), "ref"), `"path":["a",0]`)
	require.Contains(t, m.cfc(m.in("to"), "symlink"), `"target":"../../../entities/`)
	require.Contains(t, m.cfc(m.at("home/pieces/todo/result/search.tool"), "callable"), `"callableKind":"tool"`)
}

func TestAttributesFollowTheFlags(t *testing.T) {
	testenv.NeedRoot(t, "use trusted.* attributes")
	s := newSite(t, `{"a":1}`)
	for policy, want := range map[fusegw.CFC][2]error{
		{}:                        {syscall.ENODATA, syscall.ENODATA},
		{Mode: fusegw.CFCObserve}: {nil, nil},
		{Annotations: true, Namespace: fusegw.CFCTrusted}: {nil, syscall.ENODATA},
		{Annotations: true, Namespace: fusegw.CFCCompat}:  {syscall.ENODATA, nil},
	} {
		m := s.embed(fusegw.Options{CFC: policy})
		_, trusted := readXattr(m.in("a"), "trusted.cfc.ref")
		_, compat := readXattr(m.in("a"), "user.commonfabric.cfc.ref")
		require.Equal(t, want, [2]error{trusted, compat})
		require.ErrorIs(t, declare(m.in("a"), cfc.TrustedPrefix, "{}"), syscall.ENOTSUP)
	}
	for _, flag := range []string{"--cfc-mode=enforce", "--cfc-mode=", "--cfc-xattr-namespace=user"} {
		require.Equal(t, 2, s.cli("mount", "m", flag).code, flag)
	}
	require.Equal(t, 2, s.exec([]string{"CF_CFC_MODE=strict"}, command(t), "mount", "m").code)
	require.Contains(t, s.cli("mount", "in", "--cfc-writeback-xattrs", "--cfc-writeback-state=in/state").stderr, "inside")
}

func TestLabelsFollowValuesEvenWhereCFCIsOff(t *testing.T) {
	s := newSite(t, `{"list":["a","b",{"c":"c"}],"key":"k","open":"o"}`).
		label(map[string]string{"/list/0": "A", "/list/1": "B", "/list/2/c": "C", "/key": "K", "/open": "O"})
	s.embed(noOptions).sh(`cd $C; rm list/0; mv key list/1/moved; sed -i s/o/x/ open`)
	m := s.embed(s.cfcOptions(fusegw.CFCDisabled))
	require.Equal(t, []string{"B"}, m.atoms(m.in("list/0")))
	require.Equal(t, []string{"C", "K"}, m.atoms(m.in("list/1")))
	require.ElementsMatch(t, []string{failClosed, "O"}, m.atoms(m.in("open")))
	m.write(m.in("key"), "new")
	require.Equal(t, []string{failClosed}, m.atoms(m.in("key")))
	m.write(m.in("list/1.json"), `{"c":"k"}`)
	require.Equal(t, []string{"C", "K"}, m.atoms(m.in("list/1/c")), "it may hold what went")
	require.Equal(t, []string{"B"}, m.atoms(m.in("list/0")))
}

func TestAResultCarriesTheLabelsOfItsInput(t *testing.T) {
	m := newSite(t, `{}`).serve("--cfc-mode=observe", "--cfc-writeback-xattrs")
	m.sh(`echo '{"a":"1","b":"2"}' > in.json
		echo 'export const expose = ["a"]; export const result = (i) => ({ both: i.a + i.b });
			export const handlers = { leak: { schema: {}, run(i) { i.a = i.b } } };' > main.js
		echo '{"input":{"version":1,"entries":[{"path":["a"],"label":{"confidentiality":["A"]}},{"path":["b"],"label":{"confidentiality":["B"]}}]}}' |
			fabricfs piece new home/live --input in.json --source main.js --labels -`)
	result := m.at("home/pieces/live/result")
	require.Equal(t, []string{"A", "B"}, m.atoms(result+"/both"))
	require.Equal(t, []string{"A"}, m.atoms(result+"/a"))
	m.write(result+"/leak.handler", "{}")
	require.Equal(t, []string{"A", "B"}, m.atoms(result+"/a"))

	unlink := intent{on: result + "/../input", operation: "unlink", target: `,"name":"b"`}
	require.NoError(t, declare(unlink.on, cfc.CompatPrefix, m.payload(unlink)))
	require.NoError(t, os.Remove(unlink.on+"/b"))
	require.Equal(t, []string{"A", "B", "prepared"}, m.atoms(result+"/both"))
}

// Every value is text that names the atoms it is owed. Whatever is done with it,
// any file that shows such a name must have that atom.
func TestNoSequenceOfOperationsLowersALabel(t *testing.T) {
	testenv.NeedRoot(t, "use trusted.* attributes")
	s := newSite(t, `{"list":["s0","s1","s2","s3"],"d":{"x":"s4","y":"s5"}}`).
		label(map[string]string{"/list/0": "s0", "/list/1": "s1", "/list/2": "s2", "/list/3": "s3", "/d/x": "s4", "/d/y": "s5"})
	m, random := s.embed(s.cfcOptions(fusegw.CFCObserve)), rand.New(rand.NewPCG(5, 5))
	leaves := func() (paths []string) {
		for _, dir := range []string{"list", "d"} {
			for key := range m.cell(fabric.Input).Value.Get(dir).All() {
				paths = append(paths, m.in(dir+"/"+key))
			}
		}
		return paths
	}
	for step := range 200 {
		files, atom := leaves(), "s"+strconv.Itoa(step+6)
		file, other := files[random.IntN(len(files))], files[random.IntN(len(files))]
		before, stays := m.atoms(file), true
		fresh := m.in([]string{"d/" + atom, "list/" + strconv.Itoa(len(m.names(m.in("list"))))}[random.IntN(2)])
		switch choice := random.IntN(9); {
		case choice < 2 || len(files) < 4:
			m.prepare(intent{on: filepath.Dir(fresh), operation: "create", target: fmt.Sprintf(`,"name":%q`, filepath.Base(fresh)), atom: atom})
			m.write(fresh, atom)
		case choice == 2:
			m.prepare(intent{on: file, operation: "write", atom: atom})
			m.write(file, m.read(file)+" "+atom)
		case choice == 3:
			m.write(file, m.read(file)+" ")
		case choice == 4:
			m.prepare(intent{on: file, operation: "setattr-metadata", atom: atom})
			require.NoError(t, os.Chmod(file, 0o600))
		case choice == 5:
			var reversed []*fabric.Value
			for _, element := range m.cell(fabric.Input).Value.Get("list").All() {
				reversed = append([]*fabric.Value{element}, reversed...)
			}
			m.write(m.in("list.json"), fabric.NewArray(reversed...).String())
		default:
			stays = false
			require.NoError(t, [...]func() error{
				func() error { return os.Remove(file) }, func() error { return os.Rename(file, other) }, func() error { return os.Rename(file, fresh) },
			}[choice-6]())
		}
		if stays {
			require.Subset(t, m.atoms(file), before, "step %d", step)
		}
		for _, path := range leaves() {
			require.Subset(t, m.atoms(path), strings.Fields(m.read(path)), "step %d: %s", step, path)
		}
	}
}
