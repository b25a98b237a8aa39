package location

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestRedact(t *testing.T) {
	for url, want := range map[string]string{
		"postgres://u:p@h/d": "postgres://u@h/d",
		"postgres://u:p@a:1,b:2/d?sslpassword=x&sslmode=allow":    "postgres://u@a:1,b:2/d?sslmode=allow",
		"postgres://u:p?/@:@h:1/d":                                "postgres://u@h:1/d",
		"postgres://h:1/d?user=a@b&password=c@d":                  "postgres://h:1/d?user=a@b",
		"postgres://h/d?oauth_client_secret=x&scram_client_key=y": "postgres://h/d",
		"postgres://u@h:1/d":                                      "postgres://u@h:1/d",
		"/a:b@c.db":                                               "/a:b@c.db",
	} {
		require.Equal(t, want, Redact(url))
	}
}

func TestAStoresIdentityOutlastsAChangeOfCredentials(t *testing.T) {
	for url, want := range map[string]string{
		"postgres://old:secret@db:5432/fabric?sslmode=require": "postgres://db:5432/fabric",
		"postgresql://new@db:5432/fabric":                      "postgres://db:5432/fabric",
		"postgres:///fabric?host=/run/pg&password=x&user=a@b":  "postgres:///fabric?host=/run/pg",
		"/var/lib/a@b.db": "/var/lib/a@b.db",
	} {
		require.Equal(t, want, Identity(url))
	}
}
