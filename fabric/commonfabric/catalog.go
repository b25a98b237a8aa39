package commonfabric

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/fabricfs/fabricfs/fabric"
)

// registry returns the pieces that the space's root piece lists, in its order and without names.
func (r *readPass) registry() (pieces []fabric.Piece) {
	root := valueOf(causedBy(r.space)).child("defaultPattern")
	list, entries := r.resolve(root.child("pieceRegistry"))
	if entries == nil {
		list, entries = r.resolve(root.child("allPieces")) // as older roots call it
	}
	listed := map[key]bool{}
	for index := range entries.All() {
		at, _ := r.followStructuralLinks(list.child(index))
		l, isLink := r.linkIn(at.key, r.peek(at))
		if isLink && !l.foreign {
			at = l.place
		}
		if len(at.path) == 1 && at.Scope == "" && at.key != list.key && !listed[at.key] && r.document(at.key) != nil {
			listed[at.key], pieces = true, append(pieces, r.describe(at.key))
		}
	}
	return pieces
}

var nonAlphanumeric = regexp.MustCompile(`[^A-Za-z0-9]+`)

// maxStem leaves room in a file name for a number.
const maxStem = 240

func slug(title string) string {
	bare := strings.Map(func(r rune) rune {
		if unicode.Is(unicode.M, r) {
			return -1
		}
		return r
	}, norm.NFKD.String(title))
	stem := strings.Trim(nonAlphanumeric.ReplaceAllString(bare, "-"), "-")
	return strings.TrimRight(stem[:min(len(stem), maxStem)], "-")
}

// stemOf is Common Fabric's rule for a piece's directory.
func stemOf(p fabric.Piece) string {
	if stem := slug(p.Title); stem != "" && stem != "piece" {
		return stem
	}
	return slug(string(p.ID))
}

// name numbers the pieces of one stem in their order of arrival: a piece keeps its
// name for as long as it keeps its stem. It sorts them by name.
func name(pieces, earlier []fabric.Piece) {
	known, taken := map[fabric.PieceID]fabric.Piece{}, map[string]bool{}
	for _, p := range earlier {
		known[p.ID] = p
	}
	for i, p := range pieces {
		if was, ok := known[p.ID]; ok && (was.Title == p.Title || stemOf(was) == stemOf(p)) {
			pieces[i].Name, taken[was.Name] = was.Name, true
		}
	}
	last := map[string]int{}
	for i := range pieces {
		if p := &pieces[i]; p.Name == "" {
			stem := stemOf(*p)
			for p.Name = stem; taken[p.Name]; p.Name = stem + "-" + strconv.Itoa(last[stem]) {
				last[stem] = max(last[stem], 1) + 1
			}
			taken[p.Name] = true
		}
	}
	slices.SortFunc(pieces, func(a, b fabric.Piece) int { return cmp.Compare(a.Name, b.Name) })
}
