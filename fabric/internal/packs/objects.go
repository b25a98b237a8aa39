package packs

import (
	"context"

	"github.com/fabricfs/fabricfs/internal/bucket"
)

// List returns the packs among one page of a bucket's objects, in order, and what to pass as after
// for the next page. That is empty after the last. A page may have no pack, and yet not be the last.
func (s *Storage) List(ctx context.Context, url, after string) (found []Pack, next string, err error) {
	client, err := s.Client(url)
	if err != nil {
		return nil, "", s.Failure(err)
	}
	page, err := client.List(ctx, Dir, after, bucket.PageSize)
	if err != nil {
		return nil, "", s.Failure(err)
	}
	for _, o := range page {
		if name, isPack := ParseKey(o.Name); isPack {
			found = append(found, Pack{URL: url, Name: name, Bytes: o.Size})
		}
	}
	if len(page) == bucket.PageSize {
		next = page[len(page)-1].Name
	}
	return found, next, nil
}

// Delete removes objects from a bucket, and succeeds for those that are absent.
func (s *Storage) Delete(ctx context.Context, url string, keys ...string) error {
	client, err := s.Client(url)
	if err == nil {
		err = client.Delete(ctx, keys...)
	}
	return s.Failure(err)
}
