package sqlstore

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/filetree"
	"github.com/fabricfs/fabricfs/fabric/internal/packs"
	"github.com/fabricfs/fabricfs/internal/bucket"
)

// bucketState says what a store does with a bucket.
type bucketState int64

const (
	// claiming has yet to write its marker, and draining is no longer given content.
	claiming bucketState = iota
	draining
	// filling and filled are current. A move has yet to bring the first the older content.
	filling
	filled
)

const isCurrent = "state >= 2"

// bucketRow is a row of the table buckets.
type bucketRow struct {
	id, url, home   string
	state           bucketState
	epoch, previous int64
	keep            time.Duration
	// swept is when the last sweep began, and cursor the key after which it goes on, unless it has ended.
	swept  time.Time
	cursor string
}

// bucketAccess is what a process keeps of object storage.
type bucketAccess struct {
	packs     *packs.Storage
	locations *lru.Cache[filetree.Hash, packs.Location]
	streams   *lru.Cache[streamKey, *stream]
	// hasBucket is a hint, which every commit checks.
	hasBucket atomic.Bool
	// owned is the row whose marker was found right last, and when.
	owned atomic.Pointer[ownership]
	// collecting admits one round of the leader's work, which owns the rest. Unreadable has the packs that it could not rewrite.
	collecting  sync.Mutex
	tidyFailure error
	unreadable  map[packs.Name]bool
}

func (a *bucketAccess) init() {
	a.packs, a.unreadable = packs.New(), map[packs.Name]bool{}
	a.locations, _ = lru.New[filetree.Hash, packs.Location](8192) // it refuses only a size below one
	a.streams, _ = lru.New[streamKey, *stream](64)
	a.packs.SetPlace(fabric.InStore)
}

// notePlace takes the current bucket's URL, or none.
func (a *bucketAccess) notePlace(url string) {
	a.hasBucket.Store(url != "")
	a.packs.SetPlace(cmp.Or(url, fabric.InStore))
}

func (c conn) queueBuckets(found func(bucketRow), condition string, args ...any) error {
	return c.Queue(func(row Row) error {
		var (
			b                  bucketRow
			state, keep, swept int64
		)
		err := row.Scan(&b.id, &b.url, &b.home, &state, &b.epoch, &b.previous, &keep, &swept, &b.cursor)
		b.state, b.keep, b.swept = bucketState(state), time.Duration(keep), time.Unix(0, swept)
		found(b)
		return err
	}, "SELECT id, url, home, state, epoch, previous, keep, swept, cursor FROM buckets WHERE "+condition, args...)
}

// bucket returns the zero row if there is none.
func (c conn) bucket(condition string, args ...any) (b bucketRow, err error) {
	err = cmp.Or(c.queueBuckets(func(found bucketRow) { b = found }, condition, args...), c.Flush())
	return b, err
}

// buckets returns all, the current one first.
func (s *Store) buckets(ctx context.Context) (all []bucketRow, err error) {
	err = s.engine.ReadOne(ctx, func(c Conn) error {
		all = nil
		return cmp.Or(conn{Conn: c}.queueBuckets(func(b bucketRow) { all = append(all, b) }, "1 = 1"), c.Flush())
	})
	slices.SortFunc(all, func(a, b bucketRow) int { return cmp.Or(cmp.Compare(b.state, a.state), cmp.Compare(a.url, b.url)) })
	if err == nil {
		s.notePlace(currentOf(all).url)
	}
	return all, err
}

func currentOf(all []bucketRow) bucketRow {
	if len(all) > 0 && all[0].state >= filling {
		return all[0]
	}
	return bucketRow{}
}

func (b bucketRow) place() string {
	url, _ := bucket.ParseURL(b.url)
	return url.Place()
}
