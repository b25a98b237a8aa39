package nodewire

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/fabricfs/fabricfs/internal/unixsock"
)

// While no server listens, it is tried again ever more slowly, between these.
const (
	firstPause = 2 * time.Millisecond
	lastPause  = 100 * time.Millisecond
)

// Keeper holds copies of the descriptors of a service's mounts. It is for one goroutine.
type Keeper struct {
	Dir Dir
	// Plugin says that this process outlasts the service.
	Plugin bool
	// Synced, if set, is called with the server's store once the keeper has all, and with nothing when the server is gone.
	Synced func(store string)

	held map[string][]int
}

// Run follows one server after another until the context ends, and then lets go of all.
func (k *Keeper) Run(ctx context.Context) {
	defer k.Close()
	for pause := firstPause; ctx.Err() == nil; pause = min(2*pause, lastPause) {
		if k.Follow(ctx) {
			pause = firstPause
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

// Follow offers what it has to the server, and keeps what that has until it is gone. It reports whether there was one.
func (k *Keeper) Follow(ctx context.Context) bool {
	conn, err := unixsock.DialPackets(ctx, k.Dir.socket())
	if err != nil {
		return false
	}
	defer conn.Close() //nolint:errcheck // the server goes by what it has read
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if k.held == nil {
		k.held = map[string][]int{}
	}
	err = send(conn, message{Verb: verbKeep, Plugin: k.Plugin})
	for mount, fds := range k.held {
		if err == nil {
			err = send(conn, message{Verb: verbHold, Mount: mount, fds: fds})
		}
	}
	if err == nil && send(conn, message{Verb: verbSynced}) == nil {
		k.follow(conn)
	}
	return true
}

func (k *Keeper) follow(conn *net.UnixConn) {
	for {
		m, err := receive(conn)
		if err != nil {
			m = message{Verb: verbSynced}
		}
		switch m.Verb {
		case verbHold, verbDrop:
			closeAll(k.held[m.Mount])
			if k.held[m.Mount] = m.fds; len(m.fds) == 0 {
				delete(k.held, m.Mount)
			}
		case verbSynced:
			if k.Synced != nil {
				k.Synced(m.Store)
			}
		default:
			closeAll(m.fds)
		}
		if err != nil {
			return
		}
	}
}

// Holds counts the mounts. Synced may call it.
func (k *Keeper) Holds() int { return len(k.held) }

// Close lets go of all. The mounts that nobody else holds end.
func (k *Keeper) Close() {
	for _, fds := range k.held {
		closeAll(fds)
	}
	clear(k.held)
}

// ErrNoService reports that no server has answered in time.
const ErrNoService noService = "the node service does not answer"

type noService string

func (e noService) Error() string { return string(e) }

// request asks one server after another, since each request is safe to repeat.
func (d Dir) request(ctx context.Context, m message) (message, error) {
	for pause := firstPause; ; pause = min(2*pause, lastPause) {
		reply, err := d.requestOnce(ctx, m)
		if err == nil && reply.Error != nil {
			return reply, reply.Error
		} else if err == nil {
			return reply, nil
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return reply, fmt.Errorf("%w: %w", ErrNoService, errors.Join(err, ctx.Err()))
		}
	}
}

func (d Dir) requestOnce(ctx context.Context, m message) (message, error) {
	conn, err := unixsock.DialPackets(ctx, d.socket())
	if err != nil {
		return message{}, err
	}
	defer conn.Close() //nolint:errcheck // the reply says what has been done
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if err := send(conn, m); err != nil {
		return message{}, err
	}
	return receive(conn)
}

// Publish returns once the volume answers at its target. It does nothing if that is so already.
func (d Dir) Publish(ctx context.Context, v Volume) error {
	_, err := d.request(ctx, message{Verb: verbPublish, Volume: v})
	return err
}

// Unpublish ends the volume's mount at a target, if there is one, and removes the directory.
func (d Dir) Unpublish(ctx context.Context, id, target string) error {
	_, err := d.request(ctx, message{Verb: verbUnpublish, Volume: Volume{ID: id, Target: target}})
	return err
}

// Usage measures the volume that is published at a target.
func (d Dir) Usage(ctx context.Context, id, target string) (Usage, error) {
	reply, err := d.request(ctx, message{Verb: verbUsage, Volume: Volume{ID: id, Target: target}})
	return reply.Usage, err
}

// AskToHandOver has the server, if there is one, finish what is in flight and exit.
func (d Dir) AskToHandOver(ctx context.Context) {
	_, _ = d.requestOnce(ctx, message{Verb: verbHandOver}) // its lock says when it has
}
