package supervisor

import (
	"fmt"

	"github.com/asynkron/protoactor-go/actor"
	"go.opentelemetry.io/otel/attribute"

	"github.com/fabricfs/fabricfs/actors/mailbox"
	"github.com/fabricfs/fabricfs/messages"
)

// event is what an actor has published.
type event struct {
	from    *child
	message messages.Message
}

// subscribe connects an actor to protoactor's event stream. Subscribers get an
// event before Publish returns, in the reverse order of their specs. So CFC writeback,
// which holds mutations back after a reconnect, has it before the coordinator.
func (t *Tree) subscribe(c *child) {
	t.system.EventStream.Subscribe(func(published any) {
		switch e := published.(type) {
		case event:
			if e.from != c {
				c.box.Post(e.message)
			}
		case *actor.SupervisorEvent:
			if pid := c.pid.Load(); pid != nil && pid.Equal(e.Child) {
				t.notePanic(c, e)
			}
		}
	})
}

func (t *Tree) notePanic(c *child, e *actor.SupervisorEvent) {
	t.noteRestart(c, fmt.Sprint(e.Reason))
	if crash, ok := e.Reason.(*mailbox.Crash); ok && crash.Cause != killed {
		t.recorder.Log.Error().Str("actor", string(c.Name)).Str("stack", crash.Stack).Msg("actor panicked")
	}
}

func (t *Tree) noteRestart(c *child, cause string) {
	c.restarts.Add(1)
	t.recorder.Event("actor.restart", attribute.String("actor", string(c.Name)), attribute.String("cause", cause))
}
