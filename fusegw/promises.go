package fusegw

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/fabricfs/fabricfs/internal/chunkcache"
	"github.com/fabricfs/fabricfs/internal/fusemount"
	"github.com/fabricfs/fabricfs/internal/promisewire"
	"github.com/fabricfs/fabricfs/internal/statedir"
	"github.com/fabricfs/fabricfs/observability"
)

// CachePolicy says whether promised files are kept on disk once they are read.
type CachePolicy string

// The cache policies.
const (
	CacheOff         CachePolicy = "off"
	CacheReadThrough CachePolicy = "read-through"
)

// Defaults of Promises.
const (
	DefaultCacheSize     = 1 << 30
	DefaultPromiseExpiry = time.Hour
)

// Promises is a mount's settings for the lazy trees under .promises/. Package
// fusegw/promise provides them.
type Promises struct {
	// Dir is the mount's own directory for the providers' socket, which only the
	// user may enter. By default it is a temporary one; Serve needs one that stays.
	Dir   string
	Cache CachePolicy
	// CacheDir has a folder for each mount's cache. By default the cache is in Dir.
	CacheDir string
	// CacheSize is the disk space for it, in bytes.
	CacheSize int
	// Expiry is how long a promise outlasts its provider.
	Expiry time.Duration
}

func (p Promises) validate() error {
	switch {
	case p.Cache != "" && p.Cache != CacheOff && p.Cache != CacheReadThrough:
		return fmt.Errorf("there is no cache policy %q; choose off or read-through", p.Cache)
	case p.Expiry < 0:
		return errors.New("a promise's expiry cannot be negative")
	}
	return nil
}

// promiseHost holds the promise actor's resources outside the ledger. Its zero
// value takes no providers.
type promiseHost struct {
	listener *promisewire.Listener
	cache    *chunkcache.Cache
	status   observability.Promises
	// temporary is a directory to remove at the end.
	temporary string
}

// hostPromises fails only for explicit settings: a mount that finds no place
// for a socket runs without one.
func hostPromises(p Promises, mount string) (h promiseHost, err error) {
	dir := p.Dir
	if dir == "" {
		h.temporary, err = os.MkdirTemp("", "fabricfs-promises-")
		dir = h.temporary
	}
	if err == nil {
		dir, err = privateDir(dir)
	}
	if socket := filepath.Join(dir, "promise.sock"); err == nil {
		h.listener, err = promisewire.Listen(socket)
		if err == nil {
			h.status.Socket = socket
		}
	}
	if err != nil && p.Dir == "" && p.Cache != CacheReadThrough {
		h.status.Error = err.Error()
		return h, nil
	}
	if err == nil && p.Cache == CacheReadThrough {
		err = h.openCache(p, dir, mount)
	}
	if err != nil {
		return promiseHost{}, errors.Join(err, h.close())
	}
	return h, nil
}

// checkDirs comes before the mount, which nobody serves while its serving process starts.
func (p Promises) checkDirs(mount string) error {
	for what, dir := range map[string]string{"providers' socket": p.Dir, "cache": p.CacheDir} {
		if dir == "" {
			continue
		}
		resolved, err := fusemount.Resolve(dir)
		if err == nil {
			err = fusemount.RefuseInside(mount, what, resolved)
		}
		if err == nil {
			err = os.MkdirAll(resolved, 0o700)
		}
		if err != nil {
			return fmt.Errorf("no place for the %s: %w", what, err)
		}
	}
	return nil
}

func privateDir(dir string) (string, error) {
	dir, err := fusemount.Resolve(dir)
	if err == nil {
		err = statedir.Ensure(dir)
	}
	return dir, err
}

func (h *promiseHost) openCache(p Promises, dir, mount string) (err error) {
	if dir = filepath.Join(dir, "cache"); p.CacheDir != "" {
		dir = statedir.MountDir(p.CacheDir, mount)
	}
	if dir, err = privateDir(dir); err != nil {
		return fmt.Errorf("the cache cannot be kept there: %w", err)
	}
	h.status.Cache = observability.PromiseCache{Policy: string(p.Cache), Dir: dir, BudgetBytes: int64(cmp.Or(p.CacheSize, DefaultCacheSize))}
	h.cache, err = chunkcache.Open(dir, h.status.Cache.BudgetBytes)
	return err
}

func (h *promiseHost) setReady(ready bool) {
	if h.listener != nil {
		h.listener.SetReady(ready)
	}
}

// close removes the cache too: promises end with their mount.
func (h *promiseHost) close() (err error) {
	if h.listener != nil {
		h.listener.Close()
	}
	if h.cache != nil {
		err = h.cache.Remove()
	}
	if h.temporary != "" {
		err = errors.Join(err, os.RemoveAll(h.temporary))
	}
	*h = promiseHost{}
	return err
}
