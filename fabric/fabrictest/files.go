package fabrictest

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
)

// tree is the home space's files, by path, as one backend shows them.
type tree struct {
	*suite
	backend fabric.Backend
}

func (s *suite) tree(backend fabric.Backend) tree {
	if _, ok := backend.(fabric.Files); !ok {
		s.t.Skip("the backend has no files")
	}
	return tree{s, backend}
}

func (t tree) view(read func(fabric.FileView) error) {
	files, _ := t.backend.(fabric.Files)
	t.NoError(files.ViewFiles(t.ctx, fabric.HomeSpace, read))
}

func (t tree) stat(path string) (n fabric.Inode) {
	t.view(func(v fabric.FileView) (err error) {
		n, err = v.Inode(fabric.RootIno)
		for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
			if err == nil {
				n, err = v.Lookup(fabric.Link{Dir: n.Ino, Name: name})
			}
		}
		return err
	})
	return n
}

func (t tree) at(path string) fabric.Link {
	slash := strings.LastIndex(path, "/") + 1
	return fabric.Link{Dir: t.stat(path[:slash]).Ino, Name: path[slash:]}
}

func (t tree) do(op fabric.FileOp) fabric.Inode {
	changes, err := t.try(t.backend, fabric.Commit{File: op})
	t.NoError(err)
	return changes[0].Files.Inodes[0]
}

func (t tree) mkdir(path string) { t.do(fabric.MakeFile{At: t.at(path), Mode: unix.S_IFDIR | 0o755}) }

func (t tree) create(path, text string) fabric.Ino {
	ino := t.do(fabric.MakeFile{At: t.at(path), Mode: unix.S_IFREG | 0o644}).Ino
	t.add(path, text)
	return ino
}

func (t tree) add(path, text string) {
	t.do(fabric.EditFile{Ino: t.stat(path).Ino, Edits: []fabric.FileEdit{{Kind: fabric.AppendBytes, Data: []byte(text), Time: time.Now()}}})
}

func (t tree) remove(path string) {
	t.do(fabric.RemoveFile{At: t.at(path), Dir: new(t.stat(path)).IsDir()})
}

func (t tree) move(from, to string) { t.do(fabric.MoveFile{From: t.at(from), To: t.at(to)}) }

func (t tree) read(n fabric.Inode) []byte {
	data := make([]byte, n.Size)
	t.view(func(v fabric.FileView) error { return v.ReadAt(n.Ino, data, 0) })
	return data
}

// list takes small pages, so that pagination is tested too.
func (t tree) list(dir fabric.Ino) (names []string) {
	for after := uint64(0); ; {
		var page []fabric.FileEntry
		t.view(func(v fabric.FileView) (err error) {
			page, err = v.List(dir, after, 3)
			return err
		})
		if len(page) == 0 {
			return names
		}
		for _, entry := range page {
			names, after = append(names, entry.Name), entry.Cookie
		}
	}
}

// is checks the whole tree, given as "dir/" and "file=content".
func (t tree) is(want ...string) {
	t.t.Helper()
	var found []string
	var walk func(dir string)
	walk = func(dir string) {
		subdirs := 0
		for _, name := range t.list(t.stat(dir).Ino) {
			if n := t.stat(dir + name); n.IsDir() {
				found, subdirs = append(found, dir+name+"/"), subdirs+1
				walk(dir + name + "/")
			} else {
				found = append(found, dir+name+"="+string(t.read(n)))
			}
		}
		if t.backend == t.store {
			t.Equal(subdirs, t.stat(dir).Subdirs, dir)
		}
	}
	walk("")
	t.ElementsMatch(want, found)
}

func filesSurviveReopening(s *suite) {
	t := s.tree(s.store)
	t.mkdir("d")
	name, when := "d/\xff\x01 name", time.Unix(-1<<33, 123456789)
	ino := t.create(name, "\x00\xfebytes")
	t.do(fabric.LinkFile{Ino: ino, At: t.at("link")})
	t.do(fabric.SetXattr{Ino: ino, Xattr: fabric.Xattr{Name: "user.a", Value: "\x00"}})
	changed := t.do(fabric.ChangeFile{Ino: ino, Mode: new(uint32(0o4751)), UID: new(uint32(7)), Modified: &when})
	other := s.tree(s.open())
	other.is("d/", name+"=\x00\xfebytes", "link=\x00\xfebytes")
	n := other.stat("link")
	s.Equal(changed.Version, n.Version)
	s.Equal([]uint32{unix.S_IFREG | 0o4751, 7}, []uint32{n.Mode, n.UID})
	s.True(when.Equal(n.Modified))
	s.Len(n.Links, 2)
	s.Equal([]fabric.Xattr{{Name: "user.a", Value: "\x00"}}, n.Xattrs)
}

func refusedFileOpsChangeNothing(s *suite) {
	t := s.tree(s.store)
	t.mkdir("d")
	t.mkdir("d/e")
	file := t.create("f", "x")
	for _, refusal := range []struct {
		err error
		op  fabric.FileOp
	}{
		{fabric.ErrExists, fabric.MakeFile{At: t.at("f"), Mode: unix.S_IFREG}},
		{fabric.ErrRaced, fabric.MakeFile{At: t.at("f"), Mode: unix.S_IFREG, Shared: true}},
		{fabric.ErrNotDir, fabric.MakeFile{At: t.at("f/x"), Mode: unix.S_IFREG}},
		{fabric.ErrNameTooLong, fabric.MakeFile{At: t.at(strings.Repeat("n", 256)), Mode: unix.S_IFREG}},
		{fabric.ErrInvalid, fabric.MakeFile{At: t.at(".."), Mode: unix.S_IFREG}},
		{fabric.ErrNotFound, fabric.RemoveFile{At: t.at("absent")}},
		{fabric.ErrIsDir, fabric.RemoveFile{At: t.at("d")}},
		{fabric.ErrNotEmpty, fabric.RemoveFile{At: t.at("d"), Dir: true}},
		{fabric.ErrInvalid, fabric.MoveFile{From: t.at("d"), To: t.at("d/e/d")}},
		{fabric.ErrExists, fabric.MoveFile{From: t.at("f"), To: t.at("d"), NoReplace: true}},
		{fabric.ErrNotPermitted, fabric.LinkFile{Ino: t.stat("d").Ino, At: t.at("l")}},
		{fabric.ErrNoAttribute, fabric.SetXattr{Ino: file, Remove: true}},
		{fabric.ErrStale, fabric.ChangeFile{Ino: file + 1000}},
		{fabric.ErrTooLarge, fabric.EditFile{Ino: file, Edits: []fabric.FileEdit{{Kind: fabric.Resize}, {Offset: fabric.MaxFileSize, Data: []byte("x")}}}},
	} {
		s.refused(refusal.err, fabric.Commit{File: refusal.op})
	}
	t.is("d/", "d/e/", "f=x")
}

func editsMatchASlice(s *suite) {
	const span = 500 << 10
	t, random := s.tree(s.store), rand.New(rand.NewPCG(1, 1))
	ino, want := t.create("f", "x"), []byte("x")
	somewhere := func() int64 { // often at the edge of a chunk
		return max(0, [...]int64{random.Int64N(span), random.Int64N(4) << 17, random.Int64N(4)<<17 + random.Int64N(3) - 1}[random.IntN(3)])
	}
	grow := func(size int64) { want = append(want, make([]byte, max(0, size-int64(len(want))))...) }
	for range 40 {
		edits := make([]fabric.FileEdit, 1+random.IntN(4))
		for i := range edits {
			e := fabric.FileEdit{Kind: fabric.EditKind(random.IntN(5)), Offset: somewhere()}
			switch data := bytes.Repeat([]byte{byte(random.IntN(4))}, int(1+somewhere()/2)); e.Kind {
			case fabric.WriteBytes:
				grow(e.Offset + int64(len(data)))
				e.Data = data[:copy(want[e.Offset:], data)]
			case fabric.AppendBytes:
				e.Data, want = data, append(want, data...)
			case fabric.Resize:
				grow(e.Offset)
				want = want[:e.Offset]
			case fabric.Extend:
				grow(e.Offset)
			case fabric.PunchHole:
				e.Length = somewhere()
				clear(want[min(e.Offset, int64(len(want))):min(e.Offset+e.Length, int64(len(want)))])
			}
			edits[i] = e
		}
		n := t.do(fabric.EditFile{Ino: ino, Edits: edits})
		s.True(bytes.Equal(want, t.read(n)))
		s.LessOrEqual(n.Stored, n.Size)
		part, offset := make([]byte, somewhere()), somewhere()
		t.view(func(v fabric.FileView) error { return v.ReadAt(ino, part, offset) })
		s.True(bytes.Equal(append(bytes.Clone(want), make([]byte, 2*span)...)[offset:][:len(part)], part))
	}
	s.Zero(t.do(fabric.ChangeFile{Ino: ino, Size: new(int64(0))}).Stored)
}

func anEditCopiesAndSetsAttributes(s *suite) {
	const chunk = filetree.ChunkSize
	t, text, then := s.tree(s.store), strings.Repeat("abc", chunk), time.Unix(7, 0)
	from, to := t.create("from", text), t.create("to", "old")
	copied := fabric.FileEdit{Kind: fabric.CopyBytes, From: from, FromOffset: chunk, Offset: chunk, Length: 2*chunk + 2, Time: time.Now()}
	n := t.do(fabric.EditFile{Ino: to, Edits: []fabric.FileEdit{{Data: []byte("n")}, copied}, Then: &fabric.ChangeFile{Modified: &then}})
	s.True(then.Equal(n.Modified))
	s.EqualValues(3+2*chunk, n.Stored)
	t.do(fabric.ChangeFile{Ino: from, Size: new(int64(0))})
	s.True(string(t.read(n)) == "nld"+strings.Repeat("\x00", chunk-3)+text[chunk:]+"\x00\x00")
	copied.Offset++
	_, err := s.try(s.store, fabric.Commit{File: fabric.EditFile{Ino: to, Edits: []fabric.FileEdit{copied}}})
	s.ErrorIs(err, fabric.ErrInvalid)
}

func concurrentFileAppends(s *suite) {
	const writers, lines = 4, 10
	t := s.tree(s.store)
	ino := t.create("log", "\n")
	var (
		group sync.WaitGroup
		want  []string
	)
	failures := make([]error, writers)
	for w := range writers {
		backend := s.open()
		for i := range lines {
			want = append(want, fmt.Sprint(w, "-", i))
		}
		group.Go(func() {
			for i := 0; i < lines && failures[w] == nil; i++ {
				line := fabric.FileEdit{Kind: fabric.AppendBytes, Data: fmt.Append(nil, w, "-", i, "\n")}
				_, failures[w] = s.try(backend, fabric.Commit{File: fabric.EditFile{Ino: ino, Edits: []fabric.FileEdit{line}}})
			}
		})
	}
	group.Wait()
	s.Equal(make([]error, writers), failures)
	s.ElementsMatch(want, strings.Fields(string(t.read(t.stat("log")))))
}

func filesAreInTheFeed(s *suite) {
	t := s.tree(s.store)
	ino := t.create("f", "x")
	before := s.head()
	t.move("f", "g")
	changes, err := s.open().Changes(s.ctx, before)
	s.NoError(err)
	s.Equal([]fabric.ChangeKind{fabric.FilesChanged}, kinds(changes))
	s.Equal([]fabric.Link{t.at("f"), t.at("g")}, changes[0].Files.Names)
	s.Equal(fabric.Inode{Ino: ino, Version: t.stat("g").Version}, changes[0].Files.Inodes[0])
}

func kinds(changes []fabric.Change) (all []fabric.ChangeKind) {
	for _, change := range changes {
		all = append(all, change.Kind)
	}
	return all
}

func anOrphanCanStillBeUsed(s *suite) {
	t := s.tree(s.store)
	ino := t.create("f", "old")
	t.do(fabric.RemoveFile{At: t.at("f"), Open: true})
	n := t.do(fabric.EditFile{Ino: ino, Edits: []fabric.FileEdit{{Kind: fabric.AppendBytes, Data: []byte("er")}}})
	s.True(n.Orphaned())
	s.Greater(time.Until(n.KeptUntil), fabric.FileLease/2)
	s.Equal("older", string(t.read(n)))
	t.is()
	s.NotEqual(ino, t.create("f", "new"), "a number is never used again")
}
