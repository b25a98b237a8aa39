package pattern

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
)

// exactDigits is the length up to which every decimal number has a double of its own.
const exactDigits = 15

// numbers describes the numbers in a call's arguments that JavaScript might alter.
type numbers struct {
	// spelled is set if JavaScript would spell one differently.
	spelled bool
	// long holds those that may share a double, without their signs.
	long map[string]bool
}

func (n *numbers) add(v *fabric.Value) {
	for _, child := range v.All() {
		n.add(child)
	}
	if v == nil || v.Kind() != fabric.Number {
		return
	}
	if small, err := strconv.ParseInt(v.Text(), 10, 48); err == nil && (small != 0 || v.Text() == "0") {
		return
	}
	n.spelled = true
	if digits := strings.TrimPrefix(v.Text(), "-"); len(digits) > exactDigits {
		n.long[digits] = true
	}
}

// spellings returns null if the numbers in the values need no care, and else the
// doubles that stand for one long number each.
func spellings(values ...*fabric.Value) *fabric.Value {
	found := numbers{long: map[string]bool{}}
	for _, v := range values {
		found.add(v)
	}
	if !found.spelled {
		return fabric.NewNull()
	}
	var members []fabric.Member
	for double, digits := range found.substitutes() {
		if digits != "" && !math.IsInf(double, 0) {
			members = append(members, fabric.Member{Key: digits, Value: fabric.NewString(strconv.FormatFloat(double, 'e', -1, 64))})
		}
	}
	return fabric.NewObject(members...)
}

// substitutes gives each integer a double of its own, in their order: they are often
// IDs, which code compares, sorts and copies. A fraction is a measure, and stays
// with its nearest double, which stands for none ("") if others have it too.
func (n *numbers) substitutes() map[float64]string {
	bySize := func(a, b string) int { return cmp.Or(cmp.Compare(len(a), len(b)), cmp.Compare(a, b)) }
	owners, previous := map[float64]string{}, 0.0
	var fractions []string
	for _, digits := range slices.SortedFunc(maps.Keys(n.long), bySize) {
		if strings.ContainsAny(digits, ".eE") {
			fractions = append(fractions, digits)
			continue
		}
		double, _ := strconv.ParseFloat(digits, 64) // infinite if too large
		double = max(double, math.Nextafter(previous, math.Inf(1)))
		if isShort(double) && strconv.FormatFloat(double, 'f', -1, 64) != digits {
			double = math.Nextafter(double, math.Inf(1))
		}
		owners[double], previous = digits, double
	}
	for _, digits := range fractions {
		double, _ := strconv.ParseFloat(digits, 64)
		if owner, taken := owners[double]; !taken && !isShort(double) {
			owners[double] = digits
		} else if strings.ContainsAny(owner, ".eE") {
			owners[double] = ""
		}
	}
	return owners
}

// isShort reports whether a double is that of a number, such as 1e18 or 0.1, which
// the code may well write itself.
func isShort(double float64) bool {
	mantissa, _, _ := strings.Cut(strconv.FormatFloat(double, 'e', -1, 64), "e")
	return len(mantissa) <= exactDigits+len(".")
}
