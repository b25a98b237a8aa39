package procfs

import (
	"fmt"
	"io/fs"
	"strings"
)

// HasCapability reports whether a thread is known to have one in effect.
func HasCapability(proc fs.FS, thread uint32, capability int) bool {
	status, _ := fs.ReadFile(proc, fmt.Sprintf("%d/status", thread))
	_, rest, _ := strings.Cut(string(status), "\nCapEff:")
	var effective uint64
	_, err := fmt.Sscanf(rest, "%x", &effective)
	return err == nil && effective&(1<<capability) != 0
}
