package sqlstore

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/packs"
	"github.com/fabricfs/fabricfs/internal/bucket"
)

// A prefix has one owner, since each store deletes there what it does not know. Three things show who that is.
// The marker, an object beside the packs, has the ID of the store's row, which keeps other stores out. The row has the
// identity of the database, which a copy of that lacks. And both have the epoch, which is drawn anew for each
// sweep, so that a backup, or a clone of the whole disk, is found to be behind.

const (
	markerName = "fabricfs.json"
	// markerFormat covers the packs too.
	markerFormat = 1
	// ownerTrusted is how long uploads go by the last reading of the marker.
	ownerTrusted = time.Minute
)

type marker struct {
	Format int    `json:"format"`
	Store  string `json:"store"`
	Epoch  int64  `json:"epoch"`
	// version is the object's, and empty if there is none.
	version string
}

type ownership struct {
	bucketRow
	checked time.Time
}

func newEpoch() int64 {
	var random [4]byte
	_, _ = rand.Read(random[:]) // it never fails
	return int64(binary.BigEndian.Uint32(random[:]))
}

func (s *Store) readMarker(ctx context.Context, url string) (m marker, err error) {
	client, err := s.packs.Client(url)
	if err != nil {
		return m, s.packs.Failure(err)
	}
	text, version, err := client.GetSmall(ctx, markerName)
	switch {
	case errors.Is(err, bucket.ErrMissing):
		return m, nil
	case err != nil:
		return m, s.packs.Failure(err)
	case json.Unmarshal(text, &m) != nil || m.Store == "":
		m = marker{} // as good as none
	case m.Format > markerFormat:
		return m, fmt.Errorf("%w: %s has format %d, newer than this fabricfs reads; upgrade fabricfs", fabric.ErrBucket, url, m.Format)
	}
	m.version = version
	return m, nil
}

// writeMarker replaces the one that was read. Losing to another writer is no error, so the caller has to read it again.
func (s *Store) writeMarker(ctx context.Context, b bucketRow, old marker) error {
	text, err := json.Marshal(marker{Format: markerFormat, Store: b.id, Epoch: b.epoch})
	client, failure := s.packs.Client(b.url)
	if err = cmp.Or(err, failure); err == nil {
		err = client.Swap(ctx, markerName, append(text, '\n'), old.version)
	}
	if errors.Is(err, bucket.ErrChanged) {
		return nil
	}
	return s.packs.Failure(err)
}

// notOwner is the refusal to write to a bucket, or to delete there.
type notOwner struct {
	text string
	// copied is set if the store is known not to be the database that has claimed it.
	copied bool
}

func (e notOwner) Error() string { return e.text }

func (notOwner) Unwrap() error { return fabric.ErrBucket }

func errTaken(place string) error {
	return notOwner{text: place + " belongs to another store; give each store a prefix of its own"}
}

func (b bucketRow) refusal(home string, m marker) error {
	remedy := fmt.Sprintf("if no other copy of the store is to go on, run fabricfs chunks move '%s' --take-over", b.url)
	switch {
	case b.home != home:
		return notOwner{fmt.Sprintf("this store is a copy of the one that owns %s, and may only read there; %s, and otherwise fabricfs chunks move store", b.place(), remedy), true}
	case m.Store == "":
		return notOwner{text: fmt.Sprintf("%s has lost its %s; check AWS_ENDPOINT_URL, and %s", b.place(), markerName, remedy)}
	case m.Store != b.id:
		return errTaken(b.place())
	case m.Epoch != b.epoch && m.Epoch != b.previous:
		return notOwner{text: fmt.Sprintf("another copy of this store has used %s since this one, which may be a backup; %s", b.place(), remedy)}
	}
	return nil
}

// checkOwner returns a bucket's row and its marker as they are now.
func (s *Store) checkOwner(ctx context.Context, id string) (b bucketRow, m marker, err error) {
	var refusal error
	for before := (bucketRow{}); ; before = b {
		var home string
		if err := s.engine.Read(ctx, func(c Conn) (err error) {
			if b, err = (conn{Conn: c}).bucket("id = ?", id); err == nil {
				home, err = s.engine.Identity(c)
			}
			return err
		}); err != nil {
			return b, m, fmt.Errorf("%w: %w", fabric.ErrUnavailable, err)
		} else if b.id == "" {
			return b, m, errReplaced
		} else if refusal != nil && b.epoch == before.epoch { // else a sweep has begun between the two reads
			s.owned.Store(nil)
			return b, m, s.packs.Record(refusal)
		}
		if m, err = s.readMarker(ctx, b.url); err != nil {
			return b, m, err
		} else if refusal = b.refusal(home, m); refusal == nil {
			s.owned.Store(&ownership{b, time.Now()})
			return b, m, nil
		}
	}
}

func (s *Store) checkOwnerLately(ctx context.Context, b bucketRow) error {
	if last := s.owned.Load(); last != nil && last.id == b.id && last.epoch == b.epoch && time.Since(last.checked) < ownerTrusted {
		return nil
	}
	_, _, err := s.checkOwner(ctx, b.id)
	return err
}

// errReplaced is for work on a bucket that a move has left meanwhile.
const errReplaced fabric.Error = "another move of the chunks has begun meanwhile"

// claim returns the row of a bucket that is the store's own from then on.
func (s *Store) claim(ctx context.Context, url bucket.URL, takeOver bool) (bucketRow, error) {
	all, err := s.buckets(ctx)
	if err != nil {
		return bucketRow{}, err
	}
	m, err := s.readMarker(ctx, url.String())
	if err != nil {
		return bucketRow{}, err
	}
	b := bucketRow{id: cmp.Or(m.Store, rand.Text())}
	if i := slices.IndexFunc(all, func(b bucketRow) bool { return b.id == m.Store || m.Store == "" && b.place() == url.Place() }); i >= 0 {
		b = all[i]
	}
	switch isNew := m.Store == "" && b.state == claiming; {
	case isNew:
		err = s.refuseUsedPrefix(ctx, url, m)
	case b.url == "": // only a store that has lost the row knows the ID
		err = s.read(ctx, func(c conn) error {
			if own, err := c.packsWhere("bucket = ? LIMIT 1", b.id); err != nil || len(own) > 0 && takeOver {
				return err
			}
			return errTaken(url.Place())
		})
	case !takeOver && b.place() != url.Place():
		err = notOwner{text: fmt.Sprintf("%s is a copy of %s, which this store uses; to use it instead, pass --take-over", url.Place(), b.place())}
	case !takeOver:
		return s.keepClaim(ctx, b, url)
	}
	if err != nil {
		return b, err
	}
	return s.takeClaim(ctx, b, url, m)
}

func (s *Store) refuseUsedPrefix(ctx context.Context, url bucket.URL, m marker) error {
	client, err := s.packs.Client(url.String())
	if err != nil {
		return s.packs.Failure(err)
	}
	found, err := client.List(ctx, packs.Dir, "", 1)
	if err == nil && (len(found) > 0 || m.version != "") {
		return errTaken(url.Place())
	}
	return s.packs.Failure(err)
}

// keepClaim takes the options of the URL.
func (s *Store) keepClaim(ctx context.Context, b bucketRow, url bucket.URL) (bucketRow, error) {
	if err := s.write(ctx, func(c conn) error { return c.Run("UPDATE buckets SET url = ? WHERE id = ?", url.String(), b.id) }); err != nil {
		return b, err
	}
	b, _, err := s.checkOwner(ctx, b.id)
	return b, err
}

// takeClaim writes the row before the marker, so that a claim that is cut off can be repeated.
func (s *Store) takeClaim(ctx context.Context, b bucketRow, url bucket.URL, old marker) (bucketRow, error) {
	b.url, b.epoch = url.String(), newEpoch()
	err := s.write(ctx, func(c conn) error {
		c.LockAll()
		home, err := s.engine.Identity(c.Conn)
		now, failure := c.Now()
		return cmp.Or(err, failure, c.Run(`INSERT INTO buckets VALUES (?1, ?2, ?3, 0, ?4, ?5, coalesce((SELECT keep FROM buckets ORDER BY state DESC LIMIT 1), ?6), ?7, '')
			ON CONFLICT (id) DO UPDATE SET url = ?2, home = ?3, epoch = ?4, previous = ?5`, b.id, b.url, home, b.epoch, old.Epoch, int64(fabric.DefaultKeep), now.UnixNano()))
	})
	if err == nil {
		err = s.writeMarker(ctx, b, old)
	}
	if err != nil {
		return b, err
	}
	b, m, err := s.checkOwner(ctx, b.id)
	if err == nil && m.Epoch != b.epoch {
		return b, fmt.Errorf("%w: %s has not taken the new %s; try again", fabric.ErrBucket, b.place(), markerName)
	}
	return b, err
}
