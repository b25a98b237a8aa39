package postgres

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// keywords holds the connection keywords of libpq that pgx does not know, and
// would send to the server as settings. One that is empty counts as not given.
type keywords map[string]string

// keywordVariables returns those keywords, each with its variable if it has one.
func keywordVariables() map[string]string {
	return map[string]string{
		"hostaddr": "PGHOSTADDR", "load_balance_hosts": "PGLOADBALANCEHOSTS", "requirepeer": "PGREQUIREPEER",
		"keepalives": "", "keepalives_idle": "", "keepalives_interval": "", "keepalives_count": "", "tcp_user_timeout": "",
		"client_encoding": "PGCLIENTENCODING", "fallback_application_name": "", "replication": "",
		"sslcrl": "PGSSLCRL", "sslcrldir": "PGSSLCRLDIR", "sslcompression": "PGSSLCOMPRESSION", "sslkeylogfile": "", "requiressl": "PGREQUIRESSL",
		"ssl_min_protocol_version": "PGSSLMINPROTOCOLVERSION", "ssl_max_protocol_version": "PGSSLMAXPROTOCOLVERSION",
		"gssencmode": "PGGSSENCMODE", "gsslib": "PGGSSLIB", "gssdelegation": "PGGSSDELEGATION",
		"scram_client_key": "", "scram_server_key": "",
		"oauth_issuer": "", "oauth_client_id": "", "oauth_client_secret": "", "oauth_scope": "", "oauth_ca_file": "",
	}
}

// takeKeywords moves the keywords out of the settings, and adds those of the environment.
func takeKeywords(settings map[string]string) keywords {
	k := keywords{}
	for keyword, variable := range keywordVariables() {
		value, given := settings[keyword]
		if !given {
			value = os.Getenv(variable)
		}
		k[keyword] = value
		delete(settings, keyword)
	}
	return k
}

// refuse names a keyword, but never its value, which may be a secret.
func refuse(keyword, reason string) error {
	if variable := keywordVariables()[keyword]; os.Getenv(variable) != "" {
		keyword += " (" + variable + ")"
	}
	return fmt.Errorf("%s: %s", keyword, reason)
}

// check refuses the values that cannot be honoured.
func (k keywords) check() error {
	for _, rule := range []struct{ keywords, allowed, reason string }{
		{"gssencmode", "disable prefer", "GSSAPI is not supported; choose disable or prefer"},
		{"gssdelegation", "0", "GSSAPI is not supported"},
		{"replication", "0 false off no", "a store needs an ordinary connection"},
		{"client_encoding", "auto utf8 utf-8 unicode", "only UTF8 is supported"},
		{"load_balance_hosts", "disable random", "choose disable or random"},
		{"sslcompression requiressl", "0 1", "choose 0 or 1"},
		{"scram_client_key scram_server_key", "", "SCRAM keys are not supported; give a password"},
		{"oauth_issuer oauth_client_id oauth_client_secret oauth_scope oauth_ca_file", "", "OAuth is not supported"},
	} {
		for keyword := range strings.FieldsSeq(rule.keywords) {
			if value := strings.ToLower(k[keyword]); value != "" && !slices.Contains(strings.Fields(rule.allowed), value) {
				return refuse(keyword, rule.reason)
			}
		}
	}
	return nil
}

// number reads an integer as libpq does: one below zero is zero.
func (k keywords) number(keyword string) (n int, given bool, err error) {
	if k[keyword] == "" {
		return 0, false, nil
	}
	parsed, err := strconv.ParseInt(strings.TrimSpace(k[keyword]), 10, 32)
	if err != nil {
		return 0, false, refuse(keyword, "it must be an integer")
	}
	return max(int(parsed), 0), true, nil
}

// applySession fills in the settings that a connection starts with.
func (k keywords) applySession(c *pgconn.Config) {
	settings := c.RuntimeParams
	if _, given := settings["application_name"]; !given {
		settings["application_name"] = cmp.Or(k["fallback_application_name"], "fabricfs")
	}
	if k["client_encoding"] != "" {
		settings["client_encoding"] = "UTF8"
	}
	for setting, variable := range map[string]string{"datestyle": "PGDATESTYLE", "geqo": "PGGEQO", "timezone": "PGTZ"} {
		settings[setting] = cmp.Or(settings[setting], os.Getenv(variable))
		if settings[setting] == "" || strings.EqualFold(settings[setting], "default") {
			delete(settings, setting)
		}
	}
}
