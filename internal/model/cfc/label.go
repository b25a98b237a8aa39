package cfc

import (
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
)

// Label is two lists of opaque atoms. The zero value is public.
type Label struct {
	Confidentiality []JSON `json:"confidentiality,omitempty"`
	Integrity       []JSON `json:"integrity,omitempty"`
}

const (
	resourceAtom = `"subject":"did:web:commonfabric.org#runtime","type":"https://commonfabric.org/cfc/atom/Resource"}`
	incomplete   = `{"kind":"metadata-incomplete","source":{"class":"CommonFabricFuseProjectionMetadataIncomplete",` +
		resourceAtom + `,"type":"https://commonfabric.org/cfc/atom/Caveat"}`
)

// FailClosed returns the label of unlabelled data.
func FailClosed() Label { return Label{Confidentiality: []JSON{incomplete}} }

func resource(class string, scope object) Label {
	return Label{Confidentiality: []JSON{`{"class":` + quote(class) + `,"scope":` + scope.json() + "," + resourceAtom}}
}

func topology() Label {
	return resource("FilesystemTopologyObservation", object{"kind": `"inode-identity"`, "profile": `"CfcGVisorSandboxProfile"`})
}

// Join returns the atoms of all the labels, in order, each once.
func (l Label) Join(others ...Label) Label {
	for _, other := range others {
		l = Label{union(l.Confidentiality, other.Confidentiality), union(l.Integrity, other.Integrity)}
	}
	return l
}

func union(atoms, more []JSON) []JSON {
	atoms = slices.Clip(atoms)
	for _, atom := range more {
		if !slices.Contains(atoms, atom) {
			atoms = append(atoms, atom)
		}
	}
	return atoms
}

func (l Label) empty() bool { return len(l.Confidentiality)+len(l.Integrity) == 0 }

// JSON returns the label as its attributes show it.
func (l Label) JSON() JSON {
	o := object{}
	if len(l.Confidentiality) > 0 {
		o["confidentiality"] = array(l.Confidentiality)
	}
	if len(l.Integrity) > 0 {
		o["integrity"] = array(l.Integrity)
	}
	return o.json()
}

// ParseLabel refuses keys that it does not know: a misspelt one would be public.
func ParseLabel(v *fabric.Value) (l Label, err error) {
	if !is(v, fabric.Object) {
		return l, invalid("a label is an object")
	}
	for key, list := range v.All() {
		var atoms []JSON
		for _, atom := range list.All() {
			atoms = append(atoms, Canonical(atom))
		}
		switch {
		case key == "confidentiality" && is(list, fabric.Array):
			l.Confidentiality = union(nil, atoms)
		case key == "integrity" && is(list, fabric.Array):
			l.Integrity = union(nil, atoms)
		default:
			return Label{}, invalid("a label holds only the arrays confidentiality and integrity")
		}
	}
	return l, nil
}

func is(v *fabric.Value, kind fabric.Kind) bool { return v != nil && v.Kind() == kind }

func stringIn(v *fabric.Value, key string) string {
	if field := v.Get(key); is(field, fabric.String) {
		return field.Text()
	}
	return ""
}

func invalid(reason string) error { return fmt.Errorf("%w: %s", fabric.ErrInvalid, reason) }
