package fabric

import (
	"fmt"
	"slices"
	"strconv"
	"time"
)

// PatchOp is what a Patch does.
type PatchOp string

// The patch operations.
const (
	// Set puts Value at Path. The parent must exist; the index past an array's end adds an element.
	Set PatchOp = "set"
	// Remove deletes the value at Path.
	Remove PatchOp = "remove"
	// Move sets Path to the value at From, and then removes From.
	Move PatchOp = "move"
	// Append adds the string Value to the string at Path.
	Append PatchOp = "append"
)

// Patch is one change to a cell.
type Patch struct {
	Op    PatchOp
	Path  Path
	From  Path
	Value *Value
	// Renumbers says that the patch took an element out of an array, and
	// those behind it moved up. Apply fills it in.
	Renumbers bool
}

// Apply returns the value after the patches, made at the given time, and the
// patches with Renumbers filled in. It enforces the limits of a cell.
func (v *Value) Apply(patches []Patch, at time.Time) (*Value, []Patch, error) {
	applied := slices.Clone(patches)
	for i := range applied {
		var err error
		if v, err = applied[i].apply(v, at.UnixNano()); err != nil {
			return nil, nil, err
		}
	}
	switch e := v.extent(); {
	case e.compact > MaxCellSize:
		return nil, nil, fmt.Errorf("%w: a cell holds at most 64 MiB of JSON", ErrTooLarge)
	case e.depth > MaxDepth:
		return nil, nil, fmt.Errorf("%w: the cell would be %s", ErrTooLarge, reasonTooDeep)
	}
	return v, applied, nil
}

func (p *Patch) apply(root *Value, at int64) (*Value, error) {
	p.Renumbers = false
	switch p.Op {
	case Set:
		return set(root, p.Path, p.Value, at)
	case Append:
		old := root.At(p.Path)
		if old == nil || old.kind != String || p.Value == nil || p.Value.kind != String {
			return nil, fmt.Errorf("%w: only a string can be appended, and only to a string", ErrInvalid)
		}
		joined := &Value{kind: String, text: old.text + p.Value.text, size: old.size + p.Value.size - 2}
		return set(root, p.Path, joined, at)
	case Remove:
		return p.remove(root, p.Path, at)
	case Move:
		if p.Path.HasPrefix(p.From) {
			return nil, fmt.Errorf("%w: a value cannot move into itself", ErrInvalid)
		}
		moved, err := set(root, p.Path, root.At(p.From), at)
		if err != nil || p.From.HasPrefix(p.Path) {
			return moved, err
		}
		return p.remove(moved, p.From, at)
	}
	return nil, fmt.Errorf("%w: unknown patch operation %q", ErrInvalid, p.Op)
}

func set(root *Value, path Path, value *Value, at int64) (*Value, error) {
	if value == nil {
		return nil, fmt.Errorf("%w: the patch has no value", ErrInvalid)
	}
	value = value.withModTime(at)
	if len(path) == 0 {
		return value, nil
	}
	return rewrite(root, path.Parent(), at, func(m *members) (*members, error) {
		if existing, ok := m.find(path.Last()); ok {
			return m.replace(existing, value), nil
		}
		if !m.keyed && path.Last() != strconv.Itoa(m.count) {
			return nil, fmt.Errorf("%w: the next index of this array is %d", ErrInvalid, m.count)
		}
		return m.push(path.Last(), value), nil
	})
}

func (p *Patch) remove(root *Value, path Path, at int64) (*Value, error) {
	if len(path) == 0 {
		return nil, fmt.Errorf("%w: the root of a cell cannot be removed", ErrInvalid)
	}
	return rewrite(root, path.Parent(), at, func(m *members) (*members, error) {
		existing, ok := m.find(path.Last())
		if !ok {
			return nil, fmt.Errorf("%w: the patch removes a value that is not there", ErrInvalid)
		}
		next := m.remove(existing)
		p.Renumbers = !m.keyed && path.Last() != strconv.Itoa(next.count)
		if p.Renumbers {
			next.floor = at
		}
		return next, nil
	})
}

// rewrite changes the container at path and copies its ancestors.
func rewrite(v *Value, path Path, at int64, change func(*members) (*members, error)) (*Value, error) {
	const noParent = "%w: the patch leads through a value that is not an object or array"
	if v.members == nil {
		return nil, fmt.Errorf(noParent, ErrInvalid)
	}
	if len(path) == 0 {
		next, err := change(v.members)
		return &Value{kind: v.kind, members: next, changed: at}, err
	}
	where, ok := v.members.find(path[0])
	if !ok {
		return nil, fmt.Errorf(noParent, ErrInvalid)
	}
	child, err := rewrite(v.members.at(where).value, path[1:], at, change)
	if err != nil {
		return nil, err
	}
	return &Value{kind: v.kind, members: v.members.replace(where, child), changed: at}, nil
}

// Vacates returns the path that the patch takes a value away from, or nil.
func (p Patch) Vacates() Path {
	switch {
	case p.Op == Remove:
		return p.Path
	case p.Op == Move && !p.From.HasPrefix(p.Path):
		return p.From
	}
	return nil
}

// Follow returns where the value at path is after an applied patch, and false
// if the patch removed it.
func (p Patch) Follow(path Path) (Path, bool) {
	if p.Op == Move && path.HasPrefix(p.From) {
		path = slices.Concat(p.Path, path[len(p.From):])
	}
	vacated := p.Vacates()
	switch {
	case vacated == nil:
		return path, true
	case path.HasPrefix(vacated):
		return path, false
	case !p.Renumbers || len(path) < len(vacated) || !path.HasPrefix(vacated.Parent()):
		return path, true
	}
	level := len(vacated) - 1
	removed, _ := ParseIndex(vacated[level])
	if index, ok := ParseIndex(path[level]); ok && index > removed {
		path = slices.Clone(path)
		path[level] = strconv.Itoa(index - 1)
	}
	return path, true
}

// displaces reports whether path may name something else after an applied patch.
func (p Patch) displaces(path Path) bool {
	followed, kept := p.Follow(path)
	return !kept || !slices.Equal(followed, path) || (len(p.Path) < len(path) && path.HasPrefix(p.Path))
}

// Touches reports whether an applied patch may have changed the value at path.
func (p Patch) Touches(path Path) bool {
	return p.Path.HasPrefix(path) || (p.Op == Move && p.From.HasPrefix(path)) || p.displaces(path)
}
