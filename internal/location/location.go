// Package location reads what --store is given: a path, or the URL of a server.
package location

import (
	"errors"
	"fmt"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/statedir"
)

// Resolve returns a store's location in a form that holds in any working
// directory. The empty one is $XDG_DATA_HOME/fabricfs/fabric.db.
func Resolve(location string) (string, error) {
	if IsPostgres(location) {
		return absolute(location), nil
	} else if IsServer(location) {
		_, err := ParseServer(location)
		return location, err
	} else if scheme, _, isURL := strings.Cut(location, "://"); isURL {
		// The rest of a URL may hold a password.
		return "", fmt.Errorf("there is no %s:// store; give the path of a SQLite file, or a postgres://, http:// or https:// URL", scheme)
	}
	if meantAsURL(location) {
		return "", errors.New("the store looks like a mistyped URL, which starts postgres:// or https://; for a file of that name, start with ./")
	} else if location == "" {
		dir, err := statedir.XDG("XDG_DATA_HOME", ".local/share")
		if err != nil {
			return "", fmt.Errorf("%w; pass --store", err)
		}
		location = path.Join(dir, "fabric.db")
	}
	return fusemount.Resolve(location)
}

// meantAsURL keeps a mistyped URL from creating a private store, with a password in its name.
func meantAsURL(location string) bool {
	first, _, found := strings.Cut(strings.ToLower(location), ":")
	keyword, _, _ := strings.Cut(location, "=")
	return found && slices.Contains([]string{"postgres", "postgresql", "http", "https"}, first) ||
		strings.HasPrefix(first, "postgres//") || strings.HasPrefix(first, "postgresql//") ||
		keyword != location && slices.Contains([]string{"host", "hostaddr", "port", "dbname", "user", "password", "service"}, keyword)
}

// IsServer reports whether a store's location names a Common Fabric server.
func IsServer(location string) bool {
	return strings.HasPrefix(location, "http://") || strings.HasPrefix(location, "https://")
}

// ParseServer checks a server's URL.
func ParseServer(location string) (*url.URL, error) {
	server, err := url.Parse(location)
	if err != nil || !IsServer(location) || server.Host == "" || server.User != nil || server.RawQuery != "" {
		return nil, errors.New("a Common Fabric server's URL looks like https://host:port, without a password or a query")
	}
	return server, nil
}
