package promise

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path"
	"strconv"
	"strings"
)

type httpSource struct {
	client *http.Client
	url    string
	// version is that of the first answer, which every later one must have.
	version version
}

type version struct {
	size           int64
	etag, modified string
}

// FromURL returns a tree with the one file at an HTTP or HTTPS URL, named by the
// end of its path. The server must answer range requests; one byte is fetched to
// find out. If the size, ETag or time changes afterwards, reads fail. A nil client
// is the default one.
func FromURL(ctx context.Context, client *http.Client, address string) (Tree, error) {
	u, err := url.Parse(address)
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return Tree{}, errors.New("the source is no HTTP or HTTPS URL")
	}
	// A signed URL has its secret in the query.
	label := (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path}).String()
	source := &httpSource{client: cmp.Or(client, http.DefaultClient), url: address}
	_, source.version, err = source.get(ctx, 0, 1)
	if err != nil {
		return Tree{}, fmt.Errorf("%s: %w", label, err)
	}
	file := Entry{Path: path.Base(u.Path), Mode: 0o444, Size: source.version.size}
	if file.Path == "/" || file.Path == "." || file.Path == ".." {
		file.Path = "index"
	}
	file.ModTime, _ = http.ParseTime(source.version.modified) // without one, it is the commit's
	return Tree{Entries: []Entry{file}, Source: source, Label: label}, nil
}

// ReadRange implements Source.
func (s *httpSource) ReadRange(ctx context.Context, _ string, offset int64, length int) ([]byte, error) {
	bytes, now, err := s.get(ctx, offset, length)
	// Replicas of one file share its ETag sooner than its time.
	if was := s.version; err == nil && (now.size != was.size || now.etag != was.etag || was.etag == "" && now.modified != was.modified) {
		return nil, errChanged
	}
	return bytes, err
}

func (s *httpSource) get(ctx context.Context, offset int64, length int) (bytes []byte, v version, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, s.url, nil)
	if err != nil {
		return nil, v, err
	}
	span := fmt.Sprintf("%d-%d", offset, offset+int64(length)-1)
	request.Header.Set("Range", "bytes="+span)
	request.Header.Set("Accept-Encoding", "identity")
	response, err := s.client.Do(request)
	if named, ok := errors.AsType[*url.Error](err); ok {
		return nil, v, named.Err // without the URL's secrets
	} else if err != nil {
		return nil, v, err
	}
	defer response.Body.Close()

	header, status := response.Header, response.StatusCode
	v.etag, v.modified = header.Get("ETag"), header.Get("Last-Modified")
	size, sameSpan := strings.CutPrefix(header.Get("Content-Range"), "bytes "+span+"/")
	switch {
	case status == http.StatusOK && response.ContentLength == 0, status == http.StatusRequestedRangeNotSatisfiable && size == "bytes */0":
		return nil, v, nil // the file is empty
	case status == http.StatusOK && offset == 0 && response.ContentLength == int64(length):
		size = strconv.Itoa(length) // the range is the whole file
	case status == http.StatusOK:
		return nil, v, errors.New("the server does not answer range requests")
	case status != http.StatusPartialContent:
		return nil, v, fmt.Errorf("the server answered %s", response.Status)
	case !sameSpan:
		return nil, v, errors.New("the server answered with another range")
	}
	v.size, err = strconv.ParseInt(size, 10, 64)
	if err != nil {
		return nil, v, errors.New("the server does not tell the file's size")
	}
	// One byte more shows an answer that is too long, and lets the connection be used again.
	bytes = make([]byte, length+1)
	n, err := io.ReadFull(response.Body, bytes)
	if n != length {
		return nil, v, errors.Join(errors.New("the server's answer is not as long as its range"), err)
	}
	return bytes[:n], v, nil
}
