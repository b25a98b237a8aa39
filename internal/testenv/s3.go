package testenv

import (
	"os"
	"sync"
	"testing"

	"github.com/fabricfs/fabricfs/internal/s3test"
)

// NeedS3 asks for the server's program.
func NeedS3(t testing.TB) {
	t.Helper()
	if err := s3test.Installed(); err != nil {
		Lacks(t, err.Error())
	}
}

// S3 is a server that a package's tests share. The first that needs a bucket starts it, and TestMain stops it.
type S3 struct {
	*s3test.Server
	start sync.Once
	err   error
}

// Bucket creates an empty one, for the time of the test.
func (s *S3) Bucket(t testing.TB) *s3test.Bucket {
	t.Helper()
	NeedS3(t)
	s.start.Do(func() { s.Server, s.err = s3test.New() })
	if s.err != nil {
		t.Fatal(s.err)
	}
	b, err := s.NewBucket()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = b.Close(), os.RemoveAll(b.Dir) })
	return b
}

// Stop ends the server, if it was started.
func (s *S3) Stop() {
	if s.Server != nil {
		_ = s.Close() // it leaves at most a temporary directory
	}
}
