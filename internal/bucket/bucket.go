// Package bucket puts, gets, lists and deletes the objects under one prefix of an S3 bucket.
// It repeats what fails or stalls, and its errors hold no credentials.
package bucket

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

const (
	// PageSize is the most keys that S3 lists, or deletes, in one request.
	PageSize           = 1000
	maxIdleConnections = 32
	maxSmallObject     = 64 << 10
)

// Client is safe for concurrent use.
type Client struct {
	url       URL
	place     string
	core      *minio.Core
	transport *http.Transport
	keys      *keys
	traffic   *Traffic
	// failing is the last error, unless a request has succeeded since.
	failing atomic.Pointer[Error]
}

// New makes no request.
func New(url URL, env Env, traffic *Traffic) (*Client, error) {
	s, err := env.server()
	if err != nil {
		return nil, &Error{Kind: ErrFailed, place: url.Place(), detail: err.Error()}
	}
	c := &Client{
		url: url, place: url.Place() + " at " + s.endpoint.Host, transport: s.transport, traffic: traffic,
		keys: &keys{env: env, iam: url.IAM, region: s.region},
	}
	// The library's own retries neither notice a stall nor renew credentials.
	c.core, err = minio.NewCore(s.endpoint.Host, &minio.Options{
		Creds: credentials.New(c.keys), Secure: s.endpoint.Scheme == "https", Region: s.region, Transport: meter{s.transport, traffic}, MaxRetries: 1,
	})
	if err != nil {
		return nil, &Error{Kind: ErrFailed, place: url.Place(), detail: "the endpoint is no host's name"}
	}
	return c, nil
}

// Close drops the connections.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// Put stores the parts as one object. The server checks it against a checksum.
func (c *Client) Put(ctx context.Context, name string, parts [][]byte) error {
	return c.put(ctx, name, parts, minio.PutObjectOptions{})
}

// Swap is Put for an object that has a version, as from GetSmall, or that is absent if that is empty. Otherwise it is ErrChanged,
// as it also is if the answer to its own first attempt was lost.
func (c *Client) Swap(ctx context.Context, name string, data []byte, version string) error {
	var opts minio.PutObjectOptions
	if version == "" {
		opts.SetMatchETagExcept("*")
	} else {
		opts.SetMatchETag(version)
	}
	return c.put(ctx, name, [][]byte{data}, opts)
}

func (c *Client) put(ctx context.Context, name string, parts [][]byte, opts minio.PutObjectOptions) error {
	var (
		size int64
		sum  uint32
	)
	for _, part := range parts {
		size, sum = size+int64(len(part)), crc32.Update(sum, crc32.MakeTable(crc32.Castagnoli), part)
	}
	opts.DisableContentSha256 = true
	opts.UserMetadata = map[string]string{"x-amz-checksum-crc32c": base64.StdEncoding.EncodeToString(binary.BigEndian.AppendUint32(nil, sum))}
	return c.do(ctx, func(ctx context.Context) error {
		body := net.Buffers(slices.Clone(parts))
		_, err := c.core.PutObject(ctx, c.url.Bucket, c.url.key(name), &body, size, "", "", opts)
		return err
	})
}

// GetSmall returns an object of a few bytes, with its version.
func (c *Client) GetSmall(ctx context.Context, name string) (data []byte, version string, err error) {
	err = c.do(ctx, func(ctx context.Context) error {
		body, info, _, err := c.core.GetObject(ctx, c.url.Bucket, c.url.key(name), minio.GetObjectOptions{})
		if err != nil {
			return err
		}
		defer body.Close()
		data, err = io.ReadAll(io.LimitReader(body, maxSmallObject))
		version = info.ETag
		return err
	})
	return data, version, err
}

// Get fills the parts from an offset of an object on, and calls filled, unless that is nil, after each.
func (c *Client) Get(ctx context.Context, o Object, offset int64, parts [][]byte, filled func(part int)) error {
	name, end, done := o.Name, offset, 0
	for _, part := range parts {
		end += int64(len(part))
	}
	return c.do(ctx, func(ctx context.Context) error {
		var opts minio.GetObjectOptions
		if offset > 0 || end < o.Size { // a whole object is cheaper to serve
			opts.Set("Range", fmt.Sprintf("bytes=%d-%d", offset, end-1))
		}
		body, info, header, err := c.core.GetObject(ctx, c.url.Bucket, c.url.key(name), opts)
		if err != nil {
			return err
		}
		defer body.Close()
		if header.Get("Content-Range") == "" && offset > 0 { // a server may ignore the range
			if info.Size >= 0 && info.Size <= offset {
				return &Error{Kind: ErrShort, detail: name, tries: 1}
			} else if _, err := io.CopyN(io.Discard, body, offset); err != nil {
				return err
			}
			info.Size -= offset
		}
		for left := info.Size; done < len(parts); done++ {
			if left -= int64(len(parts[done])); info.Size >= 0 && left < 0 {
				return &Error{Kind: ErrShort, detail: name, tries: 1}
			} else if _, err := io.ReadFull(body, parts[done]); err != nil {
				return err
			}
			if offset += int64(len(parts[done])); filled != nil {
				filled(done)
			}
		}
		return nil
	})
}

// Object has a name below the prefix.
type Object struct {
	Name string
	Size int64
}

// List returns, in order, up to limit objects whose names start with dir and follow after. Fewer mean that there are no more.
func (c *Client) List(ctx context.Context, dir, after string, limit int) (objects []Object, err error) {
	opts := minio.ListObjectsOptions{Prefix: c.url.key(dir), Recursive: true, MaxKeys: min(limit, PageSize), FetchOwner: new(false)}
	if after != "" {
		opts.StartAfter = c.url.key(after)
	}
	err = c.do(ctx, func(ctx context.Context) error {
		objects = nil
		// A page may be short and not the last. The iterator follows the continuation tokens.
		for found := range c.core.ListObjectsIter(ctx, c.url.Bucket, opts) {
			if found.Err != nil {
				return found.Err
			}
			if objects = append(objects, Object{strings.TrimPrefix(found.Key, c.url.key("")), found.Size}); len(objects) == limit {
				break
			}
		}
		return ctx.Err() // on which it ends in silence
	})
	return objects, err
}

// Delete succeeds for objects that are absent.
func (c *Client) Delete(ctx context.Context, names ...string) error {
	keys := make([]minio.ObjectInfo, len(names))
	for i, name := range names {
		keys[i].Key = c.url.key(name)
	}
	return c.do(ctx, func(ctx context.Context) error {
		results, err := c.core.RemoveObjectsWithIter(ctx, c.url.Bucket, slices.Values(keys), minio.RemoveObjectsOptions{})
		if err != nil {
			return err
		}
		for result := range results { // the request succeeds though some keys fail
			if minio.ToErrorResponse(result.Err).Code != minio.NoSuchKey {
				err = cmp.Or(err, result.Err)
			}
		}
		return cmp.Or(err, ctx.Err())
	})
}
