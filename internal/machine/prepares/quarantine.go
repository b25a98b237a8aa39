package prepares

import (
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/internal/model/cfc"
)

// creation is an entry that is prepared and not yet committed. It is in no cell
// and has no node, so no lookup, listing, stat or open can reach it.
type creation struct {
	ID         string `json:"operationId"`
	Parent     uint64 `json:"parent,string"`
	Name       string `json:"name"`
	Generation string `json:"generation"`

	Operation cfc.Operation `json:"operation"`
	Trusted   bool          `json:"trusted"`
	// Digest covers the prepare: the parent's ref, a link's target, and the labels.
	Digest string `json:"digest"`
}

// quarantine is the creations. Each ends with the record that it came from.
type quarantine []creation

func creationOf(r *record) creation {
	return creation{
		ID: r.ID, Parent: r.Inode, Name: r.prepare.Name, Generation: r.prepare.Generation,
		Operation: r.prepare.Operation, Trusted: r.Trusted, Digest: fmt.Sprintf("%x", sha256.Sum256([]byte(r.Payload))),
	}
}

// admits reports whether every field of a held creation is as the mutation needs it.
func (q quarantine) admits(r *record, claim cfc.Claim) bool {
	needed := creationOf(r)
	needed.Parent, needed.Name, needed.Generation, needed.Operation = claim.Inode, claim.Name, claim.Node.Generation(), claim.Operation
	return slices.Contains(q, needed)
}

// endCreation takes a record's creation out of quarantine, and counts it.
func (w *Machine) endCreation(r *record, count *int) {
	if !r.prepare.Operation.Creates() {
		return
	}
	if i := slices.Index(w.quarantine, creationOf(r)); i >= 0 {
		w.quarantine = slices.Delete(w.quarantine, i, i+1)
		*count++
	}
}

func (w *Machine) complete(r *record) { w.endCreation(r, &w.status.Quarantine.Completed) }

func (w *Machine) abort(r *record) { w.endCreation(r, &w.status.Quarantine.Aborted) }

func (w *Machine) expire(r *record) { w.endCreation(r, &w.status.Quarantine.Expired) }
