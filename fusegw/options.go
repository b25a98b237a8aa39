package fusegw

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/rs/zerolog"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/location"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/messages"
)

// AckMode says which call waits for a write's commit.
type AckMode string

// The acknowledgement modes.
const (
	// AckClose, the default, commits at close and fsync.
	AckClose = AckMode(messages.AckClose)
	// AckWrite also commits in every write that leaves a valid value.
	AckWrite = AckMode(messages.AckWrite)
	// AckLocal answers close before the commit, which a crash can then lose.
	AckLocal = AckMode(messages.AckLocal)
)

// ArrayMode says what removing an element does to the names of the others.
type ArrayMode string

// The modes of arrays. In both, the stored array has no gaps.
const (
	// ArraysRenumber, the default, gives each later element the name before its own.
	ArraysRenumber ArrayMode = "renumber"
	// ArraysStable leaves the names alone on this mount, until the array is written whole.
	ArraysStable ArrayMode = "stable"
)

// Consistency says what an open sees of other mounts' commits.
type Consistency string

// The kinds of consistency.
const (
	// CloseToOpen, the default, has an open see every commit that was acknowledged before it.
	CloseToOpen Consistency = "close-to-open"
	// Eventual lets an open skip the query to the store. Taking a lock still queries it.
	Eventual Consistency = "eventual"
)

// Deadlines bounds each class of request. A zero field takes its default.
type Deadlines struct {
	// Cached (50 ms) is the target for a request served from memory. One that
	// misses it is counted as slow, and has until Lookup (2 s).
	Cached, Lookup time.Duration
	Readdir        time.Duration // 5 s
	CellWrite      time.Duration // 30 s
	Handler        time.Duration // 30 s
	SourceWrite    time.Duration // 60 s
	Fsync          time.Duration // 60 s
	Probe          time.Duration // 5 s, for a check of the store
}

// Defaults of the budgets in Options.
const (
	DefaultCacheBudget  = 128 << 20
	DefaultBufferBudget = 512 << 20
	DefaultNodeBudget   = 200_000
)

// Defaults of the pauses in Options.
const (
	DefaultSentinelEvery = 10 * time.Second
	DefaultAuditEvery    = time.Hour
)

// DefaultRequestTimeout is raised as far as the deadlines need.
const DefaultRequestTimeout = 10 * time.Minute

// Options configure a gateway. The zero value serves the default store.
type Options struct {
	// Store is the path of a SQLite file, which is created if needed, a postgres://
	// URL, or the http:// or https:// URL of a Common Fabric server.
	Store        string
	CommonFabric CommonFabric
	// Routes give some spaces other stores. The first that matches counts.
	Routes []Route
	// Backend is used instead of Store. The caller closes it.
	Backend fabric.Backend
	// Demo adds sample pieces to the home space, unless it has one of them.
	Demo bool

	// Spaces, if not empty, are the only spaces in reach. They are created if
	// needed, unless the gateway is read-only.
	Spaces   []string
	ReadOnly bool
	// Scratch names a layer that takes all changes, and keeps them from the rest
	// of the store. It is created if needed, unless the gateway is read-only.
	Scratch string
	// Pin has a new layer stand on the store as it is now.
	Pin bool
	// Workspace makes each space's files/ a kernel overlay on a local disk, whose changes reach the layer at
	// checkpoints. It implies Pin, is for mounts, and needs the right to mount an overlay.
	Workspace bool
	// CheckpointEvery is the pause between two checkpoints that nobody asks for.
	CheckpointEvery time.Duration
	// WorkspaceDir has the local files of workspaces. The default is in the user's state directory.
	WorkspaceDir string
	// From is a stack of snapshots, such as "base+tools", that shows as the home space, or as the one
	// in Spaces. With Scratch, a new layer stands on it. Without, the gateway is read-only.
	From string
	// Remote is another store, from which the snapshots that this one lacks are fetched as they are read.
	Remote string
	// Author is recorded with each change.
	Author string
	// AllowOther lets other users in, as far as the files' modes allow.
	AllowOther bool
	// UID and GID, if set, own a mount's cells, its generated files and an unclaimed files/, in place
	// of the user who mounts. Another user's ID implies AllowOther.
	UID, GID *uint32
	// GroupWrites shares the mount with the members of GID, as Kubernetes' fsGroup does. They write cells, new
	// files get that group, and the files of other groups show as its, for reading and writing. It implies AllowOther.
	GroupWrites bool
	// NoExec keeps programs on the mount from being run, handlers and tools too.
	NoExec      bool
	Ack         AckMode
	Arrays      ArrayMode
	Consistency Consistency
	// LocalLocks leaves the locks of flock and fcntl to the kernel. They then
	// cost nothing, and hold only among the processes on this mount.
	LocalLocks bool
	Deadlines  Deadlines
	// CFC is for mounts. Open refuses it, since a client cannot prepare its writes.
	CFC CFC
	// Chunks is for a store that keeps its files' content in object storage. It is not applied to Backend.
	Chunks fabric.ChunkSettings
	// Promises is for mounts too.
	Promises Promises
	// PromisesOnly makes a mount that has no store, and shows the promises in its root.
	PromisesOnly bool
	// RequestTimeout has the kernel abort a mount that leaves a request unanswered for so long, which frees its callers if even
	// the supervisor hangs. No call then waits for more than half of it, not even for a lock. Zero is DefaultRequestTimeout where no
	// call waits for a lock, as with LocalLocks, and otherwise none; a negative one is none. Linux has it since 6.15.
	RequestTimeout time.Duration

	// LeaseTimeout is the least time that the gateway's session, and its lease as
	// leader, last after a heartbeat. The store has its own minimum too.
	LeaseTimeout time.Duration
	// The pauses between the comparisons of the hottest cells, and of all that is cached, with the store.
	SentinelEvery, AuditEvery time.Duration

	// Patterns are those written in Go, by name. A piece takes one by having
	// GoSource(name) as its source.
	Patterns map[string]Pattern
	// PatternTimeLimit bounds a pattern's part in one request. The default is five seconds.
	PatternTimeLimit time.Duration
	// Program is where .handler and .tool files find the fabricfs command. By
	// default they search the PATH.
	Program string

	// CacheBudget is the memory for cells, and BufferBudget that for writes not
	// yet committed, in bytes. NodeBudget is how many files the kernel may
	// remember before it is asked to forget some.
	CacheBudget, BufferBudget, NodeBudget int

	// Logger, TracerProvider and MeterProvider are off while nil.
	Logger         *zerolog.Logger
	TracerProvider trace.TracerProvider
	MeterProvider  metric.MeterProvider

	// Warn hears of what is given up, such as a workspace on another host. By default that is logged.
	Warn func(text string)

	// Chaos is for testing what the gateway survives.
	Chaos Chaos
}

// Validate reports options that no gateway can have.
func (o Options) Validate() error {
	switch {
	case (o.Store != "" || len(o.Routes) > 0) && o.Backend != nil:
		return errors.New("give a store or a backend, not both")
	case !slices.Contains([]AckMode{"", AckClose, AckWrite, AckLocal}, o.Ack):
		return fmt.Errorf("there is no acknowledgement mode %q; choose close, write or local", o.Ack)
	case !slices.Contains([]ArrayMode{"", ArraysRenumber, ArraysStable}, o.Arrays):
		return fmt.Errorf("there is no mode %q for arrays; choose renumber or stable", o.Arrays)
	case !slices.Contains([]Consistency{"", CloseToOpen, Eventual}, o.Consistency):
		return fmt.Errorf("there is no consistency %q; choose close-to-open or eventual", o.Consistency)
	case min(o.CacheBudget, o.BufferBudget, o.NodeBudget) < 0:
		return errors.New("a budget cannot be negative")
	case o.RequestTimeout > 0 && (o.RequestTimeout < fusemount.MinRequestTimeout || o.RequestTimeout > fusemount.MaxRequestTimeout):
		return errors.New("the request timeout lies between 15s and 18h")
	case o.PromisesOnly && (o.Backend != nil || o.Demo || o.Workspace || o.Pin || o.Scratch+o.From+o.Remote != "" || len(o.Spaces)+len(o.Routes) > 0):
		return errors.New("a mount of promises only has no store, and so no spaces, routes, layers, snapshots or demo")
	case min(o.PatternTimeLimit, o.LeaseTimeout, o.SentinelEvery, o.AuditEvery) < 0:
		return errors.New("a time limit cannot be negative")
	case o.Program != "" && !filepath.IsAbs(o.Program):
		return errors.New("the program that scripts call needs an absolute path")
	case o.BufferBudget > maxBufferBudget:
		return errors.New("the budget for write buffers is at most 768 MiB")
	case o.Demo && len(o.Spaces) > 0 && !slices.Contains(o.Spaces, fabric.HomeSpace):
		return errors.New("the demo pieces go into the home space, which is not among the spaces named")
	}
	for _, route := range o.Routes {
		if _, err := path.Match(route.Spaces, ""); err != nil || route.Spaces == "" || route.Store == "" || strings.Contains(route.Spaces, "://") {
			return errors.New("a route needs the name of a space, or a pattern such as team-*, and a store")
		}
	}
	for _, space := range o.Spaces {
		if err := layout.CheckName(space); err != nil {
			return fmt.Errorf("space %q: %w", space, err)
		}
	}
	return errors.Join(checkLayerName(o.Scratch), o.validateOwner(), o.validateFork(), o.validateWorkspace(), o.CFC.policy().Validate(), o.Promises.validate(), o.validateServer(),
		cmp.Or(validateCacheSize(int64(o.Promises.CacheSize)), validateCacheSize(o.Chunks.CacheSize)))
}

// maxBufferBudget is what the ledger can take over in an upgrade.
const maxBufferBudget = 768 << 20

func (o Options) reaches(space string) bool {
	return len(o.Spaces) == 0 || slices.Contains(o.Spaces, space)
}

func (o Options) mountOptions() fusemount.Options {
	var source string
	if where, err := location.Resolve(o.locations()[0]); err == nil && o.Backend == nil && !o.PromisesOnly {
		source = location.Redact(where)
	}
	return fusemount.Options{
		Source: source, ReadOnly: o.isReadOnly(), AllowOther: o.admitsOthers(), NoExec: o.NoExec, LocalLocks: o.LocalLocks,
		RequestTimeout: o.requestTimeout(),
		KernelChecks:   o.Workspace, // an overlay reads its lower side by capability, and needs the kernel to know the ACLs
	}
}

// requestTimeout is none by default where a call may wait for a lock: the kernel cannot tell that from a hang.
func (o Options) requestTimeout() time.Duration {
	needed := max(DefaultRequestTimeout, 2*messages.Deadlines(o.Deadlines).WithDefaults().Longest())
	if o.RequestTimeout == 0 && o.LocalLocks && needed <= fusemount.MaxRequestTimeout {
		return needed
	}
	return max(o.RequestTimeout, 0)
}

// isReadOnly includes the mounts that have nothing to write to.
func (o Options) isReadOnly() bool { return o.ReadOnly || o.showsOnlySnapshots() || o.PromisesOnly }
