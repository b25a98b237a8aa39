package scenarios_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// plain is the model: JSON as maps and slices, sharing no code with the product.
// It is an object, a list or a scalar.
type plain struct {
	object map[string]*plain
	list   []*plain
	isList bool
	scalar string // as JSON
	// ended is set if it was written with a line break, which an append follows.
	ended bool
}

func (p *plain) isDir() bool { return p.object != nil || p.isList }

func (p *plain) MarshalJSON() ([]byte, error) {
	switch {
	case p.object != nil:
		return json.Marshal(p.object)
	case p.isList:
		return json.Marshal(append([]*plain{}, p.list...))
	}
	return []byte(p.scalar), nil
}

func (p *plain) String() string {
	text, _ := p.MarshalJSON()
	return string(text)
}

// text is what a scalar's file holds.
func (p *plain) text() string {
	if text, err := strconv.Unquote(p.scalar); err == nil {
		return text
	}
	return strings.TrimPrefix(p.scalar, "null")
}

func (p *plain) line() string {
	switch {
	case p.ended && p.scalar == "null":
		return "null\n"
	case p.ended:
		return p.text() + "\n"
	}
	return p.text()
}

func (p *plain) keys() []string {
	keys := slices.Sorted(maps.Keys(p.object))
	for i := range p.list {
		keys = append(keys, strconv.Itoa(i))
	}
	return keys
}

func (p *plain) get(key string) *plain {
	if i, err := strconv.Atoi(key); err == nil && i < len(p.list) {
		return p.list[i]
	}
	return p.object[key]
}

// set removes the key if v is nil.
func (p *plain) set(key string, v *plain) {
	switch i, _ := strconv.Atoi(key); {
	case !p.isList && v == nil:
		delete(p.object, key)
	case !p.isList:
		p.object[key] = v
	case v == nil:
		p.list = slices.Delete(p.list, i, i+1)
	case i == len(p.list):
		p.list = append(p.list, v)
	default:
		p.list[i] = v
	}
}

func drawPlain(t *rapid.T, depth int) *plain {
	p := &plain{}
	switch kind := rapid.IntRange(0, 3).Draw(t, "kind"); {
	case kind < 2 || depth == 0:
		p.scalar = rapid.SampledFrom([]string{`1.10`, `true`, `null`, `"word"`, `"two\nlines"`}).Draw(t, "scalar")
		return p
	case kind == 2:
		p.isList = true
	default:
		p.object = map[string]*plain{}
	}
	for i := range rapid.IntRange(0, 3).Draw(t, "members") {
		p.set(map[bool]string{true: strconv.Itoa(i), false: string(rune('a' + i))}[p.isList], drawPlain(t, depth-1))
	}
	return p
}

// spot is a name in the model, which may be free.
type spot struct {
	dir       *plain
	key, path string
}

func (s spot) value() *plain { return s.dir.get(s.key) }

// machine does each operation to a real mount and to the model.
type machine struct {
	m    *mount
	root *plain
}

func (mc *machine) spot(t *rapid.T) spot {
	s := spot{dir: mc.root, path: mc.m.in("")}
	for {
		s.key = rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "key")
		if s.dir.isList {
			s.key = strconv.Itoa(rapid.IntRange(0, len(s.dir.list)).Draw(t, "index"))
		}
		s.path += "/" + s.key
		if v := s.value(); v == nil || !v.isDir() || rapid.IntRange(0, 2).Draw(t, "stop") == 0 {
			return s
		}
		s.dir = s.value()
	}
}

// expect checks an outcome against the first refusal that applies, and reports success.
func expect(t *rapid.T, err error, refusals ...syscall.Errno) bool {
	if i := slices.IndexFunc(refusals, func(e syscall.Errno) bool { return e != 0 }); i >= 0 {
		require.ErrorIs(t, err, refusals[i])
		return false
	}
	require.NoError(t, err)
	return true
}

func when(holds bool, errno syscall.Errno) syscall.Errno {
	if holds {
		return errno
	}
	return 0
}

func (mc *machine) actions() map[string]func(*rapid.T) {
	return map[string]func(*rapid.T){
		"": mc.check,
		"write": func(t *rapid.T) {
			s, v := mc.spot(t), drawPlain(t, 0)
			if expect(t, put(s.path, v.scalar+"\n"), when(s.value() != nil && s.value().isDir(), syscall.EISDIR)) {
				v.ended = true
				s.dir.set(s.key, v)
			}
		},
		"write view": func(t *rapid.T) {
			s, v := mc.spot(t), drawPlain(t, 2)
			expect(t, put(s.path+".json", v.String()))
			s.dir.set(s.key, v)
		},
		"write bad view": func(t *rapid.T) {
			expect(t, put(mc.spot(t).path+".json", rapid.SampledFrom([]string{"{bad", "[1,"}).Draw(t, "text")), syscall.EINVAL)
			mc.m.sync()
		},
		"save by rename": func(t *rapid.T) {
			s, v := mc.spot(t), drawPlain(t, 2)
			expect(t, put(s.path+".tmp", v.String()+"\n"))
			expect(t, syscall.Rename(s.path+".tmp", s.path+".json"))
			s.dir.set(s.key, v)
		},
		"append": func(t *rapid.T) {
			s := mc.spot(t)
			file, err := os.OpenFile(s.path, os.O_WRONLY|os.O_APPEND, 0)
			if old := s.value(); expect(t, err, when(old == nil, syscall.ENOENT), when(old != nil && old.isDir(), syscall.EISDIR)) {
				mc.m.add(file, "more\n")
				expect(t, file.Close())
				s.dir.set(s.key, &plain{scalar: strconv.Quote(old.line() + "more\n")})
			}
		},
		"mkdir": func(t *rapid.T) {
			if s := mc.spot(t); expect(t, syscall.Mkdir(s.path, 0o755), when(s.value() != nil, syscall.EEXIST)) {
				s.dir.set(s.key, &plain{object: map[string]*plain{}})
			}
		},
		"remove": mc.remove,
		"rename": mc.rename,
	}
}

func (mc *machine) remove(t *rapid.T) {
	s := mc.spot(t)
	v := s.value()
	var removed bool
	absent, isDir := when(v == nil, syscall.ENOENT), v != nil && v.isDir()
	switch rapid.SampledFrom([]string{"unlink", "view", "rmdir", "all"}).Draw(t, "how") {
	case "unlink":
		removed = expect(t, syscall.Unlink(s.path), absent, when(isDir, syscall.EISDIR))
	case "view":
		removed = expect(t, syscall.Unlink(s.path+".json"), absent)
	case "rmdir":
		removed = expect(t, syscall.Rmdir(s.path), absent, when(!isDir, syscall.ENOTDIR), when(isDir && len(v.keys()) > 0, syscall.ENOTEMPTY))
	default:
		removed = expect(t, os.RemoveAll(s.path)) && v != nil
	}
	if removed {
		s.dir.set(s.key, nil)
	}
}

func (mc *machine) rename(t *rapid.T) {
	from, to := mc.spot(t), mc.spot(t)
	moved, replaced := from.value(), to.value()
	if moved == nil || from.path == to.path {
		t.Skip()
	}
	if expect(t, syscall.Rename(from.path, to.path),
		when(strings.HasPrefix(to.path, from.path+"/"), syscall.EINVAL),
		when(strings.HasPrefix(from.path, to.path+"/"), syscall.ENOTEMPTY),
		when(replaced != nil && moved.isDir() && !replaced.isDir(), syscall.ENOTDIR),
		when(replaced != nil && !moved.isDir() && replaced.isDir(), syscall.EISDIR),
		when(replaced != nil && len(replaced.keys()) > 0, syscall.ENOTEMPTY),
	) {
		to.dir.set(to.key, moved)
		from.dir.set(from.key, nil)
	}
}

// sorted returns JSON with its keys in the model's order.
func sorted(t *rapid.T, text string) string {
	var v any
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	require.NoError(t, decoder.Decode(&v))
	compact, err := json.Marshal(v)
	require.NoError(t, err)
	return string(bytes.TrimSpace(compact))
}

func (mc *machine) check(t *rapid.T) {
	mc.checkAt(t, mc.m.in(""), mc.root)
	require.Equal(t, mc.root.String(), sorted(t, mc.m.stored()))
}

func (mc *machine) checkAt(t *rapid.T, path string, want *plain) {
	read := func(path string) string {
		info, err := os.Stat(path)
		require.NoError(t, err)
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		require.EqualValues(t, len(text), info.Size(), path)
		return string(text)
	}
	require.Equal(t, want.String(), sorted(t, read(path+".json")), path)
	if !want.isDir() {
		require.Equal(t, want.text(), read(path), path)
		return
	}
	require.DirExists(t, path)
	var names []string
	for _, key := range want.keys() {
		if names = append(names, key); want.get(key).isDir() {
			names = append(names, key+".json")
		}
		mc.checkAt(t, path+"/"+key, want.get(key))
	}
	require.ElementsMatch(t, names, mc.m.names(path), path)
	next := strconv.Itoa(len(want.list))
	for _, key := range []string{"a", "b", "c", next} {
		for _, name := range []string{key, key + ".json"} {
			if want.get(key) == nil && (want.isList == (key == next)) {
				require.ErrorIs(t, syscall.Lstat(path+"/"+name, &syscall.Stat_t{}), syscall.ENOENT, path+"/"+name)
			}
		}
	}
	require.NoFileExists(t, path+"/"+next+".json")
}

func TestRandomFileOperationsMatchAPlainModel(t *testing.T) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.nofailfile": "true", "rapid.checks": "40"} {
		if f := flag.Lookup(name); f.Value.String() == f.DefValue {
			require.NoError(t, flag.Set(name, value))
		}
	}
	m := embedded(t, `{}`)
	rapid.Check(t, func(t *rapid.T) {
		m.write(m.in("")+".json", "{}")
		t.Repeat((&machine{m: m, root: &plain{object: map[string]*plain{}}}).actions())
	})
}
