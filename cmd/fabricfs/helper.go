package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/fabricfs/fabricfs/internal/fusemount"
)

// Started under one of these names, the program is the helper of mount(8) or umount(8).
const (
	mountHelper   = "mount." + fusemount.FSType
	unmountHelper = "umount." + fusemount.FSType
)

// errNothingToDo is for a helper's call that is in order, and asks for no change.
const errNothingToDo = exitStatus(0)

// helperArguments returns the command line that a helper's stands for, and any other as it is.
func helperArguments(line []string) (args []string, err error) {
	switch name := filepath.Base(line[0]); {
	case len(line) > 2 && strings.HasPrefix(line[2], "--role="): // a copy under that name has started itself
		return line, nil
	case name == mountHelper:
		args, err = mountArguments(line[1:])
	case name == unmountHelper:
		args, err = unmountArguments(line[1:])
	default:
		return line, nil
	}
	// At boot there is no HOME, and the state directory must be the same as later.
	if me, unknown := user.Current(); os.Getenv("HOME") == "" && unknown == nil {
		err = errors.Join(err, os.Setenv("HOME", me.HomeDir))
	}
	return append([]string{"fabricfs"}, args...), err
}

// parseHelper reads the flags that both helpers may be given, and returns the other arguments.
func parseHelper(flags *pflag.FlagSet, usage string, args []string, count int) ([]string, error) {
	flags.Usage = func() {}
	flags.BoolP("no-mtab", "n", false, "")
	flags.BoolP("verbose", "v", false, "")
	flags.StringP("types", "t", "", "")
	namespace := flags.StringP("namespace", "N", "", "")
	switch err := flags.Parse(args); {
	case errors.Is(err, pflag.ErrHelp):
		fmt.Println("Usage:", usage)
		return nil, errNothingToDo
	case err != nil:
		return nil, badUsage("%w; usage: %s", err, usage)
	case *namespace != "":
		return nil, badUsage("-N is not supported; enter the namespace first, with nsenter")
	case flags.NArg() != count:
		return nil, badUsage("usage: %s", usage)
	}
	return flags.Args(), nil
}

func mountArguments(args []string) ([]string, error) {
	flags := pflag.NewFlagSet(mountHelper, pflag.ContinueOnError)
	lists := flags.StringArrayP("options", "o", nil, "")
	sloppy, fake := flags.BoolP("sloppy", "s", false, ""), flags.BoolP("fake", "f", false, "")
	places, err := parseHelper(flags, mountHelper+" STORE DIR [-o OPTION,...], where the options are the flags of `fabricfs mount` without dashes", args, 2)
	if err != nil {
		return nil, err
	}
	line := []string{"mount", "--background", "--from-helper", "--store=" + places[0]}
	for _, option := range splitOptions(strings.Join(*lists, ",")) {
		flag, err := flagForOption(option)
		if err != nil && !*sloppy {
			return nil, usageError{error: err, help: "fabricfs mount"}
		} else if flag != "" {
			line = append(line, flag)
		}
	}
	if *fake {
		return nil, errNothingToDo
	}
	return append(line, "--", places[1]), nil
}

// splitOptions follows mount(8), in which double quotes keep a comma in a value.
func splitOptions(list string) (options []string) {
	var quoted bool
	for _, option := range strings.FieldsFunc(list, func(r rune) bool {
		quoted = quoted != (r == '"')
		return r == ',' && !quoted
	}) {
		options = append(options, strings.ReplaceAll(option, `"`, ""))
	}
	return options
}

// flagForOption returns nothing for one that is for mount(8) itself, or that asks for what every mount does.
func flagForOption(option string) (string, error) {
	name, value, hasValue := strings.Cut(option, "=")
	usual := map[string]string{"ro": "--read-only", "rw": "--read-only=false", "exec": "--noexec=false", "sync": "--ack=write"}
	ignored := []string{
		"defaults", "auto", "noauto", "nofail", "_netdev", "user", "nouser", "users", "owner", "group", "comment", "nosuid", "nodev", "async", "dirsync",
		"noatime", "nodiratime", "relatime", "norelatime", "lazytime", "nolazytime", "nomand", "silent", "loud", "default_permissions",
	}
	switch {
	case usual[option] != "":
		return usual[option], nil
	case slices.Contains(ignored, name) || strings.HasPrefix(strings.ToLower(name), "x-"):
		return "", nil
	case name == "remount":
		return "", errors.New("a mount's options cannot be changed; unmount it, and mount it again")
	case name == "suid" || name == "dev":
		return "", fmt.Errorf("the option %s cannot be had: every mount is nosuid and nodev", name)
	}
	mount, _, _ := newRoot(&storeFlags{}).Find([]string{"mount"}) // it is there
	flag := mount.Flag(strings.ReplaceAll(name, "_", "-"))
	switch {
	case flag == nil || flag.Hidden || slices.Contains([]string{"store", "api-url", "background"}, flag.Name):
		return "", fmt.Errorf("there is no mount option %q; the options are the flags of `fabricfs mount` without dashes, and the store comes first", name)
	case hasValue:
		return "--" + flag.Name + "=" + value, nil
	case flag.NoOptDefVal == "":
		return "", fmt.Errorf("the mount option %s needs a value, as in %[1]s=VALUE", name)
	}
	return "--" + flag.Name, nil
}

func unmountArguments(args []string) ([]string, error) {
	flags := pflag.NewFlagSet(unmountHelper, pflag.ContinueOnError)
	force, lazy := flags.BoolP("force", "f", false, ""), flags.BoolP("lazy", "l", false, "")
	flags.BoolP("read-only", "r", false, "")
	places, err := parseHelper(flags, unmountHelper+" DIR [-f] [-l]", args, 1)
	switch {
	case err != nil:
		return nil, err
	case *lazy && !*force:
		dir, err := fusemount.Resolve(places[0])
		if err == nil {
			err = fusemount.Unmount(dir, true)
		}
		return nil, cmp.Or(err, error(errNothingToDo))
	}
	return []string{"unmount", fmt.Sprint("--force=", *force), "--", places[0]}, nil
}
