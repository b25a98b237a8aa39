// Package prepares is the state of CFC writeback. A client declares a prepare before
// a write, and the machine keeps it as a record until a mutation uses it up:
//
//	pending-prepare → mutation-applied → ready-for-exact-recomputation → finalized-pending-cleanup
//
// Nothing is answered before the state file has it. After a start or a reconnect,
// mutations are held until the records have been checked against the store.
package prepares

import (
	"time"

	"github.com/fabricfs/fabricfs/internal/machine"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/observability"
)

// Config sets a Machine up.
type Config struct {
	Mode cfc.Mode
	// Lifetime is how long a record lasts.
	Lifetime time.Duration
	// Mount tells this mount from earlier ones, whose IDs of requests and handles mean nothing.
	Mount uint64
	// Loads is set if the first event that counts is Loaded.
	Loads bool
}

// The effects.
type (
	// Store writes the state file, and is followed by Stored.
	Store struct {
		machine.IsEffect
		State State
	}
	// Hash has a worker compute the nodes' generations, which they then keep, and gives the machine Hashed.
	Hash struct {
		machine.IsEffect
		Nodes  []*cfc.Node
		Hashed *Hashed
	}
	// Watch gives the machine Failed if the request fails.
	Watch struct {
		machine.IsEffect
		Slot   *messages.Slot
		Failed *Failed
	}
	// WouldRefuse reports what an enforcing mount would have refused.
	WouldRefuse struct {
		machine.IsEffect
		Op   messages.Op
		Path string
		Err  error
	}
)

// The events that follow those, and the reading of the state file.
type (
	// Loaded brings the state file's content.
	Loaded struct {
		messages.OnCleanupLane
		State  State
		Damage []error
	}
	// Stored follows Store.
	Stored struct {
		messages.OnCleanupLane
		Err error
	}
	// Hashed follows Hash.
	Hashed struct {
		messages.OnCleanupLane
		message messages.Message
		since   time.Time
	}
)

// Machine is the records, the quarantine and the grants of open handles.
type Machine struct {
	machine.Outbox
	Config
	State
	loading, offline bool
	// inspections are the questions of the reconciliation under way.
	inspections map[*messages.Inspect]struct{}
	// held are the messages that wait for the file or for reconciliation.
	held []messages.Message

	// dirty is set if the state has changed since the last write began, and waiting has those who need the next.
	dirty   bool
	waiting []afterSave
	saving  *write

	status observability.CFCStatus
	// now is the time of the present step.
	now time.Time
}

// New returns a Machine with no records, whose counts go on from a status.
func New(cfg Config, status observability.CFCStatus) *Machine {
	return &Machine{Config: cfg, State: State{mount: cfg.Mount}, loading: cfg.Loads, inspections: map[*messages.Inspect]struct{}{}, status: status}
}

// Step takes one event.
func (w *Machine) Step(now time.Time, event messages.Message) {
	w.now = now
	switch m := event.(type) {
	case *Loaded:
		for _, err := range m.Damage {
			w.note(err.Error())
		}
		w.status.Writeback.Damaged += len(m.Damage)
		w.loading = false
		w.adopt(m.State)
		w.serveHeld()
	case *Stored:
		w.stored(m.Err)
	case *Hashed:
		w.hashed(m)
	case *sweepDue:
		w.sweep()
	case *messages.Inspected:
		if _, asked := w.inspections[m.Inspect]; asked {
			w.Emit(Hash{Nodes: []*cfc.Node{m.Node}, Hashed: &Hashed{message: m, since: now}})
		}
	case *messages.Restarted:
		for question := range w.inspections {
			if m.Actor == messages.Projection {
				w.Send(messages.Projection, question)
			}
		}
	default:
		w.serve(m)
	}
}

func (w *Machine) serve(message messages.Message) {
	if w.mustWait(message) {
		w.held = messages.AppendWaiter(w.held, message)
		return
	}
	switch m := message.(type) {
	case *messages.Annotate:
		w.annotate(m)
	case *messages.Declare:
		w.declare(m)
	case *messages.Permit:
		w.hash(m, m.Need)
	case *messages.Authorize:
		w.hash(m, m.Need)
	case *messages.Landed:
		w.advance(ownerOf(m.Mutation), ready, "")
	case *messages.Finalize:
		w.finalize(m.Mutation)
	case *Failed:
		w.failed(m)
	case *messages.Detach:
		w.closed(m.Handle)
	case *messages.StateChanged:
		// Only once online has the tree caught up. The coordinator hears of it later.
		back := w.offline && m.State == messages.Online
		w.offline = m.State != messages.Online
		if back {
			w.reconcile()
		}
	}
}

func (w *Machine) mustWait(m messages.Message) bool {
	switch m.(type) {
	case *messages.Permit, *messages.Authorize:
		return w.loading || len(w.inspections) > 0
	}
	return w.loading
}

func (w *Machine) serveHeld() {
	held := w.held
	w.held = nil
	for _, m := range held {
		w.serve(m)
	}
}

func (w *Machine) hash(m messages.Message, need messages.Need) {
	effect := Hash{Hashed: &Hashed{message: m}}
	for _, claim := range need.Claims {
		if claim.Node.Modelled() {
			effect.Nodes = append(effect.Nodes, claim.Node)
		}
	}
	w.Emit(effect)
}

func (w *Machine) hashed(h *Hashed) {
	switch m := h.message.(type) {
	case *messages.Permit:
		w.permit(m)
	case *messages.Authorize:
		w.authorize(m)
	case *messages.Inspected:
		w.inspected(m, h.since)
	}
}

// Annotate is the effect that answers a request for a CFC attribute, which a worker computes.
type Annotate struct {
	machine.IsEffect
	Request *messages.Annotate
	// Overlay is what an open handle is about to make of the file.
	Overlay cfc.Overlay
}

func (w *Machine) annotate(m *messages.Annotate) {
	effect := Annotate{Request: m}
	for _, g := range w.grants {
		if g.Inode == m.Inode && g.Generation != "" {
			effect.Overlay = g.Overlay
		}
	}
	w.Emit(effect)
}
