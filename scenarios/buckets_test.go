package scenarios_test

import (
	"github.com/fabricfs/fabricfs/internal/s3test"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

var s3Server testenv.S3

// newBucket leads the site's commands to one.
func (s *site) newBucket() *s3test.Bucket {
	bucket := s3Server.Bucket(s.t)
	s.env = append(s.env, bucket.Env()...)
	return bucket
}

func (s *site) useBucket() *s3test.Bucket {
	bucket := s.newBucket()
	s.ok("chunks", "move", bucket.URL("fabric"))
	return bucket
}
