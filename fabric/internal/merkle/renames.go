package merkle

import (
	"path"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// Roots are compared by path, so a rename looks like a removal and an addition. Those two must not come apart.

// Rename is a file or directory that has gone from one path in the files to another.
type Rename struct{ From, To string }

// Renames returns those from one root to another: the known ones that still are, and those of files that have not changed.
func (g *Graph) Renames(from, to Root, known []fabric.LayerChange) (renames []Rename) {
	a := &applier{Graph: g}
	a.run(from.Files, to.Files)
	sources, targets := map[string]bool{}, map[string]bool{}
	for _, c := range slices.Concat(known, a.changes) {
		if c.Kind != fabric.Renamed || sources[c.From] || targets[c.Path] {
			continue
		}
		if was, now := g.at(from.Files, c.From), g.at(to.Files, c.Path); inPlace(was, now) && was != g.at(to.Files, c.From) {
			renames, sources[c.From], targets[c.Path] = append(renames, Rename{c.From, c.Path}), true, true
		}
	}
	return renames
}

// below returns the rest of a path after another that it is at or under.
func below(path, top string) (rest string, isBelow bool) {
	rest, isBelow = strings.CutPrefix(path, top)
	return rest, isBelow && (rest == "" || rest[0] == '/')
}

// simple returns the renames to free names that have nothing to do with the others.
func (g *Graph) simple(origin Root, renames []Rename) []Rename {
	named, above := map[string]int{}, map[string]bool{}
	for _, r := range renames {
		for _, p := range []string{r.From, r.To} {
			named[p]++
			for dir := path.Dir(p); dir != "."; dir = path.Dir(dir) {
				above[dir] = true
			}
		}
	}
	entangled := func(p string) bool {
		count := 0
		for dir := p; dir != "."; dir = path.Dir(dir) {
			count += named[dir]
		}
		return count > 1 || above[p]
	}
	return slices.DeleteFunc(slices.Clone(renames), func(r Rename) bool {
		return entangled(r.From) || entangled(r.To) || !g.isFree(origin.Files, r.To)
	})
}

// isFree reports whether a path is absent, and nothing but directories is on the way to it.
func (g *Graph) isFree(dir Entry, path string) bool {
	for name := range strings.SplitSeq(path, "/") {
		if !dir.isDir() {
			break
		}
		dir = g.child(dir, name)
	}
	return !dir.exists()
}

// replay returns a tree in which a rename has been made. The directories that it lacks are as in another.
func (g *Graph) replay(files, like Entry, r Rename) Entry {
	moved := g.at(files, r.From)
	moved.Name = path.Base(r.To)
	return g.withEntry(g.without(files, r.From), like, r.To, moved)
}

func (g *Graph) withEntry(dir, like Entry, path string, e Entry) Entry {
	name, rest, goesOn := strings.Cut(path, "/")
	if goesOn {
		child := g.child(dir, name)
		if !child.isDir() {
			child = g.child(like, name)
			child.below = Ref{}
		}
		e = g.withEntry(child, g.child(like, name), rest, e)
	}
	return g.withChildren(dir, map[string]Entry{name: e})
}

// followRenames makes ours in the origin and in theirs too, where theirs has changed what was renamed. That
// change then merges at the new path. It returns the renames that it has not made.
func (g *Graph) followRenames(origin, theirs *Root, ours Root, renames []Rename) []Rename {
	followed := map[Rename]bool{}
	for _, r := range g.simple(*origin, renames) {
		was, now := g.at(origin.Files, r.From), g.at(theirs.Files, r.From)
		followed[r] = inPlace(was, now) && !alike(was, now) && g.isFree(theirs.Files, r.To)
		for dir := path.Dir(r.To); dir != "."; dir = path.Dir(dir) {
			followed[r] = followed[r] && (!g.at(origin.Files, dir).exists() || g.at(theirs.Files, dir).exists())
		}
		if followed[r] {
			origin.Files, theirs.Files = g.replay(origin.Files, ours.Files, r), g.replay(theirs.Files, ours.Files, r)
		}
	}
	return slices.DeleteFunc(slices.Clone(renames), func(r Rename) bool { return followed[r] })
}

// undoLostRenames puts back what the losing side has moved to where a conflict has then dropped it.
func (m *merger) undoLostRenames(files, winner Entry, renames []Rename) Entry {
	for _, r := range renames {
		for _, conflict := range m.paths {
			rest, isInside := below(conflict, r.To)
			if _, isAbove := below(r.To, conflict); !isInside && !isAbove {
				continue
			} else if isAbove {
				rest = ""
			}
			if kept := m.at(winner, r.From+rest); kept.exists() {
				files = m.withEntry(files, winner, r.From+rest, kept)
			}
		}
	}
	return files
}

// WithRenames adds to some paths of a space the other ends of the renames that they have one end of.
func (g *Graph) WithRenames(paths []string, ours Root, renames []Rename) []string {
	paths = slices.Clone(paths)
	for i := 0; i < len(paths); i++ {
		given, inFiles := strings.CutPrefix(paths[i], layout.FilesDir.FixedName()+"/")
		add := func(other string) {
			if other = join(layout.FilesDir.FixedName(), other); inFiles && !slices.Contains(paths, other) {
				paths = append(paths, other)
			}
		}
		for _, r := range renames {
			if _, covered := below(r.From, given); covered {
				add(r.To)
			} else if rest, inside := below(given, r.From); inside && g.at(ours.Files, r.To+rest).exists() {
				add(r.To + rest)
			}
			if _, covered := below(r.To, given); covered {
				add(r.From)
			}
		}
	}
	return paths
}
