package postgres

import (
	"errors"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fabricfs/fabricfs/internal/location"
)

// parse reads a URL, the PG* variables and the service files by libpq's rules.
func parse(address string) (*pgxpool.Config, error) {
	address = withSystemService(address)
	outline, err := parseOutline(address)
	plain, errPlain := parseOutline(location.Redact(address))
	switch {
	case err != nil:
		return nil, explain(address, err)
	// Part of a password that is not escaped can pass for a host or a database, which errors name.
	case errPlain != nil || plain.Host != outline.Host || plain.Database != outline.Database:
		return nil, errors.New("the URL is ambiguous; write special characters in its password as %XX")
	}
	k := takeKeywords(outline.RuntimeParams)
	if err := k.check(); err != nil {
		return nil, err
	}
	hosts, err := k.hosts(outline)
	if err != nil {
		return nil, err
	}
	cfg, err := pgxpool.ParseConfig(hosts.nameIn(address))
	if err != nil {
		return nil, explain(hosts.nameIn(address), err)
	}
	c := &cfg.ConnConfig.Config
	takeKeywords(c.RuntimeParams)
	hosts.redirect(c)
	k.applySession(c)
	k.applyBalancing(cfg)
	return cfg, errors.Join(k.applySocket(c), k.applyTLS(c))
}

// parseOutline gives one attempt for each host, and reads neither ports nor keys. Ports
// may be as many as the addresses in hostaddr, and a key may need a password.
func parseOutline(address string) (*pgconn.Config, error) {
	return pgconn.ParseConfig(with(with(with(address, "port", ""), "sslmode", "disable"), "sslcertmode", "disable"))
}

// explain hides pgx's own message, which quotes the URL, if the URL has a password.
func explain(address string, err error) error {
	redacted := location.Redact(address)
	if _, plain := pgxpool.ParseConfig(redacted); plain != nil {
		return plain
	} else if redacted == address {
		return err
	}
	return errors.New("the URL cannot be read; write special characters in its password as %XX, or put the password in ~/.pgpass")
}

// withSystemService turns to the file in PGSYSCONFDIR for a service that the user's own lacks.
func withSystemService(address string) string {
	dir := os.Getenv("PGSYSCONFDIR")
	if _, err := parseOutline(address); err == nil || dir == "" {
		return address
	}
	system := with(address, "servicefile", filepath.Join(dir, "pg_service.conf"))
	if _, err := parseOutline(system); err != nil {
		return address
	}
	return system
}

// with overrides a keyword: of two mentions, the last counts.
func with(address, keyword, value string) string {
	if !location.IsPostgres(address) {
		return address + " " + keyword + "='" + strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(value) + "'"
	}
	_, rest, _ := strings.Cut(address, "://")
	if i := strings.IndexAny(rest, "@/"); i >= 0 {
		rest = rest[i:] // a password may hold a question mark
	}
	if !strings.Contains(rest, "?") {
		address += "?"
	} else if !strings.HasSuffix(rest, "?") && !strings.HasSuffix(rest, "&") {
		address += "&"
	}
	return address + keyword + "=" + strings.ReplaceAll(url.QueryEscape(value), "+", "%20")
}
