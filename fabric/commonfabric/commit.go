package commonfabric

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/memory"
)

// Commit implements fabric.Backend. It succeeds only once the server has accepted the commit.
func (b *Backend) Commit(ctx context.Context, c fabric.Commit) (changes []fabric.Change, err error) {
	if c.CreateSpace || len(c.Create)+len(c.Rename)+len(c.Delete) > 0 || c.File != nil {
		return nil, fmt.Errorf("%w: on a Common Fabric server, pieces are made, renamed and removed with its own tools", fabric.ErrUnsupported)
	}
	s, err := b.space(ctx, c.Space)
	if err != nil {
		return nil, notApplied(err)
	}
	a, err := b.attempts.begin(c.ID, s)
	if err != nil {
		return nil, err
	}
	defer func() { b.attempts.end(a, err) }()
	if c.Invoke != nil {
		return s.invoke(ctx, c, a)
	}
	// The server refuses a commit whose reads are stale. Nothing was applied then,
	// so the commit is rebuilt.
	for tries := 0; ; tries++ {
		err = s.withConnection(ctx, func() (err error) {
			changes, err = s.edit(ctx, c, a)
			return err
		})
		if !memory.RefusedWith(err, memory.Conflict) {
			return changes, err
		}
		select {
		case <-time.After(rand.N(time.Millisecond << min(tries, 6))):
		case <-ctx.Done():
		}
	}
}

func (s *space) edit(ctx context.Context, c fabric.Commit, a *attempt) (changes []fabric.Change, err error) {
	shown := make([]*fabric.Value, len(c.Edits))
	for i, edit := range c.Edits {
		var missed []fabric.Change
		shown[i], missed, err = s.rebase(ctx, edit)
		if err != nil {
			return nil, err
		}
		changes = append(changes, missed...)
	}
	var refusal error
	r, err := s.read(ctx, func(r *readPass) {
		r.reads, refusal = map[string]place{}, nil
		for i := 0; i < len(c.Edits) && refusal == nil; i++ {
			refusal = r.apply(c.Edits[i], shown[i], s.views[c.Edits[i].Base.Ref.Piece])
		}
	})
	if err != nil {
		return nil, notApplied(err)
	}
	commit, involved := r.commit(), slices.Collect(maps.Keys(r.used))
	switch {
	case s.hasStaleReads(r):
		return nil, &memory.Refusal{Name: memory.Conflict}
	case refusal != nil:
		return nil, refusal
	case len(commit.Operations) > 0:
		err = s.send(ctx, a, commit)
	case len(commit.Reads.Confirmed) > 0:
		// The value is to stay as it is. The server still has to confirm that it is what we think.
		if err = notApplied(s.session.Fetch(ctx, involved)); err == nil && s.hasStaleReads(r) {
			err = &memory.Refusal{Name: memory.Conflict}
		}
	}
	if memory.RefusedWith(err, memory.Conflict) {
		if failed := s.session.Fetch(ctx, involved); failed != nil {
			return nil, notApplied(failed)
		}
	}
	if err != nil {
		return nil, err
	}
	var made []fabric.Change
	a.touched = slices.Collect(maps.Keys(r.edited))
	if err = s.session.Fetch(ctx, a.touched); err == nil {
		made, err = s.refresh(ctx, &c)
	}
	if err != nil { // not wrapped: the commit stands, as its receipt will say
		return nil, fmt.Errorf("read the commit back: %s", err.Error())
	}
	return append(changes, made...), nil
}

// hasStaleReads reports whether a document that a write was made from is newer than what is shown.
func (s *space) hasStaleReads(r *readPass) bool {
	s.replica.mu.Lock()
	defer s.replica.mu.Unlock()
	for at := range r.used {
		if s.replica.changed[at] {
			return true
		}
	}
	return false
}

// rebase returns the cell as it is shown now, unless a change since the edit's
// base conflicts with the edit.
func (s *space) rebase(ctx context.Context, edit fabric.Edit) (shown *fabric.Value, missed []fabric.Change, err error) {
	v, err := s.loadView(ctx, edit.Base.Ref.Piece)
	if err != nil {
		return nil, nil, notApplied(err)
	}
	now := v.cells[edit.Base.Ref.Name]
	missed, whole := s.backend.feed.since(edit.Base, now)
	if !whole {
		return nil, nil, &fabric.ConflictError{Cell: edit.Base.Ref}
	}
	_, _, _, err = edit.Rebase(missed, time.Now())
	return now.Value, missed, err
}

func (r *readPass) apply(edit fabric.Edit, shown *fabric.Value, v *view) error {
	switch cell := edit.Base.Ref.Name; {
	case cell == fabric.Input || cell == fabric.Result:
		return r.write(key{ID: documentID(edit.Base.Ref.Piece)}, edit, shown)
	case cell != fabric.Drafts && len(edit.Patches) > 0:
		return fmt.Errorf("%w: a piece's %s cannot be changed on a Common Fabric server", fabric.ErrUnsupported, cell)
	case cell == fabric.Labels && v != nil:
		for at, doc := range v.uses {
			if doc.value.Get("cfc") != nil {
				r.get(place{at, fabric.Path{"cfc"}})
			}
		}
	}
	return nil
}

// send returns a conflict as the server's refusal, and other results as a Backend does.
func (s *space) send(ctx context.Context, a *attempt, commit memory.Commit) error {
	a.ticket = s.session.NewTicket()
	for _, operation := range commit.Operations {
		a.touched = append(a.touched, operation.Key)
	}
	err := s.session.Transact(ctx, a.ticket, commit)
	refusal, refused := errors.AsType[*memory.Refusal](err)
	a.sent = !refused && !errors.Is(err, memory.ErrNotSent)
	if a.sent {
		a.landed = err == nil
		if err != nil {
			return fmt.Errorf("no answer came: %s", err.Error())
		}
		return nil
	}
	switch {
	case !refused || !s.session.Connected() || refusal.Name == memory.Unauthorized:
		return notApplied(err)
	case refusal.Name == memory.Conflict:
		return refusal
	case refusal.Name == memory.Unparsed:
		return fmt.Errorf(`%w: the server cannot parse the value; an object whose only key starts with a slash must be a valid tagged value, or be wrapped in {"/quote": …}`, fabric.ErrInvalid)
	}
	return fmt.Errorf("%w: %w", fabric.ErrRejected, refusal)
}
