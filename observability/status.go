package observability

import (
	"encoding/json"
	"maps"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
)

// Status is the .status document. It holds no values and no credentials.
type Status struct {
	// APIURL is the store: a path, or a URL without its password.
	APIURL     string                 `json:"apiUrl"`
	Debug      bool                   `json:"debug"`
	Rebuilds   Rebuilds               `json:"rebuilds"`
	StartedAt  Time                   `json:"startedAt"`
	Spaces     map[string]SpaceStatus `json:"spaces"`
	Connection ConnectionStatus       `json:"connection"`
	Writes     Writes                 `json:"writes"`
	LogFile    *string                `json:"logFile"`
	// ControlSocket is set for a mount that takes chaos commands.
	ControlSocket string           `json:"controlSocket,omitempty"`
	CFC           CFCStatus        `json:"cfc"`
	Requests      Requests         `json:"requests"`
	Mutations     Mutations        `json:"mutations"`
	Deadlines     DeadlineStatus   `json:"deadlines"`
	Ack           string           `json:"ack"`
	ReadOnly      bool             `json:"readOnly"`
	LastMutation  *LastMutation    `json:"lastMutation"`
	Unknown       []UnknownOutcome `json:"unknown"`
	Process       Process          `json:"process"`
	Actors        []ActorStatus    `json:"actors"`
	Memory        Memory           `json:"memory"`
	Files         Files            `json:"files"`
	Arrays        string           `json:"arrays"`
	Consistency   string           `json:"consistency"`
	Locks         Locks            `json:"locks"`
	Scratch       string           `json:"scratch,omitempty"`
	// From is the digests of the snapshots that the mount stands on, joined by +.
	From     string   `json:"from,omitempty"`
	Audit    Audit    `json:"audit"`
	Fleet    Fleet    `json:"fleet"`
	Promises Promises `json:"promises"`
	// CommonFabric is set if the store is such a server.
	CommonFabric *Server `json:"commonFabric,omitempty"`
	// Workspace is set if the mount is one.
	Workspace *Workspace `json:"workspace,omitempty"`
	// Quotas are those that bind the mount, as of the last measurement.
	Quotas []fabric.Quota `json:"quotas,omitempty"`
	// Chunks has an entry for each store that uses object storage. A volume's has only the place, since the figures are its node's.
	Chunks []fabric.ChunkTraffic `json:"chunks,omitempty"`
	// RequestTimeoutMs is after how long the kernel gives the mount up, or zero.
	RequestTimeoutMs int64 `json:"requestTimeoutMs"`
}

// Workspace describes the overlays on a mount's files, and their checkpoints.
type Workspace struct {
	// Durability says in words what a write that succeeds there means.
	Durability string `json:"durability"`
	// Dir has the changes to the files/ of Spaces.
	Dir     string   `json:"dir"`
	Spaces  []string `json:"spaces"`
	EveryMs int64    `json:"everyMs"`
	// LastCheckpoint is when the last that succeeded began. The store has all that was written before.
	LastCheckpoint *Time `json:"lastCheckpoint"`
	LastDurationMs int64 `json:"lastDurationMs"`
	// Writing counts the files that were being written during that one.
	Writing     int    `json:"writing"`
	Running     bool   `json:"running"`
	Checkpoints uint64 `json:"checkpoints"`
	Failures    uint64 `json:"failures"`
	// LastError is set if the newest has failed.
	LastError *string `json:"lastError"`
}

// Server describes a Common Fabric server, as far as it has shown itself.
type Server struct {
	// Identity is the DID that the mount acts as.
	Identity string `json:"identity"`
	// ServerExecution is "on", "off" or, until a handler is called, "unknown".
	ServerExecution string `json:"serverExecution"`
	// Limits says in words what the mount cannot promise.
	Limits []string `json:"limits"`
	// Refused has the cause for each space that the server will not open.
	Refused map[string]string `json:"refused"`
}

// Rebuilds counts loads from the store into the projection.
type Rebuilds struct {
	Pending        int    `json:"pending"`
	Scheduled      uint64 `json:"scheduled"`
	Coalesced      uint64 `json:"coalesced"`
	Completed      uint64 `json:"completed"`
	Errors         uint64 `json:"errors"`
	MaxPending     int    `json:"maxPending"`
	LastDurationMs int64  `json:"lastDurationMs"`
}

// SpaceStatus describes a space. Pieces is counted when the space is listed.
type SpaceStatus struct {
	DID          string `json:"did"`
	Pieces       int    `json:"pieces"`
	PiecesLoaded bool   `json:"piecesLoaded"`
}

// ConnectionStatus is the state of the connection machine.
type ConnectionStatus struct {
	State                string  `json:"state"`
	LastError            *string `json:"lastError"`
	ReconnectAttempts    int     `json:"reconnectAttempts"`
	Disconnected         bool    `json:"disconnected"`
	DisconnectCount      int     `json:"disconnectCount"`
	LastDisconnectReason *string `json:"lastDisconnectReason"`
	// Stores has the state of each, if spaces are routed. State is then that of the first that is not online.
	Stores []string `json:"stores,omitempty"`
}

// Writes counts what happened to write handles.
type Writes struct {
	Opened      uint64  `json:"opened"`
	Written     uint64  `json:"written"`
	Flushed     uint64  `json:"flushed"`
	FlushErrors uint64  `json:"flushErrors"`
	LastError   *string `json:"lastError"`
	LastErrorAt *Time   `json:"lastErrorAt"`
	// Unconfirmed counts writes that were acknowledged ahead of their commit.
	Unconfirmed int `json:"unconfirmed"`
}

// CFCStatus describes information-flow labelling.
type CFCStatus struct {
	Mode            string           `json:"mode"`
	Annotations     bool             `json:"annotations"`
	WritebackXattrs bool             `json:"writebackXattrs"`
	Writeback       WritebackStatus  `json:"writeback"`
	Quarantine      QuarantineStatus `json:"quarantine"`
	Diagnostics     []string         `json:"diagnostics"`
}

// QuarantineStatus counts the creations that are prepared and not committed, and how others ended.
type QuarantineStatus struct {
	Held      int `json:"held"`
	Completed int `json:"completed"`
	Aborted   int `json:"aborted"`
	Expired   int `json:"expired"`
}

// WritebackStatus describes the records of prepared writes.
type WritebackStatus struct {
	StoragePath string            `json:"storagePath,omitempty"`
	Expired     int               `json:"expired"`
	Damaged     int               `json:"damaged"`
	Counts      WritebackCounts   `json:"counts"`
	Records     []WritebackRecord `json:"records"`
}

// WritebackCounts counts records by state.
type WritebackCounts struct {
	PendingPrepare             int `json:"pending-prepare"`
	MutationApplied            int `json:"mutation-applied"`
	RunnerCommitFailed         int `json:"runner-commit-failed"`
	StaleGeneration            int `json:"stale-generation"`
	MalformedPrepare           int `json:"malformed-prepare"`
	ReadyForExactRecomputation int `json:"ready-for-exact-recomputation"`
	FinalizedPendingCleanup    int `json:"finalized-pending-cleanup"`
}

// WritebackRecord is one prepared write.
type WritebackRecord struct {
	Status             string   `json:"status"`
	Operation          string   `json:"operation,omitempty"`
	OperationID        string   `json:"operationId,omitempty"`
	Name               string   `json:"name,omitempty"`
	Inode              uint64   `json:"ino,string"`
	ExpectedGeneration string   `json:"expectedGeneration,omitempty"`
	Diagnostics        []string `json:"diagnostics"`
	UpdatedAt          Time     `json:"updatedAt"`
}

// Requests counts request slots.
type Requests struct {
	InFlight      uint64 `json:"inFlight"`
	Completed     uint64 `json:"completed"`
	TimedOut      uint64 `json:"timedOut"`
	LastTimeoutAt *Time  `json:"lastTimeoutAt"`
	// Slow counts reads that took longer than the cached deadline.
	Slow uint64 `json:"slow"`
}

// Mutations counts mutations by state and outcome.
type Mutations struct {
	// Committing counts the commits that the store has been given, and has not answered.
	Committing int `json:"committing"`

	Queued          int    `json:"queued"`
	InFlight        int    `json:"inFlight"`
	Succeeded       uint64 `json:"succeeded"`
	Failed          uint64 `json:"failed"`
	Unknown         uint64 `json:"unknown"`
	PerCellQueueMax int    `json:"perCellQueueMax"`
}

// DeadlineStatus gives the deadlines in force.
type DeadlineStatus struct {
	CachedMs      int64 `json:"cachedMs"`
	LookupMs      int64 `json:"lookupMs"`
	ReaddirMs     int64 `json:"readdirMs"`
	CellWriteMs   int64 `json:"cellWriteMs"`
	HandlerMs     int64 `json:"handlerMs"`
	SourceWriteMs int64 `json:"sourceWriteMs"`
	FsyncMs       int64 `json:"fsyncMs"`
	ProbeMs       int64 `json:"probeMs"`
}

// LastMutation is the result of the latest mutation.
type LastMutation struct {
	ID      string  `json:"id"`
	Outcome string  `json:"outcome"`
	Errno   *string `json:"errno"`
}

// UnknownOutcome is a mutation whose caller could not be told whether it landed.
type UnknownOutcome struct {
	ID      string     `json:"id"`
	Settled Settlement `json:"settled"`
}

// Settlement is the outcome of a commit, as far as its receipt is known.
type Settlement string

// The settlements.
const (
	Pending      Settlement = "pending"
	Committed    Settlement = "committed"
	NotCommitted Settlement = "not-committed"
)

// Process names the processes. SupervisorPID is zero if there is none.
type Process struct {
	SupervisorPID int `json:"supervisorPid"`
	ChildPID      int `json:"childPid"`
	Restarts      int `json:"restarts"`
	Goroutines    int `json:"goroutines"`
}

// ActorStatus describes an actor and its mailbox.
type ActorStatus struct {
	Name     string `json:"name"`
	Queued   int    `json:"queued"`
	Capacity int    `json:"capacity"`
	Restarts int    `json:"restarts"`
	// Waiting counts the requests that the actor has taken, and has neither answered nor sent on.
	Waiting int `json:"waiting"`
}

// Memory describes the mount's memory use.
type Memory struct {
	CacheBytes  int `json:"cacheBytes"`
	CacheBudget int `json:"cacheBudget"`
	BufferBytes int `json:"bufferBytes"`
	Nodes       int `json:"nodes"`
}

// Files describes the mount's in-memory state for ordinary files.
type Files struct {
	Nodes       int `json:"nodes"`
	Open        int `json:"open"`
	BufferBytes int `json:"bufferBytes"`
}

// Locks is the mount's advisory locks.
type Locks struct {
	// Files counts those that have a lock, a request for one, or a lease.
	Files   int `json:"files"`
	Waiting int `json:"waiting"`
	// Recalls counts the leases given up for another mount, and Lost the files whose locks ended with a session.
	Recalls uint64 `json:"recalls"`
	Lost    uint64 `json:"lost"`
}

// Fleet is this gateway's part among those on one store.
type Fleet struct {
	Role string `json:"role"`
	// Realtime is set while commits are found by notification, not by polling.
	Realtime bool   `json:"realtime"`
	ID       string `json:"id,omitempty"`
	// Term is the leader's own, and TimeoutMs how long a session or a lease lasts without a heartbeat.
	Term      uint64 `json:"term,omitempty"`
	TimeoutMs int64  `json:"timeoutMs,omitempty"`
	// Resyncs counts the times that the feed had dropped unread changes.
	Resyncs  uint64           `json:"resyncs"`
	Gateways []fabric.Gateway `json:"gateways"`
}

// The roles.
const (
	Leader   = "leader"
	Follower = "follower"
)

// Audit counts the comparisons of the caches with the store.
type Audit struct {
	Sentinels uint64 `json:"sentinels"`
	Audits    uint64 `json:"audits"`
	// Drift counts the cells, lists and files that were found wrong, and repaired.
	Drift   uint64       `json:"drift"`
	Running bool         `json:"running"`
	Last    *AuditReport `json:"last"`
}

// AuditReport is the end of an audit, full or incremental.
type AuditReport struct {
	Kind      string  `json:"kind"`
	StartedAt Time    `json:"startedAt"`
	EndedAt   Time    `json:"endedAt"`
	Checked   int     `json:"checked"`
	Repaired  int     `json:"repaired"`
	Error     *string `json:"error"`
}

// Time is written in UTC with milliseconds.
type Time struct{ time.Time }

// Now returns the current time.
func Now() Time { return Time{time.Now()} }

// MarshalJSON implements json.Marshaler.
func (t Time) MarshalJSON() ([]byte, error) {
	return json.Marshal(t.UTC().Format("2006-01-02T15:04:05.000Z"))
}

// clone shares only what is replaced whole, never changed in place.
func (s Status) clone() Status {
	s.Spaces, s.Unknown = maps.Clone(s.Spaces), slices.Clone(s.Unknown)
	return s
}

// maxUnknown bounds the settled outcomes that .status keeps.
const maxUnknown = 64

// noteUnknown adds or updates an unknown outcome.
func (s *Status) noteUnknown(id string, settled Settlement) {
	if i := slices.IndexFunc(s.Unknown, func(u UnknownOutcome) bool { return u.ID == id }); i >= 0 {
		s.Unknown[i].Settled = settled
		return
	}
	if len(s.Unknown) >= maxUnknown {
		oldest := max(0, slices.IndexFunc(s.Unknown, func(u UnknownOutcome) bool { return u.Settled != Pending }))
		s.Unknown = slices.Delete(s.Unknown, oldest, oldest+1)
	}
	s.Unknown = append(s.Unknown, UnknownOutcome{ID: id, Settled: settled})
}
