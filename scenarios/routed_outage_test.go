package scenarios_test

import (
	neturl "net/url"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/pgtest"
)

func TestARoutedDatabaseThatIsDownStopsOnlyItsOwnSpaces(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	name, url := newDatabase(t)
	direct, err := neturl.Parse(url)
	require.NoError(t, err)
	proxy, err := pgtest.NewProxy(direct.Host)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, proxy.Close()) })
	s := newSite(t, `{"a":1}`)
	m := s.serve("--route", "team-*="+pgtest.URL(name, proxy.Address))
	m.sh(`cd $M; mkdir -p team-a/pieces/p; echo 1 > team-a/pieces/p/input/n; echo 1 > team-a/files/f`)
	states := func(want ...bool) func() bool {
		return func() bool {
			return slices.EqualFunc(m.status().Connection.Stores, want, func(state string, online bool) bool { return (state == "online") == online })
		}
	}

	proxy.Set(pgtest.Cut)
	require.Error(t, os.WriteFile(m.at("team-a/files/new"), nil, 0o644))
	for _, value := range []string{"2", "3"} {
		eventually(t, "only the routed store is offline", states(true, false))
		for _, path := range []string{"team-a/files/f", "team-a/pieces/p/input/n"} {
			require.Error(t, os.WriteFile(m.at(path), []byte(value), 0o644), path)
		}
		m.sh(`echo ` + value + ` > $C/a; flock $F/f echo ` + value + ` >> $F/log; mkdir -p $M/space` + value + `/pieces/p`)
		s.requireStored(`{"a":` + value + `}`)
		require.Subset(t, m.names(m.at("")), []string{"home", "space" + value, "team-a"})
		_, err = os.Stat(m.at("team-unknown"))
		require.ErrorIs(t, err, syscall.EIO, "nobody knows that it is absent")
		m.killChild()
	}

	proxy.Set(pgtest.None)
	eventually(t, "both are online", states(true, true))
	require.Equal(t, "1\n4", m.sh(`cd $M/team-a; echo 4 >> files/f; cat files/f`)[:3])
}
