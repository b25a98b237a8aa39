package promise

import (
	"errors"
	"net/http"
	"net/url"
	"regexp"
)

// maxRedirects is the limit of package http, which a CheckRedirect replaces.
const maxRedirects = 10

// withoutReferer returns a client that does not tell the target of a redirect
// where it came from, since a signed URL is a credential.
func withoutReferer(client *http.Client) *http.Client {
	quiet := *client
	quiet.CheckRedirect = func(request *http.Request, via []*http.Request) error {
		request.Header.Del("Referer")
		if client.CheckRedirect != nil {
			return client.CheckRedirect(request, via)
		}
		if len(via) >= maxRedirects {
			return errors.New("the server redirects too often")
		}
		return nil
	}
	return &quiet
}

// withoutURL cuts a client's error short before any URL. Package http names that of
// the request, and quotes a Location or another line that it cannot parse.
func withoutURL(err error) error {
	if named, ok := errors.AsType[*url.Error](err); ok {
		err = named.Err
	}
	text := err.Error()
	if found := regexp.MustCompile(`:? *("|\S*(://|\?))`).FindStringIndex(text); found != nil {
		return errors.New(text[:found[0]] + " …")
	}
	return err
}
