package cfc

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/fabricfs/fabricfs/fabric"
)

// Operation is what a prepare is for.
type Operation string

// The operations.
const (
	Write             Operation = "write"
	Truncate          Operation = "truncate"
	Setattr           Operation = "setattr-metadata"
	Create            Operation = "create"
	Mkdir             Operation = "mkdir"
	Unlink            Operation = "unlink"
	Rmdir             Operation = "rmdir"
	Symlink           Operation = "symlink"
	RenameSource      Operation = "rename-source"
	RenameDestination Operation = "rename-destination"
)

// The keys of a prepare's labels.
const (
	contentKey   = "contentLabel"
	namespaceKey = "namespaceLabel"
	nameKey      = "nameLabel"
	existenceKey = "existenceLabel"
	linkTextKey  = "linkTextLabel"
	targetKey    = "targetIdentityLabel"
	metadataKey  = "metadataLabels"
)

// uses returns the labels that the operation takes, and false if there is no such operation.
func (op Operation) uses() ([]string, bool) {
	names := []string{namespaceKey, nameKey, existenceKey}
	switch op {
	case Write, Truncate:
		return []string{contentKey}, true
	case Setattr:
		return nil, true
	case Create:
		return append(names, contentKey), true
	case Symlink:
		return append(names, contentKey, linkTextKey, targetKey), true
	case Mkdir, Unlink, Rmdir, RenameSource, RenameDestination:
		return names, true
	}
	return nil, false
}

// Creates reports whether the operation makes an entry.
func (op Operation) Creates() bool { return op == Create || op == Mkdir || op == Symlink }

func (op Operation) onFile() bool { return op == Write || op == Truncate || op == Setattr }

// Prepare is a declared intent to mutate.
type Prepare struct {
	Operation Operation
	// ID is empty if the client gave none.
	ID         string
	Generation string
	// Ref is that of the file, or of the directory in which Name lies.
	Ref  JSON
	Name string
	// Text is the whole payload.
	Text JSON

	target *fabric.Value
	// labels has a setattr's under metadataLabels.FIELD.
	labels map[string]Label
}

// Finalize ends the prepares of an operation.
type Finalize struct {
	Operation Operation
	// ID, if given, narrows it to one of them.
	ID string
}

const maxID = 256

func parseEnvelope(payload []byte, generationKey string) (*fabric.Value, Finalize, error) {
	v, err := fabric.Parse(payload)
	if err != nil {
		return nil, Finalize{}, invalid(err.Error())
	}
	head := Finalize{Operation: Operation(stringIn(v, "operation")), ID: stringIn(v, "operationId")}
	switch _, known := head.Operation.uses(); {
	case !is(v, fabric.Object) || Canonical(v.Get("version")) != "1":
		err = invalid("the payload is an object with version 1")
	case !known:
		err = invalid("the payload names no known operation")
	case !is(v.Get(generationKey), fabric.String):
		err = invalid(generationKey + " is a string")
	case v.Get("operationId") != nil && (head.ID == "" || len(head.ID) > maxID):
		err = invalid("operationId is a string of 1 to 256 bytes")
	}
	return v, head, err
}

// ParseFinalize reads the value of FinalizeAttribute.
func ParseFinalize(payload []byte) (Finalize, error) {
	_, head, err := parseEnvelope(payload, "committedGeneration")
	return head, err
}

// ParsePrepare reads the value of PrepareAttribute. Its target is checked only
// when a mutation is matched with it.
func ParsePrepare(payload []byte) (*Prepare, error) {
	v, head, err := parseEnvelope(payload, "expectedGeneration")
	if err != nil {
		return nil, err
	}
	target := v.Get("target")
	if !is(target, fabric.Object) || !is(v.Get("labels"), fabric.Object) {
		return nil, invalid("target and labels are objects")
	}
	p := &Prepare{
		Operation: head.Operation, ID: head.ID, Generation: stringIn(v, "expectedGeneration"),
		Text: Canonical(v), target: target, labels: map[string]Label{},
	}
	ref, name := cmp.Or(target.Get("parentRef"), target.Get("ref")), stringIn(target, "name")
	switch {
	case p.Operation.onFile():
		ref, name = target.Get("ref"), ""
	case p.Operation == RenameSource:
		ref, name = cmp.Or(target.Get("sourceParentRef"), ref), cmp.Or(stringIn(target, "sourceName"), name)
	case p.Operation == RenameDestination:
		ref, name = cmp.Or(target.Get("destinationParentRef"), ref), cmp.Or(stringIn(target, "destinationName"), name)
	}
	p.Ref, p.Name = Canonical(ref), name
	if err := p.readLabels(v.Get("labels")); err != nil {
		return nil, err
	}
	return p, nil
}

func (p *Prepare) readLabels(labels *fabric.Value) (err error) {
	known, _ := Symlink.uses()
	for key, label := range labels.All() {
		switch {
		case slices.Contains(known, key):
			p.labels[key], err = ParseLabel(label)
		case key == metadataKey && !is(label, fabric.Object):
			err = invalid("it is an object of labels")
		case key == metadataKey:
			for field, label := range label.All() {
				if err == nil {
					p.labels[key+"."+field], err = ParseLabel(label)
				}
			}
		}
		if err != nil {
			return fmt.Errorf("%s: %w", key, err)
		}
	}
	return nil
}

// label joins the labels under the keys. One that is omitted is fail-closed.
func (p *Prepare) label(keys ...string) (joined Label) {
	for _, key := range keys {
		label, given := p.labels[key]
		if !given {
			label = FailClosed()
		}
		joined = joined.Join(label)
	}
	return joined
}

// Overlay returns what a file shows once an open has used the prepare.
func (p *Prepare) Overlay() Overlay {
	return Overlay{Generation: "prepared:" + p.Text.digest(), Label: p.label(contentKey)}
}
