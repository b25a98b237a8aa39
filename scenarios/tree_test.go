package scenarios_test

import (
	"fmt"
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
)

func TestTheTreeAndItsGeneratedFiles(t *testing.T) {
	s := newSite(t, `{}`)
	id, did := string(s.cell(fabric.Input).Ref.Piece), fabric.NewSpace("home").DID
	entity := strings.Replace(id, ":", "%3A", 1)
	m := s.embed(fusegw.Options{})
	// A lookup that came before this load would start another.
	eventually(t, "the spaces are loaded", func() bool { return m.status().Rebuilds.Completed == 1 })
	for dir, want := range map[string][]string{
		"":              {".errors", ".promises", ".spaces.json", ".status", "home"},
		"home":          {"entities", "files", "pieces", "space.json"},
		"home/pieces":   {".index.json", "p", "pieces.json"},
		"home/entities": {entity},
	} {
		require.Equal(t, want, m.names(m.at(dir)))
	}
	require.Less(t, m.status().Rebuilds.Scheduled, uint64(3), "listing pieces and entities loads no cell")
	require.Equal(t, []string{"input", "input.json", "meta.json", "result", "result.json"}, m.names(m.at("home/entities/of%3A"+entity)))

	m.write(m.at("home/pieces/p/result.json"), `{"$NAME":"My Piece","summary":"short","$UI":{"a":1},"$TYPE":"t"}`)
	for path, want := range map[string]string{
		".spaces.json":                  fmt.Sprintf(`{"home":%q}`, did),
		"home/space.json":               fmt.Sprintf(`{"did":%q,"name":"home"}`, did),
		"home/pieces/.index.json":       fmt.Sprintf(`{"p":%q}`, id),
		"home/pieces/pieces.json":       fmt.Sprintf(`[{"id":%q,"name":"p","summary":"short","entityPath":"entities/%s"}]`, id, entity),
		"home/pieces/p/meta.json":       fmt.Sprintf(`{"id":%q,"entityId":%[1]q,"name":"My Piece"}`, id),
		"home/pieces/p/result/$UI.json": `{"a":1}`,
	} {
		require.Equal(t, string(parse(t, want).View()), m.read(m.at(path)))
		require.ErrorIs(t, put(m.at(path), "{}"), syscall.EACCES, path)
		require.ErrorIs(t, syscall.Unlink(m.at(path)), syscall.EACCES, path)
		require.Equal(t, uint32(syscall.S_IFREG|0o444), m.stat(m.at(path)).Mode)
	}
	require.Equal(t, []string{"$UI.json", "summary"}, m.names(m.at("home/pieces/p/result")))
	for _, path := range []string{"file", "home/file", "home/pieces/file", "home/entities/file", "home/pieces/p/result/$NAME"} {
		require.ErrorIs(t, put(m.at(path), "x"), syscall.EACCES, path)
	}
}

func TestValuesAsFiles(t *testing.T) {
	m := embedded(t, `{"s":"a\nb","n":1.10,"big":9007199254740993,"b":true,"z":null,"o":{"k":[]},"a":[1,{}]}`)
	require.Equal(t, []string{"a", "a.json", "b", "big", "n", "o", "o.json", "s", "z"}, m.names(m.in("")))
	require.Equal(t, []string{"0", "1", "1.json"}, m.names(m.in("a")))
	for name, want := range map[string][2]string{
		"s": {"a\nb", "string"}, "n": {"1.10", "number"}, "big": {"9007199254740993", "number"}, "b": {"true", "boolean"},
		"z": {"", "null"}, "s.json": {`"a\nb"`, "string"}, "z.json": {"null", "null"},
		"o.json": {"{\n  \"k\": []\n}", "object"}, "a.json": {"[\n  1,\n  {}\n]", "array"},
	} {
		kind := make([]byte, 16)
		size, err := unix.Getxattr(m.in(name), "user.json.type", kind)
		require.NoError(t, err)
		require.Equal(t, want, [2]string{m.read(m.in(name)), string(kind[:size])})
		require.EqualValues(t, len(want[0]), m.stat(m.in(name)).Size)
	}
	_, err := unix.Getxattr(m.in("o"), "user.json.type", make([]byte, 2))
	require.ErrorIs(t, err, syscall.ERANGE)
	_, err = unix.Getxattr(m.in("o"), "user.other", nil)
	require.ErrorIs(t, err, syscall.ENODATA)
	for _, absent := range []string{"a/2", "a/01", "a/-1", "nope", "nope.json"} {
		require.NoFileExists(t, m.in(absent))
	}
}

func TestAnyValueCanBeACell(t *testing.T) {
	m := embedded(t, `{"a":1}`)
	view := m.in("") + ".json"
	m.write(view, `"text"`)
	require.Equal(t, "text", m.read(m.in("")))
	m.write(view, `[[5]]`)
	require.Equal(t, "5", m.read(m.in("0/0")))
}

func TestAwkwardKeys(t *testing.T) {
	long := strings.Repeat("é", 150)
	keys := []string{"a b", ".", "..", "x/y", "", "a", "a.json", ".hidden", "50%", "12:30", "\x00", "%_empty", long, long + "2"}
	var members []fabric.Member
	for _, key := range keys {
		members = append(members, fabric.Member{Key: key, Value: fabric.NewObject(fabric.Member{Key: key, Value: fabric.NewString(key)})})
	}
	m := embedded(t, fabric.NewObject(members...).String())
	names := m.names(m.in(""))
	require.Len(t, names, 2*len(keys))
	require.Subset(t, names, []string{"a b", "%2E", "%2E%2E", "x%2Fy", "%_empty", "a.json", "a%2Ejson", "a%2Ejson.json", "%2Ehidden", "50%25", "12%3A30", "%00"})
	for _, name := range names {
		require.LessOrEqual(t, len(name), 255)
		if !strings.HasSuffix(name, ".json") {
			leaf := m.in(name + "/" + name)
			m.write(leaf, m.read(leaf)+"!")
		}
	}
	stored := m.cell(fabric.Input).Value
	require.Equal(t, len(keys), stored.Len())
	for _, key := range keys {
		require.Equal(t, key+"!", stored.At(fabric.Path{key, key}).Text())
	}
	require.Equal(t, "12:30!", m.read(m.in("12:30/12:30")), "a name works as typed, too")
	require.ErrorIs(t, put(m.in("\xff"), "x"), syscall.EINVAL)
}

func TestLinks(t *testing.T) {
	s := newSite(t, `{"title":"mine","o":{"k":1}}`)
	other, far := s.addPiece("home", "q", `{"v":"near"}`), s.addPiece("team", "r", `{"v":"far"}`)
	m := s.embed(fusegw.Options{})
	link := func(body string) string { return `{"/":{"link@1":{` + body + `}}}` }
	for target, want := range map[string][2]string{
		"title":                             {"mine", link(`"path":["input","title"]`)},
		"./o/../o.json":                     {"{\n  \"k\": 1\n}", link(`"path":["input","o"],"view":true`)},
		"../../q/input/v":                   {"near", link(fmt.Sprintf(`"id":%q,"path":["input","v"]`, other))},
		"../../../../team/pieces/r/input/v": {"far", link(fmt.Sprintf(`"id":%q,"path":["input","v"],"space":%q`, far, fabric.NewSpace("team").DID))},
	} {
		require.NoError(t, os.Symlink(target, m.in("l")))
		require.Equal(t, want, [2]string{m.read(m.in("l")), m.cell(fabric.Input).Value.Get("l").String()})
		require.NoError(t, os.Rename(m.in("l"), m.in("o/l")))
		text, err := os.Readlink(m.in("o/l"))
		require.NoError(t, err)
		require.Contains(t, text, "entities/fid1%3A")
		require.EqualValues(t, len(text), m.stat(m.in("o/l")).Size)
		require.NotEmpty(t, m.read(m.in("o/l")), "a link still leads there from its new place")
		require.NoError(t, os.Remove(m.in("o/l")))
	}
	for _, target := range []string{m.in("title"), "../../../../../etc/passwd", "../../../..", "../../none/input", "../../pieces.json", "\xff"} {
		require.ErrorIs(t, os.Symlink(target, m.in("l")), syscall.EINVAL, target)
	}
	m.write(m.in("up.json"), link(`"id":"..","space":"..","path":["..","..","/etc"]`))
	text, err := os.Readlink(m.in("up"))
	require.NoError(t, err)
	require.Equal(t, "../../../../%2E%2E/entities/%2E%2E/%2E%2E/%2E%2E/%2Fetc", text, "a stored link cannot lead out")
}

func TestSpacesAndPiecesAreDirectories(t *testing.T) {
	m := embedded(t, `{}`)
	require.NoError(t, os.MkdirAll(m.at("team/pieces/new"), 0o755))
	require.Equal(t, "{}", m.read(m.at("team/pieces/new/result.json")))
	require.Contains(t, m.read(m.at(".spaces.json")), `"team"`)
	m.write(m.at("team/pieces/new/input/a"), "1")
	require.NoError(t, os.Rename(m.at("team/pieces/new"), m.at("team/pieces/newer")))
	require.Equal(t, []string{".index.json", "newer", "pieces.json"}, m.names(m.at("team/pieces")))
	require.ErrorIs(t, syscall.Rmdir(m.at("team/pieces/newer")), syscall.ENOTEMPTY)
	require.NoError(t, os.Remove(m.at("team/pieces/newer/input/a")))
	require.NoError(t, syscall.Rmdir(m.at("team/pieces/newer")))
	require.Empty(t, m.names(m.at("team/entities")))
	require.ErrorIs(t, syscall.Rmdir(m.at("team")), syscall.ENOTEMPTY)
	require.ErrorIs(t, syscall.Mkdir(m.at(".Trash-0"), 0o755), syscall.EACCES)
}

func TestOnlyTheNamedSpacesAreInReach(t *testing.T) {
	s := newSite(t, `{"secret":1}`)
	hidden := s.cell(fabric.Input).Ref.Piece
	s.addPiece("team", "r", fmt.Sprintf(`{"l":{"/":{"link@1":{"id":%q,"space":"home","path":["input"]}}},"e":{"/":{"link@1":{"id":%[1]q}}}}`, hidden))
	m := s.embed(fusegw.Options{Spaces: []string{"team", "fresh"}})
	require.Equal(t, []string{".errors", ".promises", ".spaces.json", ".status", "fresh", "team"}, m.names(m.dir))
	for _, path := range []string{"home", "team/pieces/r/input/l", "team/pieces/r/input/e", "team/entities/" + string(hidden)} {
		_, err := os.Stat(m.at(path))
		require.ErrorIs(t, err, syscall.ENOENT, path)
	}
	require.NotContains(t, m.read(m.at(".spaces.json"))+m.read(m.at(".status")), `"home"`)
	require.ErrorIs(t, os.Mkdir(m.at("home"), 0o755), syscall.EACCES)
	require.ErrorIs(t, os.Symlink("../../../../home/pieces/p/input", m.at("team/pieces/r/input/new")), syscall.EINVAL)
}

func TestAReadOnlyMountShowsOthersWrites(t *testing.T) {
	m := newSite(t, `{"a":1}`).embed(fusegw.Options{ReadOnly: true})
	require.Equal(t, uint32(syscall.S_IFREG|0o444), m.stat(m.in("a")).Mode)
	for _, err := range []error{put(m.in("a"), "2"), put(m.in("b"), "2"), os.Remove(m.in("a")), os.Mkdir(m.in("d"), 0o755)} {
		require.ErrorIs(t, err, syscall.EROFS)
	}
	m.set("/a", "3")
	eventually(t, "the write shows", m.shows(m.in("a"), "3"))
	require.Empty(t, m.sync())
}

func TestInodesStayAndTimesMove(t *testing.T) {
	s := newSite(t, `{"o":{"a":"x","b":"y"}}`)
	m := s.embed(fusegw.Options{})
	paths := []string{m.in("o/a"), m.in("o"), m.in("o.json"), m.in("") + ".json"}
	untouched := m.stat(m.in("o/b"))
	for _, change := range []func(){
		func() { m.write(m.in("o/a"), "1") },
		func() { m.write(m.in("o/a"), "2") },
		func() { m.write(m.in("o/tmp"), "3"); require.NoError(t, os.Rename(m.in("o/tmp"), m.in("o/a"))) },
		func() { require.NoError(t, os.Remove(m.in("o/a"))); m.write(m.in("o/a"), "4") },
	} {
		var before []syscall.Stat_t
		for _, path := range paths {
			before = append(before, m.stat(path))
		}
		change()
		for i, path := range paths {
			after := m.stat(path)
			require.Equal(t, before[i].Ino, after.Ino, path)
			require.Greater(t, after.Mtim.Nano(), before[i].Mtim.Nano(), path)
		}
	}
	require.Equal(t, untouched.Mtim, m.stat(m.in("o/b")).Mtim)
	again := s.embed(fusegw.Options{})
	fresh := again.stat(again.in("o/b"))
	require.Equal(t, untouched.Ino, fresh.Ino)
	require.Equal(t, untouched.Mtim, fresh.Mtim)
}

func TestWarmStatsAndListingsAgreeAndAskNothing(t *testing.T) {
	m := embedded(t, `{"o":{},"list":[1,[2]],"s":"x"}`)
	require.Equal(t, m.sh(`cd $C; find . -printf '%i %y %p\n'`), m.sh(`cd $C; find . -exec stat -c '%i %A %n' {} + | sed -E 's/ -r\S+/ f/; s/ d\S+/ d/'`))
	before := m.gateway.Status().Requests
	for range 100 {
		m.stat(m.in("list/1/0"))
	}
	after := m.gateway.Status().Requests
	require.LessOrEqual(t, after.Completed-before.Completed, before.InFlight+8, "only releases of what find had open")
}

func TestUnlinkingWhileListingSkipsAndRepeatsNothing(t *testing.T) {
	const entries = 20_000
	members := make([]fabric.Member, entries)
	for i := range members {
		members[i] = fabric.Member{Key: "k" + strconv.Itoa(i), Value: fabric.NewNull()}
	}
	m := embedded(t, fabric.NewObject(members...).String())
	dir, seen := m.open(m.in(""), os.O_RDONLY), map[string]int{}
	for names, _ := dir.Readdirnames(200); len(names) > 0; names, _ = dir.Readdirnames(200) {
		for _, name := range names {
			seen[name]++
		}
		require.NoError(t, os.Remove(m.in(names[0])))
	}
	require.Len(t, seen, entries)
	for name, times := range seen {
		require.Equal(t, 1, times, name)
	}
}

func TestCellsAndNodesStayWithinTheirBudgets(t *testing.T) {
	const pieces, cacheBudget, nodeBudget = 20, 1 << 20, 500
	s := newSite(t, `{}`)
	for i := range pieces {
		s.addPiece("home", strconv.Itoa(i), fmt.Sprintf(`{"text":"%0200000d","list":[%s0]}`, i, strings.Repeat("0,", 200)))
	}
	m := s.embed(fusegw.Options{CacheBudget: cacheBudget, NodeBudget: nodeBudget})
	for range 2 {
		files := 0
		require.NoError(t, filepath.Walk(m.at("home/pieces"), func(_ string, _ os.FileInfo, err error) error {
			files++
			return err
		}))
		require.Greater(t, files, pieces*200)
		require.LessOrEqual(t, m.status().Memory.CacheBytes, cacheBudget)
		eventually(t, "the kernel has forgotten nodes", func() bool { return m.status().Memory.Nodes < 2*nodeBudget })
	}
	require.Equal(t, fmt.Sprintf("%0200000d", 0), m.read(m.at("home/pieces/0/input/text")))
}
