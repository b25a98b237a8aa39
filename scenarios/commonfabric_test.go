package scenarios_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/commonfabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/cftest"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

// remote is a mount of a scripted server.
type remote struct {
	*mount
	server *cftest.Server
}

func mountServer(t *testing.T, server *cftest.Server, opts fusegw.Options) remote {
	m := newSite(t, `{}`).newMount()
	if opts.Backend == nil {
		opts.Store, opts.CommonFabric = server.URL, fusegw.CommonFabric{Identity: server.Key, Connect: []string{cftest.Space}}
	}
	opts.Deadlines.Lookup, opts.Program = waitLimit/2, command(t)
	var err error
	m.gateway, err = fusegw.Mount(t.Context(), m.dir, opts)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, m.gateway.Close()) })
	return remote{m, server}
}

func newRemote(t *testing.T) remote { return mountServer(t, cftest.Start(t), fusegw.Options{}) }

func (r remote) piece(path string) string { return r.at("demo/pieces/My-Demo/" + path) }

func (r remote) compact(path string) string { return parse(r.t, r.read(r.piece(path))).String() }

func (r remote) lastOperations() string {
	all := r.server.Operations()
	return all[len(all)-1]
}

func storedLink(id string, path ...string) string {
	return fmt.Sprintf(`{"/":{"link@1":{"id":%q,"path":[%s]}}}`, id, strings.Join(path, ","))
}

func redirect(id string, path ...string) string {
	return strings.Replace(storedLink(id, path...), `"path"`, `"overwrite":"redirect","path"`, 1)
}

func patchOf(id, patches string) string {
	return fmt.Sprintf(`[{"id":%q,"op":"patch","patches":[%s]}]`, id, patches)
}

func TestARecordedSpaceShowsAsItsOwnMountShowsIt(t *testing.T) {
	r := mountServer(t, cftest.Start(t), fusegw.Options{CFC: fusegw.CFC{Annotations: true}})
	require.Equal(t, []string{"entities", "pieces", "space.json"}, r.names(r.at("demo")))
	require.Equal(t, []string{".index.json", "My-Demo", "pieces.json"}, r.names(r.at("demo/pieces")))
	require.Equal(t, `{"count":1,"items":[{"text":"a"}],"title":"hello"}`, r.compact("input.json"))
	require.Equal(t, `{"$NAME":"My Démo","bump":{"/handler":"bump"},"count":1,"doubled":2,"items":[{"text":"a"}],"title":"hello"}`, r.compact("result.json"))
	require.Equal(t, "bump.handler  { by: number }\n", r.read(r.piece(".handlers")))
	const identity = "U_ttK2Qw-noDjOehymSA6dTrQZw34sbRq0-rlxTo1FQ"
	require.Equal(t, fmt.Sprintf(`{"id":%q,"entityId":%[1]q,"name":"My Démo","patternRef":{"identity":%q,"symbol":"default","source":{"ref":"cf:pattern:%[2]s","entry":"/demo.tsx"}}}`,
		cftest.Piece[3:], identity), r.compact("meta.json"))
	require.Equal(t, []string{"demo.tsx", "error.log"}, r.names(r.piece(".src")))
	require.Equal(t, "// source text left out\n", r.read(r.piece(".src/demo.tsx")))

	label := func(path string) string {
		text, err := readXattr(r.piece(path), "user.commonfabric.cfc.contentLabel")
		require.NoError(t, err)
		return text
	}
	require.Equal(t, secrecy("secret"), label("input/title"))
	require.Equal(t, secrecy("secret"), label("result/title"))
	require.Contains(t, label("result/doubled"), "metadata-incomplete")
	require.Contains(t, label(".src/demo.tsx"), "metadata-incomplete")
	// The runtime stores what it has left out as undefined.
	r.server.Set(cftest.Input, "/cfc/labelMap/entries", `[{"path":["items","*","text"],"label":{"confidentiality":["each"],"integrity":{"/Undefined@1":null}}}]`)
	eventually(t, "the label follows", func() bool { return label("result/items/0/text") == secrecy("each") })

	require.Len(t, r.names(r.at("demo/entities")), 31)
	require.Greater(t, r.server.Requests("entity-id.list"), 3)
	for _, name := range []string{cftest.Input, cftest.Input[3:], strings.ReplaceAll(cftest.Input, ":", "%3A")} {
		require.Equal(t, "hello", r.read(r.at("demo/entities/"+name+"/result/title")))
	}
	require.NoDirExists(t, r.at("demo/entities/fid1:absent"))
}

func TestPiecesAreNamedByTheirTitlesAndFollowThem(t *testing.T) {
	r := newRemote(t)
	require.DirExists(t, r.piece(""))
	links := []string{}
	for i, title := range []string{"My  démo!", "piece", "", "ﬁ 日本 x", "My Demo"} {
		id := fmt.Sprint("of:fid1:p_", i)
		r.server.Set(id, "", fmt.Sprintf(`{"argument":%s,"value":{"$NAME":%q}}`, redirect(cftest.Input), title))
		links = append(links, storedLink(id))
	}
	r.server.Set(cftest.Registry, "/value", "["+strings.Join(append(links, storedLink(cftest.Piece), storedLink("of:gone")), ",")+"]")
	listed := func(want ...string) func() bool {
		return func() bool {
			return slices.Equal(r.names(r.at("demo/pieces")), append(append([]string{".index.json"}, want...), "pieces.json"))
		}
	}
	eventually(t, "they are listed", listed("My-Demo", "My-Demo-2", "My-demo", "fi-x", "fid1-p-1", "fid1-p-2"))
	require.Equal(t, "2", r.read(r.piece("result/doubled")), "the first to come keeps the name")

	r.server.Set(cftest.Piece, "/value/$NAME", `"Renamed"`)
	r.server.Set(cftest.Registry, "/value", "["+storedLink(cftest.Piece)+"]")
	eventually(t, "the list follows", listed("Renamed"))
	eventually(t, "the old name is gone", func() bool { _, err := os.Stat(r.piece("")); return os.IsNotExist(err) })
}

func TestWritesGoThroughTheLinksThatHoldAPieceTogether(t *testing.T) {
	r := newRemote(t)
	r.server.Set("of:first", "", `{"value":{"text":"a","blob":{"/Future@9":{"x":1}}}}`)
	r.server.Set("of:second", "", `{"value":{"text":"b"}}`)
	r.server.Set(cftest.Input, "/value/items", "["+storedLink("of:first")+","+storedLink("of:second")+","+storedLink(cftest.Piece)+"]")
	wire := func(link string) string { return `{"/quote":` + link + `}` }

	r.write(r.piece("result/count"), "5\n")
	require.Equal(t, patchOf(cftest.Input, `{"op":"replace","path":"/value/count","value":5}`), r.lastOperations())
	require.Equal(t, "5", r.read(r.piece("input/count")))

	r.write(r.piece("input.json"), strings.Replace(r.read(r.piece("input.json")), `"a"`, `"A"`, 1))
	require.Equal(t, patchOf("of:first", `{"op":"replace","path":"/value/text","value":"A"}`), r.lastOperations())
	require.Equal(t, `{"/Future@9":{"x":1}}`, r.server.Get("of:first", "/value/blob"))

	items := parse(t, r.read(r.piece("result/items.json")))
	r.write(r.piece("result/items.json"), fabric.NewArray(items.Get("1"), items.Get("2"), items.Get("0"), parse(t, `{"text":"new"}`)).String())
	require.Equal(t, "["+wire(storedLink("of:second"))+","+wire(storedLink(cftest.Piece))+","+wire(storedLink("of:first"))+`,{"text":"new"}]`, r.server.Get(cftest.Input, "/value/items"))
	require.Equal(t, "2", r.read(r.piece("input/items/1/result/doubled")), "a piece in an array is a symlink")

	require.NoError(t, os.Remove(r.piece("input/items/0.json")))
	require.Equal(t, patchOf(cftest.Input, `{"add":[],"index":0,"op":"splice","path":"/value/items","remove":1}`), r.lastOperations())
	require.Equal(t, `{"text":"b"}`, r.server.Get("of:second", "/value"))

	r.sh("cd " + r.piece("") + "; sed -i s/hello/howdy/ result/title; sed -i s/howdy/hi/ input.json; ln -s ../result/title input/alias")
	require.Equal(t, `"hi"`, r.server.Get(cftest.Input, "/value/title"))
	require.Contains(t, r.server.Get(cftest.Piece, "/value/title"), "redirect")
	require.Equal(t, wire(storedLink(cftest.Piece, `"title"`)), r.server.Get(cftest.Input, "/value/alias"))
	require.Equal(t, "hi", r.read(r.piece("input/alias")))

	r.server.Set("of:first", "/value/text", `"theirs"`)
	eventually(t, "another client's change shows", r.shows(r.piece("result/items/1/text"), "theirs"))
}

func TestCyclesAndExplosionsOfLinksEnd(t *testing.T) {
	r := newRemote(t)
	r.server.Set("of:loop", "", `{"value":{"self":`+redirect("of:loop")+`,"a":`+redirect("of:loop", `"b"`)+`,"b":`+redirect("of:loop", `"a"`)+`,"deep":`+redirect("of:loop", `"deep"`, `"x"`)+`}}`)
	r.server.Set(cftest.Input, "/value/loop", redirect("of:loop"))
	require.Equal(t, "a l\nb l\ndeep l\nself l\n", r.sh("find "+r.piece("input/loop")+" -mindepth 1 -printf '%f %y\n' | sort"))
	for i := range 30 {
		next := redirect(fmt.Sprint("of:level", i+1))
		r.server.Set(fmt.Sprint("of:level", i), "", `{"value":{"l":`+next+`,"r":`+next+`}}`)
	}
	require.Equal(t, []string{"l", "l.json", "r"}, r.names(r.at("demo/entities/level0/result")))
}

func TestWhatAServerCannotDoIsRefusedWithItsReason(t *testing.T) {
	r := newRemote(t)
	for script, cause := range map[string]string{
		"mkdir ../new":                            "ENOTSUP .* made, renamed and removed with its own tools",
		"mv ../My-Demo ../other":                  "ENOTSUP .* made, renamed and removed",
		"echo x > .src/demo.tsx":                  "ENOTSUP .* source is compiled by",
		"mv input/title input/heading":            "ENOTSUP .* a labelled value cannot move",
		"result/bump.handler --by 1":              "ENOTSUP .* does not run handlers",
		"echo 3 > result/doubled":                 "EROFS the value is computed",
		"rm result/title":                         "EACCES .* keys of a piece's result are its pattern's",
		"echo {} | tee result.json":               "EACCES .* keys of a piece's result are its pattern's",
		"echo 9007199254740993 | tee input/count": "EINVAL .* would round a number",
	} {
		require.NotZero(t, r.shell("cd "+r.piece("")+"; "+script).code, script)
		require.Regexp(t, cause, r.lastError().Errno+" "+r.lastError().Cause, script)
	}
	require.Empty(t, r.server.Operations())
	status := r.status().CommonFabric
	require.Equal(t, "off", status.ServerExecution)
	require.Contains(t, strings.Join(status.Limits, ";"), "computed values can be stale")
	require.Contains(t, strings.Join(status.Limits, ";"), "not checked against schemas")
}

func TestAHandlerSucceedsOnceTheServerHasRunIt(t *testing.T) {
	r, calls := newRemote(t), make(chan string, 10)
	r.server.Execute(func(payload any) string {
		calls <- fmt.Sprint(payload)
		if fmt.Sprint(payload) == "map[by:13]" {
			return "unlucky"
		}
		r.server.Set(cftest.Doubled, "/value", "26")
		return ""
	})
	require.Equal(t, "26", r.sh(r.piece("result/bump.handler")+" --by 12; cat "+r.piece("result/doubled")))
	require.Regexp(t, `^\[\{"id":"of:stream-events:[\w-]{43}","op":"patch","patches":\[\{"op":"append","path":"/value/entries","values":\[\{"eventId":".*"payload":\{"by":12\},"stream":\{"id":"of:fid1:dmwj.*","path":\[\]`, r.lastOperations())
	require.Contains(t, r.shell(r.piece("result/bump.handler")+" --by 13").stderr, `handler "bump" failed on the server: unlucky`)
	require.ErrorIs(t, put(r.piece("result/bump.handler"), `{"by":"text"}`), syscall.EINVAL)

	r.server.Next("transact", cftest.LoseReply)
	r.write(r.piece("result/bump.handler"), `{"by":1}`)
	require.Len(t, calls, 3, "a call whose answer was lost is not sent again")
	require.Equal(t, "on", r.status().CommonFabric.ServerExecution)
}

func TestAConflictIsRetriedAndLosesNoUpdate(t *testing.T) {
	first := newRemote(t)
	first.server.Next("transact", cftest.Overtake)
	first.write(first.piece("input/log"), "start\n")
	require.Equal(t, len(first.server.Operations())+1, first.server.Requests("transact"))

	first.server.Mute(true)
	var writers sync.WaitGroup
	for _, r := range []remote{first, mountServer(t, first.server, fusegw.Options{})} {
		writers.Go(func() {
			for range 10 {
				file, err := os.OpenFile(r.piece("input/log"), os.O_WRONLY|os.O_APPEND, 0)
				if err == nil {
					_, _ = file.WriteString("line\n")
					err = file.Close()
				}
				if err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	require.Equal(t, 20, strings.Count(first.server.Get(cftest.Input, "/value/log"), "line"))

	// Writing the value that is shown is no success while the server has another.
	first.server.Set(cftest.Input, "/value/count", "2")
	first.write(first.piece("input/count"), "1")
	require.Equal(t, "1", first.server.Get(cftest.Input, "/value/count"))
}

func TestALostConnectionIsSettledOnResume(t *testing.T) {
	r := newRemote(t)
	for fault, want := range map[cftest.Fault]string{cftest.LoseReply: "landed", cftest.LoseRequest: "before"} {
		r.awaitState("online")
		r.write(r.piece("input/title"), "before")
		commits := len(r.server.Operations())
		r.server.Next("transact", fault)
		if err := put(r.piece("input/title"), "landed"); fault == cftest.LoseReply {
			require.NoError(t, err)
			commits++
		} else {
			require.ErrorIs(t, err, syscall.EIO)
		}
		require.Equal(t, want, r.read(r.piece("result/title")))
		require.Equal(t, `"`+want+`"`, r.server.Get(cftest.Input, "/value/title"))
		require.Len(t, r.server.Operations(), commits)
		eventually(t, "writes work again", func() bool { return put(r.piece("input/count"), "2") == nil })
	}
}

func TestAnOutageIsReadOnlyAndThenCaughtUp(t *testing.T) {
	r := newRemote(t)
	require.Equal(t, "hello", r.read(r.piece("input/title")))
	r.server.Script(func(cftest.Object) cftest.Fault { return cftest.LoseRequest })
	r.server.Restart()
	r.awaitState("readOnly-reconnecting")
	require.ErrorIs(t, put(r.piece("input/title"), "refused"), syscall.EROFS)
	require.Equal(t, "hello", r.read(r.piece("input/title")))
	r.server.Set(cftest.Input, "/value/title", `"meanwhile"`)

	r.server.Next("session.open", cftest.DenyOnce)
	r.awaitState("online")
	require.Equal(t, "meanwhile", r.read(r.piece("input/title")))
	r.server.Set(cftest.Input, "/value/title", `"watched again"`)
	eventually(t, "the watch is back", r.shows(r.piece("input/title"), "watched again"))

	r.server.Mute(true)
	r.server.Set(cftest.Input, "/value/title", `"unannounced"`)
	_, err := fusegw.Scan(t.Context(), r.piece(""))
	require.NoError(t, err)
	eventually(t, "a scan asks the server", r.shows(r.piece("input/title"), "unannounced"))
}

func TestARefusalIsReportedAndNotRetried(t *testing.T) {
	r := newRemote(t)
	r.server.Next("transact", cftest.Deny)
	require.ErrorIs(t, put(r.piece("input/title"), "x"), syscall.EACCES)
	require.Equal(t, 1, r.server.Requests("transact"))

	r.server.Next("session.open", cftest.Deny)
	for range 3 {
		_, err := os.Stat(r.at("private"))
		require.ErrorIs(t, err, syscall.EACCES)
	}
	require.Equal(t, 2, r.server.Requests("session.open"))
	require.Contains(t, r.status().CommonFabric.Refused["private"], "lacks the capability")
	r.write(r.piece("input/title"), "the other space still works")

	r.server.Next("session.open", cftest.Deny)
	o := r.cli("mount", "--background", "-a", r.server.URL, "-i", r.server.Key, "other")
	require.Equal(t, 1, o.code)
	require.Contains(t, o.stderr, "lacks the capability")
}

func TestASpaceOverItsBudgetStartsAfresh(t *testing.T) {
	server := cftest.Start(t)
	backend, err := commonfabric.Open(t.Context(), server.URL, commonfabric.Options{Identity: server.Key, Spaces: []string{cftest.Space}, Budget: 300_000})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, backend.Close()) })
	r := mountServer(t, server, fusegw.Options{Backend: backend})
	require.Equal(t, "hello", r.read(r.piece("input/title")))
	for i := range 6 {
		server.Set(fmt.Sprint("of:large", i), "", `{"value":"`+strings.Repeat("x", 200_000)+`"}`)
		require.Len(t, r.read(r.at(fmt.Sprint("demo/entities/large", i, "/result"))), 200_000)
	}
	require.Positive(t, server.Requests("session.watch.set"))
	server.Set(cftest.Input, "/value/title", `"later"`)
	eventually(t, "what was dropped is followed again", r.shows(r.piece("input/title"), "later"))
	r.write(r.piece("input/count"), "2")
}

func TestCommonFabricsFlagsAndVariablesWork(t *testing.T) {
	s, server := newRunSite(t, `{}`), cftest.Start(t)
	require.Equal(t, "hello", s.ok("get", "-a", server.URL, "-i", server.Key, "demo/pieces/My-Demo/input/title"))
	require.Contains(t, s.cli("mount", "m", "--api-url", server.URL).stderr, "pass --identity")
	require.Equal(t, 2, s.cli("mount", "m", "--api-url", server.URL, "--store", "file.db").code)
	s.env = append(s.env, "FABRICFS_STORE=", "CF_API_URL="+server.URL, "CF_IDENTITY="+server.Key, "CF_CFC_MODE=observe")
	did := fabric.NewSpace("by-did").DID
	r := remote{s.serve("-s", "demo", "--space", did, "--debug", "--deadline=lookup=20s"), server}
	require.True(t, r.status().Debug)
	require.Equal(t, "observe", r.status().CFC.Mode)
	require.Equal(t, "demo\n"+strings.ReplaceAll(did, ":", "%3A")+"\n", r.sh("ls $M"))
	require.DirExists(t, r.at("another/pieces"), "a lookup connects a space")
	require.NoDirExists(t, r.at(".git"))

	open := r.open(r.piece("input/title"), os.O_RDONLY)
	r.killChild()
	require.Equal(t, "hello", readFrom(t, open, 0, 10))
	r.write(r.piece("input/title"), "after the crash")
	require.Equal(t, `"after the crash"`, server.Get(cftest.Input, "/value/title"))
	require.Equal(t, "demo\n", s.ok("run", "-s", "demo", "--", "bash", "-ec", "ls /fabric; ! test -e /fabric/another"), "a run is confined")
}

func TestListingAndWatchingNeedNoEarlierRead(t *testing.T) {
	for _, path := range []string{"demo", "demo/pieces", "demo/pieces/My-Demo"} {
		t.Run(path, func(t *testing.T) {
			server := cftest.Start(t)
			s := newSite(t, `{}`)
			s.env = append(s.env, "FABRICFS_STORE=", "CF_API_URL="+server.URL, "CF_IDENTITY="+server.Key)
			require.Contains(t, s.ok("piece", "ls", "demo"), "demo/My-Demo")
			lines, heard, count := s.lines("watch", path), make(chan bool, 1), 1
			go func() { heard <- lines.Scan() }()
			eventually(t, "watch tells of a change", func() bool {
				count++
				server.Set(cftest.Input, "/value/count", fmt.Sprint(count))
				return len(heard) > 0
			})
			require.True(t, <-heard)
			event := parse(t, lines.Text())
			require.Regexp(t, `^demo/pieces/My-Demo/(input|result)/count$`, event.Get("path").Text())
			require.Nil(t, event.Get("id"))
		})
	}
}

func TestTheCommonFabricExampleRuns(t *testing.T) {
	testenv.NeedPrograms(t, "jq")
	s, server := newSite(t, `{}`), cftest.Start(t)
	s.env = append(s.env, "FABRICFS_STORE=", "CF_API_URL="+server.URL, "CF_IDENTITY="+server.Key)
	script, want := consoleBlocks(t, "../docs/common-fabric.md")
	command(t)
	o := s.newMount().shell(`trap "cd /; fabricfs unmount $PWD/fabric" EXIT` + "\n" + script)
	require.Zero(t, o.code, o.stderr)
	require.Equal(t, want, strings.TrimSpace(o.stdout))
}

// TestALiveServer needs CF_API_URL, CF_IDENTITY and, unless it is home, CF_SPACE.
// It adds a key to the input of the first piece there, and removes it again.
func TestALiveServer(t *testing.T) {
	if os.Getenv("CF_API_URL") == "" {
		t.Skip("CF_API_URL names no Common Fabric server")
	}
	testenv.NeedPrograms(t, "jq")
	space := os.Getenv("CF_SPACE")
	if space == "" {
		space = fabric.HomeSpace
	}
	s := newSite(t, `{}`)
	flags := []string{"-a", os.Getenv("CF_API_URL"), "-i", os.Getenv("CF_IDENTITY"), "-s", space}
	one, other := s.serve(flags...), s.serve(flags...)
	name := strings.TrimSpace(one.sh("jq -r '.[0].name' $M/" + space + "/pieces/pieces.json"))
	leaf := space + "/pieces/" + name + "/input/fabricfsLiveTest"
	other.sh("jq . $M/" + space + "/pieces/" + name + "/{input,result}.json")
	one.write(one.at(leaf), "written")
	eventually(t, "the other mount shows it", other.shows(other.at(leaf), "written"))
	require.NoError(t, os.Remove(other.at(leaf)))
	eventually(t, "it is gone", func() bool { _, err := os.Stat(one.at(leaf)); return os.IsNotExist(err) })
	require.NotEmpty(t, one.names(one.at(space+"/entities")))
}
