package posixacl

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func sample() ACL {
	return ACL{{Owner, 7, 0}, {User, 7, 1}, {User, 0, 2}, {OwningGroup, 4, 0}, {Group, 2, 20}, {Mask, 6, 0}, {Other, 5, 0}}
}

func TestOnlyValidListsParse(t *testing.T) {
	acl := sample()
	parsed, err := Parse(acl.Encode())
	require.NoError(t, err)
	require.Equal(t, acl, parsed)
	for name, value := range map[string]string{
		"cut":          acl.Encode()[:13],
		"version":      "\x01" + acl.Encode()[1:],
		"no mask":      slices.Delete(sample(), 5, 6).Encode(),
		"no others":    acl[:6].Encode(),
		"two owners":   slices.Insert(sample(), 0, acl[0]).Encode(),
		"out of order": slices.Insert(sample(), 4, acl[1]).Encode(),
		"unknown tag":  append(sample(), Entry{Tag: 64}).Encode(),
		"unknown bits": ACL{{Owner, 8, 0}, {OwningGroup, 0, 0}, {Other, 0, 0}}.Encode(),
	} {
		_, err := Parse(value)
		require.Error(t, err, name)
	}
}

func TestTheModeStandsForTheMask(t *testing.T) {
	require.EqualValues(t, 0o765, sample().Mode())
	changed := sample().WithMode(0o4510)
	require.EqualValues(t, 0o510, changed.Mode())
	require.Equal(t, sample()[1:5], changed[1:5])
}

func TestTheFirstClassThatMatchesDecides(t *testing.T) {
	const owningGroup = 10
	for _, c := range []struct {
		user, wanted uint32
		groups       []uint32
		granted      bool
	}{
		{1, 6, nil, true}, {1, 1, nil, false}, {2, 4, []uint32{10}, false}, {3, 5, nil, true},
		{3, 2, []uint32{10, 20}, true}, {3, 6, []uint32{10, 20}, false}, {3, 4, []uint32{20}, false},
	} {
		inGroup := func(id uint32) bool { return slices.Contains(c.groups, id) }
		require.Equal(t, c.granted, sample().Grants(c.wanted, c.user, owningGroup, inGroup), c)
	}
}
