package localtree

import (
	"strings"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric/internal/merkle"
)

// hardLinks gathers the files that have several names.
type hardLinks struct {
	files map[fileID]*linkedFile
	// merged has the directories that show a lower one, by its path.
	merged map[string]mergedDir
}

// linkedFile is as its first name has shown it. The others get the same entry, whatever it has become since.
type linkedFile struct {
	paths []string
	stamp stamp
	// entry is nil if the file is unchanged, and is under name among children.
	entry    *merkle.Entry
	children merkle.Ref
	name     string
}

type mergedDir struct {
	path  string
	names *indexedDir
}

// readLinked returns no entry if the name's stamp is as before.
func (w *walk) readLinked(d *directory, name string, stat *unix.Stat_t, before stamp) (entry merkle.Entry, _ stamp, err error) {
	f := w.links.files[idOf(stat)]
	if f == nil {
		f = &linkedFile{stamp: w.stampOf(stat), children: d.before.Children, name: name}
		if !f.stamp.matches(before) {
			f.entry = new(merkle.Entry)
			if *f.entry, f.stamp, err = w.readFile(d, name); err != nil {
				return entry, 0, err
			}
		}
		if w.links.files == nil {
			w.links.files = map[fileID]*linkedFile{}
		}
		w.links.files[idOf(stat)] = f
	} else if w.start.precedes(stat.Ctim) {
		// The number may be another file's by now.
		w.changed = true
		entry, _, err = w.readFile(d, name)
		return entry, 0, err
	}
	f.paths = append(f.paths, join(d.path, name))
	if f.entry != nil {
		entry = *f.entry
	} else if !f.stamp.matches(before) {
		entry = w.graph.Child(f.children, f.name)
	}
	entry.Name = name
	return entry, f.stamp, nil
}

func (l *hardLinks) noteMerged(d *directory) {
	if l.merged == nil {
		l.merged = map[string]mergedDir{}
	}
	l.merged[d.lowerPath] = mergedDir{d.path, d.now}
}

// groups returns the paths of each file, given those of the lower side.
func (l *hardLinks) groups(lower [][]string) (groups [][]string) {
	for _, f := range l.files {
		groups = append(groups, f.paths)
	}
	for _, group := range lower {
		var shown []string
		for _, path := range group {
			if now, shows := l.follow(path); shows {
				shown = append(shown, now)
			}
		}
		groups = append(groups, shown)
	}
	return groups
}

// follow returns where a lower file shows. The nearest directory above it that is merged decides.
func (l *hardLinks) follow(lowerPath string) (path string, shows bool) {
	for dir := lowerPath; dir != ""; {
		dir = dir[:max(strings.LastIndexByte(dir, '/'), 0)]
		if m, isMerged := l.merged[dir]; isMerged {
			rest := strings.TrimPrefix(lowerPath[len(dir):], "/")
			name, _, _ := strings.Cut(rest, "/")
			_, covered := m.names.find(name, 0)
			return join(m.path, rest), !covered
		}
	}
	return "", false
}
