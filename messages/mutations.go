package messages

import (
	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// Stage is a state of the mutation state machine.
type Stage string

// A mutation passes the stages in this order, and may leave for one of the
// outcomes from any of them.
const (
	StageQueued     Stage = "queued"
	StageValidating Stage = "validating"
	// StageCFCPrepared is skipped while CFC is disabled.
	StageCFCPrepared Stage = "cfc-prepared"
	StageApplying    Stage = "applying"
	StageSyncing     Stage = "syncing"
	StageProjecting  Stage = "projecting"
	StageFinalizing  Stage = "finalizing"
)

// The outcomes.
const (
	Succeeded            Stage = "succeeded"
	FailedKnown          Stage = "failed-known"
	TimedOutUnknown      Stage = "timed-out-unknown"
	DisconnectedReadOnly Stage = "disconnected-readonly"
)

// Mutation is a request that changes the store. A tree's actor sends it to the
// coordinator, which answers its slot. Nobody changes it once it is sent.
type Mutation struct {
	*Slot
	Request Request
	// Cell is the queue that it joins. Operations on spaces and pieces leave
	// the fields empty that do not apply.
	Cell fabric.CellRef
	// Step is what the request's name stands for; From is a rename's old name.
	Step, From layout.Step
	// Once is set for the call of a handler, which no restart may repeat.
	Once bool
	// Refusal is set if the mutation is sure to fail.
	Refusal error
	// Tree is the one whose actor prepares and projects it. File is the operation of a Posix tree.
	Tree Tree
	File fabric.FileOp
	// NeedsBucket is set if its commit may have to wait for object storage.
	NeedsBucket bool
	// Fence is the session in which its file was locked, or zero.
	Fence int64
}

// Projector returns the actor that prepares and projects the mutation.
func (m *Mutation) Projector() Actor { return m.Tree.Info().Actor }

// Between the coordinator and a tree's actor.
type (
	// Prepare asks for a mutation whose turn has come to be resolved against
	// the newest revisions.
	Prepare struct {
		OnCleanupLane
		Mutation *Mutation
		// Conflict is why the attempt before failed; Conflicts counts them.
		Conflict  *fabric.ConflictError
		Conflicts int
	}
	// Prepared answers Prepare.
	Prepared struct {
		OnCleanupLane
		Mutation *Mutation
		Planner  layout.Planner
		// Labelling is nil if no cell changes, and Need is empty if no prepare is looked for.
		Labelling *cfc.Labelling
		Need      Need
		Err       error
	}
	// Project asks that the tree show a commit, and that its reply be staged.
	Project struct {
		OnCleanupLane
		Mutation *Mutation
		ID       fabric.OpID
		Changes  []fabric.Change
		// Await is set instead of Changes if only the receipt is known: the
		// feed brings the changes up to this position.
		Await fabric.Seq
	}
	// Projected answers Project, once the kernel's caches are clean.
	Projected struct {
		OnCleanupLane
		Mutation *Mutation
	}
)

// To and from the runtime.
type (
	// Evaluate asks for the commit of a mutation that runs a pattern's code.
	Evaluate struct {
		OnCleanupLane
		Mutation   *Mutation
		Evaluation layout.Evaluation
	}
	// Planned answers Evaluate.
	Planned struct {
		OnCleanupLane
		Mutation *Mutation
		Commit   fabric.Commit
		Err      error
	}
	// CallTool is a read that a tool's output answers. The runtime fills in the
	// content, and passes it on to the handle actor.
	CallTool struct {
		*Refreshed
		Live      layout.Live
		Tool      string
		Arguments []byte
	}
)
