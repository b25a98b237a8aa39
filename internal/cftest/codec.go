package cftest

import (
	"encoding/base64"
	"regexp"
	"slices"
	"strings"
)

var typeTag = regexp.MustCompile(`^/[A-Z][A-Za-z0-9]*@[1-9][0-9]*$`)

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

// decodable reports whether the real server could parse a frame. Of the known types, it checks only bytes.
func decodable(v any) bool {
	for key, child := range as[Object](v) {
		switch {
		case !strings.HasPrefix(key, "/"):
		case len(as[Object](v)) > 1:
			return false
		default:
			return decodableTag(key, child)
		}
	}
	return decodableMembers(as[Object](v)) && !slices.ContainsFunc(as[[]any](v), func(element any) bool {
		return as[float64](as[Object](element)["/hole"]) < 1 && !decodable(element)
	})
}

func decodableMembers(members Object) bool {
	for key, child := range members {
		if reserved(key) || !decodable(child) {
			return false
		}
	}
	return true
}

func decodableTag(tag string, state any) bool {
	switch tag {
	case "/quote":
		return true
	case "/object":
		return as[Object](state) != nil && decodableMembers(as[Object](state))
	case "/Bytes@1":
		text, isText := state.(string)
		_, err := base64.RawURLEncoding.DecodeString(text)
		return isText && err == nil
	}
	return typeTag.MatchString(tag) && decodable(state)
}
