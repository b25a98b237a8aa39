package bucket

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/minio/minio-go/v7"
	"gopkg.in/ini.v1"
)

// Env is variables, as from os.Environ. Of two with one name, the later counts.
type Env []string

func (e Env) get(name string) string {
	for _, variable := range slices.Backward(e) {
		if value, found := strings.CutPrefix(variable, name+"="); found {
			return strings.TrimSpace(value) // a secret that is made from a file often ends in a line break
		}
	}
	return ""
}

// file returns the path in a variable, or else that of a file in ~/.aws.
func (e Env) file(variable, name string) string {
	if path := e.get(variable); path != "" || e.get("HOME") == "" {
		return path
	}
	return filepath.Join(e.get("HOME"), ".aws", name)
}

// profile is the settings that the two AWS files have under one name.
type profile struct {
	name     string
	settings map[string]string
	// files has the file that each setting is from.
	files map[string]string
	// endpoint is the one for S3 in the profile's section of services.
	endpoint string
}

func (e Env) profile() (profile, error) {
	asked := cmp.Or(e.get("AWS_PROFILE"), e.get("AWS_DEFAULT_PROFILE"))
	p, found := profile{name: cmp.Or(asked, "default"), settings: map[string]string{}, files: map[string]string{}}, false
	for _, path := range []string{e.file("AWS_CONFIG_FILE", "config"), e.file("AWS_SHARED_CREDENTIALS_FILE", "credentials")} {
		text, err := os.ReadFile(path)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return p, err
		}
		file, err := ini.LoadSources(ini.LoadOptions{AllowNestedValues: true, SpaceBeforeInlineComment: true, InsensitiveKeys: true}, text)
		if err != nil { // which quotes the line
			return p, fmt.Errorf("%s has a line that is neither a [profile] nor a key = value", path)
		}
		for _, section := range file.Sections() {
			if section.Name() != p.name && section.Name() != "profile "+p.name {
				continue
			}
			found = true
			for _, key := range section.Keys() {
				p.settings[key.Name()], p.files[key.Name()] = key.Value(), path
			}
		}
		for _, line := range file.Section("services " + p.settings["services"]).Key("s3").NestedValues() {
			if name, value, _ := strings.Cut(line, "="); strings.TrimSpace(name) == "endpoint_url" {
				p.endpoint = strings.TrimSpace(value)
			}
		}
	}
	if asked != "" && !found {
		return p, fmt.Errorf("AWS_PROFILE names %q, which the AWS files do not have", asked)
	}
	return p, nil
}

// server is where requests go.
type server struct {
	endpoint *url.URL
	// region is empty if the server has to be asked for the bucket's.
	region    string
	transport *http.Transport
}

func (e Env) server() (s server, err error) {
	p, err := e.profile()
	if err != nil {
		return s, err
	}
	s.region = cmp.Or(e.get("AWS_REGION"), e.get("AWS_DEFAULT_REGION"), p.settings["region"])
	amazon := "https://s3.amazonaws.com"
	if strings.HasPrefix(s.region, "cn-") {
		amazon = "https://s3." + s.region + ".amazonaws.com.cn"
	} else if s.region != "" {
		amazon = "https://s3." + s.region + ".amazonaws.com"
	}
	s.endpoint, err = url.Parse(cmp.Or(e.get("AWS_ENDPOINT_URL_S3"), e.get("AWS_ENDPOINT_URL"), p.endpoint, p.settings["endpoint_url"], amazon))
	if u := s.endpoint; err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || u.RawQuery != "" || strings.Trim(u.Path, "/") != "" {
		return s, errors.New("AWS_ENDPOINT_URL, or a profile's endpoint_url, looks like https://HOST:PORT, with no user and no path")
	}
	if s.transport, err = minio.DefaultTransport(s.endpoint.Scheme == "https"); err != nil {
		return s, err
	}
	s.transport.MaxIdleConnsPerHost = maxIdleConnections
	if bundle := cmp.Or(e.get("AWS_CA_BUNDLE"), p.settings["ca_bundle"]); bundle != "" {
		text, err := os.ReadFile(bundle)
		s.transport.TLSClientConfig = &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: x509.NewCertPool()}
		if !s.transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(text) {
			return s, fmt.Errorf("AWS_CA_BUNDLE: %w", cmp.Or(err, fmt.Errorf("%s has no certificate", bundle)))
		}
	}
	return s, nil
}
