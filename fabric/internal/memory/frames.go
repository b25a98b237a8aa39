package memory

import (
	"cmp"
	"encoding/json"

	"github.com/fabricfs/fabricfs/fabric"
)

// Prefix starts every frame.
const Prefix = "fvj1:"

// Key names a document of a space.
type Key struct {
	ID string `json:"id"`
	// Scope is empty for a document that all users share.
	Scope string `json:"scope,omitempty"`
}

// Normal spells the shared scope in one way.
func (k Key) Normal() Key {
	if k.Scope == "space" {
		k.Scope = ""
	}
	return k
}

// Request is any frame that a client sends. Its Type says which fields apply.
type Request struct {
	Type      string `json:"type"`
	RequestID string `json:"requestId,omitempty"`
	Space     string `json:"space,omitempty"`
	SessionID string `json:"sessionId,omitempty"`

	Protocol      string          `json:"protocol,omitempty"`
	Flags         map[string]bool `json:"flags,omitempty"`
	Session       *Resume         `json:"session,omitempty"`
	Invocation    json.RawMessage `json:"invocation,omitempty"`
	Authorization json.RawMessage `json:"authorization,omitempty"`

	Commit  *Commit `json:"commit,omitempty"`
	Query   *Query  `json:"query,omitempty"`
	Watches []Watch `json:"watches,omitzero"`
	SeenSeq *uint64 `json:"seenSeq,omitempty"`

	ID                string  `json:"id,omitempty"`
	After             string  `json:"after,omitempty"`
	Limit             int     `json:"limit,omitempty"`
	ExpectedServerSeq *uint64 `json:"expectedServerSeq,omitempty"`
}

// Resume names the session to go on with. Its zero value asks for a new one.
type Resume struct {
	SessionID    string `json:"sessionId,omitempty"`
	SeenSeq      uint64 `json:"seenSeq,omitempty"`
	SessionToken string `json:"sessionToken,omitempty"`
}

// Query selects documents.
type Query struct {
	Roots []Root `json:"roots"`
}

// Root selects one, and follows none of its links.
type Root struct {
	Key
	Selector struct {
		Path   [0]string `json:"path"`
		Schema bool      `json:"schema"`
	} `json:"selector"`
}

// Watch is a query whose documents are sent whenever they change.
type Watch struct {
	ID    string `json:"id"`
	Kind  string `json:"kind"`
	Query *Query `json:"query"`
}

// Commit is applied whole, if nothing that it has read has changed.
type Commit struct {
	LocalSeq uint64 `json:"localSeq"`
	Reads    struct {
		Confirmed []Read `json:"confirmed"`
		Pending   []Read `json:"pending"`
	} `json:"reads"`
	Operations   []Operation   `json:"operations"`
	EventAppends []EventAppend `json:"eventAppends,omitempty"`
}

// Read is a part of a document as of Seq or, if it is pending, as of a commit of the session.
type Read struct {
	Key
	Path     []string `json:"path"`
	Seq      *uint64  `json:"seq,omitempty"`
	LocalSeq uint64   `json:"localSeq,omitempty"`
}

// Operation is a "set" of a whole document, or a "patch".
type Operation struct {
	Key
	Op      string          `json:"op"`
	Value   json.RawMessage `json:"value,omitempty"`
	Patches []Patch         `json:"patches,omitempty"`
}

// Patch is an "add", "replace" or "remove" as in JSON Patch, or a "splice" or "append" of an array.
type Patch struct {
	Op     string          `json:"op"`
	Path   string          `json:"path"`
	Value  json.RawMessage `json:"value,omitempty"`
	Index  *int            `json:"index,omitempty"`
	Remove *int            `json:"remove,omitempty"`
	Add    json.RawMessage `json:"add,omitempty"`
	Values json.RawMessage `json:"values,omitempty"`
}

// EventAppend declares that a commit fires an event.
type EventAppend struct {
	ID      string `json:"id"`
	EventID string `json:"eventId"`
}

// Wire returns a value as a frame holds it.
func Wire(v *fabric.Value) json.RawMessage { return Encode(v).AppendJSON(nil) }

// Frame is any frame that a server sends.
type Frame struct {
	Type      string `json:"type"`
	RequestID string `json:"requestId,omitempty"`

	Flags       map[string]bool `json:"flags,omitempty"`
	SessionOpen *Challenge      `json:"sessionOpen,omitempty"`
	OK          *Result         `json:"ok,omitempty"`
	Error       *Refusal        `json:"error,omitempty"`
	Effect      *Sync           `json:"effect,omitempty"`
	Reason      string          `json:"reason,omitempty"`
}

// Challenge is what a session.open has to sign.
type Challenge struct {
	Audience  string `json:"audience"`
	Challenge struct {
		Value string `json:"value"`
	} `json:"challenge"`
}

// Result answers any request.
type Result struct {
	ServerSeq    uint64     `json:"serverSeq"`
	SessionID    string     `json:"sessionId,omitempty"`
	SessionToken string     `json:"sessionToken,omitempty"`
	Resumed      bool       `json:"resumed,omitempty"`
	Sync         *Sync      `json:"sync,omitempty"`
	Entities     []Snapshot `json:"entities,omitempty"`
	IDs          []string   `json:"ids,omitempty"`
	NextAfter    string     `json:"nextAfter,omitempty"`
	Exists       bool       `json:"exists,omitempty"`
}

// Sync brings watched documents up to date.
type Sync struct {
	ToSeq   uint64     `json:"toSeq"`
	Upserts []Snapshot `json:"upserts"`
}

// Snapshot is a document as of a commit. A sync calls its content Doc, and a query Document.
type Snapshot struct {
	Key
	Seq      uint64          `json:"seq"`
	Doc      json.RawMessage `json:"doc,omitempty"`
	Document json.RawMessage `json:"document,omitempty"`
}

// Value returns nil for a document that does not exist.
func (s Snapshot) Value() (*fabric.Value, error) {
	text := s.Doc
	if len(text) == 0 {
		text = s.Document
	}
	if len(text) == 0 || string(text) == "null" {
		return nil, nil
	}
	v, err := fabric.Parse(text)
	if err != nil {
		return nil, err
	}
	return Decode(v), nil
}

// Refusal is a server's rejection of a request. A commit that gets one was not applied.
type Refusal struct {
	Name      string `json:"name"`
	Message   string `json:"message"`
	Retriable bool   `json:"retriable,omitempty"`
}

// The names of refusals that a client acts on.
const (
	Conflict        = "ConflictError"
	Unauthorized    = "AuthorizationError"
	Protocol        = "ProtocolError"
	Unparsed        = "InvalidMessageError"
	NoSession       = "SessionError"
	Revoked         = "SessionRevokedError"
	SnapshotChanged = "SnapshotChangedError"
)

func (r *Refusal) Error() string { return cmp.Or(r.Name, "Error") + ": " + r.Message }
