package scenarios_test

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/pgtest"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

var server testenv.Postgres

func newDatabase(t testing.TB) (name, url string) {
	name = server.Database(t)
	return name, server.URL(name)
}

func storeKinds() []string { return []string{"sqlite", "postgres"} }

// newSiteOn returns one whose commands use a store of that kind.
func newSiteOn(t testing.TB, kind string) *site {
	s := newSite(t, `{}`)
	if kind == "postgres" {
		_, s.location = newDatabase(t)
		s.env = append(s.env, "FABRICFS_STORE="+s.location)
	}
	return s
}

func onEachStore(t *testing.T, test func(*testing.T, *site)) {
	for _, kind := range storeKinds() {
		t.Run(kind, func(t *testing.T) { test(t, newSiteOn(t, kind)) })
	}
}

// mountOn mounts a store other than the site's own, in the test's process.
func (s *site) mountOn(opts fusegw.Options) *mount {
	m := s.newMount()
	var err error
	m.gateway, err = fusegw.Mount(s.t.Context(), m.dir, opts)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { require.NoError(s.t, m.gateway.Close()) })
	return m
}

func TestOnPostgresNothingElseChanges(t *testing.T) {
	_, url := newDatabase(t)
	s := newRunSite(t, `{}`)
	s.env = append(s.env, "FABRICFS_STORE="+url)
	one, two := s.serve("--demo"), s.mountOn(fusegw.Options{Store: url})
	one.sh(`cd $M/home; pieces/todo/result/addItem.handler --text eggs; seq 99999 > files/n; mkdir ../team; cp files/n ../team/files`)
	eventually(t, "the other mount shows it", two.shows(two.at("home/pieces/todo/input/items/2/text"), "eggs"))
	two.sh(`cmp <(seq 99999) $M/team/files/n; echo x > $F/n; mv $M/home/pieces/{todo,done}`)
	eventually(t, "and the other way round", func() bool {
		return one.shows(one.inFiles("n"), "x\n")() && one.names(one.at("home/pieces"))[1] == "done"
	})

	require.Equal(t, outcome{}, s.run(`echo y >> files/n; echo 9 > pieces/settings/input/retries`, "--scratch", "l"))
	require.Equal(t, "x\n", s.ok("get", "home/files/n"))
	s.ok("sandbox", "commit", "l")
	eventually(t, "the layer is committed", two.shows(two.inFiles("n"), "x\ny\n"))
	require.Contains(t, s.ok("doctor"), "takes writes")
}

func TestOneGatewayLeadsAndAnotherTakesOver(t *testing.T) {
	_, url := newDatabase(t)
	for name, store := range map[string]string{"postgres": url, "sqlite": ""} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, `{}`)
			opts := fusegw.Options{Store: cmp.Or(store, s.path), LeaseTimeout: time.Minute}
			first := s.mountOn(opts)
			eventually(t, "the first leads", func() bool { return first.status().Fleet.Role == "leader" })
			opts.LeaseTimeout = time.Second
			second := s.mountOn(opts)
			eventually(t, "the second has joined", func() bool { return len(second.status().Fleet.Gateways) == 2 })
			require.Equal(t, []int64{60_000, 10_000}, []int64{first.status().Fleet.TimeoutMs, second.status().Fleet.TimeoutMs})
			require.Regexp(t, `(?s)GATEWAY.* leader +realtime .*/m\n.* follower +realtime .*/m\+\n`, s.ok("status", second.dir))

			audits := second.status().Audit.Audits
			require.NoError(t, first.gateway.Close())
			eventually(t, "the second leads, and has audited in full", func() bool {
				status := second.status()
				return status.Fleet.Role == "leader" && status.Audit.Audits > audits && status.Audit.Last.Kind == "full"
			})
		})
	}
}

func TestAPasswordShowsInNoProcessTitleLogOrStatus(t *testing.T) {
	_, url := newDatabase(t)
	secret := strings.Replace(url, "fabric@", "fabric:s3cret@", 1)
	s := newRunSite(t, `{}`)
	m := s.serve("--store", secret, "--route=team="+secret+"&password=s3cret", "--log-level=debug")
	processes := m.status().Process
	seen := m.read(m.at(".status")) + m.log() + s.ok("run", "--store="+secret, "bash", "-c", "env; cat /proc/$PPID/cmdline")
	for _, pid := range []int{processes.SupervisorPID, processes.ChildPID} {
		seen += m.read(fmt.Sprintf("/proc/%d/cmdline", pid))
	}
	require.NotContains(t, seen, "s3cret")
	require.Equal(t, url, m.status().APIURL)
	require.Contains(t, m.read(fmt.Sprintf("/proc/%d/environ", processes.ChildPID)), secret)
}

func TestSpacesAreRoutedToTheirStores(t *testing.T) {
	_, url := newDatabase(t)
	s := newSite(t, `{"a":1}`)
	s.addPiece("team-a", "hidden", `{}`)
	m, direct := s.serve("--route", "team-*="+url), s.mountOn(fusegw.Options{Store: url})
	m.sh(`cd $M; mkdir -p team-a/pieces/p other; echo 1 > team-a/pieces/p/input/n; echo 1 > team-a/files/f; echo 2 > $C/a`)
	s.requireStored(`{"a":2}`)
	require.Equal(t, "1", direct.read(direct.at("team-a/pieces/p/input/n")))
	require.NoDirExists(t, direct.at("other"))
	require.Equal(t, []string{".index.json", "p", "pieces.json"}, m.names(m.at("team-a/pieces")))
	for i := range 2 {
		want := fmt.Sprint(i + 5)
		direct.sh(`cd $M/team-a; printf ` + want + ` | tee files/f > pieces/p/input/n`)
		s.set("/a", want)
		eventually(t, "both feeds are followed", func() bool {
			return m.shows(m.at("team-a/pieces/p/input/n"), want)() && m.shows(m.at("team-a/files/f"), want)() && m.shows(m.in("a"), want)()
		})
		m.killChild()
	}
	require.Contains(t, s.cli("mount", "--route", "team-*="+url, "--scratch", "l", "x").stderr, "lies in one store")
	require.Equal(t, 2, s.cli("get", "--route", url, "x").code)
}

func TestASpaceMovesBetweenStoresThroughAPipe(t *testing.T) {
	_, url := newDatabase(t)
	s := newSite(t, `{"a":"x"}`).label(map[string]string{"/a": "secret"})
	from, to := s.serve("--demo"), s.mountOn(fusegw.Options{Store: url, Program: command(t), CFC: fusegw.CFC{Annotations: true}})
	from.sh(`cd $F; mkdir d; head -c 10M /dev/urandom > d/large; ln d/large hard; ln -s d soft; fabricfs export home > ~/archive`)
	require.Equal(t, "files:\n\npieces:\npieces.json\n", to.sh(`cd $M/home; ls files pieces`))

	stalled := exec.CommandContext(context.Background(), command(t), "import", "home", "--store", url)
	input, err := stalled.StdinPipe()
	require.NoError(t, err)
	require.NoError(t, stalled.Start())
	_, err = io.CopyN(input, from.open(filepath.Join(s.root, "archive"), os.O_RDONLY), 10<<20)
	require.NoError(t, err)
	require.NoError(t, stalled.Process.Kill())
	require.Error(t, stalled.Wait())
	require.Empty(t, s.ok("piece", "ls", "--store", url)+s.ok("sandbox", "ls", "--store", url))
	require.Empty(t, to.names(to.inFiles("")))

	o := from.shell(`fabricfs export home | fabricfs import home --progress --store '` + url + `'`)
	require.Zero(t, o.code, o.stderr)
	require.Contains(t, o.stderr, "100%")
	eventually(t, "the mount lists the pieces", func() bool { return len(to.names(to.at("home/pieces"))) > 2 })
	from.sh(`diff -r --no-dereference $M/home ` + to.at("home"))
	require.Equal(t, []string{"secret"}, to.atoms(to.in("a")))
	require.Contains(t, s.cli("import", "home", "archive").stderr, "has pieces or files")
	s.ok("import", "copy", "archive", "--store", "new.db")
	require.Equal(t, "x", s.ok("get", "copy/pieces/p/input/a", "--store", "new.db"))
}

func TestAGatewayThatIsCutOffStepsDownAndResynchronises(t *testing.T) {
	name, url := newDatabase(t)
	proxy, err := pgtest.NewProxy(server.Address)
	require.NoError(t, err)
	defer proxy.Close()
	s := newSite(t, `{}`)
	s.ok("piece", "new", "home/p", "--store", url)
	require.NoError(t, server.Exec(name, "UPDATE fabricfs.leader SET timeout_ms = 900"))
	m := s.mountOn(fusegw.Options{Store: pgtest.URL(name, proxy.Address)})
	m.sh(`echo old | tee $C/a > $F/f; cat $C/a $F/f >/dev/null`)
	eventually(t, "it leads", func() bool { return m.status().Fleet.Role == "leader" })

	proxy.Set(pgtest.CutListeners)
	eventually(t, "it polls", func() bool { return !m.status().Fleet.Realtime })
	m.write(m.in("b"), "still writable")

	proxy.Set(pgtest.Cut)
	eventually(t, "it has stepped down", func() bool { return m.status().Fleet.Role == "follower" })
	other := s.mountOn(fusegw.Options{Store: url})
	other.sh(`echo new | tee $C/a > $F/f; echo x > $C/c`)
	require.NoError(t, server.Exec(name, "UPDATE fabricfs.feed SET floor = (SELECT max(seq) - 1 FROM fabricfs.changes)"))
	eventually(t, "the other leads", func() bool { return other.status().Fleet.Role == "leader" })
	proxy.Set(pgtest.None)
	eventually(t, "it has caught up", func() bool {
		return m.status().Fleet.Realtime && m.shows(m.in("a"), "new")() && m.shows(m.inFiles("f"), "new\n")()
	})
	require.EqualValues(t, 1, m.status().Fleet.Resyncs)
	require.NoError(t, m.gateway.Close())
}
