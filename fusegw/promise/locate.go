package promise

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/model/layout"
	"github.com/fabricfs/fabricfs/internal/mounts"
	"github.com/fabricfs/fabricfs/internal/promisewire"
)

// host is a mount, with what this package needs of the promises in its status.
type host struct {
	mount                         string
	Socket, Error, Dir, LastError string
	List                          []struct{ Name, State string }
	// Jobs is nil for a mount of a version that does not know those.
	Jobs []struct{}
}

func hostOf(ctx context.Context, path string) (host, error) {
	mount, err := mounts.Of(path)
	if err != nil {
		return host{}, err
	}
	status := struct{ Promises host }{host{mount: mount}}
	text, err := mounts.StatusText(ctx, mount)
	if err == nil {
		err = json.Unmarshal(text, &status)
	}
	status.Promises.Dir = cmp.Or(status.Promises.Dir, layout.PromisesDir.FixedName())
	return status.Promises, err
}

// promised is a path in a promise.
type promised struct {
	host   *host
	number uint64
	// inside is "." for the promise's root.
	inside string
}

func (p promised) name() string { return promisewire.NamePrefix + strconv.FormatUint(p.number, 10) }

// inMount returns the path from the mount's root.
func (p promised) inMount() string { return filepath.Join(p.host.Dir, p.name(), p.inside) }

func (p promised) path() string { return filepath.Join(p.host.mount, p.inMount()) }

func locate(ctx context.Context, path string) (p promised, err error) {
	if path, err = fusemount.Resolve(path); err != nil {
		return p, err
	}
	h, err := hostOf(ctx, path)
	if err != nil && !errors.Is(err, mounts.ErrNotMounted) {
		return p, err
	}
	rest, _ := strings.CutPrefix(path, filepath.Join(h.mount, h.Dir, promisewire.NamePrefix))
	number, inside, _ := strings.Cut(rest, "/")
	p.number, _ = strconv.ParseUint(number, 10, 64)
	p.host, p.inside = &h, filepath.Clean(inside)
	if err != nil || p.path() != path {
		return p, fmt.Errorf("%s is %w; `fabricfs promise ls` lists their paths", path, ErrNotPromised)
	}
	return p, nil
}
