package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fusegw"
)

func newFsckCommand(p *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "fsck",
		Short: "Check all of a store, and name what is damaged",
		Long: `Read all of a store, with every space and scratch layer, while it may be in use.
Print a line for each piece of damage, and exit 1 if any is left.`,
		Example: "  fabricfs fsck\n  fabricfs fsck --repair --store postgres://db/fabric",
		Args:    needs(0),
	}
	repair := cmd.Flags().Bool("repair", false, "mend what can be derived from the rest, and say what each repair does")
	asJSON := cmd.Flags().Bool("json", false, "print a line of JSON for each finding, and one with the totals")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		r := fsckReport{out: streamOut(cmd), asJSON: *asJSON}
		checked, err := fusegw.Fsck(cmd.Context(), p.options(), *repair, r.add)
		if err != nil {
			return err
		}
		r.Checked = checked
		return r.finish()
	}
	return cmd
}

// fsckReport prints findings as they come, and counts them.
type fsckReport struct {
	fabric.Checked
	Damaged  int `json:"damaged"`
	Repaired int `json:"repaired"`

	repairable int
	namesPaths bool
	out        io.Writer
	asJSON     bool
	err        error
}

func (r *fsckReport) add(d fabric.Damage) {
	where, outcome := "store", ""
	if d.Path != "" {
		where = safePath(d.Path)
	}
	if d.Layer != "" {
		where += " in layer " + safePath(d.Layer)
	}
	switch {
	case d.Repaired:
		r.Repaired, outcome = r.Repaired+1, " [repaired: "+d.Repair+"]"
	case d.Repair != "":
		r.Damaged, r.repairable, outcome = r.Damaged+1, r.repairable+1, " [--repair will "+d.Repair+"]"
	default:
		r.Damaged, r.namesPaths = r.Damaged+1, r.namesPaths || d.Path != ""
	}
	if r.err == nil && r.asJSON {
		r.err = json.NewEncoder(r.out).Encode(d)
	} else if r.err == nil {
		_, r.err = fmt.Fprintf(r.out, "%s: %s\n", where, safePath(d.Problem+outcome))
	}
}

func (r *fsckReport) finish() (err error) {
	if r.asJSON {
		err = json.NewEncoder(r.out).Encode(r)
	} else {
		_, err = fmt.Fprintf(r.out, "checked %s, %s and %s (%s): %d damaged, %d repaired\n", count(int(r.Pieces), "piece"), count(int(r.Files), "file"),
			count(int(r.Chunks), "chunk"), humanize.IBytes(uint64(r.Bytes)), r.Damaged, r.Repaired)
	}
	switch err = errors.Join(r.err, err); {
	case err != nil || r.Damaged == 0:
		return err
	case r.repairable > 0:
		return fmt.Errorf("the store is damaged; --repair can mend %d of the %d findings", r.repairable, r.Damaged)
	case !r.namesPaths:
		return errors.New("the store is damaged; do as the findings say, or restore a backup")
	}
	return errors.New("the store is damaged; write the files and cells that are named again, or remove them, or restore a backup")
}
