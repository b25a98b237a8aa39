package observability

// Promises describes the lazy trees under .promises/.
type Promises struct {
	// Socket is where providers connect. If it is empty, Error says why.
	Socket    string `json:"socket"`
	Error     string `json:"error,omitempty"`
	Providers int    `json:"providers"`
	// Dir has the promises, from the mount's root: ".promises", or "." on a mount that has nothing else.
	Dir string `json:"dir"`
	// Fetches and FetchedBytes count what providers were asked for and have sent.
	Fetches      uint64 `json:"fetches"`
	FetchedBytes uint64 `json:"fetchedBytes"`
	// FetchErrors counts the fetches that failed, and LastError describes the last.
	FetchErrors uint64       `json:"fetchErrors"`
	LastError   string       `json:"lastError,omitempty"`
	Cache       PromiseCache `json:"cache"`
	List        []Promise    `json:"list"`
	Jobs        []PromiseJob `json:"jobs"`
}

// PromiseJob is a materialize that is running.
type PromiseJob struct {
	// Source is from the mount's root, and Target where the process that copies has it.
	Source       string `json:"source"`
	Target       string `json:"target"`
	PID          int    `json:"pid"`
	Entries      int64  `json:"entries"`
	TotalEntries int64  `json:"totalEntries"`
	Bytes        int64  `json:"bytes"`
	TotalBytes   int64  `json:"totalBytes"`
	StartedAt    Time   `json:"startedAt"`
}

// PromiseCache describes the disk cache. It counts chunks, but for the sizes.
type PromiseCache struct {
	// Policy is "off" or "read-through".
	Policy      string `json:"policy"`
	Dir         string `json:"dir,omitempty"`
	BudgetBytes int64  `json:"budgetBytes"`
	Bytes       int64  `json:"bytes"`
	Chunks      int    `json:"chunks"`
	// Writing is how many are fetched and not on disk yet.
	Writing int    `json:"writing"`
	Hits    uint64 `json:"hits"`
	Misses  uint64 `json:"misses"`
	// Merged counts the reads that joined a fetch under way.
	Merged      uint64 `json:"merged"`
	Prefetched  uint64 `json:"prefetched"`
	Evicted     uint64 `json:"evicted"`
	Corrupt     uint64 `json:"corrupt"`
	WriteErrors uint64 `json:"writeErrors"`
}

// PromiseState says where a promise's bytes can come from.
type PromiseState string

// The states.
const (
	// Available has its provider connected.
	Available PromiseState = "available"
	// ProviderGone can be read only as far as it is cached or materialized.
	ProviderGone PromiseState = "provider-gone"
	// Cached has lost its provider, and is in the cache whole.
	Cached PromiseState = "cached"
	// Materialized has a real copy of every file.
	Materialized PromiseState = "materialized"
	// Destroyed was removed, or has expired.
	Destroyed PromiseState = "destroyed"
)

// Promise describes one tree.
type Promise struct {
	// Name is its directory's, as in promise-1.
	Name  string       `json:"name"`
	State PromiseState `json:"state"`
	// Source is what its provider calls it.
	Source            string `json:"source"`
	Entries           int    `json:"entries"`
	Bytes             int64  `json:"bytes"`
	CachedBytes       int64  `json:"cachedBytes"`
	MaterializedBytes int64  `json:"materializedBytes"`
	CreatedAt         Time   `json:"createdAt"`
	ExpiresAt         *Time  `json:"expiresAt"`
}
