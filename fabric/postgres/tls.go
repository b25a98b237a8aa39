package postgres

import (
	"cmp"
	"crypto/tls"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// applyTLS honours the keywords for TLS that pgx lacks.
func (k keywords) applyTLS(c *pgconn.Config) error {
	least, errLeast := k.tlsVersion("ssl_min_protocol_version", tls.VersionTLS12)
	most, errMost := k.tlsVersion("ssl_max_protocol_version", tls.VersionTLS13)
	if err := cmp.Or(errLeast, errMost); err != nil {
		return err
	}
	if most < least {
		return refuse("ssl_max_protocol_version", "it is below ssl_min_protocol_version")
	}
	for _, attempt := range listAttempts(c) {
		config := attempt.TLSConfig
		if config == nil {
			if k["requiressl"] == "1" && !filepath.IsAbs(attempt.Host) {
				return refuse("requiressl", "it is obsolete; set sslmode=require")
			}
			continue
		}
		config.MinVersion, config.MaxVersion = least, most
		if path := k["sslkeylogfile"]; path != "" {
			config.KeyLogWriter = keyLog(path)
		}
		if err := k.revocations().enforce(config); err != nil {
			return err
		}
	}
	return nil
}

func (k keywords) tlsVersion(keyword string, fallback uint16) (uint16, error) {
	versions := map[string]uint16{
		"": fallback, "tlsv1": tls.VersionTLS10, "tlsv1.1": tls.VersionTLS11, "tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13,
	}
	version, known := versions[strings.ToLower(k[keyword])]
	if !known {
		return 0, refuse(keyword, "choose TLSv1, TLSv1.1, TLSv1.2 or TLSv1.3")
	}
	return version, nil
}

// keyLog is the path of a file that takes the sessions' keys.
type keyLog string

func (path keyLog) Write(line []byte) (int, error) {
	file, err := os.OpenFile(string(path), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return 0, refuse("sslkeylogfile", err.Error())
	}
	n, err := file.Write(line)
	return n, errors.Join(err, file.Close())
}
