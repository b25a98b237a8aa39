package prepares

import (
	"cmp"
	"errors"
	"slices"

	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// match returns the record that covers a claim, or why none does. A record that
// the same request has taken still counts, since requests are repeated after
// conflicts and crashes.
func (w *Machine) match(claim cfc.Claim, by owner) (*record, error) {
	if err := modelled(claim); err != nil {
		return nil, err
	}
	var refusal error
	for _, trusted := range [...]bool{true, false} {
		i := slices.IndexFunc(w.records, func(r *record) bool { return r.hasKey(claim.Inode, claim.Operation, claim.Name, trusted) })
		if i < 0 {
			continue
		}
		err := w.check(w.records[i], claim, by)
		if err == nil {
			return w.records[i], nil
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

func (w *Machine) check(r *record, claim cfc.Claim, by owner) error {
	own := r.Status == applied && r.Owner.Request != 0 && r.Owner.Request == by.Request
	switch {
	case !r.Trusted && w.Mode.Enforces():
		return cfc.Deny("the %s was prepared under "+cfc.CompatPrefix+"*, which authorises nothing", claim.Operation)
	case r.Status == stale:
		return cfc.ErrOldGeneration
	case r.Status != pending && !own:
		return cfc.Deny("the prepare of the %s has been used", claim.Operation)
	case w.now.Sub(r.CreatedAt) > w.Lifetime:
		return cfc.Deny("the prepare of the %s has expired", claim.Operation)
	}
	switch err := claim.Match(r.prepare, w.Mode); {
	case errors.Is(err, cfc.ErrOldGeneration):
		w.markStale(r)
		return err
	case err != nil:
		return err
	case !own && slices.Contains(w.used, r.usedID()):
		return cfc.Deny("the operationId of the %s has been used", claim.Operation)
	case claim.Operation.Creates() && !w.quarantine.admits(r, claim):
		return cfc.Deny("the %s is not in quarantine as it was prepared", claim.Operation)
	}
	return nil
}

func (w *Machine) markStale(r *record) {
	w.setStatus(r, stale, cfc.ErrOldGeneration.Error())
	w.abort(r)
	w.dirty = true
}

func (w *Machine) use(r *record, by owner) {
	if id := r.usedID(); id != "" && r.Status == pending {
		w.used = append(w.used[max(0, len(w.used)+1-maxUsedIDs):], id)
	}
	w.setStatus(r, applied, "")
	r.Owner, w.dirty = by, true
}

// matchAny returns the records of those claims that are covered, if any is.
func (w *Machine) matchAny(claims []cfc.Claim, by owner) (found []*record, refusal error) {
	for _, claim := range claims {
		r, err := w.match(claim, by)
		found = append(found, r)
		if refusal == nil || errors.Is(err, cfc.ErrOldGeneration) {
			refusal = err
		}
	}
	if slices.ContainsFunc(found, func(r *record) bool { return r != nil }) {
		return found, nil
	}
	return nil, refusal
}

// decision is the answer to a Permit or an Authorize.
type decision struct {
	slot    *messages.Slot
	need    messages.Need
	refusal error
	// One of these is set.
	permit     *messages.Permit
	authorized *messages.Authorized
}

// reply answers the request after the prepares that it has used are saved.
func (w *Machine) reply(d decision) {
	if w.dirty || w.saving != nil {
		w.save(d)
	} else {
		d.saved(w, nil)
	}
}

func (d decision) saved(w *Machine, err error) {
	unannotated := d.need.Claims[0].Node == nil && w.Mode == cfc.EnforceExplicit
	if err = cmp.Or(d.refusal, err); err != nil && !unannotated {
		w.diagnose(d.slot, err)
	}
	if unannotated || !w.Mode.Enforces() {
		err = nil
	}
	switch {
	case d.authorized != nil:
		d.authorized.Err = err
		w.Send(messages.Mutations, d.authorized)
	case err != nil:
		w.Fail(d.permit, err)
	default:
		w.Send(messages.Projection, &messages.Permitted{Open: d.permit.Open, Handle: d.permit.Handle})
	}
}

// permit grants a handle what its write prepare allows or, with O_TRUNC, its
// truncate prepare.
func (w *Machine) permit(m *messages.Permit) {
	by, claims := owner{m.Origin.Unique, m.Handle}, m.Need.Claims
	if !w.watch(m.Slot, by, true) {
		return
	}
	if m.Flags.Truncate {
		claims = []cfc.Claim{claims[0], claims[0]}
		claims[1].Operation = cfc.Truncate
	}
	found, err := w.matchAny(claims, by)
	if err == nil {
		g := &grant{Owner: by, Inode: claims[0].Inode, Writes: found[0] != nil, Generation: claims[0].Node.Generation()}
		found = slices.DeleteFunc(found, func(r *record) bool { return r == nil })
		g.Overlay = found[0].prepare.Overlay()
		for _, r := range found {
			w.use(r, by)
			g.Overlay.Label = g.Overlay.Label.Join(r.prepare.Overlay().Label)
		}
		err = w.addGrant(g)
	}
	w.reply(decision{slot: m.Slot, need: m.Need, refusal: err, permit: m})
}

func (w *Machine) addGrant(g *grant) error {
	w.grants = slices.DeleteFunc(w.grants, func(old *grant) bool { return old.Owner.is(g.Owner) })
	if len(w.grants) >= maxGrants {
		return messages.ErrOverloaded
	}
	g.Since, w.grants = w.now, append(w.grants, g)
	return nil
}

func (w *Machine) grantOf(by owner) *grant {
	if i := slices.IndexFunc(w.grants, func(g *grant) bool { return g.Owner.is(by) }); i >= 0 {
		return w.grants[i]
	}
	return nil
}

func (w *Machine) authorize(m *messages.Authorize) {
	by, answer := ownerOf(m.Mutation), &messages.Authorized{Mutation: m.Mutation, Question: m}
	if !w.watch(m.Mutation.Slot, by, false) {
		return
	}
	var err error
	if _, saves := m.Mutation.Request.(*messages.Save); saves {
		err = w.authorizeSave(m.Need, by, answer)
	} else {
		err = w.authorizeCall(m.Need, by, answer)
	}
	w.reply(decision{slot: m.Mutation.Slot, need: m.Need, refusal: err, authorized: answer})
}

// authorizeSave checks the generation for a handle's first commit only: after
// that the handle has changed it itself.
func (w *Machine) authorizeSave(need messages.Need, by owner, answer *messages.Authorized) error {
	claim, g := need.Claims[0], w.grantOf(owner{Handle: by.Handle})
	if g == nil {
		return cmp.Or(modelled(claim), cfc.Deny("the %s was not prepared when the file was opened", claim.Operation))
	}
	// A client may prepare once the file is open, from what that shows.
	claim.Alias = g.Overlay.Generation
	var refusal error
	for _, claim.Operation = range [...]cfc.Operation{cfc.Truncate, cfc.Write} {
		var r *record
		if r, refusal = w.match(claim, by); refusal == nil {
			w.use(r, by)
			g.Writes, g.Overlay.Label = g.Writes || claim.Operation == cfc.Write, g.Overlay.Label.Join(r.prepare.Overlay().Label)
		}
	}
	answer.Marks = claim.Writes(g.Overlay.Label)
	if need.HasText && !g.Writes {
		return refusal
	}
	if g.Generation == "" {
		return nil
	}
	if claim.Node.Modelled() && g.Generation == claim.Node.Generation() {
		answer.Checked = claim.Node.Scope
		return nil
	}
	for _, r := range w.records {
		if r.Owner.is(by) && r.Status == applied {
			w.markStale(r)
		}
	}
	return cfc.ErrOldGeneration
}

// authorizeCall is for a mutation that one system call makes.
func (w *Machine) authorizeCall(need messages.Need, by owner, answer *messages.Authorized) error {
	claims := need.Claims
	// A rename commits the bytes of a writer that has the file open.
	if g := w.grantOf(owner{Handle: by.Handle}); g != nil && g.Writes {
		answer.Marks.Value = g.Overlay.Label
	} else if by.Handle != 0 && w.Mode.Enforces() {
		return cfc.Deny("the %s of the file being renamed was not prepared", cfc.Write)
	}
	for _, claim := range claims {
		if err := modelled(claim); err != nil {
			return err
		}
	}
	found, err := w.matchAny(claims, by)
	if i := slices.Index(found, nil); i >= 0 && claims[0].Inode != claims[1].Inode {
		_, err = w.match(claims[i], by) // one prepare will do only within a directory
	}
	if err != nil {
		return err
	}
	for i, r := range found {
		if r != nil {
			w.use(r, owner{Request: by.Request})
			answer.Marks = answer.Marks.Join(claims[i].Marks(r.prepare))
		}
	}
	answer.Checked = claims[0].Node.Scope
	if claims[0].Operation == cfc.Create {
		return w.addGrant(&grant{Owner: by, Writes: true, Overlay: found[0].prepare.Overlay()})
	}
	return nil
}
