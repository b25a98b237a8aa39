package writeback

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// match returns the record that covers a claim, or why none does. A record that
// the same request has taken still counts, since requests are repeated after
// conflicts and crashes.
func (a *Actor) match(claim cfc.Claim, by owner) (*record, error) {
	if err := modelled(claim); err != nil {
		return nil, err
	}
	var refusal error
	for _, trusted := range [...]bool{true, false} {
		i := slices.IndexFunc(a.records, func(r *record) bool { return r.hasKey(claim.Inode, claim.Operation, claim.Name, trusted) })
		if i < 0 {
			continue
		}
		err := a.judge(a.records[i], claim, by)
		if err == nil {
			return a.records[i], nil
		}
		refusal = cmp.Or(refusal, err)
	}
	return nil, cmp.Or(refusal, cfc.Deny("the %s was not prepared", claim.Operation))
}

func modelled(claim cfc.Claim) error {
	if role := claim.At.Role; !claim.Node.Modelled() || role != layout.Value && role != layout.View && role != layout.Document {
		return cfc.Deny("a %s here cannot be labelled; only values and documents can", claim.Operation)
	}
	return nil
}

func (a *Actor) judge(r *record, claim cfc.Claim, by owner) error {
	own := r.Status == applied && r.Owner.Request != 0 && r.Owner.Request == by.Request
	switch {
	case !r.Trusted && a.Mode.Enforces():
		return cfc.Deny("the %s was prepared under "+cfc.CompatPrefix+"*, which authorises nothing", claim.Operation)
	case r.Status == stale:
		return cfc.ErrOldGeneration
	case r.Status != pending && !own:
		return cfc.Deny("the prepare of the %s has been used", claim.Operation)
	case time.Since(r.CreatedAt) > a.Lifetime:
		return cfc.Deny("the prepare of the %s has expired", claim.Operation)
	}
	switch err := claim.Match(r.prepare, a.Mode); {
	case errors.Is(err, cfc.ErrOldGeneration):
		a.outdate(r)
		return err
	case err != nil:
		return err
	case !own && slices.Contains(a.used, r.usedID()):
		return cfc.Deny("the operationId of the %s has been used", claim.Operation)
	case claim.Operation.Creates() && !a.quarantine.admits(r, claim):
		return cfc.Deny("the %s is not in quarantine as it was prepared", claim.Operation)
	}
	return nil
}

func (a *Actor) outdate(r *record) {
	r.enter(stale, cfc.ErrOldGeneration.Error())
	a.abort(r)
	a.saver.dirty = true
}

func (a *Actor) use(r *record, by owner) {
	if id := r.usedID(); id != "" && r.Status == pending {
		a.used = append(a.used[max(0, len(a.used)+1-maxUsedIDs):], id)
	}
	r.enter(applied, "")
	r.Owner, a.saver.dirty = by, true
}

// matchAny returns the records of those claims that are covered, if any is.
func (a *Actor) matchAny(claims []cfc.Claim, by owner) (found []*record, refusal error) {
	for _, claim := range claims {
		r, err := a.match(claim, by)
		if found = append(found, r); refusal == nil || errors.Is(err, cfc.ErrOldGeneration) {
			refusal = err
		}
	}
	if slices.ContainsFunc(found, func(r *record) bool { return r != nil }) {
		return found, nil
	}
	return nil, refusal
}

// conclude gives the verdict once what it has used up is on disk.
func (a *Actor) conclude(slot *messages.Slot, need messages.Need, refusal error, answer func(error)) {
	unannotated := need.Claims[0].Node == nil && a.Mode == cfc.EnforceExplicit
	verdict := func(err error) {
		if err = cmp.Or(refusal, err); err != nil && !unannotated {
			a.diagnose(slot, err)
		}
		if unannotated || !a.Mode.Enforces() {
			err = nil
		}
		answer(err)
	}
	if a.saver.dirty || a.saver.busy {
		a.save(verdict)
	} else {
		verdict(nil)
	}
}

// permit grants a handle what its write prepare allows or, with O_TRUNC, its
// truncate prepare.
func (a *Actor) permit(m *messages.Permit) {
	by, claims := owner{m.Origin.Unique, m.Handle}, m.Need.Claims
	if !a.watch(m.Slot, by, true) {
		return
	}
	if m.Flags.Truncate {
		claims = []cfc.Claim{claims[0], claims[0]}
		claims[1].Operation = cfc.Truncate
	}
	found, err := a.matchAny(claims, by)
	if err == nil {
		g := &grant{Owner: by, Inode: claims[0].Inode, Writes: found[0] != nil, Generation: claims[0].Node.Generation()}
		found = slices.DeleteFunc(found, func(r *record) bool { return r == nil })
		g.Overlay = found[0].prepare.Overlay()
		for _, r := range found {
			a.use(r, by)
			g.Overlay.Label = g.Overlay.Label.Join(r.prepare.Overlay().Label)
		}
		err = a.addGrant(g)
	}
	a.conclude(m.Slot, m.Need, err, func(err error) {
		if err != nil {
			m.Fail(err)
		} else {
			a.links.Send(messages.Projection, &messages.Permitted{Open: m.Open, Handle: by.Handle})
		}
	})
}

func (a *Actor) addGrant(g *grant) error {
	a.grants = slices.DeleteFunc(a.grants, func(old *grant) bool { return old.Owner.is(g.Owner) })
	if len(a.grants) >= maxGrants {
		return messages.ErrOverloaded
	}
	g.Since, a.grants = time.Now(), append(a.grants, g)
	return nil
}

func (a *Actor) grantOf(by owner) *grant {
	if i := slices.IndexFunc(a.grants, func(g *grant) bool { return g.Owner.is(by) }); i >= 0 {
		return a.grants[i]
	}
	return nil
}

func (a *Actor) authorize(m *messages.Authorize) {
	by, answer := ownerOf(m.Mutation), &messages.Authorized{Mutation: m.Mutation, Question: m}
	if !a.watch(m.Mutation.Slot, by, false) {
		return
	}
	var err error
	if _, saves := m.Mutation.Request.(*messages.Save); saves {
		err = a.authorizeSave(m.Need, by, answer)
	} else {
		err = a.authorizeCall(m.Need, by, answer)
	}
	a.conclude(m.Mutation.Slot, m.Need, err, func(err error) {
		answer.Err = err
		a.links.Send(messages.Mutations, answer)
	})
}

// authorizeSave checks the generation for a handle's first commit only: after
// that the handle has changed it itself.
func (a *Actor) authorizeSave(need messages.Need, by owner, answer *messages.Authorized) error {
	claim, g := need.Claims[0], a.grantOf(owner{Handle: by.Handle})
	if g == nil {
		return cmp.Or(modelled(claim), cfc.Deny("the %s was not prepared when the file was opened", claim.Operation))
	}
	// A client may prepare once the file is open, from what that shows.
	claim.Alias = g.Overlay.Generation
	var refusal error
	for _, claim.Operation = range [...]cfc.Operation{cfc.Truncate, cfc.Write} {
		var r *record
		if r, refusal = a.match(claim, by); refusal == nil {
			a.use(r, by)
			g.Writes, g.Overlay.Label = g.Writes || claim.Operation == cfc.Write, g.Overlay.Label.Join(r.prepare.Overlay().Label)
		}
	}
	if answer.Marks = claim.Writes(g.Overlay.Label); need.HasText && !g.Writes {
		return refusal
	}
	if g.Generation == "" {
		return nil
	}
	if claim.Node.Modelled() && g.Generation == claim.Node.Generation() {
		answer.Checked = claim.Node.Scope
		return nil
	}
	for _, r := range a.records {
		if r.Owner.is(by) && r.Status == applied {
			a.outdate(r)
		}
	}
	return cfc.ErrOldGeneration
}

// authorizeCall is for a mutation that one system call makes.
func (a *Actor) authorizeCall(need messages.Need, by owner, answer *messages.Authorized) error {
	claims := need.Claims
	// A rename commits the bytes of a writer that has the file open.
	if g := a.grantOf(owner{Handle: by.Handle}); g != nil && g.Writes {
		answer.Marks.Value = g.Overlay.Label
	} else if by.Handle != 0 && a.Mode.Enforces() {
		return cfc.Deny("the %s of the file being renamed was not prepared", cfc.Write)
	}
	for _, claim := range claims {
		if err := modelled(claim); err != nil {
			return err
		}
	}
	found, err := a.matchAny(claims, by)
	if i := slices.Index(found, nil); i >= 0 && claims[0].Inode != claims[1].Inode {
		_, err = a.match(claims[i], by) // one prepare will do only within a directory
	}
	if err != nil {
		return err
	}
	for i, r := range found {
		if r != nil {
			a.use(r, owner{Request: by.Request})
			answer.Marks = answer.Marks.Join(claims[i].Marks(r.prepare))
		}
	}
	if answer.Checked = claims[0].Node.Scope; claims[0].Operation == cfc.Create {
		return a.addGrant(&grant{Owner: by, Writes: true, Overlay: found[0].prepare.Overlay()})
	}
	return nil
}
