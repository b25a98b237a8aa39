package main

import (
	"errors"
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fabricfs/fabricfs/fusegw"
)

// readEnvironment gives each flag that was not passed the value of its variable.
// The values of a repeatable flag are separated by commas.
func readEnvironment(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(f *pflag.Flag) {
		variable := "FABRICFS_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
		values := []string{os.Getenv(variable)}
		if f.Changed || f.Hidden || f.Name == "help" || f.Name == "version" || values[0] == "" {
			return
		}
		if variable == routeVariable {
			values = strings.Split(values[0], routeSeparator)
		} else if _, repeatable := f.Value.(pflag.SliceValue); repeatable {
			values = strings.Split(values[0], ",")
		}
		for _, value := range values {
			if invalid := flags.Set(f.Name, value); invalid != nil {
				err = errors.Join(err, fmt.Errorf("%s: %w", variable, invalid))
			}
		}
	})
	return err
}

// byteSize is a flag such as 64MiB.
type byteSize struct{ bytes *int }

func (byteSize) Type() string { return "size" }

func (s byteSize) String() string {
	if *s.bytes%(1<<20) == 0 {
		return strconv.Itoa(*s.bytes>>20) + "MiB"
	}
	return strconv.Itoa(*s.bytes)
}

func (s byteSize) Set(text string) error {
	bytes, err := humanize.ParseBytes(text)
	if err != nil || bytes == 0 || bytes > math.MaxInt {
		return errors.New("a size looks like 64MiB")
	}
	*s.bytes = int(bytes)
	return nil
}

// idFlag is a user's or a group's ID, which is nil until it is given.
type idFlag struct{ id **uint32 }

func (idFlag) Type() string { return "ID" }

func (f idFlag) String() string {
	if *f.id == nil {
		return ""
	}
	return fmt.Sprint(**f.id)
}

func (f idFlag) Set(text string) error {
	id, err := strconv.ParseUint(text, 10, 32)
	if err != nil {
		return errors.New("an ID is a number, such as 1000")
	}
	*f.id = new(uint32(id))
	return nil
}

func completeWith(cmd *cobra.Command, flag string, choices ...string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp)))
}

func completeMounts(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
	dirs, _ := fusegw.Mounts()
	return dirs, cobra.ShellCompDirectiveDefault
}
