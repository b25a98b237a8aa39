package promise_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fusegw/promise"
)

const digits = "0123456789"

func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func TestASourceNeedsAStrongValidatorUnlessItIsImmutable(t *testing.T) {
	now := time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)
	for name, c := range map[string]struct {
		etag     string
		modified time.Time
		strong   bool
	}{
		"strong ETag": {`"a"`, time.Time{}, true}, "old time": {"", now.Add(-time.Second), true},
		"nothing": {}, "weak ETag": {`W/"a"`, now.Add(-time.Hour), false}, "this second": {"", now, false},
	} {
		var changed atomic.Bool
		address := serve(t, func(w http.ResponseWriter, r *http.Request) {
			etag, modified := c.etag, c.modified
			if changed.Load() {
				etag, modified = strings.ReplaceAll(etag, "a", "b"), now
			}
			w.Header().Set("Date", now.Format(http.TimeFormat))
			w.Header().Set("ETag", etag)
			http.ServeContent(w, r, "", modified, strings.NewReader(digits))
		})
		tree, err := promise.FromURL(t.Context(), nil, address)
		if !c.strong {
			require.ErrorIs(t, err, promise.ErrNoValidator, name)
			tree, err = promise.FromImmutableURL(t.Context(), nil, address)
		}
		require.NoError(t, err, name)
		got, err := tree.Source.ReadRange(t.Context(), "index", 2, 3)
		require.NoError(t, err, name)
		require.Equal(t, "234", string(got), name)
		if c.strong {
			changed.Store(true)
			_, err = tree.Source.ReadRange(t.Context(), "index", 5, 3)
			require.ErrorContains(t, err, "has changed", name)
		}
	}
}

func TestTheRestOfAShortRangeIsFetchedFromTheSameVersion(t *testing.T) {
	var changesAt atomic.Int64
	changesAt.Store(int64(len(digits)))
	address := serve(t, func(w http.ResponseWriter, r *http.Request) {
		var first, last int64
		_, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last)
		r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", first, min(last, first+2)))
		w.Header().Set("ETag", fmt.Sprintf(`"%t"`, first >= changesAt.Load()))
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(digits))
	})
	tree, err := promise.FromURL(t.Context(), nil, address)
	require.NoError(t, err)
	got, err := tree.Source.ReadRange(t.Context(), "index", 1, 8)
	require.NoError(t, err)
	require.Equal(t, "12345678", string(got))
	changesAt.Store(4)
	_, err = tree.Source.ReadRange(t.Context(), "index", 1, 8)
	require.ErrorContains(t, err, "has changed")
}

func TestAnAnswerThatIsNotItsRangeIsRefused(t *testing.T) {
	for contentRange, body := range map[string]string{
		"bytes 1-1/9": "x", "bytes 0-1/9": "xx", "bytes 0--1/9": "", "bytes 0-0/*": "x", "bytes 0-0/0": "x", "bytes 0-0/8": "", "bytes 0-0/9": "xx", "": "x",
	} {
		_, err := promise.FromImmutableURL(t.Context(), nil, serve(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Range", contentRange)
			w.WriteHeader(http.StatusPartialContent)
			_, _ = w.Write([]byte(body))
		}))
		require.Error(t, err, contentRange)
	}
}

func TestASignedURLGoesToNoOtherServerAndIntoNoError(t *testing.T) {
	target := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Referer() != "" {
			t.Errorf("the target was told of %s", r.Referer())
		}
		w.Header().Set("ETag", `"a"`)
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(digits))
	})
	answers := map[string]string{
		"/good":    "302 Found\r\nLocation: " + target,
		"/loop":    "302 Found\r\nLocation: /loop?signature=secret",
		"/garbled": "302 Found\r\nLocation: " + target + "/%zz?signature=secret",
		"/scheme":  "302 Found\r\nLocation: other://127.0.0.1/?signature=secret",
		"/header":  "302 Found\r\nLocation /x?signature=secret",
		"/denied":  "403 no entry for ?signature=secret",
	}
	address := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			defer conn.Close()
			_, _ = fmt.Fprintf(conn, "HTTP/1.1 %s\r\nConnection: close\r\n\r\n", answers[r.URL.Path])
		}
	})
	for path := range answers {
		tree, err := promise.FromURL(t.Context(), nil, address+path+"?signature=secret")
		require.Equal(t, path == "/good", err == nil, "%s: %v", path, err)
		require.NotContains(t, fmt.Sprint(tree.Label, err), "secret", path)
	}
}
