package merkle

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/model/scratch"
	"github.com/fabricfs/fabricfs/internal/textdiff"
)

// patchLimit is the size of a file up to which a patch has its content.
const patchLimit = 64 << 20

// Changes returns what differs between two roots, with paths as in a mount, in no order.
func (g *Graph) Changes(space string, from, to Root) (changes []fabric.LayerChange) {
	g.DiffPieces(from, to, func(id fabric.PieceID, was, now Piece) {
		changes = append(changes, scratch.Piece{Space: space, ID: id, Origin: g.State(was), Ours: g.State(now)}.Changes()...)
	})
	a := &applier{Graph: g}
	a.run(from.Files, to.Files)
	return append(changes, scratch.InFiles(space, a.changes)...)
}

// ChangesWith is Changes where some renames are known, of files that may have changed too.
func (g *Graph) ChangesWith(space string, from, to Root, renames []Rename) []fabric.LayerChange {
	var moves []fabric.LayerChange
	for _, r := range g.simple(from, renames) {
		for dir := path.Dir(r.To); dir != "." && !g.at(from.Files, dir).exists(); dir = path.Dir(dir) {
			moves = append(moves, fabric.LayerChange{Kind: fabric.Added, Path: dir})
		}
		moves, from.Files = append(moves, fabric.LayerChange{Kind: fabric.Renamed, Path: r.To, From: r.From}), g.replay(from.Files, to.Files, r)
	}
	return append(g.Changes(space, from, to), scratch.InFiles(space, moves)...)
}

// eachDifference visits the paths whose entries differ, sorted, each with its directory in from.
// It enters a directory if visit reports true.
func (g *Graph) eachDifference(path string, from, to Entry, visit func(path string, dir, was, now Entry) bool) {
	pairs := map[string][2]Entry{}
	g.entries().diff(from.children(), to.children(), func(name string, was, now Entry) { pairs[name] = [2]Entry{was, now} })
	for _, name := range slices.Sorted(maps.Keys(pairs)) {
		if was, now := pairs[name][0], pairs[name][1]; g.err == nil && visit(join(path, name), from, was, now) {
			g.eachDifference(join(path, name), was, now, visit)
		}
	}
}

// Patch writes those differences that git can apply. It cannot make special files or empty directories, and refuses paths in .git.
func (g *Graph) Patch(w io.Writer, space string, from, to Root) {
	write := func(path string, was, now textdiff.File) {
		if patch := textdiff.Patch(path, was, now); len(patch) > 0 && g.err == nil {
			_, err := w.Write(patch)
			g.fail(err)
		}
	}
	g.eachDifference("", from.Files, to.Files, func(path string, _, was, now Entry) bool {
		if strings.EqualFold(cmp.Or(was.Name, now.Name), ".git") {
			return false
		}
		if was.content != now.content || was.Mode != now.Mode {
			write(scratch.FilePath(space, path), g.patchSide(was, now), g.patchSide(now, was))
		}
		return true
	})
	names := map[string]bool{}
	g.DiffPieces(from, to, func(_ fabric.PieceID, was, now Piece) { names[was.Name], names[now.Name] = true, true })
	delete(names, "")
	for _, name := range slices.Sorted(maps.Keys(names)) {
		was, now := g.pieceFiles(g.PieceNamed(from, name)), g.pieceFiles(g.PieceNamed(to, name))
		for i, file := range []string{layout.PathInPiece(fabric.Source, nil), "input.json", "result.json"} {
			if i < 2 || now[0].Mode == 0 { // else the result is computed
				write(scratch.PiecePath(space, name)+"/"+file, was[i], now[i])
			}
		}
	}
}

// patchSide does not read content that is the same on the other side.
func (g *Graph) patchSide(e, other Entry) (f textdiff.File) {
	switch {
	case e.fileType() == unix.S_IFLNK:
		f.Mode = textdiff.Symlink
	case !e.isRegular():
		return f
	case e.Mode&unix.S_IXUSR != 0:
		f.Mode = textdiff.Executable
	default:
		f.Mode = textdiff.Regular
	}
	if e.content != other.content {
		content, known := g.read(e, patchLimit)
		f.Content, f.Omitted = content, !known
	}
	return f
}

// pieceFiles returns a piece's source, input and result as a mount shows them.
func (g *Graph) pieceFiles(p Piece) (files [3]textdiff.File) {
	if !p.Exists() {
		return files
	}
	if p.Pattern != "" {
		files[0] = textdiff.File{Mode: textdiff.Regular, Content: []byte(layout.PatternIn(g.Value(p, fabric.Source)).Code())}
	}
	for i, cell := range []fabric.CellName{fabric.Input, fabric.Result} {
		value := g.Value(p, cell)
		files[1+i] = textdiff.File{Mode: textdiff.Regular, Content: value.ViewRange(0, value.ViewSize())}
	}
	return files
}

// Permit returns an error unless a user could make one tree of files into another by hand.
// It goes by owners and by the bits for all others, so it may refuse what a group or an ACL allows.
func (g *Graph) Permit(space string, from, to Root, user uint32) (refusal error) {
	owns := func(e Entry) bool { return !e.exists() || e.UID == user || e.UID == fabric.NoOwner }
	may := func(e Entry, bits uint32) bool { return owns(e) || e.Mode&bits == bits && e.xattrs == "" }
	check := func(path string, dir, was, now Entry) bool {
		allowed := may(dir, unix.S_IXOTH)
		switch {
		case !inPlace(was, now):
			allowed = may(dir, unix.S_IXOTH|unix.S_IWOTH) && owns(now) && (owns(was) || owns(dir) || dir.Mode&unix.S_ISVTX == 0)
		case was.attributes != now.attributes:
			allowed = allowed && owns(was) && owns(now)
		case !was.isDir():
			allowed = allowed && may(was, unix.S_IWOTH|unix.S_IROTH) && (owns(was) || was.Mode&(unix.S_ISUID|unix.S_ISGID) == 0)
		}
		if !allowed && refusal == nil {
			refusal = fmt.Errorf("%s: %w: it, or its directory, is another user's", scratch.FilePath(space, path), fabric.ErrNotPermitted)
		}
		return refusal == nil
	}
	check("", Entry{}, from.Files, to.Files)
	g.eachDifference("", from.Files, to.Files, check)
	return cmp.Or(g.err, refusal)
}
