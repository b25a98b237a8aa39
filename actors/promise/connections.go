package promise

import (
	"context"
	"errors"

	"github.com/fabricfs/fabricfs/internal/machine/promises"
	"github.com/fabricfs/fabricfs/internal/promisewire"
	"github.com/fabricfs/fabricfs/messages"
)

const maxConnections = 256

// accepted is a worker's result.
type accepted struct {
	messages.OnCleanupLane
	conn *promisewire.Conn
}

func (a *Actor) accept() {
	a.Go(func(ctx context.Context) messages.Message {
		if conn := a.cfg.Listener.Accept(ctx); conn != nil {
			return &accepted{conn: conn}
		}
		return nil
	})
}

func (a *Actor) accepted(conn *promisewire.Conn) {
	a.accept()
	a.Go(func(ctx context.Context) messages.Message {
		conn.WriteAll(ctx)
		return nil
	})
	a.connections++
	if a.connections > maxConnections {
		conn.Send(promisewire.NewResult(0, 0, promisewire.ErrLimit))
		conn.End()
	}
	a.readFrame(conn)
}

// readFrame takes one at a time, so that a provider cannot flood the mailbox.
func (a *Actor) readFrame(conn *promisewire.Conn) {
	if conn.Ended() {
		a.connections--
		return
	}
	a.Go(func(context.Context) messages.Message {
		frame, err := conn.Next()
		if err == nil {
			return &promises.Received{Conn: conn, Frame: frame}
		} else if errors.Is(err, promisewire.ErrMalformed) {
			a.Recorder.Log.Warn().Err(err).Msg("a provider was disconnected")
		}
		return &promises.Disconnected{Conn: conn}
	})
}

func sendFrame(e promises.SendFrame) {
	if e.Frame == nil {
		e.Conn.End()
	} else {
		e.Conn.Send(e.Frame)
	}
}
