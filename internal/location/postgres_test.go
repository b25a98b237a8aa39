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
