package bucket_test

import (
	"bytes"
	"context"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/bucket"
	"github.com/fabricfs/fabricfs/internal/s3test"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

var server testenv.S3

func TestMain(m *testing.M) {
	defer server.Stop()
	m.Run()
}

type fixture struct {
	*testing.T
	*s3test.Bucket
}

func newFixture(t *testing.T) fixture {
	t.Parallel()
	return fixture{t, server.Bucket(t)}
}

func (f fixture) clientOf(prefix string, env ...string) *bucket.Client {
	parsed, err := bucket.ParseURL(f.URL(prefix))
	require.NoError(f, err)
	client, err := bucket.New(parsed, append(f.Env(), env...), &bucket.Traffic{})
	require.NoError(f, err)
	f.Cleanup(client.Close)
	return client
}

func (f fixture) put(c *bucket.Client) error {
	return c.Put(f.Context(), "o", [][]byte{[]byte("0123"), []byte("456789")})
}

// failFirst has a hook take some requests, and passes the others on.
func (f fixture) failFirst(count int64, hook s3test.Hook) {
	var seen atomic.Int64
	f.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if seen.Add(1) <= count {
			hook(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	})
}

func refusal(status int, code string) s3test.Hook {
	return func(w http.ResponseWriter, r *http.Request, _ http.Handler) { s3test.Refuse(w, r, status, code) }
}

func TestURLs(t *testing.T) {
	for text, want := range map[string]bucket.URL{
		"s3://bucket": {Bucket: "bucket"}, "s3://bucket/": {Bucket: "bucket"}, "s3://bucket/a b/ü%20/": {Bucket: "bucket", Prefix: "a b/ü%20"},
		"s3://my.bucket/a?iam=true": {Bucket: "my.bucket", Prefix: "a", IAM: true}, "s3://bucket/a?iam=false": {Bucket: "bucket", Prefix: "a"},
	} {
		got, err := bucket.ParseURL(text)
		require.NoError(t, err, text)
		require.Equal(t, want, got)
		again, _ := bucket.ParseURL(got.String())
		require.Equal(t, want, again)
	}
	for text, want := range map[string]string{
		"bucket/a": "looks like", "s3:///a": "looks like", "https://key:SECRET@host/bucket": "looks like", "s3://key:SECRET@bucket/a": "no user",
		"s3://key:SECRET/more@bucket/a": "no user", "s3://bucket/a?secret=SECRET": "only ?iam", "s3://bucket?iam=maybe": "only ?iam", "s3://b": "no bucket's name",
		"s3://bucket/a//b": "no //", "s3://bucket/../a": "no //", "s3://bucket/a\r": "control", "s3://bucket/" + strings.Repeat("a", 1000): "900 bytes",
		"s3://fast--use1-az4--x-s3/a": "directory bucket",
	} {
		_, err := bucket.ParseURL(text)
		require.ErrorContains(t, err, want, text)
		require.NotContains(t, err.Error(), "SECRET")
	}
}

func TestObjectsAndRanges(t *testing.T) {
	f := newFixture(t)
	c, object := f.clientOf("a b/ü+%20"), bucket.Object{Name: "o", Size: 10}
	require.NoError(t, f.put(c))
	require.FileExists(t, filepath.Join(f.Dir, "a b/ü+%20/o"))
	for _, ignoresRanges := range []bool{false, true} {
		if ignoresRanges {
			f.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
				w.Header().Set("Last-Modified", time.Now().UTC().Format(http.TimeFormat))
				_, _ = io.WriteString(w, "0123456789")
			})
		}
		parts := [][]byte{make([]byte, 2), make([]byte, 3)}
		require.NoError(t, c.Get(t.Context(), object, 3, parts, nil))
		require.Equal(t, "34567", string(slices.Concat(parts...)))
		filled := 0
		require.ErrorIs(t, c.Get(t.Context(), object, 7, parts, func(int) { filled++ }), bucket.ErrShort)
		require.Equal(t, 1, filled)
		require.ErrorIs(t, c.Get(t.Context(), object, 10, parts, nil), bucket.ErrShort)
	}
	f.failFirst(0, nil)
	require.NoError(t, c.Delete(t.Context(), "o", "never"))
	require.ErrorIs(t, c.Get(t.Context(), object, 0, [][]byte{{0}}, nil), bucket.ErrMissing)
}

func TestSwapLosesToAnotherWriter(t *testing.T) {
	c := newFixture(t).clientOf("")
	require.NoError(t, c.Swap(t.Context(), "m", []byte("first"), ""))
	require.ErrorIs(t, c.Swap(t.Context(), "m", []byte("late"), ""), bucket.ErrChanged)
	_, version, err := c.GetSmall(t.Context(), "m")
	require.NoError(t, err)
	require.NoError(t, c.Swap(t.Context(), "m", []byte("second"), version))
	require.ErrorIs(t, c.Swap(t.Context(), "m", []byte("late"), version), bucket.ErrChanged)
	data, _, _ := c.GetSmall(t.Context(), "m")
	require.Equal(t, "second", string(data))
}

func TestListingsAndDeletionsPassAThousandKeys(t *testing.T) {
	f := newFixture(t)
	var names []string
	require.NoError(t, os.MkdirAll(filepath.Join(f.Dir, "p/d"), 0o700))
	require.NoError(t, os.MkdirAll(filepath.Join(f.Dir, "p2/d"), 0o700))
	require.NoError(t, os.WriteFile(filepath.Join(f.Dir, "p2/d/other"), nil, 0o600))
	for i := range 1100 {
		names = append(names, fmt.Sprintf("d/%04d", i))
		require.NoError(t, os.WriteFile(filepath.Join(f.Dir, "p", names[i]), []byte("x"), 0o600))
	}
	c := f.clientOf("p")
	all, err := c.List(t.Context(), "d/", "", 2000)
	require.NoError(t, err)
	require.Len(t, all, 1100)
	require.EqualValues(t, 2, f.Requests.Load())
	rest, err := c.List(t.Context(), "d/", names[1097], bucket.PageSize)
	require.NoError(t, err)
	require.Equal(t, []bucket.Object{{"d/1098", 1}, {"d/1099", 1}}, rest)
	require.NoError(t, c.Delete(t.Context(), names[1:]...))
	require.EqualValues(t, 5, f.Requests.Load())
	all, _ = c.List(t.Context(), "d/", "", 2000)
	require.Equal(t, []bucket.Object{{"d/0000", 1}}, all)

	f.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		_, _ = io.WriteString(w, "<DeleteResult><Error><Key>p/d/0000</Key><Code>AccessDenied</Code></Error></DeleteResult>")
	})
	require.ErrorIs(t, c.Delete(t.Context(), names[0]), bucket.ErrDenied, "a key can fail in a request that succeeds")
}

func TestWhatMayPassIsTriedAgain(t *testing.T) {
	for name, hook := range map[string]s3test.Hook{
		"throttled": refusal(503, "SlowDown"), "failed": refusal(500, "InternalError"), "timed out": refusal(400, "RequestTimeout"),
		"raced": refusal(409, "ConditionalRequestConflict"), "expired": refusal(400, "ExpiredToken"),
		"cut": func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) },
		"stalled": func(_ http.ResponseWriter, r *http.Request, _ http.Handler) {
			_, _ = io.ReadAll(r.Body)
			<-r.Context().Done()
		},
		"garbled": func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			r.Body = io.NopCloser(strings.NewReader("9876543210"))
			next.ServeHTTP(w, r)
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.failFirst(1, hook)
			require.NoError(t, f.put(f.clientOf("")))
			stored, err := os.ReadFile(filepath.Join(f.Dir, "o"))
			require.NoError(t, err)
			require.Equal(t, "0123456789", string(stored))
			require.EqualValues(t, 2, f.Requests.Load())
		})
	}
}

func TestAReadThatIsCutOffGoesOn(t *testing.T) {
	f := newFixture(t)
	c := f.clientOf("")
	require.NoError(t, f.put(c))
	f.failFirst(1, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		whole := httptest.NewRecorder()
		next.ServeHTTP(whole, r)
		for name, values := range whole.Header() {
			w.Header()[name] = values
		}
		_, _ = w.Write(whole.Body.Bytes()[:6])
	})
	parts, filled := [][]byte{make([]byte, 4), make([]byte, 6)}, []int{}
	require.NoError(t, c.Get(t.Context(), bucket.Object{Name: "o", Size: 10}, 0, parts, func(part int) { filled = append(filled, part) }))
	require.Equal(t, "0123456789", string(bytes.Join(parts, nil)))
	require.Equal(t, []int{0, 1}, filled)
}

func TestFailuresNameTheirCauseAndNoCredentials(t *testing.T) {
	for text, c := range map[string]struct {
		hook s3test.Hook
		kind bucket.Kind
	}{
		"it throttles":          {refusal(503, "SlowDown"), bucket.ErrSlow},
		"500 InternalError":     {refusal(500, "InternalError"), bucket.ErrFailed},
		"renew the credentials": {refusal(400, "ExpiredToken"), bucket.ErrDenied},
		"this machine's clock":  {refusal(403, "RequestTimeTooSkewed"), bucket.ErrDenied},
		"create the bucket":     {refusal(404, "NoSuchBucket"), bucket.ErrNoBucket},
		"set AWS_REGION":        {refusal(301, "PermanentRedirect"), bucket.ErrFailed},
		"HTTP 418":              {refusal(418, s3test.AccessKey), bucket.ErrFailed},
	} {
		t.Run(text, func(t *testing.T) {
			f := newFixture(t)
			f.Intercept(c.hook)
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			err := f.clientOf("", "AWS_SESSION_TOKEN=SESSIONTOKEN").Put(ctx, "o", [][]byte{{1}})
			require.ErrorIs(t, err, c.kind)
			require.ErrorContains(t, err, text)
			require.NotRegexp(t, "SESSIONTOKEN|"+s3test.AccessKey+"|"+s3test.SecretKey, err.Error())
		})
	}
}

const keyLines = "aws_access_key_id = " + s3test.AccessKey + "\naws_secret_access_key = " + s3test.SecretKey + "\n"

var noKeys = []string{"AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY="}

func (f fixture) file(text string) string {
	path := filepath.Join(f.TempDir(), "file")
	require.NoError(f, os.WriteFile(path, []byte(text), 0o700))
	return path
}

func TestSettingsComeFromTheUsualFiles(t *testing.T) {
	f := newFixture(t)
	process := f.file("#!/bin/sh\necho '{\"Version\":1,\"AccessKeyId\":\"" + s3test.AccessKey + "\",\"SecretAccessKey\":\"" + s3test.SecretKey + "\"}'\n")
	endpoint := "endpoint_url = http://" + f.Address + "\n"
	for _, c := range []struct{ config, credentials, profile string }{
		{"[default]\n" + endpoint, "[default]\n" + keyLines, ""},
		{"\ufeff" + strings.ReplaceAll("[profile team]\n"+endpoint+keyLines, "\n", "\r\n"), "", "team"},
		{"[profile team]\nservices = own\n[services own]\ns3 =\n  " + endpoint, "[default]\naws_access_key_id=no\n[team] # ours\n" + keyLines, "team"},
		{"[default]\n" + endpoint + "credential_process = " + process + " now\n", "", ""},
	} {
		// The endpoint is checked before any request is made.
		env := slices.Concat(f.Env(), noKeys, []string{
			"AWS_ENDPOINT_URL=", "AWS_CONFIG_FILE=" + f.file(c.config), "AWS_SHARED_CREDENTIALS_FILE=" + f.file(c.credentials), "AWS_PROFILE=" + c.profile,
		})
		client, err := bucket.New(bucket.URL{Bucket: f.Name}, env, &bucket.Traffic{})
		require.NoError(t, err)
		require.ErrorContains(t, client.Overdue(), " at "+f.Address)
		require.NoError(t, f.put(client), c.config)
		client.Close()
	}
}

func TestBadSettingsAreExplained(t *testing.T) {
	f := newFixture(t)
	credentials := func(text string) []string {
		return append(slices.Clone(noKeys), "AWS_SHARED_CREDENTIALS_FILE="+f.file(text))
	}
	for want, env := range map[string][]string{
		"set AWS_ACCESS_KEY_ID": noKeys, "only one of": {"AWS_ACCESS_KEY_ID="}, `names "gone"`: {"AWS_PROFILE=gone"},
		"looks like https://HOST": {"AWS_ENDPOINT_URL=" + f.Address}, "no user": {"AWS_ENDPOINT_URL=http://key:SECRET@" + f.Address},
		"neither a [profile]": credentials("[default]\nSECRET\n"), "assumes a role": credentials("[default]\nrole_arn = a\n" + keyLines),
		"has no certificate": {"AWS_CA_BUNDLE=" + f.file("")}, "speaks HTTP": {"AWS_ENDPOINT_URL=https://" + f.Address},
	} {
		client, err := bucket.New(bucket.URL{Bucket: f.Name}, append(f.Env(), env...), &bucket.Traffic{})
		if err == nil {
			err = f.put(client)
		}
		require.ErrorContains(t, err, want)
		require.NotContains(t, err.Error(), ":SECRET")
		require.NotContains(t, err.Error(), " SECRET")
	}
	require.Zero(t, f.Requests.Load())
}

func TestRenewedCredentialsAreFoundWithoutARestart(t *testing.T) {
	f := newFixture(t)
	path := f.file("[default]\naws_access_key_id = OLD\naws_secret_access_key = old\n")
	c := f.clientOf("", append(noKeys, "AWS_SHARED_CREDENTIALS_FILE="+path)...)
	require.ErrorIs(t, f.put(c), bucket.ErrDenied)
	require.NoError(t, os.WriteFile(path, []byte("[default]\n"+keyLines), 0o600))
	require.NoError(t, f.put(c))
}

func TestAPrivateAuthorityNeedsItsBundle(t *testing.T) {
	f := newFixture(t)
	front := httptest.NewTLSServer(httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: f.Address}))
	defer front.Close()
	require.ErrorContains(t, f.put(f.clientOf("", "AWS_ENDPOINT_URL="+front.URL)), "AWS_CA_BUNDLE")
	bundle := f.file(string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: front.Certificate().Raw})))
	require.NoError(t, f.put(f.clientOf("", "AWS_ENDPOINT_URL="+front.URL, "AWS_CA_BUNDLE="+bundle)))
}

// standIn answers as a cloud's metadata service and as STS do, and counts the credentials that it gives out.
func standIn(t *testing.T) (url string, given *atomic.Int64) {
	given = new(atomic.Int64)
	expiry := time.Now().Add(time.Hour).UTC().Format(time.RFC3339)
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Method == http.MethodPost:
			given.Add(1)
			_, _ = fmt.Fprintf(w, `<AssumeRoleWithWebIdentityResponse xmlns="https://sts.amazonaws.com/doc/2011-06-15/"><AssumeRoleWithWebIdentityResult><Credentials>
				<AccessKeyId>%s</AccessKeyId><SecretAccessKey>%s</SecretAccessKey><Expiration>%s</Expiration>
				</Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>`, s3test.AccessKey, s3test.SecretKey, expiry)
		case strings.HasSuffix(r.URL.Path, "/role"):
			given.Add(1)
			_, _ = fmt.Fprintf(w, `{"Code":"Success","AccessKeyId":%q,"SecretAccessKey":%q,"Expiration":%q}`, s3test.AccessKey, s3test.SecretKey, expiry)
		default:
			_, _ = io.WriteString(w, "role")
		}
	}))
	t.Cleanup(service.Close)
	return service.URL, given
}

func TestTheMetadataServiceIsAskedOnlyWithIAM(t *testing.T) {
	f := newFixture(t)
	service, given := standIn(t)
	env := append(slices.Clone(noKeys), "AWS_EC2_METADATA_DISABLED=", "AWS_EC2_METADATA_SERVICE_ENDPOINT="+service)
	require.ErrorContains(t, f.put(f.clientOf("p", env...)), "?iam=true")
	require.ErrorContains(t, f.put(f.clientOf("p?iam=true", append(env, "AWS_EC2_METADATA_DISABLED=true")...)), "DISABLED")
	require.Zero(t, given.Load())

	c := f.clientOf("p?iam=true", env...)
	require.NoError(t, f.put(c))
	require.NoError(t, f.put(c))
	require.EqualValues(t, 1, given.Load())
	f.failFirst(1, refusal(400, "ExpiredToken"))
	require.NoError(t, f.put(c))
	require.EqualValues(t, 2, given.Load(), "those that have expired are replaced")

	require.NoError(t, f.put(f.clientOf("p?iam=true", append(env, "AWS_CONTAINER_CREDENTIALS_FULL_URI="+service+"/role")...)))
	require.NoError(t, f.put(f.clientOf("p", append(env, "AWS_WEB_IDENTITY_TOKEN_FILE="+f.file("token"), "AWS_ROLE_ARN=role", "AWS_ENDPOINT_URL_STS="+service)...)))
	require.EqualValues(t, 4, given.Load())
}
