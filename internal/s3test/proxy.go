package s3test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"time"
)

// Fault is what a Proxy does to the requests through it.
type Fault int32

// The faults.
const (
	None Fault = iota
	// Hang answers nothing until the client gives up, or the fault ends.
	Hang
	Throttle
	Fail
	// Cut closes the connection.
	Cut
	// Expire refuses the credentials, and repeats them in its answer, as S3 does.
	Expire
	// LoseReply passes the request on, and closes the connection in place of the answer.
	LoseReply
	// Lose, Truncate and Garble are what reads of packs find of them.
	Lose
	Truncate
	Garble
)

// Proxy stands between clients and a server, on loopback.
type Proxy struct {
	Address string
	// Requests counts all, and Affected those that have met a fault.
	Requests, Affected atomic.Int64

	fault   atomic.Int32
	delay   atomic.Int64
	hook    atomic.Pointer[Hook]
	server  *http.Server
	forward *httputil.ReverseProxy
	pool    *http.Transport
}

// Hook takes the place of the proxy's work, which is next.
type Hook func(w http.ResponseWriter, r *http.Request, next http.Handler)

// NewProxy starts one for the server at an address.
func NewProxy(target string) (*Proxy, error) {
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	quiet := log.New(io.Discard, "", 0)
	p := &Proxy{Address: listener.Addr().String(), pool: &http.Transport{MaxIdleConnsPerHost: 32, DisableCompression: true}}
	p.forward = &httputil.ReverseProxy{Transport: p.pool, ErrorLog: quiet, Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(&url.URL{Scheme: "http", Host: target})
		r.Out.Host = r.In.Host // which is signed
	}}
	p.server = &http.Server{ErrorLog: quiet, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if p.Requests.Add(1); p.hook.Load() != nil {
			(*p.hook.Load())(w, r, http.HandlerFunc(p.serve))
		} else {
			p.serve(w, r)
		}
	})}
	go p.server.Serve(listener) //nolint:errcheck // it ends with Close
	return p, nil
}

// Set replaces the fault.
func (p *Proxy) Set(fault Fault) { p.fault.Store(int32(fault)) }

// Delay adds a time to each request.
func (p *Proxy) Delay(by time.Duration) { p.delay.Store(int64(by)) }

// Intercept gives all requests to a hook.
func (p *Proxy) Intercept(hook Hook) { p.hook.Store(&hook) }

// Env is that of a client of the proxy.
func (p *Proxy) Env() []string { return Env(p.Address) }

// Refuse answers with an error of S3.
func Refuse(w http.ResponseWriter, r *http.Request, status int, code string) {
	_, _ = io.Copy(io.Discard, r.Body) // or else the client may miss the answer
	w.WriteHeader(status)
	_, _ = fmt.Fprintf(w, "<Error><Code>%s</Code><Message>%s</Message></Error>", code, r.Header.Get("Authorization")+r.Header.Get("X-Amz-Security-Token"))
}

type discarded struct{ http.ResponseWriter }

func (discarded) WriteHeader(int) {}

func (discarded) Write(data []byte) (int, error) { return len(data), nil }

type garbled struct{ http.ResponseWriter }

func (g garbled) Write(data []byte) (int, error) {
	return g.ResponseWriter.Write(bytes.ReplaceAll(data, []byte{1}, []byte{2}))
}

func (p *Proxy) serve(w http.ResponseWriter, r *http.Request) {
	time.Sleep(time.Duration(p.delay.Load()))
	fault := Fault(p.fault.Load())
	if fault >= Lose && (r.Method != http.MethodGet || !strings.Contains(r.URL.Path, "/packs/")) {
		fault = None
	} else if fault != None {
		p.Affected.Add(1)
	}
	switch fault {
	case None:
		p.forward.ServeHTTP(w, r)
	case Throttle:
		Refuse(w, r, http.StatusServiceUnavailable, "SlowDown")
	case Fail:
		Refuse(w, r, http.StatusInternalServerError, "InternalError")
	case Expire:
		Refuse(w, r, http.StatusBadRequest, "ExpiredToken")
	case LoseReply:
		p.forward.ServeHTTP(discarded{w}, r)
		panic(http.ErrAbortHandler)
	case Lose:
		Refuse(w, r, http.StatusNotFound, "NoSuchKey")
	case Truncate:
		Refuse(w, r, http.StatusRequestedRangeNotSatisfiable, "InvalidRange")
	case Garble:
		p.forward.ServeHTTP(garbled{w}, r)
	case Hang:
		for Fault(p.fault.Load()) == Hang && r.Context().Err() == nil {
			time.Sleep(5 * time.Millisecond)
		}
		panic(http.ErrAbortHandler)
	case Cut:
		panic(http.ErrAbortHandler)
	}
}

// Close ends the proxy and its connections.
func (p *Proxy) Close() error {
	p.Set(Cut)
	defer p.pool.CloseIdleConnections()
	return p.server.Close()
}
