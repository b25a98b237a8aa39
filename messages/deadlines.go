package messages

import (
	"cmp"
	"fmt"
	"strings"
	"time"
)

// Deadlines bounds each class of request. A zero field takes its default.
type Deadlines struct {
	// Cached is the target for a request served from memory. One that misses
	// it is counted as slow, and has until Lookup.
	Cached      time.Duration
	Lookup      time.Duration
	Readdir     time.Duration
	CellWrite   time.Duration
	Handler     time.Duration
	SourceWrite time.Duration
	Fsync       time.Duration
	Probe       time.Duration
}

type deadlineFlag struct {
	name     string
	value    *time.Duration
	standard time.Duration
}

func (d *Deadlines) flags() []deadlineFlag {
	return []deadlineFlag{
		{"cached", &d.Cached, 50 * time.Millisecond},
		{"lookup", &d.Lookup, 2 * time.Second},
		{"readdir", &d.Readdir, 5 * time.Second},
		{"cell-write", &d.CellWrite, 30 * time.Second},
		{"handler", &d.Handler, 30 * time.Second},
		{"source-write", &d.SourceWrite, 60 * time.Second},
		{"fsync", &d.Fsync, 60 * time.Second},
		{"probe", &d.Probe, 5 * time.Second},
	}
}

// WithDefaults fills in the zero fields.
func (d Deadlines) WithDefaults() Deadlines {
	for _, class := range d.flags() {
		*class.value = cmp.Or(max(*class.value, 0), class.standard)
	}
	return d
}

// Longest returns the longest of them.
func (d Deadlines) Longest() (longest time.Duration) {
	for _, class := range d.flags() {
		longest = max(longest, *class.value)
	}
	return longest
}

// Set reads CLASS=DURATION, as in "cell-write=10s".
func (d *Deadlines) Set(assignment string) error {
	name, text, _ := strings.Cut(assignment, "=")
	var names []string
	for _, class := range d.flags() {
		names = append(names, class.name)
		if class.name != name {
			continue
		}
		duration, err := time.ParseDuration(text)
		if err != nil || duration <= 0 {
			return fmt.Errorf("the deadline for %s needs a positive duration, as in %s=%s", name, name, class.standard)
		}
		*class.value = duration
		return nil
	}
	return fmt.Errorf("there is no deadline class %q; choose from %s", name, strings.Join(names, ", "))
}

// deadlineClass says which deadline an operation starts with. A write to a handler
// or to source gets its own once the file is known.
type deadlineClass uint8

const (
	cachedClass deadlineClass = iota
	lookupClass
	readdirClass
	writeClass
	fsyncClass
	releaseClass
)

// For returns the deadline of an operation.
func (d *Deadlines) For(op Op) time.Duration {
	switch op.info().deadline {
	case readdirClass:
		return d.Readdir
	case writeClass:
		return d.CellWrite
	case fsyncClass:
		return d.Fsync
	case releaseClass:
		// No caller waits. It covers a commit under way, and the release's own.
		return 2*max(d.CellWrite, d.Handler, d.SourceWrite) + d.Lookup
	default:
		return max(d.Cached, d.Lookup)
	}
}
