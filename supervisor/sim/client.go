package sim

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/messages"
)

// call is a request that the kernel has sent.
type call struct {
	op       messages.Op
	origin   messages.Origin
	build    func(*messages.Slot) messages.Request
	answered chan answer
}

type answer struct {
	reply messages.Reply
	err   error
}

// send does what the adapter's decoders do: it reports a failed write, and repeats a release or a wait that is lost.
func (c *call) send(p *process) {
	m, w := p.mount, p.mount.world
	var request messages.Request
	request = c.build(p.env.Slots.Open(c.op, c.origin, func(reply messages.Reply, err error) {
		if p.ctx.Err() != nil {
			return
		}
		w.effect(replyEffect)
		if write, ok := request.(*messages.Write); ok && err != nil {
			p.box(messages.Receiver(write)).push(&messages.WriteRefused{Handle: write.Handle, Err: err}, true)
		}
		if lock, ok := request.(*messages.Lock); ok && lock.Action == messages.LockWait && messages.Lost(err) || c.op == messages.OpRelease && errors.Is(err, messages.ErrCrashed) {
			c.send(p)
			return
		}
		w.mu.Lock()
		m.calls = slices.DeleteFunc(m.calls, func(other *call) bool { return other == c })
		w.mu.Unlock()
		w.later(func() { c.answered <- answer{reply, err} })
	}))
	p.box(messages.Adapter).push(request, true)
}

// Client is a process that uses a mount. It makes the requests that the kernel would, and caches nothing.
type Client struct {
	mount *Mount
	pid   uint32
}

// Client returns the process with an ID.
func (m *Mount) Client(pid uint32) Client { return Client{m, pid} }

// Ask sends a request, and waits for its answer. An error wraps its errno too.
func Ask[Reply messages.Reply](c Client, op messages.Op, build func(*messages.Slot) messages.Request) (Reply, error) {
	m := c.mount
	m.world.mu.Lock()
	m.lastUnique++
	request, p := &call{op, messages.Origin{Unique: m.lastUnique, PID: c.pid}, build, make(chan answer, 1)}, m.process
	m.calls = append(m.calls, request)
	m.world.mu.Unlock()
	request.send(p)
	a := <-request.answered
	reply, _ := a.reply.(Reply)
	if a.err != nil {
		return reply, fmt.Errorf("%s: %w (%w)", op, a.err, messages.Errno(a.err))
	}
	return reply, nil
}

// Notify sends a message that gets no reply.
func (c Client) Notify(m messages.Message) { c.mount.current().box(messages.Adapter).push(m, true) }

// walk is the nodes down to a name, which it holds until it is forgotten.
type walk struct {
	Client
	entries []messages.Entry
}

func (c Client) walk(path string) (*walk, error) {
	w := &walk{c, []messages.Entry{{Node: messages.RootNode}}}
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		if err := w.step(name); err != nil {
			return w, err
		}
	}
	return w, nil
}

func (w *walk) step(name string) error {
	in := w.name(name)
	entry, err := Ask[messages.Entry](w.Client, messages.OpLookup, func(s *messages.Slot) messages.Request { return &messages.Lookup{Slot: s, Name: in} })
	if err == nil {
		w.entries = append(w.entries, entry)
	}
	return err
}

func (w *walk) last() messages.Entry { return w.entries[len(w.entries)-1] }

func (w *walk) name(name string) messages.Name {
	return messages.Name{Parent: w.last().Node, Name: name}
}

func (w *walk) forget() {
	m := &messages.Forget{}
	for _, entry := range slices.Backward(w.entries[1:]) {
		m.Nodes = append(m.Nodes, messages.Forgotten{Node: entry.Node, Lookups: 1})
	}
	w.Notify(m)
}

// Lookup returns the entry of a path, which the kernel then keeps.
func (c Client) Lookup(path string) (messages.Entry, error) {
	w, err := c.walk(path)
	return w.last(), err
}

// name returns a walk to a path that exists, and its last name.
func (c Client) name(file string) (*walk, messages.Name, error) {
	file = path.Clean("/" + file)
	w, err := c.walk(path.Dir(file))
	name := w.name(path.Base(file))
	if err == nil {
		err = w.step(name.Name)
	}
	return w, name, err
}

// Remove unlinks a file.
func (c Client) Remove(path string) error {
	w, name, err := c.name(path)
	defer w.forget()
	if err == nil {
		_, err = Ask[messages.Done](c, messages.OpUnlink, func(s *messages.Slot) messages.Request { return &messages.Remove{Slot: s, Name: name} })
	}
	return err
}

// Rename gives a file another name in its directory.
func (c Client) Rename(path, to string) error {
	w, from, err := c.name(path)
	defer w.forget()
	if err == nil {
		_, err = Ask[messages.Done](c, messages.OpRename, func(s *messages.Slot) messages.Request {
			return &messages.Rename{Slot: s, From: from, To: messages.Name{Parent: from.Parent, Name: to}}
		})
	}
	return err
}

// Sync waits for all writes of the mount.
func (c Client) Sync() error {
	_, err := Ask[messages.Done](c, messages.OpSync, func(s *messages.Slot) messages.Request { return &messages.Sync{Slot: s} })
	return err
}

// Attribute returns an extended attribute.
func (c Client) Attribute(path, name string) (string, error) {
	w, err := c.walk(path)
	defer w.forget()
	var value messages.Data
	if err == nil {
		value, err = Ask[messages.Data](c, messages.OpXattr, func(s *messages.Slot) messages.Request {
			return &messages.Getxattr{Slot: s, At: messages.At{Node: w.last().Node}, Name: name}
		})
	}
	return string(value), err
}

// SetAttribute sets one.
func (c Client) SetAttribute(path, name, value string) error {
	w, err := c.walk(path)
	defer w.forget()
	if err == nil {
		_, err = Ask[messages.Done](c, messages.OpSetxattr, func(s *messages.Slot) messages.Request {
			return &messages.Setxattr{Slot: s, At: messages.At{Node: w.last().Node}, Name: name, Value: []byte(value)}
		})
	}
	return err
}
