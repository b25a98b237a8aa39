package memory

import (
	"context"
	"encoding/json"
	"errors"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

const (
	// rootsAtOnce bounds a query, and pageSize is the server's bound on a listing.
	rootsAtOnce = 500
	pageSize    = 1000
	// signatureTTL is in seconds.
	signatureTTL = 300
	// attempts bounds what is tried again at once.
	attempts = 5
)

// ErrNoReceipt says that the session of a commit cannot be resumed, so the
// commit's outcome cannot be looked up.
const ErrNoReceipt Error = "the session of the commit is gone"

// Session is a logical session in one space, which outlasts its connections. It
// is for one goroutine at a time.
type Session struct {
	Server   *url.URL
	Identity Identity
	// Space is a DID.
	Space string
	// Deliver is given every snapshot that arrives, on any goroutine. It must not block.
	Deliver func([]Snapshot)

	conn *conn
	// current is conn for Interrupt.
	current             atomic.Pointer[conn]
	resume              Resume
	lastCommit, watches uint64
}

// Ticket names a commit that was sent.
type Ticket struct {
	session string
	number  uint64
}

// RefusedWith reports whether an error is a refusal of that name.
func RefusedWith(err error, name string) bool {
	refusal, refused := errors.AsType[*Refusal](err)
	return refused && refusal.Name == name
}

// Permanent reports whether a failure to connect would only be repeated.
func Permanent(err error) bool {
	refusal, refused := errors.AsType[*Refusal](err)
	return refused && (refusal.Name == Unauthorized && !refusal.Retriable || refusal.Name == Protocol)
}

// Connected reports whether there is a connection that is not known to be lost.
func (s *Session) Connected() bool { return s.conn != nil && s.conn.lifetime.Err() == nil }

// ConnContext ends with the present connection.
func (s *Session) ConnContext() context.Context { return s.conn.lifetime }

// Disconnect leaves the session to be resumed.
func (s *Session) Disconnect(cause error) {
	if s.conn != nil {
		s.conn.close(cause)
	}
}

// Interrupt ends the connection, and the request that waits on it. Any goroutine may call it.
func (s *Session) Interrupt() {
	if c := s.current.Load(); c != nil {
		c.cancel(errors.New("it was reset"))
	}
}

// Connect opens the session, or resumes it. Resumed says that its watches are still there.
func (s *Session) Connect(ctx context.Context) (resumed bool, err error) {
	for range attempts {
		s.Disconnect(ErrNotSent)
		resumed, err = s.open(ctx)
		if RefusedWith(err, Revoked) { // the answer with the newest token was lost
			s.resume = Resume{}
		} else if !RefusedWith(err, Unauthorized) || Permanent(err) {
			break
		}
	}
	if err != nil {
		s.Disconnect(err)
	}
	return resumed, err
}

// invocation is what a session.open signs.
type invocation struct {
	Issuer    string `json:"iss"`
	Command   string `json:"cmd"`
	Subject   string `json:"sub"`
	Audience  string `json:"aud"`
	Challenge string `json:"challenge"`
	Issued    int64  `json:"iat"`
	Expires   int64  `json:"exp"`
	Arguments struct {
		Protocol string `json:"protocol"`
		Session  Resume `json:"session"`
	} `json:"args"`
}

func (s *Session) open(ctx context.Context) (resumed bool, err error) {
	c, err := dial(ctx, s.Server, s.Space, func(sync *Sync) { s.Deliver(sync.Upserts) })
	if err != nil {
		return false, err
	}
	s.conn = c
	s.current.Store(c)
	now, offer := time.Now().Unix(), c.hello.SessionOpen
	i := invocation{
		Issuer: s.Identity.DID(), Command: "session.open", Subject: s.Space, Audience: offer.Audience, Challenge: offer.Challenge.Value,
		Issued: now, Expires: now + signatureTTL,
	}
	i.Arguments.Protocol, i.Arguments.Session = "memory", s.resume
	text, err := json.Marshal(i)
	if err != nil {
		return false, err
	}
	signed, err := fabric.Parse(text)
	if err != nil {
		return false, err
	}
	opened, err := c.call(ctx, Request{
		Type: i.Command, Space: s.Space, Session: &s.resume, Invocation: text, Authorization: Wire(Object("signature", s.Identity.sign(signed))),
	})
	if err != nil {
		return false, err
	}
	s.resume.SessionID, s.resume.SessionToken = opened.SessionID, opened.SessionToken
	s.take(opened)
	return opened.Resumed, nil
}

func (s *Session) take(result *Result) {
	if result.Sync != nil {
		s.Deliver(result.Sync.Upserts)
	}
	s.Deliver(result.Entities)
}

func (s *Session) call(ctx context.Context, r Request) (*Result, error) {
	r.Space, r.SessionID = s.Space, s.resume.SessionID
	result, err := s.conn.call(ctx, r)
	if err == nil {
		s.take(result)
	}
	return result, err
}

func queryOf(keys []Key) *Query {
	q := &Query{Roots: make([]Root, len(keys))}
	for i, key := range keys {
		q.Roots[i].Key = key
	}
	return q
}

// Fetch has documents delivered as they are now.
func (s *Session) Fetch(ctx context.Context, keys []Key) error {
	for some := range slices.Chunk(keys, rootsAtOnce) {
		if _, err := s.call(ctx, Request{Type: "graph.query", Query: queryOf(some)}); err != nil {
			return err
		}
	}
	return nil
}

// Watch has documents delivered now, and whenever they change.
func (s *Session) Watch(ctx context.Context, keys []Key) error {
	for some := range slices.Chunk(keys, rootsAtOnce) {
		s.watches++
		watch := Watch{ID: "fabricfs-" + strconv.FormatUint(s.watches, 10), Kind: "graph", Query: queryOf(some)}
		result, err := s.call(ctx, Request{Type: "session.watch.add", Watches: []Watch{watch}})
		if err != nil {
			return err
		}
		// The server omits the snapshots that it has sent before, even if they never arrived.
		sent := map[Key]bool{}
		for i := 0; result.Sync != nil && i < len(result.Sync.Upserts); i++ {
			sent[result.Sync.Upserts[i].Normal()] = true
		}
		if err := s.Fetch(ctx, slices.DeleteFunc(slices.Clone(some), func(key Key) bool { return sent[key] })); err != nil {
			return err
		}
	}
	return nil
}

// Unwatch ends all watches.
func (s *Session) Unwatch(ctx context.Context) error {
	_, err := s.call(ctx, Request{Type: "session.watch.set", Watches: []Watch{}})
	return err
}

// Ack says how far the client has come. It also shows that the server answers.
func (s *Session) Ack(ctx context.Context, seen uint64) error {
	_, err := s.call(ctx, Request{Type: "session.ack", SeenSeq: &seen})
	if err == nil {
		s.resume.SeenSeq = seen
	}
	return err
}

// NewTicket numbers the next commit.
func (s *Session) NewTicket() Ticket {
	s.lastCommit++
	return Ticket{s.resume.SessionID, s.lastCommit}
}

// Transact returns the server's result, or an error that leaves it unknown.
func (s *Session) Transact(ctx context.Context, t Ticket, c Commit) error {
	c.LocalSeq = t.number
	c.Reads.Confirmed, c.Reads.Pending = append([]Read{}, c.Reads.Confirmed...), append([]Read{}, c.Reads.Pending...)
	_, err := s.call(ctx, Request{Type: "transact", Commit: &c})
	return err
}

// Landed looks up the outcome of a commit, without sending it again.
//
// The server remembers a session's commits, and refuses another of the same number
// as a bad replay. So this sends one that can only fail otherwise: it depends on
// itself. The original cannot land later, since it is ahead of this one on the same
// connection, or on one that has lost the session.
func (s *Session) Landed(ctx context.Context, t Ticket) (bool, error) {
	if t.session != s.resume.SessionID {
		return false, ErrNoReceipt
	}
	nowhere := Key{ID: "of:fabricfs-receipt"}
	probe := Commit{Operations: []Operation{{Key: nowhere, Op: "patch", Patches: []Patch{{Op: "remove", Path: "/value/absent"}}}}}
	probe.Reads.Pending = []Read{{Key: nowhere, Path: []string{}, LocalSeq: t.number}}
	err := s.Transact(ctx, t, probe)
	switch refusal, refused := errors.AsType[*Refusal](err); {
	case err != nil && (!refused || !s.Connected()):
		return false, err
	case refused && refusal.Name == Conflict:
		return false, nil
	case refused && refusal.Name == Protocol && strings.Contains(refusal.Message, "replay mismatch"):
		return true, nil
	}
	return false, ErrNoReceipt
}

// Exists reports whether the space has a shared document. Known is false if the server cannot say.
func (s *Session) Exists(ctx context.Context, id string) (exists, known bool, err error) {
	if !s.conn.hello.Flags["entityIdLookup"] {
		return false, false, nil
	}
	result, err := s.call(ctx, Request{Type: "entity-id.exists", ID: id})
	return err == nil && result.Exists, err == nil, err
}

// List returns the IDs of the space's shared documents. The pages are of one state
// of it, unless it keeps changing: then an ID made or removed meanwhile may be missed.
func (s *Session) List(ctx context.Context) (ids []string, err error) {
	if !s.conn.hello.Flags["entityIdListing"] {
		return nil, errors.New("the server cannot list entities")
	}
	for attempt := 1; ; attempt++ {
		if ids, err = s.list(ctx, attempt < attempts); !RefusedWith(err, SnapshotChanged) || attempt == attempts {
			return ids, err
		}
	}
}

func (s *Session) list(ctx context.Context, ofOneState bool) (ids []string, err error) {
	r := Request{Type: "entity-id.list"}
	if s.conn.hello.Flags["entityIdPagination"] {
		r.Limit = pageSize
	}
	for {
		page, err := s.call(ctx, r)
		if err != nil {
			return nil, err
		}
		if ids = append(ids, page.IDs...); page.NextAfter == "" || page.NextAfter == r.After {
			return ids, nil
		}
		r.After = page.NextAfter
		if ofOneState {
			r.ExpectedServerSeq = &page.ServerSeq
		}
	}
}
