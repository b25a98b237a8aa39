// Package cftest is a scripted Common Fabric server for tests. Every space starts
// as the recorded one in testdata, which a real server and runtime have made.
// It checks no signatures, and runs no patterns but through a hook.
package cftest

import (
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/coder/websocket"
)

// Object is JSON as it is on the wire.
type Object = map[string]any

// Fault is what happens to a request.
type Fault int

// The faults.
const (
	None Fault = iota
	// LoseRequest closes the connection in place of carrying the request out, and LoseReply afterwards.
	LoseRequest
	LoseReply
	// Deny refuses for good, and DenyOnce as for a challenge that has expired.
	Deny
	DenyOnce
	// Overtake has another writer change what a commit has read, just before it.
	Overtake
	// Withhold carries the request out and never answers, on a connection that stays open.
	Withhold
)

// Server has one set of documents, whatever the space.
type Server struct {
	URL string
	// Key is the path of a key file in Common Fabric's form.
	Key string

	mu       sync.Mutex // guards the rest
	store    *store
	sessions map[string]*session
	// accepted holds the commits that have landed, by session and number.
	accepted map[string]bool
	script   func(request Object) Fault
	handler  func(payload any) (failure string)
	requests map[string]int
	// Commits are those that have landed.
	commits []Object
	muted   bool
	// spaces are those that a session was opened in, which the real server creates.
	spaces []string
}

type session struct {
	id, token string
	socket    *websocket.Conn
	watched   map[string]bool
}

// Start listens on loopback until the test ends.
func Start(t testing.TB) *Server {
	s := &Server{store: recorded(), sessions: map[string]*session{}, accepted: map[string]bool{}, requests: map[string]int{}}
	listener := httptest.NewServer(http.HandlerFunc(s.serve))
	t.Cleanup(func() {
		s.Restart()
		listener.Close()
	})
	s.URL, s.Key = listener.URL, filepath.Join(t.TempDir(), "user.key")
	der, err := x509.MarshalPKCS8PrivateKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))
	if err == nil {
		err = os.WriteFile(s.Key, fmt.Appendf(nil, "-----BEGIN PRIVATE KEY-----\nM%s\n-----END PRIVATE KEY-----", base64.StdEncoding.EncodeToString(der)), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func (s *Server) locked(work func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	work()
}

// Script decides the fate of each request from now on.
func (s *Server) Script(script func(request Object) Fault) { s.locked(func() { s.script = script }) }

// Next gives the next request of a type a fault.
func (s *Server) Next(kind string, fault Fault) {
	s.Script(func(request Object) (f Fault) {
		if request["type"] == kind {
			f, fault = fault, None
		}
		return f
	})
}

// Execute turns server execution on. The handler runs on a goroutine of its own.
func (s *Server) Execute(handler func(payload any) (failure string)) {
	s.locked(func() { s.handler = handler })
}

// Mute stops or resumes the pushing of changes.
func (s *Server) Mute(muted bool) { s.locked(func() { s.muted = muted }) }

// Restart forgets the sessions, and keeps documents and commits.
func (s *Server) Restart() {
	s.locked(func() {
		for _, open := range s.sessions {
			_ = open.socket.CloseNow()
		}
		clear(s.sessions)
	})
}

// Requests counts those of a type.
func (s *Server) Requests(kind string) (count int) {
	s.locked(func() { count = s.requests[kind] })
	return count
}

// Spaces returns the DID of each space that has been opened, sorted.
func (s *Server) Spaces() (dids []string) {
	s.locked(func() { dids = slices.Compact(slices.Sorted(slices.Values(s.spaces))) })
	return dids
}

// Operations returns those of each commit that has landed, as JSON.
func (s *Server) Operations() (all []string) {
	s.locked(func() {
		for _, commit := range s.commits {
			all = append(all, encode(commit["operations"]))
		}
	})
	return all
}

// Get returns the JSON at a pointer into a document.
func (s *Server) Get(id, pointer string) (text string) {
	s.locked(func() { text = encode(s.store.get(id, pointer)) })
	return text
}

// Set is a write by another client. The text is JSON, with links as they are shown.
func (s *Server) Set(id, pointer, text string) {
	s.locked(func() {
		s.store.apply([]any{Object{"id": id, "op": "patch", "patches": []any{Object{"op": "replace", "path": pointer, "value": quoted(decode(text))}}}})
		s.push(id)
	})
}

func (s *Server) push(ids ...string) {
	for _, open := range s.sessions {
		if changed := slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return !open.watched[id] }); len(changed) > 0 && !s.muted {
			send(open.socket, Object{"type": "session/effect", "effect": Object{"upserts": s.store.snapshots(changed, "doc")}})
		}
	}
}

func send(socket *websocket.Conn, frame Object) {
	_ = socket.Write(context.Background(), websocket.MessageText, []byte("fvj1:"+encode(frame))) // the reader finds it closed
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	socket, err := websocket.Accept(w, r, nil)
	if err != nil {
		return
	}
	defer func() { _ = socket.CloseNow() }()
	socket.SetReadLimit(-1)
	for alive := true; alive; {
		var request Object
		_, text, err := socket.Read(r.Context())
		if err != nil || json.Unmarshal([]byte(strings.TrimPrefix(string(text), "fvj1:")), &request) != nil {
			return
		}
		s.locked(func() { alive = s.answer(socket, request) })
	}
}

func refusal(name, message string) Object {
	return Object{"error": Object{"name": name, "message": message}}
}

func (s *Server) answer(socket *websocket.Conn, request Object) (alive bool) {
	s.requests[as[string](request["type"])]++
	if !decodable(request) {
		reply := refusal("InvalidMessageError", "the frame cannot be parsed")
		reply["type"], reply["requestId"] = "response", "invalid"
		send(socket, reply)
		return true
	}
	fault, reply := None, Object{}
	if s.script != nil {
		fault = s.script(request)
	}
	switch fault {
	case LoseRequest:
		return false
	case Deny, DenyOnce:
		reply = refusal("AuthorizationError", "the principal lacks the capability")
		as[Object](reply["error"])["retriable"] = fault == DenyOnce
	case Overtake:
		s.store.overtake(as[Object](request["commit"]))
		fallthrough
	default:
		maps.Copy(reply, s.carryOut(socket, request))
	}
	if reply["type"] == nil {
		reply["type"], reply["requestId"] = "response", request["requestId"]
	}
	if fault != LoseReply && fault != Withhold {
		send(socket, reply)
	}
	return fault != LoseReply
}

func (s *Server) carryOut(socket *websocket.Conn, request Object) Object {
	open := s.sessions[as[string](request["sessionId"])]
	switch kind := request["type"]; {
	case kind == "hello":
		flags := Object{"entityIdListing": true, "entityIdPagination": true, "entityIdLookup": true}
		return Object{"type": "hello.ok", "flags": flags, "sessionOpen": Object{"audience": "did:key:server", "challenge": Object{"value": "00"}}}
	case kind == "session.open":
		s.spaces = append(s.spaces, as[string](request["space"]))
		return s.open(socket, as[Object](request["session"]))
	case open == nil || open.socket != socket:
		return refusal("SessionError", "Unknown session for space")
	case kind == "transact":
		return s.transact(open, as[Object](request["commit"]))
	case slices.ContainsFunc(roots(request), func(id string) bool { return !encodable(s.store.docs[id]) }):
		return refusal("QueryError", "a stored document has a reserved key")
	case kind == "graph.query":
		return Object{"ok": Object{"entities": s.store.snapshots(roots(request), "document")}}
	case kind == "session.watch.set":
		clear(open.watched)
	case kind == "session.watch.add":
		added := slices.DeleteFunc(roots(as[Object](as[[]any](request["watches"])[0])), func(id string) bool { return open.watched[id] })
		for _, id := range added {
			open.watched[id] = true
		}
		return Object{"ok": Object{"sync": Object{"upserts": s.store.snapshots(added, "doc")}}}
	case kind == "entity-id.exists":
		return Object{"ok": Object{"exists": s.store.docs[instance(request)] != nil && !strings.Contains(instance(request), "@")}}
	case kind == "entity-id.list":
		return s.store.list(request)
	}
	return Object{"ok": Object{}}
}

func roots(holder Object) (ids []string) {
	for _, root := range as[[]any](as[Object](holder["query"])["roots"]) {
		ids = append(ids, instance(root))
	}
	return ids
}

func (s *Server) open(socket *websocket.Conn, wanted Object) Object {
	fresh := fmt.Sprint("s", s.requests["session.open"])
	id := as[string](wanted["sessionId"])
	if id == "" {
		id = fresh
	}
	open, resumed := s.sessions[id]
	if !resumed {
		open = &session{id: id, watched: map[string]bool{}}
	} else if open.token != wanted["sessionToken"] {
		return refusal("SessionRevokedError", "resume token is no longer valid")
	}
	open.socket, open.token, s.sessions[id] = socket, fresh, open
	return Object{"ok": Object{"sessionId": id, "sessionToken": open.token, "resumed": resumed}}
}

func (s *Server) transact(open *session, commit Object) Object {
	number, events := fmt.Sprint(open.id, " ", commit["localSeq"]), as[[]any](commit["eventAppends"])
	switch {
	case s.accepted[number]:
		return refusal("ProtocolError", "commit replay mismatch for session "+number)
	case s.store.stale(commit):
		return refusal("ConflictError", "stale confirmed read")
	case len(events) > 0 && s.handler == nil:
		return refusal("ProtocolError", "event appends require EXPERIMENTAL_SERVER_EXECUTION")
	}
	s.accepted[number], s.commits = true, append(s.commits, as[Object](decode(encode(commit))))
	s.push(s.store.apply(as[[]any](commit["operations"]))...)
	if handler := s.handler; len(events) > 0 {
		log := as[string](as[Object](events[0])["id"])
		entry := fmt.Sprint("/value/entries/", len(as[[]any](s.store.get(log, "/value/entries")))-1)
		payload := s.store.get(log, entry+"/payload")
		go func() {
			if failure := handler(payload); failure != "" {
				s.Set(log, entry+"/error", encode(failure))
			}
			s.Set(log, entry+"/consequenced", "true")
		}()
	}
	return Object{"ok": Object{"seq": s.store.seq}}
}
