package fabric

import "strconv"

// maxDiff is the number of patches past which a container is replaced whole.
const maxDiff = 256

// Diff returns patches that turn the value at path from one thing into another.
// Either may be nil, for absent. Keys that stay keep their order.
func Diff(path Path, from, to *Value) []Patch {
	var patches []Patch
	switch {
	case from.Equal(to):
		return nil
	case to == nil:
		return []Patch{{Op: Remove, Path: path}}
	case from == nil || from.kind != to.kind || !from.IsContainer():
		return []Patch{{Op: Set, Path: path, Value: to}}
	case from.kind == Array:
		patches = diffArrays(path, from, to)
	default:
		patches = diffObjects(path, from, to)
	}
	if len(patches) > maxDiff {
		return []Patch{{Op: Set, Path: path, Value: to}}
	}
	return patches
}

func diffObjects(path Path, from, to *Value) (patches []Patch) {
	for key := range from.All() {
		if to.Get(key) == nil && len(patches) <= maxDiff {
			patches = append(patches, Patch{Op: Remove, Path: path.Child(key)})
		}
	}
	for key, value := range to.All() {
		if len(patches) <= maxDiff {
			patches = append(patches, Diff(path.Child(key), from.Get(key), value)...)
		}
	}
	return patches
}

// diffArrays takes an element that differs for removed while the array is still
// too long, so that open files follow the elements behind it.
func diffArrays(path Path, from, to *Value) (patches []Patch) {
	surplus, kept := from.Len()-to.Len(), 0
	for _, old := range from.All() {
		index := strconv.Itoa(kept)
		switch value := to.Get(index); {
		case len(patches) > maxDiff:
			return patches
		case old.Equal(value):
			kept++
		case surplus > 0:
			surplus--
			patches = append(patches, Patch{Op: Remove, Path: path.Child(index)})
		default:
			kept++
			patches = append(patches, Diff(path.Child(index), old, value)...)
		}
	}
	for ; kept < to.Len() && len(patches) <= maxDiff; kept++ {
		patches = append(patches, Patch{Op: Set, Path: path.Child(strconv.Itoa(kept)), Value: to.Member(kept).Value})
	}
	return patches
}
