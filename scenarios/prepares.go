package scenarios

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
)

// preparedLabel is what clients prepare their writes with.
const preparedLabel = `{"confidentiality":["prepared"]}`

// canEnforce reports whether clients can set trusted.* attributes. If not, the
// mount only observes.
func canEnforce() bool { return os.Geteuid() == 0 }

func (r *runner) cfc() fusegw.CFC {
	if !r.scenario.prepares {
		return fusegw.CFC{}
	}
	policy := fusegw.CFC{Mode: fusegw.CFCObserve, WritebackXattrs: true, StatePath: filepath.Join(r.work, "cfc.json")}
	if canEnforce() {
		policy.Mode = fusegw.CFCEnforceStrict
	}
	return policy
}

// preparedPut is put after a prepare, which other clients may outdate or use first.
func (c *client) preparedPut(op *operation) error {
	path, prefix := c.path(op.place), cfc.CompatPrefix
	if canEnforce() {
		prefix = cfc.TrustedPrefix
	}
	text, n := make([]byte, 1024), 0
	if err := c.call(func() (err error) { n, err = unix.Getxattr(path, prefix+"ref", text); return err }); err != nil {
		return err
	}
	ref, err := fabric.Parse(text[:n])
	if err != nil {
		return err
	}
	payload := fmt.Appendf(nil, `{"version":1,"operation":"write","expectedGeneration":%s,"target":{"ref":%s},"labels":{"contentLabel":%s}}`,
		ref.Get("generation"), ref, preparedLabel)
	if err := c.call(func() error { return unix.Setxattr(path, prefix+cfc.PrepareAttribute, payload, 0) }); err != nil {
		return err
	}
	return c.put(op)
}

// checkLabels insists that every register that was written has the prepared label.
func (r *runner) checkLabels(ctx context.Context) (violations []string) {
	for i := 0; i < pieces && r.cfc().Mode == fusegw.CFCEnforceStrict; i++ {
		var labels fabric.Cell
		input, err := storedCell(ctx, r.store, i, fabric.Input)
		if err == nil {
			labels, err = storedCell(ctx, r.store, i, fabric.Labels)
		}
		if err != nil {
			return append(violations, "the store cannot be read: "+err.Error())
		}
		for register := range registers(r.scenario.clientCount()) {
			key := registerKey(register)
			label, _ := cfc.ParseLabel(labels.Value.At(fabric.Path{string(fabric.Input), "/" + key}))
			if input.Value.Get(key).Text() != firstValue && !slices.Contains(label.Confidentiality, `"prepared"`) {
				violations = append(violations, place{i, key}.String()+": it was written without its label")
			}
		}
	}
	return violations
}
