package client

import (
	"context"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestARuntimeDirectoryIsPrivate(t *testing.T) {
	private, open := t.TempDir(), t.TempDir()
	require.NoError(t, os.Chmod(private, 0o700))
	require.NoError(t, os.Chmod(open, 0o750))
	for dir, want := range map[string]Status{private: OK, open: Denied, "": Unavailable, private + "/none": Unavailable, ".": Invalid, os.DevNull: Invalid} {
		_, given := Open(dir, "", "")
		_, inherited := Open("", "", dir)
		require.Equal(t, []Status{want, want}, []Status{StatusOf(given), StatusOf(inherited)}, dir)
	}
	given, _ := Open(private, "/fabric", "")
	named, _ := Open("", "/fabric", private)
	require.Equal(t, []string{filepath.Join(private, mountName), "/fabric"}, []string{given.mount, named.mount})
	_, err := given.Register(nil)
	require.Equal(t, Unavailable, StatusOf(err))
}

func TestABuilderRefusesABadNodeAndGoesOn(t *testing.T) {
	b := &Builder{nodes: map[string]Node{}}
	for _, c := range []struct {
		node Node
		want Status
	}{
		{Node{Path: "d/f"}, NotFound}, {Node{Path: "./d/", IsDir: true}, OK}, {Node{Path: "d//f", Mode: 0o4755}, OK}, {Node{Path: "d/./f"}, Exists},
		{Node{Path: "d/f/g"}, Invalid}, {Node{Path: ""}, Invalid}, {Node{Path: ".", IsDir: true}, Invalid}, {Node{Path: "/a"}, Invalid},
		{Node{Path: "d/../a"}, Invalid}, {Node{Path: "\xff"}, Invalid}, {Node{Path: strings.Repeat("a", 256)}, Invalid},
		{Node{Path: "a", Mode: 0o100644}, Invalid}, {Node{Path: "a", Modified: -1}, Invalid}, {Node{Path: "a", Size: math.MaxUint64}, Invalid},
		{Node{Path: "a", IsDir: true, Size: 1}, Invalid}, {Node{Path: "a"}, OK},
	} {
		c.node.ID = "id"
		require.Equal(t, c.want, StatusOf(b.Add(c.node)), "%+v", c.node)
	}
	require.Equal(t, Invalid, StatusOf(b.Add(Node{Path: "b"})), "it has no ID")
	require.Len(t, b.nodes, 3)
}

func TestCallsOverlapOnlyOnceOneHangsAndItsReaderHasLeft(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var calls atomic.Int32
		release := make(chan struct{})
		p := newProvider(nil, func(r Request, into []byte) (int, error) {
			if calls.Add(1); r.Path == "hangs" {
				<-release
			}
			return len(into), nil
		})
		var reads sync.WaitGroup
		ctx, leave := context.WithCancel(t.Context())
		reads.Go(func() { _, _ = p.read(ctx, Request{Path: "hangs"}, 1) })
		synctest.Wait()
		reads.Go(func() {
			_, err := p.read(t.Context(), Request{Path: "other"}, 1)
			assert.NoError(t, err)
		})
		leave()
		time.Sleep(hungAfter - time.Millisecond)
		require.EqualValues(t, 1, calls.Load())
		time.Sleep(time.Millisecond)
		synctest.Wait()
		require.EqualValues(t, 2, calls.Load())
		close(release)
		reads.Wait()
	})
}
