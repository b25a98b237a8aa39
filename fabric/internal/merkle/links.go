package merkle

import (
	"slices"
	"strings"
)

// links maps each path of a file that has several to all of them, sorted. The entries at those paths are equal but for their names.
type links map[string][]string

func (g *Graph) links(hash Hash) links {
	if hash == (Hash{}) {
		return nil
	} else if l, cached := g.cache.links.Get(hash); cached {
		return l
	}
	l := links{}
	for r := g.open(hash, linksKind); len(r.rest) > 0; {
		group := make([]string, r.count())
		for i := range group {
			group[i] = r.text()
		}
		l.add(group)
	}
	if g.err == nil {
		g.cache.links.Add(hash, l)
	}
	return l
}

func (l links) add(group []string) {
	if len(group) > 1 {
		slices.Sort(group)
		for _, path := range group {
			l[path] = group
		}
	}
}

// first returns what stands for a path's file.
func (l links) first(path string) string {
	if group := l[path]; group != nil {
		return group[0]
	}
	return path
}

func (l links) groups() (groups [][]string) {
	for path, group := range l {
		if path == group[0] {
			groups = append(groups, group)
		}
	}
	slices.SortFunc(groups, slices.Compare)
	return groups
}

func (g *Graph) putLinks(l links) Hash {
	if len(l) == 0 {
		return Hash{}
	}
	w := &writer{kind: linksKind}
	for _, group := range l.groups() {
		w.numbers(int64(len(group)))
		w.texts(group...)
	}
	return g.put(w)
}

// combineLinks returns those of a tree that is made of two. A path is linked as in the
// upper if fromUpper says so, and only to paths whose entries have remained equal.
func (g *Graph) combineLinks(files Entry, lower, upper links, fromUpper func(path string) bool) Hash {
	type file struct {
		isUpper bool
		first   string
		entry   Entry
	}
	paths := map[file][]string{}
	for i, side := range []links{lower, upper} {
		for path, group := range side {
			if entry, isUpper := g.at(files, path), i == 1; entry.exists() && !entry.isDir() && fromUpper(path) == isUpper {
				entry.Name, isUpper = "", isUpper && !slices.Equal(lower[path], group)
				paths[file{isUpper, group[0], entry}] = append(paths[file{isUpper, group[0], entry}], path)
			}
		}
	}
	combined := links{}
	for _, group := range paths {
		combined.add(group)
	}
	return g.putLinks(combined)
}

// within reports whether a path, or one of its directories, is in a set.
func within(path string, set map[string]bool) bool {
	for !set[path] && path != "" {
		path = path[:max(strings.LastIndexByte(path, '/'), 0)]
	}
	return set[path]
}
