package sqlstore_test

import (
	"bytes"
	"cmp"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/postgres"
	"github.com/fabricfs/fabricfs/fabric/sqlite"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

var (
	server   testenv.Postgres
	database string
	s3Server testenv.S3
)

func TestMain(m *testing.M) {
	defer server.Stop()
	defer s3Server.Stop()
	m.Run()
}

type store interface {
	fabric.Backend
	fabric.Files
	fabric.Layers
	fabric.Fsck
	fabric.Archives
	fabric.Fleet
	fabric.Snapshots
	fabric.Forks
	fabric.History
	fabric.Bulk
	fabric.Quotas
	fabric.Volumes
	fabric.Shared
	fabric.Buckets
}

// sample is a store with the piece p, whose input has had two changes, and a layer l that has changed d/small. Its files are
//
//	2 d   3 d/large   4 d/small, and hard   5 soft   6 d/sub   7 an orphan
type sample struct {
	*testing.T
	store
	open func() (store, error)
	exec func(statements string)
	// path is that of a SQLite store.
	path string
	cell fabric.CellRef
}

var large, small = noise(300 << 10), []byte("a small file")

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func newSample(t *testing.T, engine string) *sample {
	s := newStore(t, engine)
	s.fill()
	return s
}

// newStore returns one that is empty. A test can have only one on PostgreSQL.
func newStore(t *testing.T, engine string) *sample {
	s := &sample{T: t}
	if engine == "sqlite" {
		s.path = filepath.Join(t.TempDir(), "fabric.db")
		s.open = func() (store, error) { return sqlite.Open(t.Context(), s.path) }
		s.exec = func(statements string) {
			db, err := sql.Open("sqlite", s.path)
			require.NoError(t, err)
			defer db.Close()
			_, err = db.ExecContext(t.Context(), statements)
			require.NoError(t, err)
		}
	} else {
		if database == "" {
			database = server.Database(t)
		}
		name := database // a new schema takes less time than a new database
		require.NoError(t, server.Exec(name, "DROP SCHEMA IF EXISTS fabricfs CASCADE"))
		s.open = func() (store, error) { return postgres.Open(t.Context(), server.URL(name)) }
		s.exec = func(statements string) {
			require.NoError(t, server.Exec(name, "SET search_path = fabricfs;"+regexp.MustCompile(`x'(\w*)'`).ReplaceAllString(statements, `'\x$1'::bytea`)))
		}
	}
	s.reopen()
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func (s *sample) reopen() {
	if s.store != nil {
		require.NoError(s, s.Close())
	}
	opened, err := s.open()
	require.NoError(s, err)
	s.store = opened
}

func (s *sample) commit(in fabric.Backend, c fabric.Commit) []fabric.Change {
	c.ID, c.Space = fabric.NewOpID(), fabric.HomeSpace
	changes, err := in.Commit(s.Context(), c)
	require.NoError(s, err)
	return changes
}

func (s *sample) make(dir fabric.Ino, name string, mode uint32, data []byte) {
	op := fabric.MakeFile{At: fabric.Link{Dir: dir, Name: name}, Mode: mode}
	if mode == syscall.S_IFLNK {
		op.Target = "d"
	}
	if ino := s.commit(s.store, fabric.Commit{File: op})[0].Files.Inodes[0].Ino; data != nil {
		s.rewrite(s.store, ino, data)
	}
}

func (s *sample) rewrite(in fabric.Backend, ino fabric.Ino, data []byte) {
	s.commit(in, fabric.Commit{File: fabric.EditFile{Ino: ino, Edits: []fabric.FileEdit{{Kind: fabric.Resize}, {Data: data}}}})
}

func (s *sample) set(key string) {
	cell, err := s.Cell(s.Context(), s.cell)
	require.NoError(s, err)
	s.commit(s.store, fabric.Commit{Edits: []fabric.Edit{{Base: cell, Patches: []fabric.Patch{{Op: fabric.Set, Path: fabric.Path{key}, Value: fabric.NewNull()}}}}})
}

func (s *sample) fill() {
	s.cell = fabric.CellRef{Space: fabric.HomeSpace, Piece: fabric.NewPieceID(), Name: fabric.Input}
	s.commit(s.store, fabric.Commit{Create: []fabric.NewPiece{{ID: s.cell.Piece, Name: "p"}, {ID: fabric.NewPieceID(), Name: "q"}}})
	s.set("a")
	s.set("b")
	s.make(1, "d", syscall.S_IFDIR, nil)
	s.make(2, "large", syscall.S_IFREG, large)
	s.make(2, "small", syscall.S_IFREG, small)
	s.commit(s.store, fabric.Commit{File: fabric.LinkFile{Ino: 4, At: fabric.Link{Dir: 1, Name: "hard"}}})
	s.make(1, "soft", syscall.S_IFLNK, nil)
	s.make(2, "sub", syscall.S_IFDIR, nil)
	s.make(1, "", syscall.S_IFREG, []byte("unnamed"))
	require.NoError(s, s.CreateLayer(s.Context(), "l", ""))
	layer, _, err := s.OpenLayer(s.Context(), "l")
	require.NoError(s, err)
	s.rewrite(layer, 4, []byte("the layer's"))
	require.NoError(s, layer.Close())
	spaceOf(s.T, s.store).limit("", fabric.Usage{Bytes: 1 << 30})
}

func (s *sample) fsck(repair bool) (lines []string) {
	_, err := s.Fsck(s.Context(), repair, func(d fabric.Damage) {
		if !d.Repaired {
			lines = append(lines, fmt.Sprintf("%s@%s: %s", d.Path, d.Layer, d.Problem))
		}
	})
	require.NoError(s, err)
	return lines
}

func (s *sample) read(path string) (data []byte, err error) {
	err = s.ViewFiles(s.Context(), fabric.HomeSpace, func(v fabric.FileView) (err error) {
		n := fabric.Inode{Ino: fabric.RootIno}
		for name := range strings.SplitSeq(path, "/") {
			if n, err = v.Lookup(fabric.Link{Dir: n.Ino, Name: name}); err != nil {
				return err
			}
		}
		data = make([]byte, n.Size)
		return v.ReadAt(n.Ino, data, 0)
	})
	return data, err
}

func (s *sample) requireFile(path string, want []byte) {
	data, err := s.read(path)
	require.NoError(s, err, path)
	require.True(s, bytes.Equal(want, data), path)
}

func (s *sample) chunkFile() string {
	paths, _ := filepath.Glob(s.path + "-chunks-*")
	require.Len(s, paths, 1)
	return paths[0]
}

// The keys of records, as conditions.
func inode(ino int) string { return fmt.Sprintf("layer = 0 AND key = x'69%016x'", ino) }
func entries(dir int) string {
	return fmt.Sprintf("layer = 0 AND key > x'65%016x' AND key < x'65%016x'", dir, dir+1)
}
func extent(ino, index int) string {
	return fmt.Sprintf("layer = 0 AND key = x'63%016x%016x'", ino, index)
}

type damage struct {
	// only is the engine, unless it is for both.
	only, sql string
	do        func(*sample)
	// finds is part of a line. If the damage is lasting, a repair leaves that.
	finds   string
	lasting bool
	// largeAt is where d/large is after a repair, if elsewhere.
	largeAt string
}

func damages() map[string]damage {
	const inLarge, inSmall = "home/files/d/large@: ", "home/files/hard@: "
	return map[string]damage{
		"spaces":            {sql: "DELETE FROM spaces", finds: "home@: the space is not listed"},
		"quotas":            {sql: "UPDATE quotas SET free_inodes = free_inodes + 1 WHERE stripe = 0", finds: "home@: its quota counts 307239 bytes and 7 inodes, and it holds 307239 and 8"},
		"pieces lost":       {sql: "DELETE FROM pieces WHERE name = 'p'", finds: "home/pieces/p@: the piece is not listed"},
		"pieces title":      {sql: "UPDATE pieces SET title = 'x' WHERE name = 'p'", finds: "home/pieces/p@: its title"},
		"pieces twins":      {sql: "UPDATE pieces SET name = 'p'", finds: "home/pieces/p@: two pieces"},
		"cells lost":        {sql: "DELETE FROM cells WHERE name = 'input'", finds: "home/pieces/p/input@: its version is lost", lasting: true},
		"cells behind":      {sql: "UPDATE cells SET version = snapshot_seq", finds: "home/pieces/p/input@: it lacks a change"},
		"snapshots lost":    {sql: "DELETE FROM snapshots WHERE name = 'result'", finds: "home/pieces/q/result@: it cannot be read", lasting: true},
		"snapshots cut":     {sql: "UPDATE snapshots SET json = x'7b'", finds: "home/pieces/p/input@: it cannot be read", lasting: true},
		"changes of a cell": {sql: "DELETE FROM changes WHERE seq = 3", finds: "home/pieces/p/input@: a change to it is lost", lasting: true},
		"changes garbled":   {sql: "UPDATE changes SET patches = x'ff' WHERE seq = 3", finds: "home/pieces/p/input@: it cannot be read", lasting: true},
		"changes of files":  {sql: "UPDATE changes SET patches = x'ff' WHERE seq = 6", finds: "change 6 of the feed cannot be read"},
		"changes gap":       {only: "sqlite", sql: "DELETE FROM changes WHERE seq = 6", finds: "the feed lacks change 6"},
		"changes cut":       {sql: "DELETE FROM changes WHERE seq > 6", finds: "the feed ends at 6"},
		"receipts":          {sql: "UPDATE receipts SET seq = seq + 100", finds: "is in use"},
		"feed lost":         {sql: "DELETE FROM feed", finds: "the table feed has 0 rows"},
		"feed ahead":        {sql: "UPDATE feed SET floor = 1000", finds: "position 1000 is in use"},
		"leader":            {sql: "DELETE FROM leader", finds: "the table leader has 0 rows"},
		"gateways":          {sql: "DROP TABLE gateways", finds: "the table gateways is missing"},
		"commands":          {sql: "DROP TABLE commands", finds: "the table commands is missing"},
		"claims":            {sql: "INSERT INTO claims VALUES ('f', 0, 'g', 1, 0, 0, x'7b')", finds: "a claim"},
		"layers":            {sql: "DELETE FROM layers", finds: "a scratch layer has lost its name"},
		"inos":              {sql: "DELETE FROM inos", finds: "home/files@: a new file would get"},
		"orphans":           {sql: "DROP TABLE orphans", finds: "the table orphans is missing"},
		"an index":          {sql: "DROP INDEX garbage", finds: "the index garbage is missing"},
		"a column":          {sql: "ALTER TABLE receipts RENAME seq TO other", finds: "altered", lasting: true},
		"inode lost":        {sql: "DELETE FROM records WHERE " + inode(3), finds: inLarge + "its inode is lost"},
		"inode garbled":     {sql: "UPDATE records SET value = x'ff' WHERE " + inode(2), finds: "home/files/d@: its inode is lost"},
		"inode of the root": {sql: "UPDATE records SET value = x'ff' WHERE " + inode(1), finds: "home/files@: its inode cannot be read"},
		"inode of a link":   {sql: "DELETE FROM records WHERE " + inode(5), finds: "home/files/soft@: its inode is lost"},
		"inode, hard links": {sql: "DELETE FROM records WHERE " + inode(4), finds: inSmall + "its inode is lost"},
		"entries lost":      {sql: "DELETE FROM records WHERE " + entries(2), finds: inLarge + "its entry is lost"},
		"entries garbled":   {sql: "UPDATE records SET value = x'ff' WHERE " + entries(2), finds: inLarge + "its entry cannot be read"},
		"a directory lost":  {sql: "DELETE FROM records WHERE " + entries(1) + " OR " + inode(2), finds: "its directory is lost", largeAt: "lost+found-2/large"},
		"all but content":   {sql: "DELETE FROM records WHERE " + entries(2) + " OR " + inode(3), finds: "content belongs to no file", largeAt: "lost+found-3"},
		"a strange key":     {sql: "INSERT INTO records VALUES (0, 'home', x'7a', x'01')", finds: "impossible key"},
		"extent lost":       {sql: "DELETE FROM records WHERE " + extent(3, 1), finds: inLarge + "131072 of its bytes are lost", lasting: true},
		"extent garbled":    {sql: "UPDATE records SET value = x'ff' WHERE " + extent(3, 1), finds: inLarge + "1 of its chunks", lasting: true},
		"in a layer":        {sql: "UPDATE records SET value = x'ff' WHERE layer != 0 AND key = x'690000000000000004'", finds: "@l: the layer's record"},
		"counts too low":    {sql: "UPDATE chunks SET refs = -1", finds: "too few references"},
		"counts too high":   {sql: "UPDATE chunks SET refs = refs + 1", finds: "too many references"},
		"chunks lost":       {only: "postgres", sql: "DELETE FROM chunks", finds: inLarge + "3 of its chunks cannot be read; the one at byte 0 is missing", lasting: true},
		"chunks garbled":    {only: "postgres", sql: "UPDATE chunks SET data = set_bit(data, 9, 1 - get_bit(data, 9))", finds: "hard@l: 1 of its chunks", lasting: true},
		"positions":         {only: "postgres", sql: "SELECT setval('positions', 2)", finds: "the sequence positions is behind"},
		"layer numbers":     {only: "postgres", sql: "ALTER TABLE layers ALTER id RESTART", finds: "layers_id_seq is behind"},
		"layer_users":       {only: "postgres", sql: "DROP TABLE layer_users", finds: "the table layer_users is missing"},
		"chunks unlisted":   {only: "sqlite", sql: "DELETE FROM chunks", finds: inSmall + "1 of its chunks"},
		"checksums":         {only: "sqlite", sql: "UPDATE chunks SET checksum = 1", finds: "the wrong checksum"},
		"small_chunks":      {only: "sqlite", sql: "UPDATE small_chunks SET data = x'01'", finds: inSmall + "1 of its chunks", lasting: true},
		"small_chunks lost": {only: "sqlite", sql: "DELETE FROM small_chunks", finds: "is missing", lasting: true},
		"chunk_file lost":   {only: "sqlite", sql: "DELETE FROM chunk_file", finds: "the record of the chunk file is lost"},
		"chunk_file short":  {only: "sqlite", sql: "UPDATE chunk_file SET slots = 1", finds: "would be overwritten"},
		"free_slots":        {only: "sqlite", sql: "INSERT INTO free_slots VALUES (1, 0)", finds: "listed as free"},
		"a flipped bit": {only: "sqlite", finds: inLarge + "1 of its chunks cannot be read; the one at byte 131072 does not have its digest", lasting: true, do: func(s *sample) {
			data, err := os.ReadFile(s.chunkFile())
			require.NoError(s, err)
			data[200<<10] ^= 1
			require.NoError(s, os.WriteFile(s.chunkFile(), data, 0o600))
		}},
		"a short chunk file": {only: "sqlite", finds: inLarge + "2 of its chunks", lasting: true, do: func(s *sample) { require.NoError(s, os.Truncate(s.chunkFile(), 200<<10)) }},
		"no chunk file":      {only: "sqlite", finds: inLarge + "3 of its chunks", lasting: true, do: func(s *sample) { require.NoError(s, os.Remove(s.chunkFile())) }},
		"a page": {only: "sqlite", finds: "pages are damaged", lasting: true, do: func(s *sample) {
			require.NoError(s, s.Close())
			data, err := os.ReadFile(s.path)
			require.NoError(s, err)
			page := bytes.Index(data, small) &^ 4095
			clear(data[page : page+4096])
			require.NoError(s, os.WriteFile(s.path, data, 0o600))
		}},
	}
}

func onBothEngines(t *testing.T, test func(t *testing.T, engine string)) {
	for _, engine := range []string{"sqlite", "postgres"} {
		t.Run(engine, func(t *testing.T) { test(t, engine) })
	}
}

func TestFsckFindsDamageToEachTableAndFile(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine string) {
		sound := newSample(t, engine)
		require.Empty(t, sound.fsck(false))
		for name, d := range damages() {
			// The quick form leaves to SQLite what both have.
			if d.only != engine && (d.only != "" || engine == "postgres" && !testenv.Long()) {
				continue
			}
			t.Run(name, func(t *testing.T) {
				s := newSample(t, engine)
				if d.do != nil {
					d.do(s)
				} else {
					s.exec(d.sql)
				}
				s.reopen()
				found := s.fsck(false)
				require.Contains(t, strings.Join(found, "\n"), d.finds)
				require.ElementsMatch(t, found, s.fsck(false), "a check changes nothing")
				left := s.fsck(true)
				require.ElementsMatch(t, left, s.fsck(false))
				if d.lasting {
					require.Contains(t, strings.Join(left, "\n"), d.finds)
					return
				}
				require.Empty(t, left)
				s.requireFile(cmp.Or(d.largeAt, "d/large"), large)
				s.requireFile("hard", small)
				s.set("c")
				s.make(1, "new", syscall.S_IFREG, slices.Repeat(small, 20_000))
				cell, err := s.Cell(t.Context(), s.cell)
				require.NoError(t, err)
				require.JSONEq(t, `{"a": null, "b": null, "c": null}`, cell.Value.String())
				require.Empty(t, s.fsck(false))
			})
		}
	})
}

func TestWritingTheSameBytesHealsTheirChunks(t *testing.T) {
	for _, name := range []string{"chunks garbled", "chunks lost", "small_chunks", "small_chunks lost", "a flipped bit", "a short chunk file", "extent lost", "extent garbled"} {
		t.Run(name, func(t *testing.T) {
			d := damages()[name]
			s := newSample(t, cmp.Or(d.only, "sqlite"))
			require.NoError(t, s.DiscardLayer(t.Context(), "l", true))
			s.rewrite(s.store, 7, nil)
			if d.do != nil {
				d.do(s)
			} else {
				s.exec(d.sql)
			}
			_, errLarge := s.read("d/large")
			_, errSmall := s.read("hard")
			if name != "extent lost" { // which only fsck can tell from a hole
				require.ErrorIs(t, errors.Join(errLarge, errSmall), fabric.ErrDamaged)
			}
			s.rewrite(s.store, 3, large)
			s.rewrite(s.store, 4, small)
			s.requireFile("d/large", large)
			s.requireFile("hard", small)
			require.Empty(t, s.fsck(true))
		})
	}
}

func TestFsckFindsNothingWhileOthersWrite(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine string) {
		s, done := newSample(t, engine), make(chan struct{})
		go func() {
			defer close(done)
			for i := range 40 {
				s.make(2, fmt.Sprint(i), syscall.S_IFREG, large[i:])
				s.rewrite(s.store, 3, large[i:])
				s.set(fmt.Sprint(i))
			}
		}()
		for running := true; running; {
			select {
			case <-done:
				running = false
			default:
			}
			_, err := s.Fsck(t.Context(), true, func(d fabric.Damage) { t.Error(d) })
			require.NoError(t, err)
		}
	})
}
