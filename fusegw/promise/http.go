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

// is compares two versions. Replicas of one file share a strong ETag sooner than its time.
func (v version) is(other version) bool {
	return v.size == other.size && v.etag == other.etag && (v.etag != "" || v.modified == other.modified)
}

// strong reports whether any change after an answer's Date will show, by RFC 9110, 8.8.
// A time counts in seconds, so it hides a second change within the same one.
func (v version) strong(date string) bool {
	if v.etag != "" {
		return !strings.HasPrefix(v.etag, "W/")
	}
	modified, errModified := http.ParseTime(v.modified)
	sent, errSent := http.ParseTime(date)
	return errModified == nil && errSent == nil && sent.After(modified)
}

// ErrNoValidator is why FromURL refuses a source whose changes could go unnoticed.
const ErrNoValidator = ending("the server gives no strong ETag or settled time, so a change could go unnoticed")

// FromURL returns a tree with the one file at an HTTP or HTTPS URL, named by the
// end of its path. The server must answer range requests; one byte is fetched to
// find out. It must also give a strong ETag, or no ETag and a time in the past. If
// that or the size changes afterwards, reads fail. A nil client is the default one.
func FromURL(ctx context.Context, client *http.Client, address string) (Tree, error) {
	return fromURL(ctx, client, address, false)
}

// FromImmutableURL is FromURL for a file that the caller knows never to change. It
// needs no validator.
func FromImmutableURL(ctx context.Context, client *http.Client, address string) (Tree, error) {
	return fromURL(ctx, client, address, true)
}

func fromURL(ctx context.Context, client *http.Client, address string, immutable bool) (Tree, error) {
	u, err := url.Parse(address)
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return Tree{}, errors.New("the source is no HTTP or HTTPS URL")
	}
	// A signed URL has its secret in the query.
	label := (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path}).String()
	source := &httpSource{client: withoutReferer(cmp.Or(client, http.DefaultClient)), url: address}
	first, err := source.get(ctx, 0, make([]byte, 1))
	if err == nil && !immutable && first.size > 0 && !first.strong(first.date) {
		err = ErrNoValidator
	}
	if err != nil {
		return Tree{}, fmt.Errorf("%s: %w", label, err)
	}
	source.version = first.version
	file := Entry{Path: path.Base(u.Path), Mode: 0o444, Size: first.size}
	if file.Path == "/" || file.Path == "." || file.Path == ".." {
		file.Path = "index"
	}
	file.ModTime, _ = http.ParseTime(first.modified) // without one, it is the commit's
	return Tree{Entries: []Entry{file}, Source: source, Label: label}, nil
}

// ReadRange implements Source. A server may answer with less than was asked for.
func (s *httpSource) ReadRange(ctx context.Context, _ string, offset int64, length int) ([]byte, error) {
	bytes := make([]byte, length)
	for done := 0; done < length; {
		part, err := s.get(ctx, offset+int64(done), bytes[done:])
		if err != nil {
			return nil, err
		}
		if !part.is(s.version) || part.length == 0 {
			return nil, errChanged
		}
		done += part.length
	}
	return bytes, nil
}

// answer describes the response to one range request.
type answer struct {
	version
	date   string
	length int
}

// get fills the start of a buffer, with at least one byte unless the file is empty.
func (s *httpSource) get(ctx context.Context, offset int64, buffer []byte) (a answer, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, s.url, nil)
	if err != nil {
		return a, withoutURL(err)
	}
	request.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", offset, offset+int64(len(buffer))-1))
	request.Header.Set("Accept-Encoding", "identity")
	response, err := s.client.Do(request)
	if err != nil {
		return a, withoutURL(err)
	}
	defer response.Body.Close()
	a.etag, a.modified, a.date = response.Header.Get("ETag"), response.Header.Get("Last-Modified"), response.Header.Get("Date")
	a.length, a.size, err = rangeOf(response, offset, len(buffer))
	if err != nil || a.length == 0 {
		return a, err
	}
	_, err = io.ReadFull(response.Body, buffer[:a.length])
	// Reading on shows an answer that is too long, and lets the connection be used again.
	if extra, _ := io.CopyN(io.Discard, response.Body, 1); err != nil || extra > 0 {
		return a, errors.Join(errors.New("the server's answer is not as long as its range"), err)
	}
	return a, nil
}

// rangeOf returns how many of the bytes asked for a response holds, and the size of the file.
func rangeOf(response *http.Response, offset int64, asked int) (length int, size int64, err error) {
	status, contentRange := response.StatusCode, strings.ToLower(response.Header.Get("Content-Range"))
	switch {
	case status == http.StatusOK && response.ContentLength == 0, status == http.StatusRequestedRangeNotSatisfiable && contentRange == "bytes */0":
		return 0, 0, nil // the file is empty
	case status == http.StatusOK && offset == 0 && response.ContentLength == int64(asked):
		return asked, int64(asked), nil // the range is the whole file
	case status == http.StatusOK:
		return 0, 0, errors.New("the server does not answer range requests")
	case status != http.StatusPartialContent:
		// The server's own words may quote the URL.
		return 0, 0, fmt.Errorf("the server answered %d %s", status, http.StatusText(status))
	}
	span, total, _ := strings.Cut(contentRange, "/")
	var first, last int64
	if _, err := fmt.Sscanf(span, "bytes %d-%d", &first, &last); err != nil || first != offset || last < first || last-first >= int64(asked) {
		return 0, 0, errors.New("the server answered with another range")
	}
	size, err = strconv.ParseInt(total, 10, 64)
	if err != nil || size <= last {
		return 0, 0, errors.New("the server does not tell the file's size")
	}
	return int(last-first) + 1, size, nil
}
