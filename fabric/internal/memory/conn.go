package memory

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/coder/websocket"
)

const (
	maxFrame = 256 << 20
	// keepAlive is how often a connection is tested, and how long the answer may take.
	keepAlive = 10 * time.Second
	// unparsedID stands for the ID of a request that the server could not parse.
	unparsedID = "invalid"
)

// Error is a failure of a connection.
type Error string

func (e Error) Error() string { return string(e) }

// ErrNotSent is the failure of a request that the server cannot have seen.
const ErrNotSent Error = "the connection to the server is lost"

// conn is one WebSocket.
type conn struct {
	socket *websocket.Conn
	// hello is the server's, and challenge is in it.
	hello    Frame
	lifetime context.Context
	cancel   context.CancelCauseFunc
	running  sync.WaitGroup

	mu     sync.Mutex // guards the rest
	lastID uint64
	// unanswered is in the order of sending. It includes the requests that were given up.
	unanswered []sentRequest
}

type sentRequest struct {
	id     string
	answer chan Frame
}

// dial says hello. Each sync that the server pushes goes to onSync, in order.
func dial(ctx context.Context, server *url.URL, space string, onSync func(*Sync)) (*conn, error) {
	address := server.JoinPath("api/storage/memory")
	address.RawQuery = url.Values{"space": {space}}.Encode()
	socket, _, err := websocket.Dial(ctx, address.String(), nil)
	if named, ok := errors.AsType[*url.Error](err); ok {
		err = named.Err
	}
	if err != nil {
		return nil, fmt.Errorf("connect to %s: %w", server, err)
	}
	socket.SetReadLimit(maxFrame)
	c := &conn{socket: socket}
	flags := map[string]bool{"modernCellRep": false, "entityIdListing": true, "entityIdPagination": true, "entityIdLookup": true}
	if err = c.write(ctx, Request{Type: "hello", Protocol: "memory", Flags: flags}); err == nil {
		c.hello, err = c.read(ctx)
	}
	switch {
	case err != nil:
	case c.hello.Error != nil:
		err = c.hello.Error
	case c.hello.Type != "hello.ok" || c.hello.SessionOpen == nil:
		err = errors.New("it does not speak the memory protocol")
	}
	if err != nil {
		_ = socket.CloseNow()
		return nil, fmt.Errorf("greet %s: %w", server, err)
	}
	c.lifetime, c.cancel = context.WithCancelCause(context.Background())
	c.running.Go(func() { c.cancel(c.readLoop(onSync)) })
	c.running.Go(c.pingLoop)
	return c, nil
}

func (c *conn) write(ctx context.Context, r Request) error {
	text, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return c.socket.Write(ctx, websocket.MessageText, append([]byte(Prefix), text...))
}

func (c *conn) read(ctx context.Context) (frame Frame, err error) {
	_, text, err := c.socket.Read(ctx)
	if err != nil {
		return frame, err
	}
	text, prefixed := bytes.CutPrefix(text, []byte(Prefix))
	if !prefixed || json.Unmarshal(text, &frame) != nil {
		return frame, errors.New("the server sent a frame that is not of the memory protocol")
	}
	return frame, nil
}

func (c *conn) readLoop(onSync func(*Sync)) error {
	for {
		frame, err := c.read(c.lifetime)
		switch {
		case err != nil:
			return err
		case frame.Type == "session/revoked":
			return fmt.Errorf("the server has revoked the session: %s", frame.Reason)
		case frame.Effect != nil:
			onSync(frame.Effect)
		case frame.Type == "response":
			c.deliver(frame)
		}
	}
}

// deliver hands a response to its request. The server takes frames in order, so one that
// it could not parse is the oldest that it has not answered.
func (c *conn) deliver(response Frame) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.unanswered, func(r sentRequest) bool { return r.id == response.RequestID || response.RequestID == unparsedID }); i >= 0 {
		c.unanswered[i].answer <- response
		c.unanswered = slices.Delete(c.unanswered, i, i+1)
	}
}

// pingLoop detects a connection that has died silently.
func (c *conn) pingLoop() {
	defer func() { _ = c.socket.CloseNow() }()
	for {
		select {
		case <-c.lifetime.Done():
			return
		case <-time.After(keepAlive):
		}
		ctx, cancel := context.WithTimeout(c.lifetime, keepAlive)
		if c.socket.Ping(ctx) != nil {
			c.cancel(errors.New("the server does not answer"))
		}
		cancel()
	}
}

// call returns a *Refusal, ErrNotSent, or an error after which the request may have been carried out.
func (c *conn) call(ctx context.Context, r Request) (*Result, error) {
	if cause := cmp.Or(context.Cause(c.lifetime), ctx.Err()); cause != nil {
		return nil, fmt.Errorf("%w: %s", ErrNotSent, cause.Error())
	}
	answer := make(chan Frame, 1)
	c.mu.Lock()
	c.lastID++
	r.RequestID = strconv.FormatUint(c.lastID, 10)
	c.unanswered = append(c.unanswered, sentRequest{r.RequestID, answer})
	c.mu.Unlock()
	if err := c.write(ctx, r); err != nil {
		c.cancel(err)
		return nil, err
	}
	select {
	case frame := <-answer:
		return c.result(frame)
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-c.lifetime.Done():
	}
	if len(answer) > 0 {
		return c.result(<-answer)
	}
	return nil, fmt.Errorf("the connection was lost: %w", context.Cause(c.lifetime))
}

func (c *conn) result(frame Frame) (*Result, error) {
	switch {
	case frame.Error == nil && frame.OK != nil:
		return frame.OK, nil
	case frame.Error == nil:
		return nil, errors.New("the server's answer is empty")
	case frame.Error.Name == NoSession || frame.Error.Name == Revoked:
		c.cancel(frame.Error)
	}
	return nil, frame.Error
}

func (c *conn) close(cause error) {
	c.cancel(cause)
	c.running.Wait()
}
