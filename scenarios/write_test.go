package scenarios_test

import (
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/scenarios/internal/faults"
)

func TestScalarsTakeTheTypeOfTheirText(t *testing.T) {
	m := embedded(t, `{}`)
	for _, c := range [][3]string{ // the old value, the text, the new value
		{`0`, "42\n", `42`}, {`0`, "1.10\r\n", `1.10`}, {`0`, "true", `true`}, {`0`, "null\n", `null`},
		{`0`, `"5"` + "\n", `"5"`}, {`0`, `"a\nb"`, `"a\nb"`}, {`"text"`, "7", `7`},
		{`0`, "hello\n", `"hello"`}, {`0`, "a\nb\n", `"a\nb\n"`}, {`0`, "5\n\n", `"5\n\n"`}, {`0`, "\n", `""`}, {`0`, "a\r", `"a\r"`},
		{`0`, " 5", `" 5"`}, {`0`, "5 ", `"5 "`}, {`0`, "007", `"007"`}, {`0`, "{}", `"{}"`}, {`0`, `"a" "b"`, `"\"a\" \"b\""`},
		{`0`, "\ufeff5", "\"\ufeff5\""},
		// Unchanged content changes nothing.
		{`null`, "", `null`}, {`null`, "\n", `null`}, {`"line\n"`, "line\n", `"line\n"`}, {`"\"q\""`, `"q"`, `"\"q\""`},
		// A string that looks like another type stays a string.
		{`"12345"`, "999\n", `"999"`}, {`"true"`, "null", `"null"`}, {`"12345"`, `"x"`, `"x"`},
	} {
		m.write(m.in("v.json"), c[0])
		m.write(m.in("v"), c[1])
		m.sync()
		require.Equal(t, `{"v":`+c[2]+`}`, m.stored(), "%q over %s", c[1], c[0])
	}
	before := m.commits()
	m.write(m.in("v"), m.read(m.in("v")))
	m.write(m.in("v.json"), m.read(m.in("v.json"))+"\n")
	require.Equal(t, before, m.commits())
}

func TestWritingWhatTheMountShowsStillBeatsAnUnseenWrite(t *testing.T) {
	m := embedded(t, `{"a":"shown"}`)
	for range 20 {
		m.write(m.in("a"), "shown")
		m.set("/a", `"elsewhere"`)
		m.write(m.in("a"), "shown")
		m.requireStored(`{"a":"shown"}`)
	}
}

func asUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

// savedForms is one document as editors and shells save it.
func savedForms() (want string, forms []string) {
	const text = "{\r\n\t\"é\": [1.50, \"😀\"],\r\n\t\"k\": 1, \"k\": 2\r\n}\r\n"
	return `{"é":[1.50,"😀"],"k":2}`, []string{text, "\ufeff" + text, asUTF16(text, binary.LittleEndian), asUTF16(text, binary.BigEndian)}
}

func TestJSONAsPeopleSaveIt(t *testing.T) {
	m := embedded(t, `{}`)
	want, forms := savedForms()
	for _, form := range forms {
		m.write(m.in("new.json"), form)
		m.requireStored(`{"new":` + want + `}`)
		require.NoError(t, os.Remove(m.in("new.json")))
		m.requireStored(`{}`)
	}
}

func TestBadInputIsRefusedRecordedAndChangesNothing(t *testing.T) {
	const content = `{"a":{"k":1},"s":"old"}`
	m := embedded(t, content)
	for _, c := range []struct {
		name, text, operation string
		errno                 syscall.Errno
		cause                 string
	}{
		{"a.json", "{\n secret", "write", syscall.EINVAL, "line 2, column 2"},
		{"a.json", `{"secret":`, "flush", syscall.EINVAL, "ends too early"},
		{"a.json", "{}{}", "write", syscall.EINVAL, "more text"},
		{"a.json", "{\x00}\x00", "write", syscall.EINVAL, "byte-order mark"},
		{"a.json", strings.Repeat("[", 512), "write", syscall.EFBIG, "512 levels"},
		{"s", "secret\xff", "write", syscall.EINVAL, "files/"},
		{"s", "secret\xc3", "flush", syscall.EINVAL, "files/"},
		{"new.json", "secret", "write", syscall.EINVAL, "expected a value"},
		{"new", "\xff", "write", syscall.EINVAL, "files/"},
	} {
		before := len(m.errors())
		require.ErrorIs(t, put(m.in(c.name), c.text), c.errno, c.text)
		require.Len(t, m.sync(), 1)
		m.requireStored(content)
		require.Len(t, m.errors(), before+1)
		failure := m.lastError()
		require.Equal(t, [2]string{c.operation, "home/pieces/p/input/" + c.name}, [2]string{failure.Operation, failure.Path})
		require.Contains(t, failure.Cause, c.cause)
		require.NotEmpty(t, failure.ID)
	}
	require.Equal(t, [2]int{2, 2}, [2]int{m.errors()[0].Line, m.errors()[0].Column})
	require.NotContains(t, m.read(m.at(".errors"))+m.read(m.at(".status")), "secret")

	for range 300 {
		require.Error(t, put(m.in("a.json"), "x"))
	}
	require.Len(t, m.errors(), 256)
	last := m.status().LastMutation
	require.Equal(t, [3]string{m.lastError().ID, "failed-known", "EINVAL"}, [3]string{last.ID, last.Outcome, *last.Errno})
}

func TestAHandleThatWasRefusedAWriteCommitsNothing(t *testing.T) {
	m := embedded(t, `{"a":[0]}`)
	file := m.begin(m.in("a.json"), "[1")
	_, err := file.WriteString("x")
	require.ErrorIs(t, err, syscall.EINVAL)
	_, err = file.WriteString("]")
	require.ErrorIs(t, err, syscall.EINVAL)
	require.ErrorIs(t, file.Close(), syscall.EINVAL)
	require.Len(t, m.sync(), 1)
	m.requireStored(`{"a":[0]}`)
}

func TestLimitsOfSizeAndMemory(t *testing.T) {
	s := newSite(t, `{"a":"old","b":"old"}`)
	m := s.embed(fusegw.Options{BufferBudget: 1 << 20})
	_, err := m.open(m.in("a"), os.O_WRONLY).WriteAt([]byte("x"), fabric.MaxCellSize)
	require.ErrorIs(t, err, syscall.EFBIG)
	require.ErrorIs(t, m.open(m.in("a"), os.O_WRONLY).Truncate(1<<40), syscall.EFBIG)
	require.ErrorIs(t, os.Truncate(m.in("a"), 1<<40), syscall.EFBIG)
	require.Zero(t, m.status().Memory.BufferBytes)

	hog := m.begin(m.in("a.json"), `"`+strings.Repeat("x", 900<<10))
	require.ErrorIs(t, put(m.in("b"), strings.Repeat("x", 400<<10)), syscall.ENOSPC)
	require.Error(t, hog.Close())
	m.sync()
	m.requireStored(`{"a":"old","b":"old"}`)
	m.write(m.in("b"), strings.Repeat("x", 400<<10))

	roomy := s.embed(fusegw.Options{})
	roomy.write(roomy.in("a"), strings.Repeat("x", fabric.MaxCellSize-500<<10))
	_, err = roomy.begin(roomy.in("b"), "").WriteString(strings.Repeat("y", 600<<10))
	require.ErrorIs(t, err, syscall.EFBIG, "the rest of the cell counts, and the write is told")
	require.NoError(t, os.MkdirAll(roomy.in(strings.Repeat("d/", fabric.MaxDepth-1)), 0o755))
	require.ErrorIs(t, os.Mkdir(roomy.in(strings.Repeat("d/", fabric.MaxDepth)), 0o755), syscall.EFBIG)
}

func TestABufferIsPrivateUntilItsCommit(t *testing.T) {
	m := embedded(t, `{"a":["old"]}`)
	file := m.open(m.in("a.json"), os.O_RDWR|os.O_TRUNC)
	m.add(file, `["new"`)
	require.Equal(t, "old", m.read(m.in("a/0")))
	m.requireSees(m.open(m.in("a.json"), os.O_RDONLY), "[\n  \"old\"\n]")
	m.requireSees(file, `["new"`)
	end, err := file.Seek(0, io.SeekEnd)
	require.NoError(t, err)
	own := make([]byte, end)
	_, err = file.ReadAt(own, 0)
	require.NoError(t, err)
	require.Equal(t, `["new"`, string(own))

	require.ErrorIs(t, file.Sync(), syscall.EINVAL)
	m.add(file, `]`)
	require.NoError(t, file.Sync())
	m.requireStored(`{"a":["new"]}`)
	require.NoError(t, file.Close())
	require.Empty(t, m.sync(), "the document was completed")
}

func TestWritingInPlaceAndTruncating(t *testing.T) {
	m := embedded(t, `{"s":"hello world","a":[1,2]}`)
	at := func(name, text string, offset int64) {
		file := m.open(m.in(name), os.O_WRONLY)
		_, err := file.WriteAt([]byte(text), offset)
		require.NoError(t, err)
		require.NoError(t, file.Close())
	}
	at("s", "W", 6)
	at("a.json", "7", 4)
	m.requireStored(`{"s":"hello World","a":[7,2]}`)

	file := m.open(m.in("a.json"), os.O_RDWR)
	m.add(file, "[]")
	require.NoError(t, file.Truncate(2))
	require.NoError(t, file.Close())
	require.NoError(t, os.Truncate(m.in("s"), 4))
	require.ErrorIs(t, os.Truncate(m.in("a.json"), 0), syscall.EINVAL)
	m.requireStored(`{"s":"hell","a":[]}`)

	backwards := m.begin(m.in("a.json"), "")
	for _, offset := range []int64{2, 1, 0} {
		_, err := backwards.WriteAt([]byte("[9]")[offset:offset+1], offset)
		require.NoError(t, err)
	}
	require.NoError(t, backwards.Close())
	m.write(m.in("s"), strings.Repeat("x", 2<<20))
	at("s", "y", 1<<20)
	require.Equal(t, strings.Repeat("x", 1<<20)+"y"+strings.Repeat("x", 1<<20-1), m.cell(fabric.Input).Value.Get("s").Text())
	require.Equal(t, "9", m.read(m.in("a/0")))

	require.NoError(t, os.Chmod(m.in("s"), 0o600))
	require.NoError(t, os.Chown(m.in("s"), os.Getuid(), os.Getgid()))
	require.NoError(t, os.Chtimes(m.in("s"), time.Unix(1, 0), time.Unix(1, 0)))
	require.Equal(t, uint32(syscall.S_IFREG|0o644), m.stat(m.in("s")).Mode)
}

func TestATruncationCommitsAtReleaseAndReadersWaitForIt(t *testing.T) {
	m := embedded(t, `{"title":"old","a":[1]}`)
	m.backend.Set(faults.SlowCommit)
	m.write(m.in("title"), "")
	read := make(chan string)
	go func() {
		text, err := os.ReadFile(m.in("title"))
		read <- fmt.Sprintf("%q %v", text, err)
	}()
	eventually(t, "the reader waits behind the commit", func() bool {
		held, _ := m.backend.Commits()
		return held == 1 && m.gateway.Status().Requests.InFlight >= 3
	})
	require.Equal(t, "1", m.read(m.in("a/0")), "other files do not wait")
	m.backend.Set(faults.None)
	require.Equal(t, `"" <nil>`, <-read)

	m.write(m.in("a.json"), "")
	require.Len(t, m.sync(), 1)
	m.requireStored(`{"title":"","a":[1]}`)
}

func TestAnIdleHandleCommitsWhatIsValid(t *testing.T) {
	m := embedded(t, `{"half":[0],"cut":"old","s":"old"}`)
	m.begin(m.in("half.json"), "[1,")
	m.begin(m.in("cut"), "")
	file := m.begin(m.in("s"), "one\n")
	eventually(t, "the idle flush", func() bool { return m.stored() == `{"half":[0],"cut":"old","s":"one"}` })
	require.Empty(t, m.errors())
	m.add(file, "two\n")
	require.NoError(t, file.Close())
	m.requireStored(`{"half":[0],"cut":"old","s":"one\ntwo\n"}`)
}

func TestAckWriteAndOSyncCommitInTheWrite(t *testing.T) {
	for ack, flag := range map[fusegw.AckMode]int{fusegw.AckWrite: 0, fusegw.AckClose: os.O_SYNC} {
		m := newSite(t, `{"a":0}`).embed(fusegw.Options{Ack: ack})
		file := m.open(m.in("a.json"), os.O_WRONLY|os.O_TRUNC|flag)
		m.add(file, "[1")
		m.requireStored(`{"a":0}`)
		m.add(file, "]")
		m.requireStored(`{"a":[1]}`)

		m.backend.Set(faults.Reject)
		_, err := m.open(m.in("a/0"), os.O_WRONLY|os.O_TRUNC|flag).WriteString("2")
		require.ErrorIs(t, err, syscall.EIO)
		require.Equal(t, string(ack), m.status().Ack)
	}
}

func TestAckLocalAnswersFirstFromABoundedQueue(t *testing.T) {
	const bound = 256
	m := newSite(t, `{"a":"old"}`).embed(fusegw.Options{Ack: fusegw.AckLocal, Deadlines: fusegw.Deadlines{Cached: time.Millisecond}})
	require.ErrorIs(t, put(m.in("a.json"), "[1,"), syscall.EINVAL, "bad input is still refused")
	m.sync()
	m.backend.Set(faults.SlowCommit)
	for i := range bound {
		m.write(m.in("a"), fmt.Sprint("v", i))
	}
	require.Equal(t, bound, m.status().Writes.Unconfirmed)
	require.Equal(t, "old", m.read(m.in("a")))
	last := make(chan error)
	go func() { last <- put(m.in("a"), "last") }()
	eventually(t, "one more writer waits", func() bool { return m.status().Mutations.Queued == bound })
	require.Empty(t, last)
	m.backend.Set(faults.None)
	require.NoError(t, <-last)
	require.Empty(t, m.sync())
	m.requireStored(`{"a":"last"}`)

	m.backend.Set(faults.Reject)
	m.write(m.in("a"), "refused")
	require.Equal(t, "EIO", m.sync()[0].Errno)
}

func TestAppending(t *testing.T) {
	m := embedded(t, `{"n":1,"zip":"12","a":[1]}`)
	appendTo := func(name, text string) error {
		file := m.open(m.in(name), os.O_WRONLY|os.O_APPEND|os.O_CREATE)
		if _, err := file.WriteString(text); err != nil {
			return err
		}
		return file.Close()
	}
	for _, c := range [][2]string{{"log", "one\n"}, {"log", "2\n"}, {"n", "0"}, {"zip", "3"}, {"a.json", "\n"}, {"new.json", "[5]\n"}} {
		require.NoError(t, appendTo(c[0], c[1]))
	}
	require.ErrorIs(t, appendTo("a.json", "[2]"), syscall.EINVAL)
	m.requireStored(`{"n":10,"zip":"123","a":[1],"log":"one\n2\n","new":[5]}`)

	held := m.open(m.in("log"), os.O_WRONLY|os.O_APPEND)
	for _, line := range []string{"3\n", "4\n"} {
		m.add(held, line)
		m.patch(fabric.Patch{Op: fabric.Append, Path: fabric.Path{"log"}, Value: fabric.NewString("other\n")})
		require.NoError(t, held.Sync())
	}
	require.NoError(t, held.Close())
	require.Equal(t, "one\n2\nother\n3\nother\n4\n", m.read(m.in("log")))
}

func TestWritingToARemovedFileIsStale(t *testing.T) {
	m := embedded(t, `{"a":"old"}`)
	file := m.begin(m.in("a"), "new")
	require.NoError(t, os.Remove(m.in("a")))
	m.write(m.in("a"), "another")
	require.ErrorIs(t, file.Close(), syscall.ESTALE)
	m.requireStored(`{"a":"another"}`)
}

func TestClosingTheGatewayCommitsOrReportsOpenFiles(t *testing.T) {
	m := embedded(t, `{"a":0,"b":0}`)
	m.begin(m.in("a"), "saved")
	m.begin(m.in("b.json"), "[1,")
	require.ErrorContains(t, m.gateway.Close(), "input/b.json was not saved")
	m.requireStored(`{"a":"saved","b":0}`)
	require.False(t, m.mounted())
}
