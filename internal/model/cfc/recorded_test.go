package cfc_test

import (
	"encoding/json"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/cfc"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

// The piece of testdata/xattrs.jsonl, which was recorded from Common Fabric's own mount.
const (
	recordedSpace  = "did:key:z6MkhdSL2zpsNgARAAi1hie8WXpCNB4uSZUB5fNoe2CWgHkD"
	recordedPiece  = "fid1:DDAPxulVEOdWw-oAGzyFmxw_v4SehH6KZg2naqQUD-I"
	recordedInput  = `{"body":"b","box":{"a":"x"},"tags":{"k":"v"},"title":"hello"}`
	recordedLabels = `{"input":{"version":1,"entries":[
		{"path":["title"],"label":{"confidentiality":["secret"]}}, {"path":["box"],"label":{"confidentiality":["boxed"]}}]}}`
)

func parse(t require.TestingT, text string) *fabric.Value {
	v, err := fabric.Parse([]byte(text))
	require.NoError(t, err)
	return v
}

// piece is a layout.Source of one piece.
type piece struct {
	layout.Source
	cells map[fabric.CellName]*fabric.Value
}

func newPiece(t *testing.T, input, labels string) piece {
	stored, err := cfc.LabelsCell(parse(t, labels))
	require.NoError(t, err)
	return piece{cells: map[fabric.CellName]*fabric.Value{fabric.Input: parse(t, input), fabric.Labels: stored}}
}

func (piece) Space(string) (fabric.Space, error) { return fabric.Space{DID: recordedSpace}, nil }

func (p piece) Cell(ref fabric.CellRef) (fabric.Cell, error) {
	if p.cells[ref.Name] == nil {
		p.cells[ref.Name] = fabric.NewObject()
	}
	return fabric.Cell{Ref: ref, Value: p.cells[ref.Name]}, nil
}

func (p piece) node(t *testing.T, path string) (*cfc.Node, layout.Entry) {
	at := layout.Location{Role: layout.PieceDir, Space: "home", Piece: recordedPiece}
	for name := range strings.SplitSeq(path, "/") {
		step, err := layout.Place(p, at, name)
		require.NoError(t, err)
		at = at.Child(step)
	}
	entry, err := layout.Stat(p, at)
	require.NoError(t, err)
	var scopes cfc.Scopes
	node, err := scopes.Describe(p, entry, false)
	require.NoError(t, err)
	require.NoError(t, scopes.List(p, node))
	return node, entry
}

func TestAttributesAreAsRecorded(t *testing.T) {
	text, err := os.ReadFile("testdata/xattrs.jsonl")
	require.NoError(t, err)
	p, compared := newPiece(t, recordedInput, recordedLabels), 0
	for line := range strings.Lines(string(text)) {
		var recorded struct {
			Path   string
			Xattrs map[string]string
		}
		require.NoError(t, json.Unmarshal([]byte(line), &recorded))
		if !strings.HasPrefix(recorded.Path, "input") {
			continue // the values behind the others were not recorded
		}
		node, entry := p.node(t, recorded.Path)
		var order []string
		for name, want := range parse(t, line).Get("xattrs").All() {
			if suffix, trusted, _ := cfc.SplitName(name); trusted {
				got, err := node.Attribute(suffix, cfc.Overlay{})
				require.NoError(t, err)
				require.Equal(t, want.Text(), string(got), "%s of %s", suffix, recorded.Path)
				order, compared = append(order, suffix), compared+1
			}
		}
		require.Equal(t, order, cfc.Attributes(entry))
	}
	require.Equal(t, 37, compared)
}

const recordedPrepare = `{"expectedGeneration":"sha256:6096117df4ed0871a84ba4e86ba59a80b8a3210caa1693b9479a680d58b129d8",
	"labels":{"contentLabel":{"confidentiality":["secret"]}},"operation":"write","target":{"ref":{"cell":"input","entity":"` + recordedPiece + `",
	"generation":"sha256:6096117df4ed0871a84ba4e86ba59a80b8a3210caa1693b9479a680d58b129d8","path":["title"],"projection":"value",
	"rootKind":"pieces","space":"` + recordedSpace + `","type":"common-fabric-fuse-ref-v1"}},"version":1}`

func TestAPreparedWriteHasTheRecordedGenerations(t *testing.T) {
	p := newPiece(t, recordedInput, recordedLabels)
	node, entry := p.node(t, "input/title")
	prepare, err := cfc.ParsePrepare([]byte(recordedPrepare))
	require.NoError(t, err)
	claim := cfc.Claim{Operation: cfc.Write, Node: node, At: entry.Location}
	require.NoError(t, claim.Match(prepare, cfc.EnforceStrict))
	require.Equal(t, "prepared:sha256:8bf7e1c268af6f72ef707be55b9613d7e20676c7eea4edf32ff4d3ff25181a47", prepare.Overlay().Generation)

	input, _ := p.Cell(entry.Ref())
	labels, _ := p.Cell(entry.Sibling(fabric.Labels))
	write := fabric.Edit{Base: input, Patches: []fabric.Patch{{Op: fabric.Set, Path: entry.Path, Value: fabric.NewString("HELLO")}}}
	commit, err := cfc.Labelling{Labels: labels, Marks: claim.Marks(prepare)}.Complete(fabric.Commit{Edits: []fabric.Edit{write}})
	require.NoError(t, err)
	for _, edit := range commit.Edits {
		p.cells[edit.Base.Ref.Name], _, err = edit.Base.Value.Apply(edit.Patches, time.Now())
		require.NoError(t, err)
	}
	node, _ = p.node(t, "input/title")
	require.Equal(t, "sha256:8872ec718c159b63ad39edf126d392d06168be3251fcde98d5d7a1093809cdc2", node.Generation())
}

func TestCanonicalJSON(t *testing.T) {
	for text, want := range map[string]string{
		`[1.0, -0, 1E2, 1e21, 1e-7, 0.000001, 123456789012345678901, 1e999]`:   `[1,0,100,1e+21,1e-7,0.000001,123456789012345680000,null]`,
		`"<>&\u2028\u007f\u001f\b\f\n\r\t\"\\\/"`:                              "\"<>&\u2028\u007f" + `\u001f\b\f\n\r\t\"\\/"`,
		`{"\uffff":1, "😀":2, "b":[{"z":null,"a":true}], "B":3, "10":4, "9":5}`: "{\"10\":4,\"9\":5,\"B\":3,\"b\":[{\"a\":true,\"z\":null}],\"😀\":2,\"\uffff\":1}",
	} {
		require.Equal(t, want, string(cfc.Canonical(parse(t, text))))
	}
}

func TestLeavesJoinInJavaScriptOrder(t *testing.T) {
	p := newPiece(t, `{"b":1,"10":1,"9":1}`, `{"input":{"version":1,"entries":[
		{"path":["b"],"label":{"integrity":["b"]}}, {"path":[10],"label":{"integrity":[10]}}, {"path":["9"],"label":{"integrity":[9, 9.0]}}]}}`)
	node, _ := p.node(t, "input.json")
	label, err := node.Attribute("contentLabel", cfc.Overlay{})
	require.NoError(t, err)
	require.EqualValues(t, `{"integrity":[9,10,"b"]}`, label)
}
