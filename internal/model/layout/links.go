package layout

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/textenc"
)

// A link is {"/":{"link@1":{id?,path?,space?}}}. Its path starts at the
// entity's directory. "view":true makes it lead to the value's .json file.

// LinkBody returns what is under link@1, or nil.
func LinkBody(v *fabric.Value) *fabric.Value {
	if v.Len() != 1 || v.Get("/").Len() != 1 {
		return nil
	}
	return v.Get("/").Get("link@1")
}

// isLink is false for a malformed link, which then shows as a plain object.
func isLink(v *fabric.Value) bool {
	body := LinkBody(v)
	if body == nil || body.Kind() != fabric.Object {
		return false
	}
	for _, key := range body.Get("path").All() {
		if key.Kind() != fabric.String && key.Kind() != fabric.Number {
			return false
		}
	}
	absentOr := func(key string, kind fabric.Kind) bool { return body.Get(key) == nil || body.Get(key).Kind() == kind }
	return absentOr("id", fabric.String) && absentOr("space", fabric.String) && absentOr("path", fabric.Array)
}

// linkTarget returns the text of the symlink at a location. A link into a
// space that is out of reach dangles inside the mount.
func linkTarget(src Source, at Location, link *fabric.Value) (string, error) {
	body := LinkBody(link)
	space, id := at.Space, at.Piece
	if named := body.Get("space"); named != nil {
		spaces, err := src.Spaces()
		if err != nil {
			return "", err
		}
		space = named.Text()
		if i := slices.IndexFunc(spaces, func(s fabric.Space) bool { return s.DID == space }); i >= 0 {
			space = spaces[i].Name
		}
	}
	if named := body.Get("id"); named != nil {
		id = entityID(named.Text())
	}
	target := strings.Repeat("../", len(at.Path)+2)
	if space != at.Space {
		target += "../" + Escape(space) + "/"
	}
	names := []string{target + EntitiesDir.FixedName(), Escape(string(id))}
	pattern, err := PatternAt(src, at)
	if err != nil {
		return "", err
	}
	if scope := textOf(body.Get("scope")); pattern.Remote() && (scope == "user" || scope == "session") {
		names[1] += "@" + scope // it dangles: the entity is the shared instance, which a write must not reach
	}
	if pattern.Remote() && body.Get("path").Len() > 0 {
		names = append(names, string(fabric.Result))
	}
	for _, key := range body.Get("path").All() {
		names = append(names, KeyName(key.Text()))
	}
	if view := body.Get("view"); view != nil && view.Text() == "true" && len(names) > 2 {
		names[len(names)-1] += viewSuffix
	}
	return strings.Join(names, "/"), nil
}

// NewLink returns the link that a symlink to target stands for. The symlink's
// directory is given by the names that lead to it from the mount's root.
func NewLink(src Source, at Location, dir []string, target string) (*fabric.Value, error) {
	names, err := resolveDots(dir, target)
	if err != nil {
		return nil, err
	}
	var to Location
	for _, name := range names[:min(len(names), 3)] {
		step, err := Place(src, to, name)
		if err == nil {
			to = to.Child(step)
			_, err = Stat(src, to)
		}
		if errors.Is(err, fabric.ErrNotFound) {
			break
		} else if err != nil {
			return nil, err
		}
	}
	if to.Role != PieceDir {
		return nil, fmt.Errorf("%w: a link must lead into a piece or entity that this mount shows", fabric.ErrInvalid)
	}
	var fields []fabric.Member
	if to.Piece != at.Piece {
		fields = append(fields, field("id", string(to.Piece)))
	}
	pattern, err := PatternAt(src, at)
	if err != nil {
		return nil, err
	}
	if err := pattern.checkStaysLink(src, at, to, names[3:]); err != nil {
		return nil, err
	}
	pathTo := linkPath
	if pattern.Remote() {
		fields, pathTo = nil, remoteLink
	}
	path, err := pathTo(src, to, names[3:])
	if err != nil {
		return nil, err
	}
	if fields = append(fields, path...); to.Space != at.Space {
		space, err := src.Space(to.Space)
		if err != nil {
			return nil, err
		}
		fields = append(fields, field("space", space.DID))
	}
	return linkOf(fields), nil
}

func linkOf(fields []fabric.Member) *fabric.Value {
	tagged := fabric.NewObject(fabric.Member{Key: "link@1", Value: fabric.NewObject(fields...)})
	return fabric.NewObject(fabric.Member{Key: "/", Value: tagged})
}

func resolveDots(dir []string, target string) ([]string, error) {
	if whole, _ := textenc.ValidPrefix([]byte(target)); whole < len(target) || strings.HasPrefix(target, "/") {
		return nil, fmt.Errorf("%w: a link's target must be a relative path in UTF-8; try ln -sr", fabric.ErrInvalid)
	}
	names := slices.Clone(dir)
	for name := range strings.SplitSeq(target, "/") {
		switch {
		case name == "" || name == ".":
		case name != "..":
			names = append(names, name)
		case len(names) == 0:
			return nil, fmt.Errorf("%w: a link's target must stay inside the mount", fabric.ErrInvalid)
		default:
			names = names[:len(names)-1]
		}
	}
	return names, nil
}

// linkPath returns the path and view fields for names inside a piece. The
// names may dangle.
func linkPath(src Source, at Location, names []string) ([]fabric.Member, error) {
	var keys []*fabric.Value
	for _, name := range names {
		if at.Role == View {
			return nil, fmt.Errorf("%w: a link cannot lead through a .json file", fabric.ErrInvalid)
		}
		var container *fabric.Value
		if at.Role == Value && strings.Contains(name, shortMark) {
			cell, err := src.Cell(at.Ref())
			if err != nil {
				return nil, err
			}
			container = cell.Value.At(at.Path)
		}
		step := parseName(container, name)
		at, keys = at.Child(step), append(keys, fabric.NewString(step.Key))
	}
	var fields []fabric.Member
	if len(keys) > 0 {
		fields = append(fields, fabric.Member{Key: "path", Value: fabric.NewArray(keys...)})
	}
	if at.Role == View {
		fields = append(fields, fabric.Member{Key: "view", Value: fabric.NewBool(true)})
	}
	return fields, nil
}
