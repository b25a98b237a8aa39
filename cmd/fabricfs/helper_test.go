package main

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestMountOptionsBecomeFlags(t *testing.T) {
	for options, want := range map[string][]string{
		"rw,defaults,nofail,_netdev,x-systemd.after=db,X-mount.mkdir,noatime": {"--read-only=false"},
		"ro,allow_other,sync,,noexec":                                         {"--read-only", "--allow-other", "--ack=write", "--noexec"},
		`space=a,space=b,deadline=lookup=2s,author="Ops, night"`:              {"--space=a", "--space=b", "--deadline=lookup=2s", "--author=Ops, night"},
	} {
		line, err := mountArguments([]string{"store.db", "-n", "-o", options, "--", "-dir"})
		require.NoError(t, err)
		require.Equal(t, append(append([]string{"mount", "--background", "--from-helper", "--store=store.db"}, want...), "--", "-dir"), line)
	}
}

func TestAMountOptionThatCannotBeHadIsRefused(t *testing.T) {
	for option, cause := range map[string]string{
		"colour": "no mount option", "store=other.db": "the store comes first", "role=server": "no mount option",
		"scratch": "needs a value", "remount": "cannot be changed", "suid": "nosuid",
	} {
		_, err := mountArguments([]string{"store.db", "dir", "-o", option})
		require.ErrorContains(t, err, cause, option)
		_, err = mountArguments([]string{"store.db", "dir", "-s", "-o", option})
		require.NoError(t, err, "-s ignores it")
	}
	_, err := mountArguments([]string{"store.db"})
	require.ErrorContains(t, err, "STORE DIR")
	_, err = mountArguments([]string{"store.db", "dir", "-f"})
	require.ErrorIs(t, err, errNothingToDo)
}
