package bucket

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// maxPrefix leaves room for a name within the 1,024 bytes of a key.
const maxPrefix = 900

// URL is s3://BUCKET/PREFIX.
type URL struct {
	// Prefix has no slash at either end, and may be empty.
	Bucket, Prefix string
	// IAM allows credentials from a cloud's metadata service.
	IAM bool
}

// ParseURL quotes nothing of a text that may hold credentials.
func ParseURL(text string) (u URL, err error) {
	const noCredentials = "credentials and the endpoint come from the AWS_* variables and files"
	rest, isS3 := strings.CutPrefix(text, "s3://")
	rest, query, _ := strings.Cut(rest, "?")
	u.Bucket, u.Prefix, _ = strings.Cut(rest, "/")
	u.Prefix = strings.TrimSuffix(u.Prefix, "/")
	options, malformed := url.ParseQuery(query)
	if len(options["iam"]) == 1 {
		u.IAM, err = strconv.ParseBool(options.Get("iam"))
		delete(options, "iam")
	}
	isOdd := func(step string) bool { return step == "" || step == "." || step == ".." }
	switch {
	case !isS3 || u.Bucket == "":
		return URL{}, errors.New("a bucket's URL looks like s3://BUCKET/PREFIX")
	case strings.ContainsAny(u.Bucket, ":@"):
		return URL{}, errors.New("a bucket's URL has no user, password or host; " + noCredentials)
	case err != nil || malformed != nil || len(options) > 0:
		return URL{}, errors.New("a bucket's URL takes only ?iam=true; " + noCredentials)
	case s3utils.IsS3ExpressBucket(u.Bucket):
		return URL{}, errors.New("a directory bucket cannot be listed in order; use a general purpose bucket")
	case len(u.Prefix) > maxPrefix || !utf8.ValidString(u.Prefix) || strings.ContainsFunc(u.Prefix, unicode.IsControl):
		return URL{}, fmt.Errorf("a prefix is at most %d bytes of UTF-8, without control characters", maxPrefix)
	case u.Prefix != "" && slices.ContainsFunc(strings.Split(u.Prefix, "/"), isOdd):
		return URL{}, errors.New("a prefix has no //, no . and no .. in it")
	}
	if err := s3utils.CheckValidBucketName(u.Bucket); err != nil {
		return URL{}, fmt.Errorf("that is no bucket's name: %w", err)
	}
	return u, nil
}

// Place is the URL without its options.
func (u URL) Place() string { return strings.TrimSuffix("s3://"+u.Bucket+"/"+u.Prefix, "/") }

func (u URL) String() string {
	if u.IAM {
		return u.Place() + "?iam=true"
	}
	return u.Place()
}

func (u URL) key(name string) string { return strings.TrimPrefix(u.Prefix+"/"+name, "/") }
