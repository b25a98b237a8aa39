package scenarios_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fusegw"
)

func TestPutMergesOrReplacesInOneCommit(t *testing.T) {
	withEachStore(t, func(t *testing.T, s *site) {
		m := s.serve()
		const show = `cd $F; grep -r '' . | sort | xargs`
		m.sh(`mkdir -p t/d t/e $F/p/d; echo 1 | tee t/same t/d/new > t/changed; echo 0 | tee $F/p/changed $F/p/d/extra > $F/beside`)
		require.JSONEq(t, `{"files":5,"bytes":6}`, s.ok("put", "t", "home/files/p", "--json", "--author", "deploy"))
		require.Equal(t, "./beside:0 ./p/changed:1 ./p/d/extra:0 ./p/d/new:1 ./p/same:1\n", m.sh(show))
		require.Contains(t, s.ok("log", "home/files/p/d/new"), "deploy")

		untouched := m.stat(m.inFiles("p/same"))
		m.sh(`echo 2 > t/changed; rmdir t/e; echo 3 > t/e`)
		s.ok("put", "--delete", "t/", "/home/files/p/")
		require.Equal(t, "./beside:0 ./p/changed:2 ./p/d/new:1 ./p/e:3 ./p/same:1\n", m.sh(show))
		require.Equal(t, describeTree(t, filepath.Join(s.root, "t")), describeTree(t, m.inFiles("p")))
		require.Equal(t, untouched.Ctim, m.stat(m.inFiles("p/same")).Ctim)

		s.ok("put", "--delete", "--scratch", "l", "t/d", "home/files")
		s.ok("put", "t/d", "fresh/files")
		require.Equal(t, outcome{stdout: "new\n"}, s.run(`ls files`, "--scratch", "l"))
		require.Equal(t, "1\n0\n", m.sh(`cat $M/fresh/files/new $F/beside`))
		s.ok("fsck")
	})
}

func TestAPutThatIsRefusedChangesNothing(t *testing.T) {
	s := newSite(t, `{}`)
	m := s.embed(noOptions)
	m.sh(`mkdir -p t $F/p/d; echo 1 | tee t/a t/d $F/file > $F/p/d/kept`)
	before := s.commits()
	for args, cause := range map[string]string{
		"t home/files/p":      "home/files/p/d is a directory with files in it",
		"t home/files/file/x": "home/files/file is not a directory",
		"t home/pieces/p":     "is not in a space's files/",
		"t home":              "is not in a space's files/",
		"t/a home/files/p":    "`fabricfs set` copies one file",
		"absent home/files/p": "no such file",
		"t home/files/" + strings.Repeat("n", 256): "too long",
	} {
		o := s.cli(append([]string{"put"}, strings.Fields(args)...)...)
		require.Equal(t, 1, o.code, args)
		require.Contains(t, o.stderr, cause)
	}
	require.Equal(t, before, s.commits())
}

func TestAPlainUserPutsOnlyWhatTheyCouldWriteAndRead(t *testing.T) {
	s := newSharedSite(t)
	require.Equal(t, "65534 755\n1\n", s.newMount().asNobodyWithFUSE(`fabricfs put /usr/share/doc/bash home/files/doc
		fabricfs run -- stat -c '%u %a' /fabric/home/files/doc
		mkdir t; touch t/closed; chmod 0 t/closed; fabricfs put t home/files/t 2>&1 | grep -c 't/closed: permission denied'`))
}

func TestPutHealsADamagedChunk(t *testing.T) {
	s := newSite(t, `{}`)
	text := strings.Repeat("0123456789", 10_000)
	require.NoError(t, os.Mkdir(filepath.Join(s.root, "t"), 0o755))
	s.file("t/f", text)
	client, err := fusegw.Open(t.Context(), fusegw.Options{Backend: s.store})
	require.NoError(t, err)
	defer client.Close()
	for _, path := range []string{"first", "second"} {
		_, err = client.Put(t.Context(), filepath.Join(s.root, "t"), "home/files/"+path, fusegw.PutOptions{})
		require.NoError(t, err)
		require.Equal(t, text, s.storedFile(path+"/f"))
		s.ok("snapshot", "create", "home") // which keeps the objects that name the chunk
		require.Zero(t, s.exec(nil, "sh", "-c", "printf damage | dd of=$(echo fabric.db-chunks-*) conv=notrunc").code)
	}
}
