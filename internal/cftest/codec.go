package cftest

import "slices"

func reserved(key string) bool { return key == "constructor" || key == "__proto__" }

// encodable reports whether the real server could send a document that it has stored.
func encodable(v any) bool {
	for key, child := range as[Object](v) {
		if reserved(key) || !encodable(child) {
			return false
		}
	}
	return !slices.ContainsFunc(as[[]any](v), func(element any) bool { return !encodable(element) })
}
