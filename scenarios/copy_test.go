package scenarios_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// copiedFiles is two open files of a mount, and what they should hold.
type copiedFiles struct {
	*mount
	files [2]*os.File
	want  [2][]byte
}

func (c *copiedFiles) put(i int, offset int64, data []byte) {
	c.want[i] = append(c.want[i], make([]byte, max(0, int(offset)+len(data)-len(c.want[i])))...)
	copy(c.want[i][offset:], data)
}

// step writes without a commit, cuts or copies. Most copies begin with a chunk on both sides.
func (c *copiedFiles) step(r *rand.Rand) {
	place := func() int64 { return r.Int64N(6)*filetree.ChunkSize + r.Int64N(6)/5*r.Int64N(9000) }
	from, to, source, offset, length := r.IntN(2), r.IntN(2), place(), place(), r.Int64N(4*filetree.ChunkSize)
	switch length = min(length, int64(len(c.want[from]))-source); {
	case r.IntN(8) == 0:
		require.NoError(c.t, c.files[to].Truncate(offset))
		c.put(to, offset, nil)
		c.want[to] = c.want[to][:offset]
	case r.IntN(4) == 0 || length <= 0 || from == to && max(source, offset) < min(source, offset)+length:
		data := bytes.Repeat([]byte{byte(r.Uint32()), 1, 0}, 1+r.IntN(90_000))
		_, err := c.files[to].WriteAt(data, offset)
		require.NoError(c.t, err)
		c.put(to, offset, data)
	default:
		c.put(to, offset, bytes.Clone(c.want[from][source:][:length]))
		copied, err := unix.CopyFileRange(int(c.files[from].Fd()), &source, int(c.files[to].Fd()), &offset, int(length), 0)
		require.NoError(c.t, err)
		require.EqualValues(c.t, length, copied)
		require.Equal(c.t, digest(c.want[to]), digest([]byte(c.read(c.files[to].Name()))))
	}
}

func TestCopiesOfRangesMatchAModelInTheBaseAndInLayers(t *testing.T) {
	s, r := newSite(t, `{}`), rand.New(rand.NewPCG(1, 2))
	var stored [2][]byte
	for _, flags := range [][]string{nil, {"--scratch", "follows"}, {"--scratch", "pinned", "--pin"}} {
		c := &copiedFiles{mount: s.serve(flags...), want: [...][]byte{bytes.Clone(stored[0]), bytes.Clone(stored[1])}}
		c.files = [...]*os.File{c.open(c.inFiles("0"), os.O_RDWR|os.O_CREATE), c.open(c.inFiles("1"), os.O_RDWR|os.O_CREATE)}
		for range 60 {
			c.step(r)
		}
		require.NoError(t, errors.Join(c.files[0].Close(), c.files[1].Close()))
		s.ok("unmount", c.dir)
		if stored = c.want; flags != nil {
			s.ok("sandbox", "commit", flags[1])
		}
		require.Equal(t, []string{digest(stored[0]), digest(stored[1])}, []string{digest([]byte(s.storedFile("0"))), digest([]byte(s.storedFile("1")))})
		s.ok("fsck")
	}
}

func TestACopyInASpaceIsOneCommitAndKeepsHoles(t *testing.T) {
	s := newSite(t, `{"a":"value"}`)
	s.addPiece("other", "p", `{}`)
	m := s.embed(noOptions)
	m.sh(`cd $F; head -c 1000000 /dev/urandom > big; truncate -s 100M big; echo old > copy`)
	before := m.status().Mutations.Succeeded
	from, to := m.open(m.inFiles("big"), os.O_RDONLY), m.open(m.inFiles("copy"), os.O_WRONLY|os.O_TRUNC)
	copied, err := unix.CopyFileRange(int(from.Fd()), nil, int(to.Fd()), nil, 1<<40, 0)
	require.NoError(t, errors.Join(err, to.Close()))
	require.Equal(t, []int64{100 << 20, 1, m.stat(from.Name()).Blocks}, []int64{int64(copied), int64(m.status().Mutations.Succeeded - before), m.stat(to.Name()).Blocks})
	// The kernel reads and writes what cannot be shared.
	m.sh(`cd $F; cmp -n 2M big copy; truncate -s 1M big; cp big ../../other/files; cmp big ../../other/files/big; cp ../pieces/p/input/a a`)
	require.Equal(t, m.read(m.in("a")), m.read(m.inFiles("a")))
	require.Empty(t, m.errors())
}
