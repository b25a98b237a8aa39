package packs

import (
	"errors"
	"fmt"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/bucket"
)

// failure is a bucket's error, of a kind that package fabric has.
type failure struct {
	error
	kind fabric.Error
}

func (f failure) Unwrap() []error { return []error{f.kind, f.error} }

// Failure gives an error of a bucket its kind, and records it. It passes others on.
func (s *Storage) Failure(err error) error {
	if _, isBuckets := errors.AsType[*bucket.Error](err); !isBuckets || fabric.NothingApplied(err) {
		return err
	}
	kind := fabric.ErrBucket
	if errors.Is(err, bucket.ErrDenied) {
		kind = fabric.ErrBucketDenied
	} else if errors.Is(err, bucket.ErrSlow) {
		kind = fabric.ErrBucketSlow
	}
	return s.Record(failure{err, kind})
}

// Record makes an error the last one in Traffic, and returns it.
func (s *Storage) Record(err error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.known.Failures++
	s.known.LastError, s.known.LastErrorAt = err.Error(), time.Now().UTC().Truncate(time.Millisecond)
	return err
}

// Missing is the problem of an object that is not there.
const Missing = "is missing"

// DamageError is a chunk that is not in its pack as it should be.
type DamageError struct {
	Pack
	// Problem completes "the object".
	Problem string
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("the object %s %s: %s", e.Path(), e.Problem, fabric.ErrDamaged.Error())
}

func (*DamageError) Unwrap() error { return fabric.ErrDamaged }

// Path returns the object's URL.
func (p Pack) Path() string {
	url, _ := bucket.ParseURL(p.URL)
	return url.Place() + "/" + p.Name.Key()
}

// damageOf returns nil for a failure that says nothing of the pack.
func damageOf(p Pack, err error) error {
	if errors.Is(err, bucket.ErrMissing) {
		return &DamageError{p, Missing}
	} else if errors.Is(err, bucket.ErrShort) {
		return &DamageError{p, "is cut short"}
	}
	return nil
}
