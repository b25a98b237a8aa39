package cftest

import (
	"cmp"
	_ "embed" // the recording
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// What the recorded space has.
const (
	Space    = "demo"
	Piece    = "of:fid1:WjCck9vQQT08Ka0EJGN9ekYl-XJhEmz2ie8BPfq17-4"
	Input    = "of:fid1:vyztJYt1kol6f5-LR6acidULeVf8KBy_iDQBdu_Qp7A"
	Doubled  = "computed:fid1:cvSW5LhaZVhAo3uMJbqp53gZTj8u5phDWKgVpW4ts6g"
	Registry = "of:fid1:AFDAyoGepmhd4RdyCPKY8-7iodaGwa-jP9Lvj8NS71o"
	Source   = "of:fid1:RUJoW_ytYu0WRaMswHV-_iAfQmehLzaY6872koYYhdc"
)

// pageSize is small, so that the recorded space has several pages.
const pageSize = 10

//go:embed testdata/docs.jsonl
var recording string

type store struct {
	seq  float64
	docs map[string]any
	// writes lists each document's changes, the newest last.
	writes map[string][]write
}

type write struct {
	seq     float64
	pointer string
}

func as[T any](v any) T {
	typed, _ := v.(T)
	return typed
}

func encode(v any) string {
	text, err := json.Marshal(v)
	if err != nil {
		panic(err)
	}
	return string(text)
}

func decode(text string) (v any) {
	if err := json.Unmarshal([]byte(text), &v); err != nil {
		panic(err)
	}
	return v
}

// quoted escapes links for the wire.
func quoted(v any) any {
	if as[Object](v)["/"] != nil {
		return Object{"/quote": v}
	}
	for name, child := range as[Object](v) {
		as[Object](v)[name] = quoted(child)
	}
	for i, child := range as[[]any](v) {
		as[[]any](v)[i] = quoted(child)
	}
	return v
}

func recorded() *store {
	s := &store{docs: map[string]any{}, writes: map[string][]write{}}
	for line := range strings.Lines(recording) {
		row := as[Object](decode(line))
		id, seq := as[string](row["id"]), as[float64](row["seq"])
		s.docs[id], s.writes[id], s.seq = quoted(row["doc"]), []write{{seq: seq}}, max(s.seq, seq)
	}
	return s
}

// InScope names an instance of a document, for Get and Set. The server has one user, and
// does not tell sessions' instances apart.
func InScope(id, scope string) string {
	if scope == "" || scope == "space" {
		return id
	}
	return id + "@" + scope
}

// instance returns the one that a root, a read or an operation is about.
func instance(v any) string {
	return InScope(as[string](as[Object](v)["id"]), as[string](as[Object](v)["scope"]))
}

func steps(pointer string) []string { return strings.Split(pointer, "/")[1:] }

func (s *store) get(id, pointer string) any {
	v := s.docs[id]
	for _, step := range steps(pointer) {
		if i, err := strconv.Atoi(step); err == nil && i < len(as[[]any](v)) {
			v = as[[]any](v)[i]
		} else {
			v = as[Object](v)[step]
		}
	}
	return v
}

func (s *store) snapshots(ids []string, field string) (all []Object) {
	for _, id := range ids {
		if writes := s.writes[id]; len(writes) > 0 {
			bare, scope, _ := strings.Cut(id, "@")
			all = append(all, Object{"id": bare, "scope": cmp.Or(scope, "space"), "seq": writes[len(writes)-1].seq, field: s.docs[id]})
		}
	}
	return all
}

func (s *store) list(request Object) Object {
	if expected, given := request["expectedServerSeq"]; given && expected != s.seq {
		return refusal("SnapshotChangedError", "the space has changed")
	}
	ids := slices.DeleteFunc(slices.Sorted(maps.Keys(s.docs)), func(id string) bool { return id <= as[string](request["after"]) || strings.Contains(id, "@") })
	page := Object{"serverSeq": s.seq, "ids": ids[:min(len(ids), pageSize)]}
	if len(ids) > pageSize {
		page["nextAfter"] = ids[pageSize-1]
	}
	return Object{"ok": page}
}

func reads(commit Object, visit func(id, pointer string, seq float64)) {
	for _, read := range as[[]any](as[Object](commit["reads"])["confirmed"]) {
		pointer := ""
		for _, step := range as[[]any](as[Object](read)["path"]) {
			pointer += "/" + as[string](step)
		}
		visit(instance(read), pointer, as[float64](as[Object](read)["seq"]))
	}
}

// stale holds for any pending read too: no client here has one that can be met.
func (s *store) stale(commit Object) (stale bool) {
	reads(commit, func(id, pointer string, seq float64) {
		stale = stale || slices.ContainsFunc(s.writes[id], func(w write) bool {
			return w.seq > seq && (strings.HasPrefix(w.pointer+"/", pointer+"/") || strings.HasPrefix(pointer+"/", w.pointer+"/"))
		})
	})
	return stale || len(as[[]any](as[Object](commit["reads"])["pending"])) > 0
}

// overtake writes what a commit has read with the same values, and tells nobody.
func (s *store) overtake(commit Object) {
	s.seq++
	reads(commit, func(id, pointer string, _ float64) { s.writes[id] = append(s.writes[id], write{s.seq, pointer}) })
}

func (s *store) apply(operations []any) (ids []string) {
	s.seq++
	for _, each := range operations {
		operation := as[Object](each)
		id, patches := instance(operation), as[[]any](operation["patches"])
		if ids = append(ids, id); operation["op"] == "set" {
			patches = []any{Object{"op": "replace", "path": "", "value": operation["value"]}}
		}
		for _, patch := range patches {
			pointer := as[string](as[Object](patch)["path"])
			s.docs[id] = patched(s.docs[id], steps(pointer), as[Object](patch))
			s.writes[id] = append(s.writes[id], write{s.seq, pointer})
		}
	}
	return ids
}

func patched(v any, path []string, patch Object) any {
	switch array, isArray := v.([]any); {
	case len(path) == 0 && patch["op"] == "append":
		return append(array, as[[]any](patch["values"])...)
	case len(path) == 0 && patch["op"] == "splice":
		at := int(as[float64](patch["index"]))
		return slices.Replace(array, at, at+int(as[float64](patch["remove"])), as[[]any](patch["add"])...)
	case len(path) == 0:
		return patch["value"]
	case isArray:
		i, _ := strconv.Atoi(path[0])
		array[i] = patched(array[i], path[1:], patch)
	case len(path) == 1 && patch["op"] == "remove":
		delete(as[Object](v), path[0])
	default:
		if v == nil {
			v = Object{}
		}
		as[Object](v)[path[0]] = patched(as[Object](v)[path[0]], path[1:], patch)
	}
	return v
}
