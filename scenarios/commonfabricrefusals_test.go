package scenarios_test

import (
	"os"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/cftest"
	"github.com/fabricfs/fabricfs/observability"
)

func TestAKeyThatAServerReservesIsNeverSent(t *testing.T) {
	r := newRemote(t)
	r.server.Execute(func(any) string { return "" })
	r.server.Set(cftest.Input, "/value/indirect", redirect("of:other", `"constructor"`, `"x"`))
	before := r.compact("input.json")
	for _, key := range []string{"constructor", "__proto__"} {
		path, member := r.piece("input/"+key), `{"`+key+`":1}`
		for way, err := range map[string]error{
			"create":   put(path, "1"),
			"view":     put(path+".json", "{}"),
			"mkdir":    os.Mkdir(path, 0o755),
			"symlink":  os.Symlink("title", path),
			"rename":   os.Rename(r.piece("input/count"), path),
			"result":   put(r.piece("result/items/0/"+key), "1"),
			"element":  put(r.piece("input/items.json"), `[{"text":"a"},`+member+`]`),
			"quoted":   put(r.piece("input/items/0.json"), `{"text":{"/":`+member+`}}`),
			"tagged":   put(r.piece("input/items/0.json"), `{"text":{"/Future@9":`+member+`}}`),
			"payload":  put(r.piece("result/bump.handler"), `{"by":1,"more":`+member+`}`),
			"redirect": put(r.piece("input/indirect"), "1"),
		} {
			require.ErrorIs(t, err, syscall.EINVAL, "%s of %s", way, key)
		}
	}
	require.Contains(t, r.lastError().Cause, "cannot store the key")
	require.Zero(t, r.server.Requests("transact"))
	require.Equal(t, before, r.compact("input.json"))
	r.write(r.piece("input/prototype"), "constructor")
	require.Equal(t, `"constructor"`, r.server.Get(cftest.Input, "/value/prototype"))
}

func TestAValueThatAServerCannotParseIsInvalid(t *testing.T) {
	r := newRemote(t)
	r.server.Execute(func(any) string { return "" })
	for _, value := range []string{`{"/etc/passwd":1}`, `{"/Bytes@1":5}`, `{"/hole":1}`, `{"/object":[]}`} {
		require.ErrorIs(t, put(r.piece("input/items/0.json"), `{"text":`+value+`}`), syscall.EINVAL, value)
		require.ErrorIs(t, put(r.piece("result/bump.handler"), `{"by":1,"more":`+value+`}`), syscall.EINVAL, value)
		require.Contains(t, r.lastError().Cause, "the server cannot parse the value")
	}
	require.Empty(t, r.server.Operations())
	require.Equal(t, "a", r.read(r.piece("input/items/0/text")))
	r.write(r.piece("input/items/0.json"), `{"text":{"/quote":{"/etc/passwd":1}}}`)
	require.Equal(t, 1, r.server.Requests("session.open"), "the connection goes on")
}

func TestACommitThatOutlivesItsProcessIsPending(t *testing.T) {
	server := cftest.Start(t)
	r := remote{newSite(t, `{}`).serve("-a", server.URL, "-i", server.Key, "-s", cftest.Space), server}
	server.Next("transact", cftest.Withhold)
	written := make(chan error, 1)
	go func() { written <- put(r.piece("input/title"), "landed") }()
	eventually(t, "the commit lands", func() bool { return len(server.Operations()) == 1 })
	r.killChild()
	require.ErrorIs(t, <-written, syscall.ETIMEDOUT)
	require.Equal(t, "landed", r.read(r.piece("input/title")))
	r.write(r.piece("input/title"), "next")
	require.Len(t, server.Operations(), 2)
	unknown := r.status().Unknown
	require.Len(t, unknown, 1)
	require.Equal(t, observability.Pending, unknown[0].Settled)
	require.NotContains(t, r.read(r.at(".errors")), "EIO")
}

func TestACommandOpensOnlyTheSpaceThatItNames(t *testing.T) {
	s, server := newSite(t, `{}`), cftest.Start(t)
	s.env = append(s.env, "FABRICFS_STORE=", "CF_API_URL="+server.URL, "CF_IDENTITY="+server.Key)
	require.Equal(t, "hello", s.ok("get", "demo/pieces/My-Demo/input/title"))
	s.ok("set", "demo/pieces/My-Demo/input/title", os.DevNull)
	require.Contains(t, s.ok("piece", "ls", "demo"), "demo/My-Demo")
	require.Equal(t, []string{fabric.NewSpace("demo").DID}, server.Spaces())
	s.ok("piece", "ls")
	require.ElementsMatch(t, []string{fabric.NewSpace("demo").DID, fabric.NewSpace("home").DID}, server.Spaces())

	server.Next("session.open", cftest.Deny)
	require.Contains(t, s.cli("get", "private/space.json").stderr, "lacks the capability")
	server.Script(func(cftest.Object) cftest.Fault { return cftest.LoseRequest })
	require.Contains(t, s.cli("get", "demo/space.json").stderr, "greet "+server.URL)
}

func TestAHandlerThatCannotRunIsRefusedAtOpen(t *testing.T) {
	r := newRemote(t)
	call := `echo '{"by":1}' > ` + r.piece("result/bump.handler")
	require.ErrorIs(t, put(r.piece("result/bump.handler"), `{"by":1}`), syscall.ENOTSUP)
	require.Contains(t, r.shell(call).stderr, "Operation not supported")
	require.Contains(t, r.lastError().Cause, "does not run handlers")
	require.Equal(t, 1, r.server.Requests("transact"))
	require.Contains(t, r.sh(r.piece("result/bump.handler")+" --help"), "--by")

	r.server.Execute(func(any) string { return "" })
	r.server.Restart()
	eventually(t, "a restarted server is asked again", func() bool { return r.status().CommonFabric.ServerExecution == "unknown" })
	r.awaitState("online")
	r.sh(call)
	require.Len(t, r.server.Operations(), 1)
}
