package scenarios

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/s3test"
)

const (
	// bucketDeadline lets a busy machine upload a file, and a fault run into it soon.
	bucketDeadline = 2 * time.Second
	collectPause   = 200 * time.Millisecond
)

// objectStorage is a run's S3 server. The mounts reach it through the bucket's proxy, and the checker directly.
type objectStorage struct {
	server *s3test.Server
	bucket *s3test.Bucket
}

func (r *runner) lacksBuckets() string {
	if _, has := r.store.(fabric.Buckets); !has {
		return "the store has no object storage"
	} else if err := s3test.Installed(); err != nil {
		return err.Error()
	}
	return ""
}

func (r *runner) startBucket(ctx context.Context) (err error) {
	r.objects = &objectStorage{}
	if r.objects.server, err = s3test.New(); err != nil {
		return err
	} else if r.objects.bucket, err = r.objects.server.NewBucket(); err != nil {
		return err
	}
	store, _ := r.store.(fabric.Buckets)
	store.ConfigureChunks(fabric.ChunkSettings{CacheDir: filepath.Join(r.work, "checker"), Env: s3test.Env(r.objects.server.Address)})
	_, err = r.store.Commit(ctx, fabric.Commit{ID: fabric.NewOpID(), Space: contentSpace, CreateSpace: true})
	return errors.Join(err, store.MoveChunks(ctx, fabric.ChunkMove{To: r.objects.bucket.URL("chaos"), Keep: new(time.Duration(0))}))
}

func (o *objectStorage) close() (err error) {
	if o.bucket != nil && o.bucket.Proxy != nil {
		err = o.bucket.Close()
	}
	if o.server != nil {
		err = errors.Join(err, o.server.Close())
	}
	return err
}

// bucketFault is one that the files' clients must meet as an errno.
type bucketFault struct {
	fault s3test.Fault
	errno syscall.Errno
}

// failBucket lasts until a read or a write has failed, and cells have been written since.
func failBucket(kinds ...bucketFault) func(context.Context, *runner, int) error {
	return func(ctx context.Context, r *runner, n int) error {
		kind := kinds[n%len(kinds)]
		before := r.content.failures(kind.errno)
		r.objects.bucket.Set(kind.fault)
		defer r.objects.bucket.Set(s3test.None)
		if err := r.await(ctx, fmt.Sprintf("a file gives %q", kind.errno.Error()), func() bool { return r.content.failures(kind.errno) > before }); err != nil {
			return err
		}
		return r.awaitProgress(ctx)
	}
}

// checkBucket comes when the clients have stopped. It collects all that can be, which must leave just what the store names.
func (r *runner) checkBucket(ctx context.Context) (violations []string) {
	store, has := r.store.(fabric.Buckets)
	if r.objects == nil || !has {
		return nil
	}
	var failure error
	if err := r.await(ctx, "the bucket has only the objects that the store needs", func() bool {
		failure = store.CollectChunks(ctx, nil)
		status, err := store.ChunkStatus(ctx)
		return failure != nil || err == nil && status.Buckets[0].Packs == int64(len(r.objects.bucket.Packs()))
	}); errors.Join(err, failure) != nil {
		violations = append(violations, errors.Join(err, failure).Error())
	}
	for _, mounted := range r.mounts() {
		for _, path := range []string{mounted.logPath(), filepath.Join(mounted.dir, ".status"), filepath.Join(mounted.dir, ".errors")} {
			text, _ := os.ReadFile(path) // a mount that does not answer has failed another check
			if bytes.Contains(text, []byte(s3test.AccessKey)) || bytes.Contains(text, []byte(s3test.SecretKey)) {
				violations = append(violations, filepath.Base(path)+" has credentials")
			}
		}
	}
	return slices.Concat(violations, r.content.checkStored(ctx, r.store))
}
