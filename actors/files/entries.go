package files

import (
	"slices"
	"sort"

	"github.com/fabricfs/fabricfs/fabric"
)

// listing is the entries of a directory that follow one cookie. A handle keeps
// what it has read, so that the next page, the end and a seek need no store.
type listing struct {
	// version rises with each change to the directory, and is as of when they were asked for.
	version uint64
	from    uint64
	entries []fabric.FileEntry
	// whole is set if no others follow.
	whole bool
}

// after returns the entries that follow a cookie, if it has all of them, or at least a number.
func (l listing) after(cookie uint64, least int) (entries []fabric.FileEntry, known bool) {
	entries = l.entries[l.countThrough(cookie):]
	return entries, cookie >= l.from && (l.whole || len(entries) >= least)
}

func (l listing) countThrough(cookie uint64) int {
	return sort.Search(len(l.entries), func(i int) bool { return l.entries[i].Cookie > cookie })
}

// with returns a newer listing, after the part of this one that leads up to it.
func (l listing) with(newer listing) listing {
	kept := l.countThrough(newer.from)
	if kept > 0 && l.entries[kept-1].Cookie == newer.from && l.version == newer.version && kept+len(newer.entries) <= maxKeptEntries/2 {
		newer.from, newer.entries = l.from, slices.Concat(l.entries[:kept], newer.entries)
	}
	return newer
}
