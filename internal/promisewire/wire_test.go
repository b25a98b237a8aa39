package promisewire_test

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	wire "github.com/fabricfs/fabricfs/internal/promisewire"
)

func file(path string, size int64) wire.Entry {
	return wire.Entry{Path: path, Mode: unix.S_IFREG | 0o644, Size: size}
}

func samples() []wire.Frame {
	return []wire.Frame{
		&wire.Hello{Version: 1, Key: "key"},
		&wire.Declare{Entries: []wire.Entry{file("a/\xff", 3), {Path: "l", Target: "a", Mode: unix.S_IFLNK, Seconds: -5, Nanoseconds: 7}}},
		&wire.Commit{ID: math.MaxUint64, Source: "source", Lifetime: 9},
		&wire.Data{ID: 2, Bytes: []byte("bytes"), Failure: "failure"},
		&wire.Destroy{ID: 3, Promise: 4},
		&wire.Keep{ID: 5, Promise: 6, Copies: []wire.Copy{{Path: "a", At: "/b", Inode: 7, Changed: 8, Modified: -9}}},
		&wire.Welcome{Trees: []uint64{1, 300}},
		&wire.Result{ID: 1, Promise: 2, Refusal: wire.ErrLimit, Detail: "detail"},
		&wire.Fetch{ID: 1, Tree: 2, Path: "a", Offset: 1 << 40, Length: 5},
		&wire.Cancel{ID: 1},
		&wire.Destroyed{Tree: 1},
	}
}

func encode(t testing.TB, frame wire.Frame) []byte {
	var out bytes.Buffer
	require.NoError(t, wire.Write(&out, frame))
	return out.Bytes()
}

// survives reads any bytes. What is accepted must be written and read again unchanged, and make a sound tree.
func survives(t testing.TB, input []byte) (accepted bool) {
	frame, err := wire.Read(bytes.NewReader(input))
	if err != nil {
		return false
	}
	again, err := wire.Read(bytes.NewReader(encode(t, frame)))
	require.NoError(t, err)
	require.Equal(t, frame, again)
	if declared, ok := frame.(*wire.Declare); ok {
		var b wire.Builder
		b.Add(declared.Entries...)
		tree, _, err := b.Build(time.Now())
		for at := uint32(1); err == nil && at < tree.Len(); at++ {
			found, _ := tree.Find(tree.Path(at))
			require.Equal(t, at, found)
		}
	}
	return true
}

func TestFramesSurviveTheWire(t *testing.T) {
	for _, frame := range samples() {
		got, err := wire.Read(bytes.NewReader(encode(t, frame)))
		require.NoError(t, err)
		require.Equal(t, frame, got)
	}
}

func TestTheParserSurvivesSeededDamage(t *testing.T) {
	const rounds = 30_000
	random, frames, accepted := rand.New(rand.NewPCG(1, 2)), samples(), 0
	for range rounds {
		input := encode(t, frames[random.IntN(len(frames))])
		for range 1 + random.IntN(3) {
			switch at := 4 + random.IntN(len(input)-4); random.IntN(4) {
			case 0:
				input = input[:at+1]
			case 1:
				input = append(binary.AppendUvarint(input[:at:at], random.Uint64()>>random.IntN(64)), input[at+1:]...)
			default:
				input[at] = byte(random.Uint32())
			}
		}
		if random.IntN(8) > 0 {
			binary.BigEndian.PutUint32(input, uint32(len(input)-4))
		}
		if survives(t, input) {
			accepted++
		}
	}
	require.Greater(t, accepted, rounds/20)
	require.Less(t, accepted, rounds/2)
}

func FuzzRead(f *testing.F) {
	for _, frame := range samples() {
		f.Add(encode(f, frame))
	}
	f.Fuzz(func(t *testing.T, input []byte) { survives(t, input) })
}

func TestAFrameIsBoundedBothWays(t *testing.T) {
	_, err := wire.Read(bytes.NewReader(binary.BigEndian.AppendUint32(nil, wire.MaxFrame+1)))
	require.ErrorIs(t, err, wire.ErrMalformed)
	require.ErrorIs(t, wire.Write(new(bytes.Buffer), &wire.Data{Bytes: make([]byte, wire.MaxFrame)}), wire.ErrMalformed)
	require.True(t, survives(t, encode(t, &wire.Data{ID: math.MaxUint64, Bytes: make([]byte, wire.MaxRead), Failure: wire.Clip(strings.Repeat("é", 999))})))
}

func TestBadTreesAreRefused(t *testing.T) {
	link := wire.Entry{Path: "l", Target: "/etc", Mode: unix.S_IFLNK | 0o777}
	cases := [][]wire.Entry{
		{file("a", 1), file("a", 1)}, {file("a", 1), file("a/b", 1)}, {file("a/b", 1), file("a", 1)}, {link, file("l/passwd", 1)},
		{file("a", -1)}, {file("a", math.MaxInt64)}, {file("a", wire.MaxSize), file("b", 1)},
		{{Path: "a", Mode: unix.S_IFREG | unix.S_ISUID}}, {{Path: "a", Mode: unix.S_IFCHR}}, {{Path: "a", Mode: unix.S_IFLNK}},
		{{Path: "a", Mode: unix.S_IFDIR, Size: 1}}, {{Path: "a", Mode: unix.S_IFREG, Nanoseconds: 1e9}},
	}
	for _, path := range []string{"", ".", "..", "../a", "a/../../b", "/a", "a/", "a//b", "./a", "a\x00", strings.Repeat("n", 256), strings.Repeat("n/", 2048) + "n"} {
		cases = append(cases, []wire.Entry{file(path, 1)})
	}
	var b wire.Builder
	for _, entries := range cases {
		b.Add(entries...)
		_, _, err := b.Build(time.Now())
		require.ErrorIs(t, err, wire.ErrInvalid, "%.80v", entries)
	}
	b.Add(file("a/b", 2), file("a/empty", 0), wire.Entry{Path: "a", Mode: unix.S_IFDIR | 0o700})
	_, summary, err := b.Build(time.Now())
	require.NoError(t, err, "a refusal does not outlast its tree")
	require.Equal(t, wire.Summary{Entries: 3, Filled: 1, Bytes: 2}, summary)
}
