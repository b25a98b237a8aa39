package fusegw

import (
	"cmp"
	"os"
	"time"

	"github.com/rs/zerolog"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/messages"
)

// settings are Options with their defaults, and with some in the actors' own types.
type settings struct {
	// resumes is set in a serving process that takes a mount over, which it has to do even while a store is down.
	resumes bool
	// mounts is set for a mount, and not for a Client.
	mounts bool
	// volume is set for a mount of a node service. Its root is its one space, and it tells nothing of other mounts.
	volume bool
	// backendLocation is that of Backend, if it is known, without credentials.
	backendLocation string
	Options
	Ack       messages.AckMode
	Deadlines messages.Deadlines
	CFC       cfc.Policy
	By        fabric.Author
	// isClient is set for a Client, which connects to no space before it is asked about one.
	isClient bool
}

func (o Options) settings() settings {
	o.CacheBudget = cmp.Or(o.CacheBudget, DefaultCacheBudget)
	o.BufferBudget = cmp.Or(o.BufferBudget, DefaultBufferBudget)
	o.NodeBudget = cmp.Or(o.NodeBudget, DefaultNodeBudget)
	o.SentinelEvery, o.AuditEvery = cmp.Or(o.SentinelEvery, DefaultSentinelEvery), cmp.Or(o.AuditEvery, DefaultAuditEvery)
	o.Promises.Cache, o.Promises.Expiry = cmp.Or(o.Promises.Cache, CacheOff), cmp.Or(o.Promises.Expiry, DefaultPromiseExpiry)
	o.Chaos.StuckAfter = cmp.Or(o.Chaos.StuckAfter, 3*time.Second)
	o.Chaos.RecordLifetime, o.CFC.Mode = cmp.Or(max(o.Chaos.RecordLifetime, 0), time.Hour), cmp.Or(o.CFC.Mode, CFCDisabled)
	o.Arrays, o.Consistency = cmp.Or(o.Arrays, ArraysRenumber), cmp.Or(o.Consistency, CloseToOpen)
	if o.Logger == nil {
		o.Logger = new(zerolog.Nop())
	}
	if log := o.Logger; o.Warn == nil {
		o.Warn = func(text string) { log.Warn().Msg(text) }
	}
	o.Pin, o.CheckpointEvery = o.Pin || o.Workspace, cmp.Or(o.CheckpointEvery, DefaultCheckpointEvery)
	o.ReadOnly = o.isReadOnly()
	host, _ := os.Hostname() // without it, changes have no host
	return settings{
		Options: o, Ack: messages.AckMode(cmp.Or(o.Ack, AckClose)), Deadlines: messages.Deadlines(o.Deadlines).WithDefaults(), CFC: o.CFC.policy(),
		By: fabric.Author{Name: o.Author, Host: host, UID: uint32(os.Getuid())},
	}
}

func (o Options) mountSettings() settings {
	s := o.settings()
	s.mounts = true
	return s
}

// drainTimeout is how long the writes in flight may take when a gateway stops.
func (s settings) drainTimeout() time.Duration { return s.Deadlines.CellWrite + s.Deadlines.Lookup }
