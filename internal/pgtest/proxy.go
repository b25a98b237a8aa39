package pgtest

import (
	"bytes"
	"context"
	"net"
	"sync"
	"sync/atomic"
)

// Fault is what a Proxy does to the connections through it.
type Fault int32

// The faults.
const (
	None Fault = iota
	// Cut closes every connection, and each new one.
	Cut
	// BlackHole swallows all bytes. A connection that has lost any never works again.
	BlackHole
	// LoseCommitReply closes a connection instead of passing on that a write has committed.
	LoseCommitReply
	// CutListeners is Cut for the connections that LISTEN.
	CutListeners
	// LoseCommitReplyThenCut becomes Cut once it has lost a reply.
	LoseCommitReplyThenCut
)

// Proxy stands between clients and a server, on loopback.
type Proxy struct {
	Address string
	// Affected counts the connections that have met a fault.
	Affected atomic.Int64

	listener net.Listener
	fault    atomic.Int32
	target   atomic.Pointer[string]
	workers  sync.WaitGroup

	mu    sync.Mutex
	links map[*link]struct{}
}

// link is one client's connection.
type link struct {
	client, server net.Conn
	dead, listens  atomic.Bool
}

// NewProxy starts one for the server at an address.
func NewProxy(target string) (*Proxy, error) {
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	p := &Proxy{Address: listener.Addr().String(), listener: listener, links: map[*link]struct{}{}}
	p.Retarget(target)
	p.workers.Go(func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			var server net.Conn
			if Fault(p.fault.Load()) != Cut {
				server, _ = new(net.Dialer).DialContext(context.Background(), "tcp", *p.target.Load())
			}
			if server == nil {
				p.Affected.Add(1)
				_ = client.Close()
				continue
			}
			l := &link{client: client, server: server}
			p.mu.Lock()
			p.links[l] = struct{}{}
			p.mu.Unlock()
			p.workers.Go(func() { p.pump(l, client, server) })
			p.workers.Go(func() { p.pump(l, server, client) })
		}
	})
	return p, nil
}

// Retarget sends new connections to another server, with no fault.
func (p *Proxy) Retarget(target string) {
	p.target.Store(&target)
	p.Set(None)
}

func (p *Proxy) cut(l *link) {
	_, _ = l.client.Close(), l.server.Close()
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.links, l)
}

func (p *Proxy) pump(l *link, from, to net.Conn) {
	for buffer := make([]byte, 64<<10); ; {
		n, err := from.Read(buffer)
		if err != nil && l.dead.Load() {
			return // the other end is not told
		} else if err != nil || !p.passes(l, buffer[:n]) {
			p.cut(l)
			return
		}
		if !l.dead.Load() {
			_, _ = to.Write(buffer[:n]) // the other pump finds it closed
		}
	}
}

func (p *Proxy) passes(l *link, data []byte) bool {
	if bytes.Contains(data, []byte("LISTEN")) {
		l.listens.Store(true)
	}
	commits := bytes.Contains(data, []byte("COMMIT\x00Z")) && bytes.Contains(data, []byte("INSERT 0 1\x00"))
	switch fault := Fault(p.fault.Load()); {
	case fault == BlackHole && !l.dead.Swap(true):
		p.Affected.Add(1)
	case fault == LoseCommitReplyThenCut && commits:
		p.fault.CompareAndSwap(int32(fault), int32(Cut))
		fallthrough
	case fault == Cut, fault == LoseCommitReply && commits, fault == CutListeners && l.listens.Load():
		p.Affected.Add(1)
		return false
	}
	return true
}

// Set replaces the fault.
func (p *Proxy) Set(fault Fault) {
	p.fault.Store(int32(fault))
	p.mu.Lock()
	var affected []*link
	for l := range p.links {
		if fault == Cut || fault == CutListeners && l.listens.Load() {
			affected = append(affected, l)
		}
	}
	p.mu.Unlock()
	for _, l := range affected {
		p.cut(l)
	}
}

// Close ends the proxy and its connections.
func (p *Proxy) Close() error {
	err := p.listener.Close()
	p.Set(Cut)
	p.workers.Wait()
	return err
}
