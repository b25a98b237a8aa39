package procfs

import (
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"
)

func TestAnotherNamespacesProcTellsOfNoThread(t *testing.T) {
	for ids, want := range map[string]uint32{"7": 4, "4711\t7": 0} {
		proc := OfOwnNamespace(fstest.MapFS{
			"self/status": {Data: []byte("Name:\tx\nNSpid:\t" + ids + "\nNSpgid:\t1\n")}, "5/status": {Data: []byte("Name:\ty\nTgid:\t4\n")},
		})
		require.Equal(t, want, (&Processes{FS: proc}).Of(5))
	}
}

func TestOwnIDs(t *testing.T) {
	users, groups := OwnIDs(fstest.MapFS{"self/uid_map": {Data: []byte("   0 1000 1\n  10 100000 5\n")}})
	for id, has := range map[uint32]bool{0: true, 1: false, 10: true, 14: true, 15: false, 1000: false} {
		require.Equal(t, has, users.Has(id), id)
		require.True(t, groups.Has(id))
	}
}
