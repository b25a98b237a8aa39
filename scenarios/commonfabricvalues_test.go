package scenarios_test

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/cftest"
)

// scopedLink leads to another instance of the document that holds it.
func scopedLink(scope string, path ...string) string {
	return fmt.Sprintf(`{"/":{"link@1":{"path":[%s],"scope":%q}}}`, strings.Join(path, ","), scope)
}

func TestAScopedValueIsReadAndWrittenInItsScope(t *testing.T) {
	for _, scope := range []string{"user", "session"} {
		t.Run(scope, func(t *testing.T) {
			r, own := newRemote(t), cftest.InScope(cftest.Input, scope)
			r.server.Set(cftest.Input, "/value/count", scopedLink(scope, `"count"`))
			r.server.Set(cftest.Input, "/value/prefs", scopedLink(scope, `"prefs"`))
			r.server.Set(cftest.Input, "/value/items", "["+scopedLink(scope, `"item"`)+`,"b"]`)
			shared := r.server.Get(cftest.Input, "")

			require.NoFileExists(t, r.piece("input/count"), "this user has not written it yet")
			r.write(r.piece("input/count"), "7")
			require.Equal(t, `{"value":{"count":7}}`, r.server.Get(own, ""))
			r.write(r.piece("input.json"), `{"count":8,"items":["mine","b"],"prefs":{"theme":"dark"},"title":"hello"}`)
			require.Equal(t, `{"count":8,"item":"mine","prefs":{"theme":"dark"}}`, r.server.Get(own, "/value"))
			r.server.Set(own, "/value/count", "9")
			eventually(t, "the instance is watched", r.shows(r.piece("result/count"), "9"))

			require.NoError(t, os.Symlink("../title", r.piece("input/prefs/alias")))
			require.Equal(t, "hello", r.read(r.piece("input/prefs/alias")), "a link from there leads to what is shared")
			require.ErrorIs(t, os.Rename(r.piece("input/count"), r.piece("input/public")), syscall.ENOTSUP)
			require.ErrorIs(t, os.Rename(r.piece("input/prefs/theme"), r.piece("input/public")), syscall.ENOTSUP)
			require.ErrorIs(t, put(r.piece("input/items.json"), `["b","mine, edited"]`), syscall.ENOTSUP)
			require.NoError(t, os.Rename(r.piece("input/prefs/theme"), r.piece("input/prefs/look")))

			require.NoError(t, os.Remove(r.piece("input/count")))
			require.Equal(t, "null", r.server.Get(own, "/value/count"))
			r.write(r.piece("result/count"), "10")
			require.Equal(t, "10", r.server.Get(own, "/value/count"))
			require.Equal(t, shared, r.server.Get(cftest.Input, ""))

			r.server.Set(own, "/value/prefs/self", storedLink(cftest.Input, `"prefs"`))
			eventually(t, "a link that cannot be resolved does not lead to the shared instance", func() bool {
				target, _ := os.Readlink(r.piece("input/prefs/self"))
				return strings.HasSuffix(target, "@"+scope+"/result/prefs")
			})
			require.ErrorIs(t, put(r.piece("input/prefs/self"), "x"), syscall.ENOENT)
		})
	}
}

func TestWritingItsNameRenamesAPiece(t *testing.T) {
	r := newRemote(t)
	require.Contains(t, r.names(r.piece("result")), "$NAME")
	require.Equal(t, "My Démo", r.read(r.piece("result/$NAME")))
	r.write(r.piece("result/$NAME"), "New name\n")
	require.Equal(t, patchOf(cftest.Piece, `{"op":"replace","path":"/value/$NAME","value":"New name"}`), r.lastOperations())
	name := r.at("demo/pieces/New-name/result/$NAME")
	require.Equal(t, "New name", r.read(name))

	r.server.Set("computed:name", "", `{"value":"New name!"}`)
	r.server.Set(cftest.Piece, "/value/$NAME", redirect("computed:name"))
	eventually(t, "it is computed", r.shows(name, "New name!"))
	require.ErrorIs(t, put(name, "x"), syscall.EROFS)
}

func TestAResultShowsWhatItsPlainLinksLeadTo(t *testing.T) {
	r := mountServer(t, cftest.Start(t), fusegw.Options{CFC: fusegw.CFC{Annotations: true}})
	r.server.Set("of:other", "", `{"value":{"n":1,"m":2,"back":`+storedLink("of:other")+`}}`)
	r.server.Set(cftest.Input, "/value/alias", storedLink("of:other", `"n"`))
	for name, link := range map[string]string{
		"n": storedLink("of:other", `"n"`), "other": storedLink("of:other"), "twice": storedLink(cftest.Doubled),
		"secret": storedLink(cftest.Input, `"title"`), "self": storedLink(cftest.Piece), "gone": storedLink("of:gone"),
	} {
		r.server.Set(cftest.Piece, "/value/"+name, link)
	}
	result := parse(t, r.read(r.piece("result.json")))
	for name, want := range map[string]string{
		"n": "1", "other": `{"back":` + storedLink("of:other") + `,"m":2,"n":1}`, "twice": "2", "secret": `"hello"`,
		"self": storedLink(cftest.Piece), "gone": storedLink("of:gone"),
	} {
		require.Equal(t, want, result.Get(name).String(), name)
	}
	require.Equal(t, storedLink("of:other", `"n"`), parse(t, r.read(r.piece("input.json"))).Get("alias").String())
	label, err := readXattr(r.piece("result/secret"), "user.commonfabric.cfc.contentLabel")
	require.NoError(t, err)
	require.Equal(t, secrecy("secret"), label)

	r.write(r.piece("result.json"), strings.Replace(r.read(r.piece("result.json")), `"m": 2`, `"m": 3`, 1))
	require.Equal(t, patchOf("of:other", `{"op":"replace","path":"/value/m","value":3}`), r.lastOperations())
	require.ErrorIs(t, put(r.piece("result/twice"), "3"), syscall.EROFS)
	r.server.Set("of:other", "/value/n", "5")
	eventually(t, "the target is followed", r.shows(r.piece("result/n"), "5"))

	r.write(r.piece("result/other.json"), `{"back":null,"m":3,"n":5}`)
	require.Equal(t, patchOf("of:other", `{"op":"replace","path":"/value/back","value":null}`), r.lastOperations())
	r.write(r.piece("result/n.json"), storedLink("of:other", `"m"`))
	require.Equal(t, "3", r.read(r.piece("result/n")))
	require.Equal(t, "5", r.server.Get("of:other", "/value/n"), "a new link replaces the old one, not its target")
	require.ErrorIs(t, os.Symlink("title", r.piece("result/link")), syscall.ENOTSUP)
	require.NoError(t, os.Symlink("..", r.piece("result/link")))
}

func TestAServersMarkdownDocumentWritesBack(t *testing.T) {
	r := mountServer(t, cftest.Start(t), fusegw.Options{CFC: fusegw.CFC{Annotations: true}})
	r.server.Set(cftest.Input, "/value/text", `"Body\n"`)
	r.server.Set(cftest.Piece, "/value/$FS", `{"type":"text/markdown","content":`+redirect(cftest.Input, `"text"`)+
		`,"frontmatter":{"draft":true,"tags":["a"],"title":`+redirect(cftest.Input, `"title"`)+`}}`)
	index, head := r.piece("index.md"), "---\nentityId: "+cftest.Piece[3:]+"\n"
	require.Subset(t, r.names(r.piece("")), []string{"index.md", "bump.handler", "result"})
	require.Equal(t, head+"draft: true\ntags: [\"a\"]\ntitle: hello\n---\n\nBody\n", r.read(index))
	label, err := readXattr(index, "user.commonfabric.cfc.contentLabel")
	require.NoError(t, err)
	require.Contains(t, label, "secret", "the title's label")

	r.sh("sed -i 's/hello/hi/; s/Body/Text/' " + index)
	require.Equal(t, patchOf(cftest.Input, `{"op":"replace","path":"/value/text","value":"Text\n"},{"op":"replace","path":"/value/title","value":"hi"}`), r.lastOperations())
	r.write(index, "---\ntitle: hi\nstars: 5\n---\n\nText\n")
	r.sh("echo More >> " + index)
	require.Equal(t, head+"title: hi\nstars: 5\n---\n\nText\nMore\n", r.read(index))
	for _, text := range []string{"---\nentityId: other\n---\n", "---\ntitle: hi\nconstructor: 1\n---\n", "---\ntitle: hi\n"} {
		require.ErrorIs(t, put(index, text), syscall.EINVAL, text)
	}
	r.server.Set(cftest.Input, "/value/text", `"Theirs"`)
	eventually(t, "it follows", r.shows(index, head+"title: hi\nstars: 5\n---\n\nTheirs"))

	r.server.Set("computed:fs", "", `{"value":{"type":"text/markdown","content":"Computed"}}`)
	r.server.Set(cftest.Piece, "/value/$FS", redirect("computed:fs"))
	eventually(t, "it is computed", r.shows(index, head+"---\n\nComputed"))
	require.ErrorIs(t, put(index, "x"), syscall.EROFS)

	r.server.Set(cftest.Piece, "/value/$FS", `{"type":"image/png"}`)
	eventually(t, "another type has no document", func() bool { _, err := os.Stat(index); return os.IsNotExist(err) })
}

func TestAServersJSONDocumentWritesBack(t *testing.T) {
	fields := `{"count":` + redirect(cftest.Input, `"count"`) + `,"old":0}`
	for pointer, fs := range map[string]string{"/value/$FS": fields, "/value/$FS/content": `{"type":"application/json","content":` + fields + `}`} {
		r := newRemote(t)
		r.server.Set(cftest.Piece, "/value/$FS", fs)
		require.Equal(t, `{"entityId":"`+cftest.Piece[3:]+`","count":1,"old":0}`, r.compact("index.json"))
		r.write(r.piece("index.json"), `{"count":2,"new":[1]}`)
		require.Equal(t, "2", r.server.Get(cftest.Input, "/value/count"))
		require.Equal(t, `{"count":{"/quote":`+redirect(cftest.Input, `"count"`)+`},"new":[1]}`, r.server.Get(cftest.Piece, pointer))
		require.ErrorIs(t, put(r.piece("index.json"), `[]`), syscall.EINVAL)
		if err := put(r.piece("index.json"), `{"count":2,"type":"x"}`); fs == fields {
			require.ErrorIs(t, err, syscall.EINVAL)
		} else {
			require.NoError(t, err)
		}
	}
}
