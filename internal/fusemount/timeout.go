package fusemount

import (
	"cmp"
	"io/fs"
	"math"
	"strconv"
	"strings"
	"time"
)

// The bounds of a request timeout. The kernel looks for old requests as often as the shortest.
const (
	MinRequestTimeout = 15 * time.Second
	MaxRequestTimeout = math.MaxUint16 * time.Second
)

// timeoutInForce applies the host's default and maximum, as the kernel does.
func timeoutInForce(sysctl fs.FS, asked time.Duration) time.Duration {
	setting := func(name string) time.Duration {
		text, _ := fs.ReadFile(sysctl, name) // one that is hidden is taken for none
		seconds, _ := strconv.Atoi(strings.TrimSpace(string(text)))
		return time.Duration(seconds) * time.Second
	}
	most := setting("max_request_timeout")
	timeout := cmp.Or(asked, setting("default_request_timeout"), most)
	if timeout == 0 {
		return 0
	}
	return max(min(timeout, cmp.Or(most, timeout)), MinRequestTimeout)
}
