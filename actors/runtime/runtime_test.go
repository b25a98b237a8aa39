package runtime_test

import (
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/messages"
	"github.com/fabricfs/fabricfs/supervisor/sim"
)

const (
	piece  = "home/pieces/p/"
	source = `
export const result = (input) => ({ double: 2 * (input.count ?? 0) });
export const handlers = { add: { run(input, event) { input.count = (input.count ?? 0) + event.by; } } };`
)

func TestAChangeIsCommittedWithItsResult(t *testing.T) {
	sim.Run(t, 1, func(w *sim.World) {
		m := w.Mount()
		c := m.Client(1)
		c.MustWrite(piece+".src/main.js", source)
		m.Restart(messages.Runtime, sim.Hang)
		c.MustWrite(piece+"result/add.handler", `{"by": 4}`)
		require.JSONEq(t, `{"count": 4}`, w.Store.Value(fabric.Input).String())
		require.Equal(t, "8", c.MustRead(piece+"result/double"))

		require.ErrorIs(t, c.WriteFile(piece+".src/main.js", os.O_TRUNC, "export const = ;"), syscall.EINVAL)
		require.Equal(t, source, c.MustRead(piece+".src/main.js"))
	})
}

func TestAHandlerRunsAtMostOnceWhereverACrashComes(t *testing.T) {
	for effect, reached := 1, true; reached; effect++ {
		sim.Run(t, 1, func(w *sim.World) {
			c := w.Mount().Client(1)
			c.MustWrite(piece+".src/main.js", source)
			w.CrashAt(effect, []sim.Crash{sim.Panic, sim.Hang, sim.Kill}[effect%3])
			err := c.WriteFile(piece+"result/add.handler", os.O_TRUNC, `{"by": 1}`)
			where := w.Crashed()
			reached = where != ""
			w.CrashAt(0, "")
			time.Sleep(sim.Deadline)
			allowed := []string{"2"}
			if err != nil {
				allowed = append(allowed, "0")
			}
			require.Contains(t, allowed, c.MustRead(piece+"result/double"), "%s; error: %v", where, err)
		})
	}
}
