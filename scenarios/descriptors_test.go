package scenarios_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/testenv"
	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
)

// sharedFile is one file that several descriptors take turns at, with what a disk
// would hold after the same steps. A step leaves descriptors open, and their bytes
// and truncations uncommitted: whenever those are committed, and in whatever
// order, they must not undo a later step.
type sharedFile struct {
	*mount
	random *rand.Rand
	path   string
	want   string
	// writers are open on the file as it is now, and detached on one that it has replaced.
	writers  []*os.File
	detached map[*os.File]string
	steps    []string
}

func (f *sharedFile) text() string {
	return strings.Repeat(string(rune('a'+len(f.steps)%26)), 1+f.random.IntN(9)) + "."
}

func (f *sharedFile) keep(flags int) *os.File {
	f.writers = append(f.writers, f.open(f.path, os.O_RDWR|flags))
	return f.writers[len(f.writers)-1]
}

// anyWriter returns one that is open already, if there is one.
func (f *sharedFile) anyWriter() *os.File {
	if len(f.writers) == 0 {
		return f.keep(0)
	}
	return f.writers[f.random.IntN(len(f.writers))]
}

func (f *sharedFile) writeAt(file *os.File, text string, offset int) {
	_, err := unix.Pwrite(int(file.Fd()), []byte(text), int64(offset))
	require.NoError(f.t, err, f.steps)
}

// settle commits what the descriptors have written, in any order, and closes some.
func (f *sharedFile) settle(all bool) {
	f.random.Shuffle(len(f.writers), func(i, j int) { f.writers[i], f.writers[j] = f.writers[j], f.writers[i] })
	f.writers = slices.DeleteFunc(f.writers, func(file *os.File) bool {
		if all || f.random.IntN(3) == 0 {
			require.NoError(f.t, file.Close(), f.steps)
			return true
		}
		require.NoError(f.t, file.Sync(), f.steps)
		return false
	})
	require.Empty(f.t, f.sync(), f.steps)
	require.Equal(f.t, f.want, f.read(f.path), f.steps)
	for _, file := range f.writers {
		f.requireSees(file, f.want)
	}
}

// replace settles first, since bytes that are written to a file that is gone fail their close.
func (f *sharedFile) replace(how func(text string)) {
	f.settle(true)
	f.detached[f.open(f.path, os.O_RDONLY)] = f.want
	f.want = f.text()
	how(f.want)
}

func (f *sharedFile) step() {
	steps := []struct {
		name string
		do   func()
	}{
		{"rewrite and close", func() { f.want = f.text(); f.write(f.path, f.want) }},
		{"rewrite", func() { f.want = f.text(); f.writeAt(f.keep(os.O_TRUNC), f.want, 0) }},
		{"empty", func() { f.want = ""; f.keep(os.O_TRUNC) }},
		{"ftruncate", func() { f.want = ""; require.NoError(f.t, f.anyWriter().Truncate(0)) }},
		{"empty by a second descriptor, and write through an old one, as gVisor does", func() {
			old := f.anyWriter()
			second, err := unix.Dup(int(f.keep(os.O_TRUNC).Fd()))
			require.NoError(f.t, err)
			require.NoError(f.t, unix.Close(second))
			f.want = f.text()
			f.writeAt(old, f.want, 0)
		}},
		{"append at the size that fstat gives, as gVisor does", func() {
			f.settle(false)
			file, text := f.anyWriter(), f.text()
			readFrom(f.t, file, 0, 1)
			f.writeAt(file, text, int(f.fstat(file).Size()))
			f.want += text
		}},
		{"append", func() {
			f.settle(false)
			file, text := f.open(f.path, os.O_WRONLY|os.O_APPEND), f.text()
			f.add(file, text)
			require.NoError(f.t, file.Close())
			f.want += text
		}},
		{"patch", func() {
			f.settle(false)
			if len(f.want) > 1 {
				f.writeAt(f.anyWriter(), "P", 1)
				f.want = f.want[:1] + "P" + f.want[2:]
			}
		}},
		{"shorten", func() {
			f.settle(false)
			f.want = f.want[:len(f.want)/2]
			require.NoError(f.t, f.anyWriter().Truncate(int64(len(f.want))))
		}},
		{"rename over", func() {
			f.replace(func(text string) {
				f.write(f.path+".tmp", text)
				require.NoError(f.t, os.Rename(f.path+".tmp", f.path))
			})
		}},
		{"unlink and create", func() {
			f.replace(func(text string) {
				require.NoError(f.t, os.Remove(f.path))
				f.write(f.path, text)
			})
		}},
		{"settle", func() { f.settle(false) }},
	}
	step := steps[f.random.IntN(len(steps))]
	f.steps = append(f.steps, step.name)
	step.do()
}

func TestSeveralDescriptorsMatchADisk(t *testing.T) {
	for _, ack := range []fusegw.AckMode{fusegw.AckClose, fusegw.AckWrite, fusegw.AckLocal} {
		m := newSite(t, `{}`).embed(fusegw.Options{Ack: ack})
		for seed := range uint64(25) {
			for _, path := range places(fmt.Sprint("k", seed)) {
				f := &sharedFile{mount: m, random: rand.New(rand.NewPCG(seed, 0)), path: m.at(path), want: "old", detached: map[*os.File]string{}}
				f.steps = []string{fmt.Sprintf("%s, ack %s", path, ack)}
				m.write(f.path, f.want)
				for range 15 {
					f.step()
				}
				f.settle(true)
				for file, want := range f.detached {
					m.requireSees(file, want)
					require.NoError(t, file.Close())
				}
			}
		}
	}
}

func TestRacingWritersLeaveOneWholeValue(t *testing.T) {
	for _, ack := range []fusegw.AckMode{fusegw.AckClose, fusegw.AckWrite} {
		m := newSite(t, `{"k":"the old value, which is the longest"}`).embed(fusegw.Options{Ack: ack})
		for seed := range uint64(40) {
			random := rand.New(rand.NewPCG(seed, 0))
			files, turns := map[int]*os.File{}, map[int]int{}
			for _, turn := range random.Perm(12) { // each of three opens, writes twice and closes
				switch writer := turn % 3; turns[writer] {
				case 0:
					files[writer] = m.begin(m.in("k"), "")
				case 3:
					require.NoError(t, files[writer].Close())
				default:
					m.add(files[writer], []string{"aaa", "bbb", "c"}[writer])
				}
				turns[turn%3]++
			}
			require.Empty(t, m.sync())
			require.Contains(t, []string{"aaaaaa", "bbbbbb", "cc"}, m.read(m.in("k")), "seed %d", seed)
		}
	}
}

func TestATruncationFollowsAWriteThatWasAnsweredEarly(t *testing.T) {
	m := newSite(t, `{"k":"old"}`).embed(fusegw.Options{Ack: fusegw.AckLocal})
	m.backend.Set(faults.SlowCommit)
	m.write(m.in("k"), "first")
	emptied := m.begin(m.in("k"), "")
	m.backend.Set(faults.None)
	m.sync()
	require.NoError(t, emptied.Close())
	m.sync()
	m.requireStored(`{"k":""}`)
}

func TestShellIdiomsKeepTheirWrites(t *testing.T) {
	testenv.NeedPrograms(t, "flock")
	m := embedded(t, `{}`)
	for script, want := range map[string]string{
		`(printf new > /dev/stdout) > k`:                 `"new"`,
		`exec 9> k; flock 9; echo new > k; exec 9>&-`:    `"new"`,
		`exec 9> k; echo old > k; exec 9>&-`:             `"old"`,
		`exec 9> k; echo '"new"' > k.json; exec 9>&-`:    `"new"`,
		`exec 9> k; echo new >> k; exec 9>&-`:            `"new\n"`,
		`exec 9> k; flock 9; flock -u 9; test ! -s k`:    `""`,
		`echo one > k; echo two >> k`:                    `"one\ntwo\n"`,
		`echo 1 > k; echo 2 >> k`:                        `"1\n2\n"`,
		`printf 'one\r\n' > k; printf two >> k`:          `"one\r\ntwo"`,
		`echo one > t; mv t k; echo two >> k`:            `"one\ntwo\n"`,
		`echo old > k; printf old > k; echo two >> k`:    `"oldtwo\n"`,
		`echo one > k; echo '"x"' > k.json; echo y >> k`: `"xy\n"`,
	} {
		m.write(m.in("")+".json", `{"k":"old"}`)
		m.sh("cd $C; " + script)
		require.Empty(t, m.sync())
		require.Equal(t, `{"k":`+want+`}`, m.stored(), script)
	}
}

func TestFstatGoesByTheCallersDescriptor(t *testing.T) {
	m := embedded(t, `{"k":123}`)
	writer := m.open(m.in("k.json"), os.O_RDWR|os.O_TRUNC)
	m.add(writer, `"a longer value`)
	require.Equal(t, "3 123\n", m.sh(`exec < $C/k.json; echo $(stat -L -c %s /dev/stdin) $(cat)`))
	m.requireSees(writer, `"a longer value`)
	m.add(writer, `"`)
}

func TestFilesCanBeMappedForReading(t *testing.T) {
	text := strings.Repeat("0123456789", 50_000)
	m := embedded(t, `{"k":"`+text+`x"}`)
	promised := m.offer(map[string]string{"f": text + "x"})
	for _, path := range []string{m.in("k"), promised.at("f")} {
		for _, kind := range []string{"MAP_SHARED", "MAP_PRIVATE"} {
			testenv.NeedPrograms(t, "python3") // a fault in this process would wait for its own mount
			require.Equal(t, "True\n", m.sh(`python3 -c "import mmap; f = open('`+path+`', 'rb'); print(mmap.mmap(f.fileno(), 0, mmap.`+kind+`, mmap.PROT_READ)[:] == f.read())"`))
		}
	}
}

const saySource = `export const handlers = { say: { schema: { type: "string" }, run(input, text) { input.said.push(text.length); } } };`

func TestOnePayloadIsOneCall(t *testing.T) {
	m := newSite(t, `{"said":[]}`).embed(fusegw.Options{Ack: fusegw.AckWrite})
	m.write(m.in("../.src/main.js"), saySource)
	file := m.open(m.in("../result/say.handler"), os.O_WRONLY)
	_, err := unix.Writev(int(file.Fd()), slices.Repeat([][]byte{[]byte("word ")}, 200))
	require.NoError(t, err)

	part := strings.Repeat("x", 128<<10)
	for range 3 {
		m.add(file, part)
		require.NoError(t, m.gateway.Inject(fusegw.Kill, "handle"))
	}
	require.NoError(t, file.Close())
	m.requireStored(fmt.Sprintf(`{"said":[1000,%d]}`, 3*len(part)))
}

func TestAWriteGoesByItsOwnFlags(t *testing.T) {
	s := newSite(t, `{}`)
	m, other := s.embed(noOptions), s.embed(noOptions)
	for _, path := range places("k") {
		m.write(m.at(path), "old")
		file := m.open(m.at(path), os.O_WRONLY|os.O_APPEND)
		write := func(text string, flags int) {
			_, err := unix.Pwritev2(int(file.Fd()), [][]byte{[]byte(text)}, 0, flags)
			require.NoError(t, err)
		}
		write("er", unix.RWF_SYNC)
		require.Equal(t, "older", other.read(other.at(path)))
		if _, err := unix.Pwritev2(int(file.Fd()), [][]byte{[]byte("e")}, 0, unix.RWF_NOAPPEND|unix.RWF_SYNC); err != syscall.ENOTSUP { //nolint:errorlint // it is not wrapped
			require.NoError(t, err)
			require.Equal(t, "elder", other.read(other.at(path)))
		}
		write("!", 0)
		_, err := unix.FcntlInt(file.Fd(), unix.F_SETFL, 0)
		require.NoError(t, err)
		write("E", 0)
		require.NoError(t, file.Close())
		require.Equal(t, "Elder!", other.read(other.at(path)))
	}
}
