package fabric

import (
	"context"
	"errors"
	"time"
)

// Buckets is the optional ability of a Backend to keep the content of its files in object storage.
// The chunks that the content is cut into lie there in packs, which are objects of some MiB.
type Buckets interface {
	// ConfigureChunks comes before any use of files.
	ConfigureChunks(settings ChunkSettings)
	// MoveChunks moves all content, while the store may be in use. After an error, calling it again resumes.
	MoveChunks(ctx context.Context, move ChunkMove) error
	// CollectChunks does at once what the leader does in time: it packs the chunks that wait, rewrites the packs
	// that are mostly dead, and deletes the objects that nothing has needed for keep. Nil is the bucket's own time.
	CollectChunks(ctx context.Context, keep *time.Duration) error
	// ChunkStatus asks only the store, and reads a row for each chunk.
	ChunkStatus(ctx context.Context) (ChunkStatus, error)
	// ChunkPlace returns where new content goes: InStore, or a bucket's URL.
	ChunkPlace(ctx context.Context) (string, error)
	// ChunkTraffic is that of this process. It does not wait.
	ChunkTraffic() ChunkTraffic
}

// InStore is the place of content that is in no bucket.
const InStore = "store"

// What a store with a bucket does with content.
const (
	// MaxUnpacked is the largest chunk that stays in the database.
	MaxUnpacked = 4 << 10
	// MinUpload is the least that a commit uploads itself. A smaller one leaves its chunks in the database, to be packed later.
	MinUpload = 1 << 20
)

// DefaultKeep is how long an object that is no longer needed stays, for the backups of the store that still name it.
const DefaultKeep = 24 * time.Hour

// Errors of object storage. From Commit, they promise that nothing was applied. The store itself is still in reach.
const (
	ErrBucket       Error = "object storage has failed"
	ErrBucketSlow   Error = "object storage is too slow"
	ErrBucketDenied Error = "object storage denies access"
)

// IsBucketError reports whether an error is one of those.
func IsBucketError(err error) bool {
	return errors.Is(err, ErrBucket) || errors.Is(err, ErrBucketSlow) || errors.Is(err, ErrBucketDenied)
}

// ChunkSettings is how one process reaches object storage. The zero value has the defaults.
type ChunkSettings struct {
	// CacheDir gets a folder chunks, which all that name it share. By default it is the user's state directory.
	CacheDir string
	// CacheSize is the disk space for that, for all of them. Zero leaves it as it is, which at first is 1 GiB.
	CacheSize int64
	// Env, unless nil, is read for the AWS_* variables and HOME in place of the process's environment.
	Env []string
}

// ChunkMove says where content is to be.
type ChunkMove struct {
	// To is s3://BUCKET/PREFIX, or InStore.
	To string
	// Keep, unless nil, replaces the bucket's time, which at first is DefaultKeep.
	Keep *time.Duration
	// TakeOver gives the bucket to a store that is a copy or a backup of its owner, which is refused from then on.
	TakeOver bool
	// Progress counts chunks, and may be nil.
	Progress Progress
}

// ChunkStatus says where a store's content is.
type ChunkStatus struct {
	// Place is where new content goes.
	Place string `json:"place"`
	// Moving is set while a move is under way, or has been cut off.
	Moving bool `json:"moving"`
	// InStore is the chunks in the database, and Waiting those of them that are to be packed.
	InStore ChunkCount `json:"inStore"`
	Waiting ChunkCount `json:"waiting"`
	// Buckets has that of Place, and earlier ones that still have objects.
	Buckets []BucketStatus `json:"buckets"`
}

// ChunkCount has their bytes before compression.
type ChunkCount struct {
	Chunks int64 `json:"chunks"`
	Bytes  int64 `json:"bytes"`
}

// BucketStatus is what a store has under one prefix.
type BucketStatus struct {
	URL string `json:"url"`
	ChunkCount
	// Packs are the objects that are needed, and PackBytes their size. DeadBytes of those hold chunks that are gone.
	Packs     int64 `json:"packs"`
	PackBytes int64 `json:"packBytes"`
	DeadBytes int64 `json:"deadBytes"`
	// DeadPacks are no longer needed, and are deleted once that has been so for KeepMs.
	DeadPacks     int64 `json:"deadPacks"`
	DeadPackBytes int64 `json:"deadPackBytes"`
	KeepMs        int64 `json:"keepMs"`
	// Copied is set if the store is a copy of the bucket's owner, and so only reads from it.
	Copied bool `json:"copied"`
}

// ChunkTraffic counts one process's use of object storage.
type ChunkTraffic struct {
	// Place is where new content goes, as last seen.
	Place         string `json:"place"`
	Requests      uint64 `json:"requests"`
	Retries       uint64 `json:"retries"`
	SentBytes     uint64 `json:"sentBytes"`
	ReceivedBytes uint64 `json:"receivedBytes"`
	// Failures counts the reads, commits and rounds of collection that have failed for the bucket's sake.
	Failures    uint64     `json:"failures"`
	LastError   string     `json:"lastError,omitempty"`
	LastErrorAt time.Time  `json:"lastErrorAt,omitzero"`
	Cache       ChunkCache `json:"cache"`
}

// ChunkCache describes the cache on local disk, once it has been used. Its sizes are for all processes that share it.
type ChunkCache struct {
	Dir         string `json:"dir,omitempty"`
	BudgetBytes int64  `json:"budgetBytes"`
	Bytes       int64  `json:"bytes"`
	// Hits and Misses count chunks.
	Hits   uint64 `json:"hits"`
	Misses uint64 `json:"misses"`
	// Error says why it cannot be written. Reads go on without it.
	Error string `json:"error,omitempty"`
}
