package location

import (
	"net/url"
	"path/filepath"
	"slices"
	"strings"
)

// IsPostgres reports whether a store's location is one of PostgreSQL.
func IsPostgres(location string) bool {
	return strings.HasPrefix(location, "postgres://") || strings.HasPrefix(location, "postgresql://")
}

// mapParameters replaces each KEY=VALUE of a URL's query, or drops it for the
// empty string. A URL with several hosts cannot be parsed by package url.
func mapParameters(location string, change func(key, value string) string) string {
	base, query, _ := strings.Cut(location, "?")
	var parameters []string
	for parameter := range strings.SplitSeq(query, "&") {
		if key, value, _ := strings.Cut(parameter, "="); parameter != "" {
			parameters = append(parameters, change(key, value))
		}
	}
	if parameters = slices.DeleteFunc(parameters, func(p string) bool { return p == "" }); len(parameters) == 0 {
		return base
	}
	return base + "?" + strings.Join(parameters, "&")
}

// Redact returns a URL without its passwords. One that was not escaped may hold
// any character, so all up to the last @ that can end a password is taken for it.
func Redact(location string) string {
	scheme, rest, isURL := strings.Cut(location, "://")
	if !isURL {
		return location
	}
	for at := strings.LastIndex(rest, "@"); at >= 0; at = strings.LastIndex(rest[:at], "@") {
		_, query, _ := strings.Cut(rest[:at], "?")
		if user, _, hasPassword := strings.Cut(rest[:at], ":"); hasPassword && !strings.Contains(query, "=") {
			rest = user + rest[at:]
			break
		}
	}
	return scheme + "://" + mapParameters(rest, func(key, value string) string {
		if name, _ := url.QueryUnescape(key); isSecret(name) {
			return ""
		}
		return key + "=" + value
	})
}

func isSecret(keyword string) bool {
	return strings.HasSuffix(keyword, "password") || slices.Contains([]string{"oauth_client_secret", "scram_client_key", "scram_server_key"}, keyword)
}

// absolute returns a URL whose files can be found from any working directory.
func absolute(location string) string {
	return mapParameters(location, func(key, value string) string {
		path, _ := url.QueryUnescape(value)
		isFile := slices.Contains([]string{"sslrootcert", "sslcert", "sslkey", "sslcrl", "sslcrldir", "sslkeylogfile", "passfile", "servicefile"}, key) && path != "" && path != "system"
		if whole, err := filepath.Abs(path); isFile && err == nil && !filepath.IsAbs(path) {
			value = url.PathEscape(whole)
		}
		return key + "=" + value
	})
}

// Identity returns what tells a store from others: its location without the credentials and the settings of a connection.
func Identity(location string) string {
	if !IsPostgres(location) {
		return location
	}
	_, rest, _ := strings.Cut(Redact(location), "://")
	if user, place, hasUser := strings.Cut(rest, "@"); hasUser && !strings.ContainsAny(user, "/?") {
		rest = place
	}
	return "postgres://" + mapParameters(rest, func(key, value string) string {
		if slices.Contains([]string{"host", "port", "dbname", "service"}, key) {
			return key + "=" + value
		}
		return ""
	})
}
