// Package watchdog keeps a mount alive across the death of the process that
// serves it. The supervisor mounts, holds the device and the ledger, and runs a
// child to serve them; the child connects to it and sends heartbeats. The package imports no
// FUSE library and never touches the mount, so no fault of the mount can hang it.
package watchdog

import (
	"time"

	"github.com/fabricfs/fabricfs/internal/fusemount"
)

// The descriptors that a child inherits.
const (
	deviceFD = 3 + iota
	ledgerFD
	controlFD
	listenerFD
)

// The two sides exchange lines of JSON. After an upgrade they are of different
// versions, so fields and verbs are only ever added.
//
//	supervisor: assign    serve              stop or hand-over
//	child:          prepared    serving beat …               finished or handed-over
type verb string

const (
	verbAssign   verb = "assign"
	verbServe    verb = "serve"
	verbStop     verb = "stop"
	verbHandOver verb = "hand-over"

	verbPrepared   verb = "prepared"
	verbServing    verb = "serving"
	verbBeat       verb = "beat"
	verbFinished   verb = "finished"
	verbHandedOver verb = "handed-over"
	verbFailed     verb = "failed"
)

type controlMessage struct {
	Verb       verb        `json:"verb"`
	Assignment *Assignment `json:"assignment,omitempty"`
	Beat       *Beat       `json:"beat,omitempty"`
	// HandedOver, with serve, says that the last child left nothing unanswered.
	HandedOver bool   `json:"handedOver,omitempty"`
	Error      string `json:"error,omitempty"`
}

// Assignment tells a child what it serves.
type Assignment struct {
	Mount         fusemount.Entry   `json:"mount"`
	Session       fusemount.Session `json:"session"`
	LedgerFormat  int               `json:"ledgerFormat"`
	SupervisorPID int               `json:"supervisorPid"`
	// Restarts counts the children that came before, and Cause says why the
	// last of them ended.
	Restarts    int           `json:"restarts"`
	Cause       string        `json:"cause"`
	BeatEvery   time.Duration `json:"beatEvery"`
	HasListener bool          `json:"hasListener"`
	// OwnMounts is set for a child that makes its mounts itself, and is given none.
	OwnMounts bool `json:"ownMounts,omitempty"`
}

// Beat is a child's heartbeat.
type Beat struct {
	// LastRequest is the kernel's ID of the request answered last.
	LastRequest uint64 `json:"lastRequest"`
	Pending     uint64 `json:"pending"`
	// Read rises whenever a request is taken from the kernel, and Checks
	// whenever the child has been able to lock and read its own state.
	Read   uint64 `json:"read"`
	Checks uint64 `json:"checks"`
	// Backend is the state of the connection to the store.
	Backend string `json:"backend"`
	// Waiting is the kernel's count of requests, or -1 without fusectl.
	Waiting int `json:"waiting"`
}
