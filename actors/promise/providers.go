package promise

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/fabricfs/fabricfs/internal/promisewire"
)

const (
	maxSessions = 256
	// reconnectGrace is how long reads wait for a provider after a restart.
	reconnectGrace = 1500 * time.Millisecond
)

// provider outlasts its connections for as long as it has a promise.
type provider struct {
	key     string
	session *session
	// expected is set while it is given time to connect again.
	expected *time.Timer

	queue []*fetch
	sent  map[uint64]*fetch
	// busy counts the fetches that are sent, or are being cached.
	busy int
}

func (a *Actor) provider(key string) *provider {
	if a.providers[key] == nil {
		a.providers[key] = &provider{key: key, sent: map[uint64]*fetch{}}
	}
	return a.providers[key]
}

func (a *Actor) expect(from *provider) {
	if from.expected == nil {
		from.expected = a.after(reconnectGrace, func() {
			if from.expected != nil {
				a.lose(from)
			}
		})
	}
}

// admit takes the next connection.
func (a *Actor) admit() {
	a.work(func(ctx context.Context) func() {
		s := a.Door.next(ctx)
		if s == nil {
			return nil
		}
		return func() {
			a.admit()
			a.sessions++
			a.work(s.write)
			if a.sessions > maxSessions {
				s.send(verdict(0, 0, promisewire.ErrLimit))
				a.hangUp(s)
			} else {
				a.listen(s)
			}
		}
	})
}

// listen reads one frame at a time, so that a provider cannot flood the mailbox.
func (a *Actor) listen(s *session) {
	a.work(func(context.Context) func() {
		frame, err := s.read()
		return func() {
			if err == nil {
				err = a.hear(s, frame)
			}
			if err == nil {
				a.listen(s)
				return
			}
			if errors.Is(err, promisewire.ErrMalformed) {
				a.Recorder.Log.Warn().Err(err).Msg("a provider was disconnected")
			}
			a.hangUp(s)
		}
	})
}

func (a *Actor) hangUp(s *session) {
	a.sessions--
	if s.end(); s.from != nil && s.from.session == s {
		a.lose(s.from)
	}
}

func (a *Actor) hear(s *session, frame promisewire.Frame) error {
	if hello, ok := frame.(*promisewire.Hello); ok && s.from == nil {
		return a.welcome(s, hello)
	} else if s.from == nil || s.from.session != s {
		return promisewire.ErrMalformed
	}
	switch m := frame.(type) {
	case *promisewire.Data:
		a.answered(s.from, m)
	case *committed:
		number, err := a.commit(s.from, m)
		a.publish()
		s.send(verdict(m.ID, number, err))
	case *promisewire.Keep:
		err := a.keep(m)
		a.publish()
		s.send(verdict(m.ID, 0, err))
	case *promisewire.Destroy:
		if p := a.live(m.Promise); p != nil {
			a.destroy(p, func() { a.links.Resume(func() { s.send(verdict(m.ID, 0, nil)) }) })
		} else if _, destroyed := a.place(m.Promise); destroyed {
			s.send(verdict(m.ID, 0, nil))
		} else {
			s.send(verdict(m.ID, 0, promisewire.ErrUnknown))
		}
	default:
		return promisewire.ErrMalformed
	}
	return nil
}

func verdict(id, promise uint64, err error) *promisewire.Verdict {
	v := &promisewire.Verdict{ID: id, Promise: promise}
	if err != nil {
		v.Refusal, _ = errors.AsType[promisewire.Refusal](err)
		v.Detail = promisewire.Clip(strings.TrimPrefix(err.Error(), string(v.Refusal)))
	}
	return v
}

func (a *Actor) welcome(s *session, m *promisewire.Hello) error {
	if m.Version != promisewire.Version {
		s.send(verdict(0, 0, promisewire.ErrVersion))
		return promisewire.ErrVersion
	}
	if earlier := a.provider(m.Key); earlier.session != nil {
		earlier.session.end()
		a.lose(earlier)
	}
	from, reply := a.provider(m.Key), &promisewire.Welcome{}
	s.from, from.session, from.expected, a.listChanged = from, s, nil, true
	for _, p := range a.promises {
		if p.from == from && !p.destroyed() {
			a.setGone(p, time.Time{})
			reply.Trees = append(reply.Trees, p.treeID)
		}
	}
	s.send(reply)
	a.dispatch(from)
	return nil
}

func (a *Actor) lose(from *provider) {
	from.session, from.expected, a.listChanged = nil, nil, true
	for _, p := range a.promises {
		if p.from == from && !p.destroyed() && p.goneSince.IsZero() {
			a.setGone(p, time.Now())
			a.Recorder.Log.Info().Str("promise", p.name()).Msg("its provider is gone")
		}
	}
	a.abandon(from, func(*fetch) bool { return true }, errProviderGone)
	a.expire()
	a.trim()
}
