package scenarios_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

// withEachStore gives a test a site whose commands and served mounts use each kind of store.
func withEachStore(t *testing.T, test func(t *testing.T, s *site)) {
	t.Run("sqlite", func(t *testing.T) { test(t, newRunSite(t, `{}`)) })
	t.Run("postgres", func(t *testing.T) {
		s := newRunSite(t, `{}`)
		_, url := newDatabase(t)
		s.env = append(s.env, "FABRICFS_STORE="+url)
		s.ok("piece", "new", "home/p")
		test(t, s)
	})
}

func TestASnapshotShowsInItsSpaceAndCannotBeChanged(t *testing.T) {
	testenv.NeedPrograms(t, "getfattr", "setfattr", "diff", "find")
	s := newRunSite(t, `{"list":[1,{"a/b":null}]}`)
	m := s.serve("--demo", "--chaos")
	m.sh(`cd $F; mkdir -p d/e; seq 100000 > d/long; ln -s d/long soft; truncate -s 9M sparse; setfattr -n user.k -v v d; cp /bin/true program
		mkdir $M/other; fabricfs snapshot create other --tag others >/dev/null; cp -a $M/home $HOME/copy`)
	digest := strings.TrimSpace(s.ok("snapshot", "create", "home", "--tag", "rel/1"))
	require.Regexp(t, "^[0-9a-f]{64}$", digest)
	held := m.open(m.at("home/.snapshots/rel/1/files/d/long"), os.O_RDONLY)
	m.sh(`rm -r $F/*; echo new > $C/k; fabricfs snapshot create home --tag rel/1 >/dev/null; fabricfs chaos kill snapshots --mount $M`)
	require.NoError(t, syscall.Kill(m.status().Process.ChildPID, syscall.SIGKILL))

	require.Equal(t, "99999\n100000\n", readFrom(t, held, 588882, 100))
	for _, ref := range []string{"rel/1~1", digest, digest[:7]} {
		m.sh(`diff -r --no-dereference copy $M/home/.snapshots/` + ref)
	}
	require.Equal(t, "newv", m.sh(`cd $M/home/.snapshots; cat rel/1/pieces/p/input/k; rel/1~1/files/program; getfattr --only-values -n user.k rel/1~1/files/d`))
	require.Len(t, m.names(m.at("home/.snapshots")), 3)
	require.Empty(t, m.sh(`find $M -name .snapshots`))
	require.NoFileExists(t, m.at("home/.snapshots/others/space.json"), "it is another space's")
	require.NoDirExists(t, m.at("home/.snapshots/rel/2"))
	for _, change := range []string{"echo > files/d/long", "rm files/soft", "mkdir files/n", "chmod 0 files/d", "echo > pieces/p/input/n", "mv files/d files/e", "rmdir ../1"} {
		require.Contains(t, m.shell("cd $M/home/.snapshots/rel/1~1; "+change).stderr, "Read-only file system", change)
	}
	s.ok("snapshot", "rm", digest)
	require.NoDirExists(t, m.at("home/.snapshots/"+digest))
}

func TestARestoreShowsOnEveryMountAndCanBeUndone(t *testing.T) {
	withEachStore(t, func(t *testing.T, s *site) {
		one, two := s.serve("--author=first"), s.serve()
		one.sh(`mkdir $F/d; echo old | tee $F/changed $F/d/removed > $C/k`)
		before := s.ok("snapshot", "create", "home", "--tag=before")
		one.sh(`echo 'a new text' | tee $F/changed $F/added > $C/k; rm -r $F/d; fabricfs piece new home/q >/dev/null`)
		const show = `cd $M/home; grep -r . files pieces/p/input | sort; ls pieces`
		after := two.sh(show)
		changed, added := two.open(two.inFiles("changed"), os.O_RDWR), two.open(two.inFiles("added"), os.O_RDONLY)

		undo := strings.TrimSpace(s.ok("restore", "home", "before", "--author=admin"))
		for _, m := range []*mount{one, two} {
			require.Equal(t, "files/changed:old\nfiles/d/removed:old\npieces/p/input/k:old\np\npieces.json\n", m.sh(show))
		}
		require.Equal(t, "old\n", readFrom(t, changed, 0, 100))
		require.Equal(t, "a new text\n", readFrom(t, added, 0, 100), "a removed file can be read on")
		require.Equal(t, before, s.ok("snapshot", "create", "home"))
		require.Empty(t, s.ok("snapshot", "diff", "before"))
		require.Contains(t, s.ok("snapshot", "diff", "before", undo), "modified home/files/changed\n")

		s.ok("restore", "home", undo)
		require.Equal(t, after, one.sh(show))
		log := decode[[]fabric.LogEntry](t, s.ok("log", "home/files/d/removed", "--json"))
		var got []string
		for _, entry := range log {
			got = append(got, string(entry.Kind)+" "+entry.Name)
			require.EqualValues(t, os.Getuid(), entry.UID)
			require.NotEmpty(t, entry.Host)
		}
		require.Equal(t, []string{"removed ", "added admin", "removed first", "modified first", "added first"}, slices.Compact(got))
		s.ok("fsck")
	})
}

func TestAForkStandsOnItsSnapshots(t *testing.T) {
	s := newRunSite(t, `{"a":1}`)
	must := func(script string, flags ...string) string {
		o := s.run(script, flags...)
		require.Zero(t, o.code, o.stderr)
		return o.stdout
	}
	must(`echo base | tee files/kept files/covered > files/removed; fabricfs snapshot create home --tag base`)
	must(`echo tools | tee files/covered > files/added; rm files/removed; fabricfs snapshot create home --changes-only --tag tools`, "--scratch=tools", "--pin")
	must(`echo later | tee files/kept files/later > pieces/p/input/a`)
	const show, stacked = "grep -r . files pieces/p/input | sort", "files/added:tools\nfiles/covered:tools\nfiles/kept:base\npieces/p/input/a:1\n"
	require.Equal(t, stacked, must(show, "--scratch=tools"))
	require.Equal(t, stacked, must(show, "--from=base+tools"))
	require.Equal(t, "files/added:tools\nfiles/covered:tools\n", must("grep -r . files | sort", "--from=tools"))
	require.Contains(t, s.run("touch files/new", "--from=base").stderr, "Read-only file system")
	require.Equal(t, "team\n", s.ok("run", "--from=base", "--space=team", "--", "ls", "/fabric"))

	m := s.serve("--from=base+tools")
	require.Contains(t, s.cli("snapshot", "rm", "tools").stderr, "a mount or a run stands on it")
	s.ok("snapshot", "create", "home", "--tag=base")
	require.NoError(t, syscall.Kill(m.status().Process.ChildPID, syscall.SIGKILL))
	require.Equal(t, stacked, m.sh("cd $M/home; "+show), "a new serving process shows the same stack")
	s.ok("unmount", m.dir)

	must(`echo 2 > pieces/p/input/b`, "--from=base~1+tools", "--scratch=try")
	require.Contains(t, s.cli("snapshot", "rm", "tools").stderr, "scratch layer try stands on it")
	require.Contains(t, s.run("true", "--from=base", "--scratch=try").stderr, "for life")
	s.ok("sandbox", "commit", "try")
	s.requireStored(`{"a":"later","b":2}`)
	s.ok("snapshot", "rm", "tools")
	require.Len(t, decode[[]fusegw.LayerInfo](t, s.ok("sandbox", "ls", "--json")), 1)

	for _, flags := range [][]string{{"--pin"}, {"--from=a++b"}, {"--from="}, {"--from=base", "--space=a", "--space=b"}} {
		require.Equal(t, 2, s.run("true", flags...).code, flags)
	}
	require.Contains(t, s.run("true", "--from=typo", "--scratch=new").stderr, "snapshot typo not found")
	s.ok("fsck")
}

func TestTwoLayersThatUsedGitAreBothCommitted(t *testing.T) {
	testenv.NeedPrograms(t, "git")
	withEachStore(t, func(t *testing.T, s *site) {
		s.env = append(s.env, "GIT_AUTHOR_NAME=a", "GIT_AUTHOR_EMAIL=a@example.com", "GIT_COMMITTER_NAME=a", "GIT_COMMITTER_EMAIL=a@example.com")
		m := s.serve()
		m.sh(`cd $F; git init -q -b main --template= r; cd r; seq 9 > shared; git add .; git commit -qm first`)
		for i, flags := range [][]string{{"--scratch=one"}, {"--scratch=two"}, {"--scratch=three", "--pin"}} {
			o := s.run(fmt.Sprintf(`cd files/r; git checkout -qb b%[1]d; sed -i s/%[1]d/x/ shared; echo same > own%[1]d; git add .; git commit -qm %[1]d`, 1+4*i), flags...)
			require.Zero(t, o.code, o.stderr)
		}
		s.ok("sandbox", "commit", "one")
		for _, layer := range []string{"two", "three"} {
			o := s.cli("sandbox", "commit", layer, "--json")
			require.Equal(t, 1, o.code)
			require.Contains(t, o.stderr, "fabricfs sandbox commit "+layer+" --prefer layer")
			for _, conflict := range decode[fabric.Merged](t, o.stdout).Conflicts {
				require.Regexp(t, `^home/files/r/.git/(HEAD|index|COMMIT_EDITMSG|logs/HEAD)$`, conflict.Path)
			}
			s.ok("sandbox", "commit", layer, "--prefer=layer")
		}
		require.Equal(t, "1\n5\n9\nfirst\nx234x678x", m.sh(`cd $F/r; git fsck --strict --no-dangling; git log --all --format=%s | sort; tr -d '\n' < shared`))
		s.ok("fsck")
	})
}

func TestGitAppliesALayersPatch(t *testing.T) {
	testenv.NeedPrograms(t, "git", "diff")
	s := newRunSite(t, `{"a":1,"list":[1,2]}`)
	m := s.serve()
	m.sh(`cd $F; mkdir d; seq 50 | tee text d/moved > removed; head -c 9000 /dev/urandom > binary; ln -s text soft`)
	o := s.run(`cd files; sed -i s/25/x/ text; printf more >> binary; mv d 'a dir'; rm removed; chmod +x text; ln -sf binary soft; : > é
		git init -q --template= r; echo > r/file; echo 2 > ../pieces/p/input/list/0; cp -a . $HOME/want; rm -r $HOME/want/r/.git`, "--scratch=l")
	require.Zero(t, o.code, o.stderr)
	require.Contains(t, s.ok("sandbox", "commit", "l", "--dry-run"), "home/files/text\n")
	m.sh(`fabricfs sandbox diff l --patch > patch; cd $M; git apply --whitespace=nowarn $HOME/patch; diff -r --no-dereference $HOME/want $F; test -x $F/text`)
	s.requireStored(`{"a":1,"list":[2,2]}`)
}

func TestASnapshotTravelsToAnotherStore(t *testing.T) {
	withEachStore(t, func(t *testing.T, s *site) {
		require.Zero(t, s.run(`head -c 6M /dev/urandom > files/large; echo small > files/small`).code)
		digest := s.ok("snapshot", "create", "home", "--tag=v")
		require.Equal(t, digest, s.ok("snapshot", "push", "v", "--to=hub.db"))
		require.Zero(t, decode[fabric.Copied](t, s.ok("snapshot", "push", "v", "--to=hub.db", "--json")).Objects)

		o := s.run(`cat files/small; echo more >> files/small; fabricfs snapshot create home --tag w >/dev/null`, "--store=lazy.db", "--remote=hub.db", "--from=v", "--scratch=l")
		require.Equal(t, outcome{stdout: "small\n"}, o)
		require.Contains(t, s.ok("fsck", "--store=lazy.db"), " 2 chunks")
		require.Contains(t, s.run(`cat files/large`, "--store=lazy.db", "--scratch=l").stderr, "Input/output error")
		require.Equal(t, digest, s.ok("snapshot", "pull", "v", "--store=lazy.db", "--from=hub.db"))
		require.Zero(t, s.run(`cat files/large > /dev/null`, "--store=lazy.db", "--scratch=l").code)
		require.Contains(t, s.cli("snapshot", "pull", "v", "--from=typo.db").stderr, "there is no store at")
	})
}

func TestTheLeaderMakesAutomaticSnapshots(t *testing.T) {
	if ranInParallel(t) {
		return
	}
	s := newRunSite(t, `{}`)
	s.ok("snapshot", "auto", "home", "--every=1s", "--keep=1")
	m := s.serve()
	for _, text := range []string{"first", "second"} {
		m.write(m.inFiles("f"), text)
		eventually(t, "the only snapshot has "+text, func() bool {
			names := m.names(m.at("home/.snapshots"))
			return len(names) == 1 && m.shows(m.at("home/.snapshots/"+names[0]+"/files/f"), text)()
		})
	}
	s.ok("snapshot", "auto", "home", "--off")
	require.Empty(t, s.ok("snapshot", "auto"))
}

func TestSnapshotsAreNoWayRoundModes(t *testing.T) {
	m := newSharedSite(t).serve("--allow-other")
	m.sh(`cd $F; mkdir -m 700 closed; echo secret | tee closed/f private granted > refused; chmod 600 private granted
		setfacl -m u:65534:r granted; setfacl -m u:65534:- refused; fabricfs snapshot create home --tag v > /dev/null; echo changed > refused`)
	const tries = `for f in closed/f private granted refused; do cat $f 2>&1 || true; done; ls closed 2>&1 || true`
	want := m.sh("cd $F; " + asNobody + "bash -c '" + tries + "'")
	require.Equal(t, 4, strings.Count(want, "Permission denied"))
	require.Equal(t, want, m.sh("cd $M/home/.snapshots/v/files; "+asNobody+"bash -c '"+tries+"'"))
	for _, run := range []string{"-- bash -c 'cd /fabric/home/.snapshots/v/files; ", "--from v -- bash -c 'cd /fabric/home/files; "} {
		require.Equal(t, want, m.asNobodyWithFUSE("fabricfs run "+run+tries+"'"), run)
	}
	require.Contains(t, m.asNobodyWithFUSE("fabricfs restore home v 2>&1 || true"), "home/files/refused: operation not permitted")
}

func TestSnapshotsAreNoWayRoundLabels(t *testing.T) {
	testenv.NeedPrograms(t, "getfattr")
	s := newRunSite(t, `{}`)
	s.ok("piece", "new", "home/doc", "--input", s.file("input", `{"a":"x","b":"y"}`), "--labels", s.file("labels", `{"input": {"version": 1, "entries": [
		{"path": ["a"], "label": {"confidentiality": ["A"]}}, {"path": ["b"], "label": {"confidentiality": ["B"]}}]}}`))
	m := s.serve("--cfc-annotations")
	label := func(path string) string {
		return m.sh("getfattr --absolute-names --only-values -n user.commonfabric.cfc.contentLabel $M/home/" + path)
	}
	s.ok("snapshot", "create", "home", "--tag=v")
	require.JSONEq(t, `{"confidentiality":["A"]}`, label(".snapshots/v/pieces/doc/input/a"))
	s.ok("piece", "rm", "home/doc")
	s.ok("restore", "home", "v")
	require.JSONEq(t, `{"confidentiality":["B"]}`, label("pieces/doc/input/b"))

	m.sh(`cd $M/home/pieces/doc/input; mv b a`) // which raises the label of a
	s.ok("restore", "home", "v")
	require.Equal(t, "x", m.read(m.at("home/pieces/doc/input/a")))
	for _, path := range []string{"pieces/doc/input/a", ".snapshots/v/pieces/doc/input/a"} {
		require.JSONEq(t, `{"confidentiality":["A","B"]}`, label(path))
	}
	require.Contains(t, s.exec([]string{"CF_CFC_MODE=enforce-strict"}, command(t), "restore", "home", "v").stderr, "needs a prepare")
}

func TestWatchNamesTheAuthor(t *testing.T) {
	s := newSite(t, `{}`)
	watcher, err := fusegw.Open(t.Context(), fusegw.Options{Store: s.path})
	require.NoError(t, err)
	defer watcher.Close()
	s.embed(fusegw.Options{Author: "agent 7"}).sh(`echo 1 > $C/k; mkdir $F/d`)
	var lines []string
	require.ErrorIs(t, watcher.Watch(t.Context(), "home", func(e fusegw.Event) error {
		line, err := json.Marshal(e)
		if lines = append(lines, string(line)); e.Kind == fabric.FilesChanged {
			return io.EOF
		}
		return err
	}), io.EOF)
	for _, line := range lines {
		require.Contains(t, line, `"author":"agent 7"`)
	}
}

func TestTheKernelKeepsListingsAndAbsentNamesOfASnapshot(t *testing.T) {
	s := newSite(t, `{}`)
	live := s.embed(noOptions)
	live.sh(`mkdir $F/d; touch $F/d/{a,b}`)
	s.ok("snapshot", "create", "home", "--tag", "v")
	fixed := s.serve("--from", "v")
	for range 2 {
		require.NoFileExists(t, fixed.inFiles("d/c"))
		require.NoFileExists(t, live.inFiles("d/c"))
		require.Equal(t, []string{"a", "b"}, fixed.names(fixed.inFiles("d")))
	}
	dir := fixed.open(fixed.inFiles("d"), os.O_RDONLY)
	fixed.stat(dir.Name())
	// A release may still be on its way, so the count is over many rounds.
	const rounds = 50
	before := fixed.status().Requests.Completed
	for range rounds {
		require.NoFileExists(t, fixed.inFiles("d/c"))
		_, err := dir.Seek(0, io.SeekStart)
		names, failure := dir.Readdirnames(0)
		require.NoError(t, errors.Join(err, failure))
		require.Len(t, names, 2)
	}
	require.Less(t, int(fixed.status().Requests.Completed-before), rounds)
	s.embed(noOptions).sh(`touch $F/d/c`)
	require.FileExists(t, live.inFiles("d/c"))
	require.NoFileExists(t, fixed.inFiles("d/c"))
}

func TestANameIsAbsentFromADirectoryThatHasToBeFetched(t *testing.T) {
	remote, s := newSite(t, `{}`), newSite(t, `{}`)
	remote.embed(noOptions).sh(`mkdir $F/{a,b}; touch $F/a/f $F/b/g`)
	remote.ok("snapshot", "create", "home", "--tag", "v")
	s.serve("--remote", remote.path, "--from", "v", "--scratch", "l").sh(`echo new > $F/new; mkdir $F/a/d; echo new > $F/b/new`)
}
