package filetree

import (
	"bytes"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
)

func TestTheBirthTimeOnlyLengthensARecord(t *testing.T) {
	unborn := fabric.Inode{Ino: 2, Mode: 0o644, Xattrs: []fabric.Xattr{{Name: "user.a", Value: "b"}}}
	born := unborn
	born.Born = time.Unix(5, 6)
	require.True(t, bytes.HasPrefix(encodeInode(&born), encodeInode(&unborn)))
	for _, n := range []*fabric.Inode{&unborn, &born} {
		require.Equal(t, n, (&Tree{}).decodeInode(n.Ino, encodeInode(n)))
	}
}
