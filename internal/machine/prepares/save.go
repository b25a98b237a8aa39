package prepares

import (
	"fmt"
	"slices"
)

// afterSave is an answer that waits until the state file has what it depends on.
type afterSave interface{ saved(w *Machine, err error) }

// write is the one under way. Changes made meanwhile share the next.
type write struct{ waiting []afterSave }

func (w *Machine) saveIfDirty() {
	if w.dirty {
		w.save(nil)
	}
}

// save stores the state as it is now, and then goes on with next, unless that is nil.
func (w *Machine) save(next afterSave) {
	w.dirty = true
	if next != nil {
		w.waiting = append(w.waiting, next)
	}
	if w.saving == nil {
		w.saving, w.waiting, w.dirty = &write{w.waiting}, nil, false
		w.Emit(Store{State: State{
			mount: w.mount, records: copies(w.records), grants: copies(w.grants), quarantine: slices.Clone(w.quarantine), used: slices.Clone(w.used),
		}})
	}
}

func (w *Machine) stored(err error) {
	if err != nil {
		// Not wrapped: the caller's payload is not at fault.
		err = fmt.Errorf("the CFC state cannot be saved: %s", err.Error())
		w.note(err.Error())
	}
	for _, next := range w.saving.waiting {
		next.saved(w, err)
	}
	w.saving = nil
	w.saveIfDirty()
}

// copies is for what the machine changes in place.
func copies[T record | grant](list []*T) []*T {
	copied := make([]*T, len(list))
	for i, item := range list {
		copied[i] = new(*item)
	}
	return copied
}
