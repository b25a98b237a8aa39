package sqlstore_test

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
)

// space is the home space of a store, a layer or a snapshot, by paths.
type space struct {
	*testing.T
	view fabric.SpaceView
	// store is nil for a snapshot.
	store store
}

func spaceOf(t *testing.T, backend fabric.Backend) space {
	s, _ := backend.(store)
	return space{t, s, s}
}

func emptySpace(t *testing.T, engine string) space { return spaceOf(t, newStore(t, engine).store) }

func (s space) try(c fabric.Commit) ([]fabric.Change, error) {
	c.ID, c.Space = fabric.NewOpID(), fabric.HomeSpace
	return s.store.Commit(s.Context(), c)
}

func (s space) do(op fabric.FileOp) {
	_, err := s.try(fabric.Commit{File: op})
	require.NoError(s, err)
}

// find returns a path's name, and its file's number or zero.
func (s space) find(path string) (name fabric.Link, ino fabric.Ino) {
	require.NoError(s, s.view.ViewFiles(s.Context(), fabric.HomeSpace, func(v fabric.FileView) error {
		ino = fabric.RootIno
		for step := range strings.SplitSeq(path, "/") {
			name = fabric.Link{Dir: ino, Name: step}
			n, err := v.Lookup(name)
			if err != nil && !errors.Is(err, fabric.ErrNotFound) {
				return err
			}
			ino = n.Ino
		}
		return nil
	}))
	return name, ino
}

// write makes what is missing. A path that ends in a slash is a directory.
func (s space) write(file, text string) {
	for i, c := range file + "\x00" {
		if c != '/' && (c != 0 || strings.HasSuffix(file, "/")) {
			continue
		}
		if name, ino := s.find(file[:i]); ino == 0 {
			s.do(fabric.MakeFile{At: name, Mode: map[rune]uint32{'/': syscall.S_IFDIR | 0o755, 0: syscall.S_IFREG | 0o644}[c]})
		}
	}
	if _, ino := s.find(file); ino != 0 {
		s.do(fabric.EditFile{Ino: ino, Edits: []fabric.FileEdit{{Kind: fabric.Resize}, {Data: []byte(text), Time: time.Now()}}})
	}
}

func (s space) remove(path string) {
	state := s.state()
	for _, below := range slices.Backward(slices.Sorted(maps.Keys(state))) {
		if strings.HasPrefix(below+"/", "files/"+path+"/") {
			name, _ := s.find(strings.TrimPrefix(below, "files/"))
			s.do(fabric.RemoveFile{At: name, Dir: state[below].isDir})
		}
	}
}

func (s space) move(from, to string) {
	source, _ := s.find(from)
	target, _ := s.find(to)
	s.do(fabric.MoveFile{From: source, To: target})
}

// setPiece gives a piece an input, and creates it if needed.
func (s space) setPiece(name, input string) {
	value, err := fabric.Parse([]byte(input))
	require.NoError(s, err)
	c := fabric.Commit{Create: []fabric.NewPiece{{ID: fabric.NewPieceID(), Name: name, Input: value}}}
	if p, err := s.view.Piece(s.Context(), fabric.PieceKey{Space: fabric.HomeSpace, Name: name}); err == nil {
		c = fabric.Commit{Edits: []fabric.Edit{{Base: s.input(p.ID), Patches: []fabric.Patch{{Op: fabric.Set, Value: value}}}}}
	}
	_, err = s.try(c)
	require.NoError(s, err)
}

func (s space) input(id fabric.PieceID) fabric.Cell {
	cell, err := s.view.Cell(s.Context(), fabric.CellRef{Space: fabric.HomeSpace, Piece: id, Name: fabric.Input})
	require.NoError(s, err)
	return cell
}

// thing is all that a snapshot keeps of a file or a piece.
type thing struct {
	isDir               bool
	content, attributes string
	modified            int64
}

func (s space) state() map[string]thing {
	state := map[string]thing{}
	pieces, err := s.view.Pieces(s.Context(), fabric.HomeSpace)
	require.NoError(s, err)
	for _, p := range pieces {
		state["pieces/"+p.Name] = thing{content: s.input(p.ID).Value.String(), attributes: string(p.ID)}
	}
	require.NoError(s, s.view.ViewFiles(s.Context(), fabric.HomeSpace, func(v fabric.FileView) error { return describe(v, "files", fabric.RootIno, state) }))
	return state
}

func describe(v fabric.FileView, path string, ino fabric.Ino, into map[string]thing) error {
	n, err := v.Inode(ino)
	content, names := make([]byte, n.Size), []string{}
	if err = cmp.Or(err, v.ReadAt(ino, content, 0)); err != nil {
		return err
	}
	for _, name := range n.Links {
		if other, _ := v.Path(name); len(n.Links) > 1 {
			names = append(names, other)
		}
	}
	slices.Sort(names)
	slices.SortFunc(n.Xattrs, func(a, b fabric.Xattr) int { return cmp.Compare(a.Name, b.Name) })
	if len(content) > 1000 {
		content = fmt.Append(nil, len(content), crc32.ChecksumIEEE(content))
	}
	into[path] = thing{n.IsDir(), string(content), fmt.Sprintf("%o %d %q %v %v", n.Mode, n.UID, n.Target, n.Xattrs, names), n.Modified.UnixNano()}
	for after, more := uint64(0), n.IsDir(); more && err == nil; {
		var entries []fabric.FileEntry
		entries, err = v.List(ino, after, 7)
		for _, e := range entries {
			after, err = e.Cookie, cmp.Or(err, describe(v, path+"/"+e.Name, e.Ino, into))
		}
		more = len(entries) > 0
	}
	return err
}

// texts returns the content of all but the directories.
func (s space) texts() map[string]string {
	texts := map[string]string{}
	for path, it := range s.state() {
		if !it.isDir {
			texts[strings.TrimPrefix(path, "files/")] = it.content
		}
	}
	return texts
}

// churn tries random operations, of which many are refused. The names that it makes start with a prefix.
func (s space) churn(random *rand.Rand, prefix string, count int) {
	dirs, all := []string{""}, []string{prefix}
	for path, it := range maps.All(s.state()) {
		if path, isFile := strings.CutPrefix(path, "files/"); isFile && strings.HasPrefix(path, prefix) {
			all = append(all, path)
			if it.isDir {
				dirs = append(dirs, path+"/")
			}
		}
	}
	slices.Sort(dirs)
	slices.Sort(all)
	for range count {
		fresh := fmt.Sprint(dirs[random.IntN(len(dirs))], prefix, random.IntN(60))
		to, _ := s.find(fresh)
		name, ino := s.find(all[random.IntN(len(all))])
		edit := fabric.FileEdit{Data: fmt.Appendf(nil, "%d\n", random.Int()), Offset: int64(random.IntN(8)/7) * 3 << 20, Time: time.Unix(random.Int64N(1<<33), 7)}
		ops := []fabric.FileOp{
			fabric.MakeFile{At: to, Mode: syscall.S_IFDIR | 0o755}, fabric.MakeFile{At: to, Mode: syscall.S_IFREG | 0o644},
			fabric.MakeFile{At: to, Mode: syscall.S_IFREG | 0o600}, fabric.MakeFile{At: to, Mode: syscall.S_IFLNK | 0o777, Target: fresh},
			fabric.EditFile{Ino: ino, Edits: []fabric.FileEdit{edit}}, fabric.EditFile{Ino: ino, Edits: []fabric.FileEdit{{Kind: fabric.Resize}, edit}},
			fabric.LinkFile{Ino: ino, At: to}, fabric.MoveFile{From: name, To: to}, fabric.MoveFile{From: name, To: to, Exchange: true},
			fabric.RemoveFile{At: name}, fabric.RemoveFile{At: name, Dir: true}, fabric.ChangeFile{Ino: ino, Mode: new(random.Uint32N(0o777))},
			fabric.SetXattr{Ino: ino, Xattr: fabric.Xattr{Name: fmt.Sprint("user.", random.IntN(3)), Value: fresh}},
		}
		if i := random.IntN(len(ops) + 2); i >= len(ops) {
			s.churnPiece(random, prefix)
		} else if _, err := s.try(fabric.Commit{File: ops[i]}); err != nil {
			require.True(s, fabric.NothingApplied(err), err)
		} else if all = append(all, fresh); i == 0 && len(dirs) < 4 {
			dirs = append(dirs, fresh+"/")
		}
	}
}

func (s space) churnPiece(random *rand.Rand, prefix string) {
	name := fmt.Sprint(prefix, random.IntN(6))
	switch p, err := s.view.Piece(s.Context(), fabric.PieceKey{Space: fabric.HomeSpace, Name: name}); {
	case err != nil || random.IntN(2) == 0:
		s.setPiece(name, fmt.Sprintf(`{"n":%d}`, random.Int()))
	case random.IntN(2) == 0:
		_, err = s.try(fabric.Commit{Delete: []fabric.PieceID{p.ID}})
		require.NoError(s, err)
	default:
		if _, err = s.try(fabric.Commit{Rename: []fabric.PieceName{{ID: p.ID, Name: fmt.Sprint(prefix, random.IntN(6))}}}); err != nil {
			require.ErrorIs(s, err, fabric.ErrExists)
		}
	}
}

func (s space) snapshot(opts fabric.SnapshotOptions) fabric.Snapshot {
	made, err := s.store.CreateSnapshot(s.Context(), fabric.HomeSpace, opts)
	require.NoError(s, err)
	return made
}

// save returns the digest of a new snapshot.
func (s space) save() string { return s.snapshot(fabric.SnapshotOptions{}).Digest.String() }

func (s space) at(ref string) space {
	found, err := s.store.FindSnapshot(s.Context(), "", ref)
	require.NoError(s, err)
	return space{T: s.T, view: s.store.ViewSnapshot(found)}
}

func (s space) restore(ref string, paths ...string) (undo string) {
	made, err := s.store.Restore(s.Context(), fabric.Restore{ID: fabric.NewOpID(), Space: fabric.HomeSpace, Ref: ref, Paths: paths})
	require.NoError(s, err)
	return made.Digest.String()
}

// in works in a layer, and closes it.
func (s space) in(fork fabric.Fork, work func(space)) {
	quotas, err := s.store.Quotas(s.Context())
	require.NoError(s, err)
	if len(quotas) == 1 { // where the space is counted, so is the layer
		s.limit(fork.Name, quotas[0].Limit)
	}
	layer, _, err := s.store.OpenFork(s.Context(), fork)
	require.NoError(s, err)
	work(spaceOf(s.T, layer))
	require.NoError(s, layer.Close())
	if len(quotas) > 0 {
		s.requireSound()
	}
}

func (s space) merge(name string, m fabric.Merge) (fabric.Merged, error) {
	m.ID = fabric.NewOpID()
	return s.store.MergeLayer(s.Context(), name, m)
}

func (s space) mustMerge(name string, m fabric.Merge) fabric.Merged {
	merged, err := s.merge(name, m)
	require.NoError(s, err)
	return merged
}

func (s space) requireSound() fabric.Checked {
	checked, err := s.store.Fsck(s.Context(), false, func(d fabric.Damage) { s.Errorf("fsck finds %+v", d) })
	require.NoError(s, err)
	return checked
}
