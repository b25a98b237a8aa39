package postgres

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"
)

// revocations says where the certificate revocation lists are. They are read
// for each connection, so a new list holds without a new mount.
type revocations struct {
	file, dir string
	// keyword is the one to name in errors, and is empty for the default file.
	keyword string
}

// revocationList takes version 1 too, which openssl writes by default and x509.ParseRevocationList refuses.
type revocationList = pkix.CertificateList

func (k keywords) revocations() revocations {
	r := revocations{file: k["sslcrl"], dir: k["sslcrldir"]}
	if r.file != "" {
		r.keyword = "sslcrl"
	} else if r.dir != "" {
		r.keyword = "sslcrldir"
	} else if home, err := os.UserHomeDir(); err == nil {
		r.file = filepath.Join(home, ".postgresql", "root.crl")
	}
	return r
}

// enforce has every connection checked against the lists.
func (r revocations) enforce(config *tls.Config) error {
	roots := config.RootCAs
	verifies := roots != nil || !config.InsecureSkipVerify || config.VerifyPeerCertificate != nil
	if r.keyword == "" {
		if verifies {
			config.VerifyConnection = func(state tls.ConnectionState) error {
				if _, err := os.Stat(r.file); errors.Is(err, os.ErrNotExist) {
					return nil
				}
				return r.named(r.check(state.PeerCertificates, roots))
			}
		}
		return nil
	}
	if !verifies {
		return refuse(r.keyword, "it needs sslrootcert")
	}
	config.VerifyConnection = func(state tls.ConnectionState) error { return r.named(r.check(state.PeerCertificates, roots)) }
	// Under sslmode=prefer, a failed handshake would not be reported.
	_, err := r.load()
	return r.named(err)
}

func (r revocations) named(err error) error {
	switch {
	case err == nil:
		return nil
	case r.keyword == "":
		return fmt.Errorf("%s: %w", r.file, err)
	}
	return refuse(r.keyword, err.Error())
}

func (r revocations) load() (lists []*revocationList, err error) {
	var paths []string
	if r.file != "" {
		paths = append(paths, r.file)
	}
	if r.dir != "" {
		entries, err := os.ReadDir(r.dir)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			if hashed, _ := filepath.Match("????????.r[0-9]*", entry.Name()); hashed {
				paths = append(paths, filepath.Join(r.dir, entry.Name()))
			}
		}
	}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
			if block.Type != "X509 CRL" {
				continue
			}
			list := &revocationList{}
			if _, err := asn1.Unmarshal(block.Bytes, list); err != nil {
				return nil, fmt.Errorf("%s: %w", path, err)
			}
			lists = append(lists, list)
		}
	}
	if len(lists) == 0 {
		return nil, errors.New("no revocation list was found; it must be in PEM, and a directory prepared with `openssl rehash`")
	}
	return lists, nil
}

// check wants a chain in which every certificate is cleared by its issuer, as libpq does.
func (r revocations) check(sent []*x509.Certificate, roots *x509.CertPool) error {
	lists, err := r.load()
	if err != nil {
		return err
	}
	options := x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool()}
	for _, certificate := range sent[1:] {
		options.Intermediates.AddCert(certificate)
	}
	chains, err := sent[0].Verify(options)
	for _, chain := range chains {
		err = nil
		for i := 0; i < max(len(chain)-1, 1) && err == nil; i++ {
			err = checkRevoked(chain[i], chain[min(i+1, len(chain)-1)], lists)
		}
		if err == nil {
			break
		}
	}
	return err
}

func checkRevoked(certificate, issuer *x509.Certificate, lists []*revocationList) error {
	now, current := time.Now(), false
	for _, list := range lists {
		if issuer.CheckCRLSignature(list) != nil { //nolint:staticcheck // see revocationList
			continue
		}
		content := list.TBSCertList
		for _, revoked := range content.RevokedCertificates {
			if revoked.SerialNumber.Cmp(certificate.SerialNumber) == 0 {
				return fmt.Errorf("the certificate of %q is revoked", certificate.Subject)
			}
		}
		current = current || !now.Before(content.ThisUpdate) && (content.NextUpdate.IsZero() || now.Before(content.NextUpdate))
	}
	if !current {
		return fmt.Errorf("there is no current revocation list from %q", issuer.Subject)
	}
	return nil
}
