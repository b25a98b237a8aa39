package fusegw

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/internal/control"
	"github.com/fabricfs/fabricfs/messages"
)

// Chaos holds the hooks that chaos scenarios need.
type Chaos struct {
	// OnStage is called whenever a mutation enters one of Stages, inside the
	// coordinator. It must not block.
	OnStage func(stage string)
	// StuckAfter is how long an actor may spend on one message before it is
	// replaced. The default is three seconds.
	StuckAfter time.Duration
	// RecordLifetime is how long a CFC prepare lasts. The default is an hour.
	RecordLifetime time.Duration
	// NoResend makes a supervised mount recover as on a kernel before 6.9.
	NoResend bool
}

// Actors returns the names of a gateway's actors.
func Actors() (names []string) {
	for _, actor := range messages.Actors() {
		names = append(names, string(actor))
	}
	return names
}

// Stages returns the stages that a mutation passes, in order. It skips
// cfc-prepared while CFC is disabled.
func Stages() []string {
	return []string{
		string(messages.StageQueued), string(messages.StageValidating), string(messages.StageCFCPrepared), string(messages.StageApplying),
		string(messages.StageSyncing), string(messages.StageProjecting), string(messages.StageFinalizing),
	}
}

// Fault is a failure that can be injected into an actor.
type Fault string

// The faults.
const (
	// Kill makes the actor panic.
	Kill Fault = "kill"
	// Jam makes the actor hang, until it is found stuck and replaced.
	Jam Fault = "jam"
	// Deafen, for the adapter, stops the process from reading requests while it
	// still sends heartbeats. Only a supervisor's watchdog recovers from it.
	Deafen Fault = "deafen"
)

// Inject injects a fault into one of the gateway's actors.
func (g *Gateway) Inject(fault Fault, actor string) error {
	name, err := messages.ParseActor(actor)
	switch {
	case err != nil:
		return err
	case fault == Kill:
		g.tree.Kill(name)
	case fault == Jam:
		g.tree.Jam(name)
	case fault == Deafen && name == messages.Adapter:
		g.reader.Jam()
	default:
		return fmt.Errorf("the %s actor has no fault %q", actor, fault)
	}
	return nil
}

func (g *Gateway) handleCommand(command string) error {
	fault, actor, _ := strings.Cut(command, " ")
	return g.Inject(Fault(fault), actor)
}

// Inject injects a fault into an actor of the mount at dir, which another process serves
// with ServeOptions.ControlSocket set.
func Inject(ctx context.Context, dir string, fault Fault, actor string) error {
	status, err := ReadStatus(ctx, dir)
	if err != nil {
		return err
	}
	if status.ControlSocket == "" {
		return fmt.Errorf("%s takes no chaos commands; mount it with --chaos", dir)
	}
	return control.Send(ctx, status.ControlSocket, string(fault)+" "+actor)
}
