// Package nodewire is the protocol of a node service: the process that serves all volumes of a host.
//
// A mount lives for as long as any process has its FUSE device open, and its state is in its
// ledger. So the service gives copies of those descriptors to its keepers: its own supervisor,
// the CSI plugin, and a service that is about to replace it. The next server gets them back from any of these.
//
//	keeper: keep  hold …  synced
//	server:                       hold or drop …  synced  hold or drop …
//
// Any other request has a connection of its own, and one reply. The two sides may be
// of different versions, so fields and verbs are only ever added.
package nodewire

import (
	"encoding/json"
	"errors"
	"io"
	"net"
	"time"

	"golang.org/x/sys/unix"
)

const (
	maxPacket = 32 << 10
	maxFiles  = 8
	// sendTimeout keeps a peer that is frozen from holding up the others.
	sendTimeout = 2 * time.Second
)

// Volume is what is to be mounted at a target.
type Volume struct {
	ID     string `json:"id"`
	Target string `json:"target"`
	// It is a space, or else a scratch layer that stands on a stack of tags and digests, or on nothing.
	Space string `json:"space,omitempty"`
	Layer string `json:"layer,omitempty"`
	From  string `json:"from,omitempty"`
	// These are for a layer. Unless it is kept, it ends with its mount.
	Workspace bool  `json:"workspace,omitempty"`
	Keep      bool  `json:"keep,omitempty"`
	MaxBytes  int64 `json:"maxBytes,omitempty"`
	MaxInodes int64 `json:"maxInodes,omitempty"`

	// Exclusive refuses a second target on this host.
	Exclusive bool   `json:"exclusive,omitempty"`
	Author    string `json:"author,omitempty"`
	Options
}

// Options are those of fusegw.Options with the same names.
type Options struct {
	ReadOnly    bool   `json:"readOnly,omitempty"`
	NoExec      bool   `json:"noExec,omitempty"`
	LocalLocks  bool   `json:"localLocks,omitempty"`
	UID         uint32 `json:"uid,omitempty"`
	GID         uint32 `json:"gid,omitempty"`
	GroupWrites bool   `json:"groupWrites,omitempty"`
	Ack         string `json:"ack,omitempty"`
	Arrays      string `json:"arrays,omitempty"`
	Consistency string `json:"consistency,omitempty"`
	Program     string `json:"program,omitempty"`
}

// Amount is that of a volume's bytes, or of its inodes.
type Amount struct {
	Total     int64 `json:"total"`
	Used      int64 `json:"used"`
	Available int64 `json:"available"`
}

// Usage has no total of inodes if those have no limit.
type Usage struct {
	Bytes  Amount `json:"bytes"`
	Inodes Amount `json:"inodes"`
}

// Refusal is a kind of Error.
type Refusal string

// The refusals. After any other error, the request can be repeated.
const (
	NotFound  Refusal = "not-found"
	Invalid   Refusal = "invalid"
	Different Refusal = "different"
	InUse     Refusal = "in-use"
)

// Error is the failure of a request.
type Error struct {
	Refusal Refusal `json:"refusal,omitempty"`
	Text    string  `json:"text"`
}

func (e *Error) Error() string { return e.Text }

type verb string

const (
	verbKeep   verb = "keep"
	verbHold   verb = "hold"
	verbDrop   verb = "drop"
	verbSynced verb = "synced"

	verbPublish   verb = "publish"
	verbUnpublish verb = "unpublish"
	verbUsage     verb = "usage"
	verbHandOver  verb = "hand-over"
	verbReply     verb = "reply"
)

type message struct {
	Verb verb `json:"verb"`
	// Plugin, with keep, says that the keeper outlasts the service.
	Plugin bool `json:"plugin,omitempty"`
	// Mount names the descriptors of a hold or a drop.
	Mount string `json:"mount,omitempty"`
	// Store, with the server's synced, is the identity of its own.
	Store  string `json:"store,omitempty"`
	Volume Volume `json:"volume,omitzero"`
	Usage  Usage  `json:"usage,omitzero"`
	Error  *Error `json:"error,omitempty"`

	// fds are bare, since package os would poll a FUSE device, and wake for each of its requests.
	fds []int
}

func send(conn *net.UnixConn, m message) error {
	text, err := json.Marshal(m)
	if err != nil {
		return err
	}
	var rights []byte
	if len(m.fds) > 0 {
		rights = unix.UnixRights(m.fds...)
	}
	if err = conn.SetWriteDeadline(time.Now().Add(sendTimeout)); err == nil {
		_, _, err = conn.WriteMsgUnix(text, rights, nil)
	}
	return err
}

func receive(conn *net.UnixConn) (m message, err error) {
	text, control := make([]byte, maxPacket), make([]byte, unix.CmsgSpace(4*maxFiles))
	size, controlSize, flags, _, err := conn.ReadMsgUnix(text, control)
	if err != nil {
		return m, err
	}
	parts, err := unix.ParseSocketControlMessage(control[:controlSize])
	for i := range parts {
		fds, _ := unix.ParseUnixRights(&parts[i]) // a part of another kind has none
		m.fds = append(m.fds, fds...)
	}
	switch {
	case err != nil:
	case size == 0:
		err = io.EOF
	case flags&(unix.MSG_TRUNC|unix.MSG_CTRUNC) != 0:
		err = errors.New("a message was cut short; it is too long, or this process has too many files open")
	default:
		err = json.Unmarshal(text[:size], &m)
	}
	if err != nil {
		closeAll(m.fds)
	}
	return m, err
}

// closeAll is for descriptors through which nothing was written.
func closeAll(fds []int) {
	for _, fd := range fds {
		_ = unix.Close(fd)
	}
}

func duplicate(fds []int) (copies []int, err error) {
	for _, fd := range fds {
		copied, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		if err != nil {
			closeAll(copies)
			return nil, err
		}
		copies = append(copies, copied)
	}
	return copies, nil
}
