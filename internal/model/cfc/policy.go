// Package cfc is Common Fabric's information-flow labelling: labels and their
// canonical JSON, the attributes of a file, the payloads that prepare a write,
// and how labels follow a commit. All of it is pure, and works on revisions.
package cfc

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
)

// Failures that labelling adds.
const (
	ErrNoIntent      fabric.Error = "denied by CFC"
	ErrOldGeneration fabric.Error = "the cell has changed since the write was prepared"
	ErrLongAttribute fabric.Error = "the attribute is over the kernel's limit of 64 KiB"
)

// Mode says what a mutation needs.
type Mode string

// The modes.
const (
	Disabled        Mode = "disabled"
	Observe         Mode = "observe"
	EnforceExplicit Mode = "enforce-explicit"
	EnforceStrict   Mode = "enforce-strict"
)

// Enforces reports whether a mutation without valid intent fails.
func (m Mode) Enforces() bool { return m == EnforceExplicit || m == EnforceStrict }

// Checks reports whether mutations are matched with prepares at all.
func (m Mode) Checks() bool { return m == Observe || m.Enforces() }

// WeakerThan reports whether the other mode refuses writes that this one lets pass.
func (m Mode) WeakerThan(other Mode) bool {
	return other.Enforces() && !m.Enforces() || other == EnforceStrict && m != EnforceStrict
}

// Namespace chooses the prefixes under which attributes can be read.
type Namespace string

// The namespaces.
const (
	Trusted Namespace = "trusted"
	Compat  Namespace = "compat"
	Both    Namespace = "both"
)

// The prefixes of the two namespaces.
const (
	TrustedPrefix = "trusted.cfc."
	CompatPrefix  = "user.commonfabric.cfc."
)

// The attributes that can be set.
const (
	PrepareAttribute  = "writeback.prepare"
	FinalizeAttribute = "writeback.finalize"
)

// SplitName returns what follows either prefix in an attribute's name.
func SplitName(name string) (suffix string, trusted, ok bool) {
	if suffix, trusted = strings.CutPrefix(name, TrustedPrefix); trusted {
		return suffix, true, true
	}
	suffix, ok = strings.CutPrefix(name, CompatPrefix)
	return suffix, false, ok
}

// Policy is a mount's settings. The zero value turns all of it off.
type Policy struct {
	Mode Mode
	// Annotations publishes the attributes even in mode Disabled.
	Annotations bool
	// Namespace is Both by default.
	Namespace Namespace
	// WritebackXattrs accepts prepares. Without it an enforcing mount cannot be written.
	WritebackXattrs bool
}

// Validate refuses a mode or a namespace that does not exist.
func (p Policy) Validate() (err error) {
	if p.Mode != "" && p.Mode != Disabled && !p.Mode.Checks() {
		err = fmt.Errorf("there is no CFC mode %q; choose disabled, observe, enforce-explicit or enforce-strict", p.Mode)
	}
	if !slices.Contains([]Namespace{"", Trusted, Compat, Both}, p.Namespace) {
		err = errors.Join(err, fmt.Errorf("there is no CFC namespace %q; choose trusted, compat or both", p.Namespace))
	}
	return err
}

// Annotates reports whether files have the attributes.
func (p Policy) Annotates() bool { return p.Annotations || p.Mode.Checks() }

// Prefixes returns those under which attributes can be read.
func (p Policy) Prefixes() []string {
	switch {
	case !p.Annotates():
		return nil
	case p.Namespace == Trusted:
		return []string{TrustedPrefix}
	case p.Namespace == Compat:
		return []string{CompatPrefix}
	}
	return []string{TrustedPrefix, CompatPrefix}
}
