package bucket

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"slices"

	"github.com/minio/minio-go/v7"
)

// Kind is a kind of failure.
type Kind string

func (k Kind) Error() string { return string(k) }

// The kinds.
const (
	ErrMissing  Kind = "lacks an object"
	ErrNoBucket Kind = "does not exist"
	ErrShort    Kind = "has an object that is too short"
	ErrChanged  Kind = "has an object that was changed meanwhile"
	ErrDenied   Kind = "denies access"
	ErrSlow     Kind = "is too slow"
	ErrFailed   Kind = "fails"
)

// Error is a request's failure. It has nothing of what the server wrote but a status and a code, since the rest may repeat credentials.
type Error struct {
	Kind          Kind
	place, detail string
	// tries is how many attempts can help, or zero for any number.
	tries int
}

func (e *Error) Error() string { return fmt.Sprintf("%s %s: %s", e.place, e.Kind, e.detail) }

func (e *Error) Unwrap() error { return e.Kind }

var errStalled = errors.New("no answer")

func classify(err error) *Error {
	if own, is := errors.AsType[*Error](err); is {
		return own
	} else if none, is := errors.AsType[noKeys](err); is {
		e := &Error{Kind: ErrDenied, detail: "there are no credentials: " + none.Error(), tries: 1}
		if none.transient {
			e.tries = 3
		}
		return e
	} else if answer, is := errors.AsType[minio.ErrorResponse](err); is {
		return classifyAnswer(answer)
	} else if untrusted, is := errors.AsType[*tls.CertificateVerificationError](err); is {
		return &Error{Kind: ErrFailed, detail: untrusted.Error() + "; name its authority in AWS_CA_BUNDLE", tries: 1}
	} else if errors.Is(err, http.ErrSchemeMismatch) {
		return &Error{Kind: ErrFailed, detail: "it speaks HTTP, and the endpoint says https", tries: 1}
	} else if errors.Is(err, errStalled) || errors.Is(err, context.DeadlineExceeded) {
		return &Error{Kind: ErrSlow, detail: "it has not answered in time"}
	} else if lookup, is := errors.AsType[*net.DNSError](err); is {
		return &Error{Kind: ErrFailed, detail: lookup.Error() + "; check AWS_ENDPOINT_URL"}
	} else if network, is := errors.AsType[*net.OpError](err); is {
		return &Error{Kind: ErrFailed, detail: "it is out of reach: " + network.Err.Error()}
	} else if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return &Error{Kind: ErrFailed, detail: "it has closed the connection"}
	}
	return &Error{Kind: ErrFailed, detail: "its answer is not that of an S3 server"}
}

// classifyAnswer follows the list of error codes in S3's API reference.
func classifyAnswer(answer minio.ErrorResponse) *Error {
	status, code := answer.StatusCode, answer.Code
	e := &Error{Kind: ErrFailed, detail: fmt.Sprint("HTTP ", status), tries: 1}
	if regexp.MustCompile(`^X?([A-Z][a-z]+){1,8}$`).MatchString(code) {
		e.detail += " " + code
	}
	among := func(codes ...string) bool { return slices.Contains(codes, code) }
	switch {
	case among("NoSuchKey"):
		e.Kind = ErrMissing
	case among("NoSuchBucket"):
		e.Kind, e.detail = ErrNoBucket, e.detail+"; create the bucket, or check AWS_ENDPOINT_URL"
	case status == http.StatusRequestedRangeNotSatisfiable:
		e.Kind = ErrShort
	case status == http.StatusPreconditionFailed:
		e.Kind = ErrChanged
	case among("RequestTimeTooSkewed"):
		e.Kind, e.detail = ErrDenied, e.detail+"; set this machine's clock"
	case among("AuthorizationHeaderMalformed", "PermanentRedirect", "InvalidRegion"):
		e.detail += "; set AWS_REGION to the bucket's region"
	case among("InvalidObjectState"):
		e.detail += "; the object is archived, so restore it"
	case status == http.StatusForbidden || status == http.StatusUnauthorized || among("AccessDenied", "ExpiredToken", "InvalidToken", "TokenRefreshRequired"),
		among("XAdminUserNotFound"): // from versitygw, with status 404
		e.Kind, e.detail, e.tries = ErrDenied, e.detail+"; renew the credentials, or check their rights", 2 // the second with fresh ones
	case status == http.StatusTooManyRequests || among("SlowDown", "SlowDownRead", "SlowDownWrite", "Throttling", "RequestLimitExceeded"):
		e.Kind, e.detail, e.tries = ErrSlow, e.detail+"; it throttles requests", 0
	case status >= 500 && status != http.StatusNotImplemented, status == http.StatusRequestTimeout,
		among("RequestTimeout", "InternalError", "IncompleteBody", "BadDigest", "OperationAborted", "ConditionalRequestConflict"):
		e.tries = 0
	}
	return e
}
