package cfc_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
)

func TestMangledPayloadsAreRefusedOrReadWhole(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	node, entry := newPiece(t, recordedInput, recordedLabels).node(t, "input/title")
	claim := cfc.Claim{Operation: cfc.Write, Node: node, At: entry.Location}
	values := []string{`null`, `1`, `"1"`, `[]`, `{}`, `[{}]`, `"symlink"`, `{"confidentiality":1}`, `{"x":[]}`}
	paths := []string{"/version", "/operation", "/operationId", "/expectedGeneration", "/target", "/target/ref", "/target/name", "/labels",
		"/labels/contentLabel", "/labels/metadataLabels", "/target/ref/path"}
	accepted := 0
	const rounds = 4000
	for range rounds {
		payload := []byte(recordedPrepare)
		switch at := random.IntN(len(payload)); random.IntN(4) {
		case 0:
			payload[at] = byte(random.IntN(256))
		case 1:
			payload = slices.Delete(payload, at, min(len(payload), at+random.IntN(40)))
		default:
			patch := fabric.Patch{Op: fabric.Set, Path: fabric.ParsePointer(paths[random.IntN(len(paths))]), Value: parse(t, values[random.IntN(len(values))])}
			changed, _, err := parse(t, recordedPrepare).Apply([]fabric.Patch{patch}, entry.ModTime)
			require.NoError(t, err)
			payload = []byte(changed.String())
		}
		prepare, err := cfc.ParsePrepare(payload)
		if err != nil {
			require.ErrorIs(t, err, fabric.ErrInvalid, "%s", payload)
			continue
		}
		accepted++
		again, err := cfc.ParsePrepare([]byte(prepare.Text))
		require.NoError(t, err, "%s", payload)
		require.Equal(t, prepare.Overlay(), again.Overlay())
		if prepare.Operation == cfc.Write && claim.Match(prepare, cfc.EnforceStrict) == nil {
			require.Equal(t, cfc.Canonical(parse(t, recordedPrepare).Get("target")), cfc.Canonical(parse(t, string(payload)).Get("target")))
		}
	}
	require.Greater(t, accepted, rounds/10)
	require.Less(t, accepted, rounds*9/10)
}

func TestBadLabelsAreRefused(t *testing.T) {
	for labels, reason := range map[string]string{
		`[]`:                       "an object",
		`{"inputs":{}}`:            "only the keys",
		`{"input":{"entries":[]}}`: "a label view is",
		`{"input":{"version":1,"entries":[{"path":"a","label":{}}]}}`:                      "entry 0: invalid content: a path",
		`{"input":{"version":1,"entries":[{"path":[],"label":{"confidential":["a"]}}]}}`:   "only the arrays",
		`{"result":{"version":1,"entries":[{"path":[],"label":{"confidentiality":"a"}}]}}`: "labels of result",
	} {
		_, err := cfc.LabelsCell(parse(t, labels))
		require.ErrorIs(t, err, fabric.ErrInvalid)
		require.ErrorContains(t, err, reason)
	}
}
