package memory_test

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"os"
	"strings"
	"testing"

	"github.com/mr-tron/base58"
	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/fabric/internal/memory"
	"github.com/fabricfs/fabricfs/internal/didkey"
)

func parse(t *testing.T, text string) *fabric.Value {
	v, err := fabric.Parse([]byte(text))
	require.NoError(t, err)
	return v
}

// recorded returns the frames that a real client has sent, or a real server.
func recorded(t *testing.T, direction string) (frames []string) {
	file, err := os.ReadFile("testdata/frames.jsonl")
	require.NoError(t, err)
	for line := range strings.Lines(string(file)) {
		if row := parse(t, line); row.Get("dir").Text() == direction {
			frames = append(frames, strings.TrimPrefix(row.Get("frame").Text(), memory.Prefix))
		}
	}
	return frames
}

func TestRecordedFramesSurviveTheCodec(t *testing.T) {
	for _, frame := range append(recorded(t, "send"), recorded(t, "recv")...) {
		require.Equal(t, frame, memory.Encode(memory.Decode(parse(t, frame))).String())
	}
}

func TestRequestsHaveTheRecordedFields(t *testing.T) {
	for _, frame := range recorded(t, "send") {
		var request memory.Request
		require.NoError(t, json.Unmarshal([]byte(frame), &request))
		again, err := json.Marshal(request)
		require.NoError(t, err)
		require.JSONEq(t, frame, string(again))
	}
}

func TestRecordedAnswersAreUnderstood(t *testing.T) {
	var documents, refusals []string
	for _, text := range recorded(t, "recv") {
		var frame memory.Frame
		require.NoError(t, json.Unmarshal([]byte(text), &frame))
		var snapshots []memory.Snapshot
		switch {
		case frame.Error != nil:
			refusals = append(refusals, frame.Error.Name)
		case frame.Effect != nil:
			snapshots = frame.Effect.Upserts
		case frame.OK != nil:
			snapshots = frame.OK.Entities
		}
		for _, s := range snapshots {
			v, err := s.Value()
			require.NoError(t, err)
			require.Equal(t, memory.Key{ID: "of:demo"}, s.Normal())
			documents = append(documents, v.String())
		}
	}
	const want = `{"value":{"link":{"/":{"link@1":{"id":"of:other","path":[]}}},"n":1,"title":"world"}}`
	require.Equal(t, []string{want, want}, documents)
	require.Equal(t, []string{memory.Conflict}, refusals)
}

func TestRecordedSignaturesAreOfOurHash(t *testing.T) {
	signed := 0
	for _, text := range recorded(t, "send") {
		frame := parse(t, text)
		if invocation := frame.Get("invocation"); invocation != nil {
			key, err := base58.Decode(strings.TrimPrefix(invocation.Get("iss").Text(), "did:key:z"))
			require.NoError(t, err)
			signature, err := base64.RawURLEncoding.DecodeString(frame.At(fabric.Path{"authorization", "signature", "/Bytes@1"}).Text())
			require.NoError(t, err)
			require.True(t, ed25519.Verify(key[2:], memory.Hash(invocation), signature))
			require.Equal(t, invocation.Get("iss").Text(), didkey.Of(key[2:]))
			signed++
		}
	}
	require.Equal(t, 2, signed)
}

func TestRecordedIDsAreOurHashes(t *testing.T) {
	for id, content := range map[string]string{
		"UubSp3--kcvkl6hzbzmGRyHpyp9_so2iquOZGLen5FM": `{"causal":"` + fabric.NewSpace("demo").DID + `"}`,
		"RUJoW_ytYu0WRaMswHV-_iAfQmehLzaY6872koYYhdc": `{"causal":"pattern:U_ttK2Qw-noDjOehymSA6dTrQZw34sbRq0-rlxTo1FQ"}`,
		"AP8LfXn_hVq-2RhB6d-Q0XUFj2Kv6-0ZgN0iDiM7iTI": `{"type":"object","default":{"$stream":true},"properties":{"by":{"type":"number"}},"required":["by"]}`,
	} {
		require.Equal(t, id, memory.HashText(parse(t, content)))
	}
}

func TestTagsGoBackAsTheyCame(t *testing.T) {
	for wire, shown := range map[string]string{
		`{"a":{"/Future@7":{"/quote":{"/":1}}}}`:              "",
		`{"/quote":{"/Bytes@1":"only data"}}`:                 "",
		`{"/object":{"/Bytes@1":{"/BigInt@1":"AQ"}}}`:         "",
		`{"/quote":{"/":1,"b":[{"c":2}]}}`:                    `{"/":1,"b":[{"c":2}]}`,
		`{"/object":{"/a":{"/Undefined@1":null},"b":[1]}}`:    `{"/a":{"/Undefined@1":null},"b":[1]}`,
		`[{"/hole":1},{"/SpecialNumber@1":"NaN"},{"/":null}]`: "",
	} {
		v := memory.Decode(parse(t, wire))
		if shown == "" {
			shown = wire
		}
		require.Equal(t, shown, v.String())
		require.Equal(t, shown, memory.Decode(memory.Encode(v)).String())
	}
	require.Equal(t, `[1,{"/hole":1},{"/hole":1},4]`, memory.Decode(parse(t, `[1,{"/hole":2},4]`)).String())
	require.Equal(t, 1, memory.Decode(parse(t, `[{"/hole":4000000000}]`)).Len())
}

func TestOnlyNumbersThatADoubleKeepsAreWritten(t *testing.T) {
	require.NoError(t, memory.CheckNumbers(parse(t, `[0,0.0e-999999999,1.50,0.1,1e300,9007199254740992,-3]`)))
	for _, number := range []string{"9007199254740993", "1e999", "1e-999999999", "0.10000000000000000001"} {
		require.ErrorIs(t, memory.CheckNumbers(parse(t, `{"a":[`+number+`]}`)), fabric.ErrInvalid, number)
	}
}

func TestKeyFilesAreReadAsTheyAre(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	der, err := x509.MarshalPKCS8PrivateKey(key)
	require.NoError(t, err)
	standard := string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}))
	theirs := strings.Replace(standard, "\nM", "\nMM", 1)
	for _, file := range []string{standard, theirs, strings.TrimSpace(theirs), "\ufeff" + strings.ReplaceAll(theirs, "\n", "\r\n")} {
		identity, err := memory.ParseIdentity([]byte(file))
		require.NoError(t, err)
		require.Equal(t, didkey.Of(ed25519.PublicKey(key[ed25519.SeedSize:])), identity.DID())
	}
	for _, file := range []string{"", "a passphrase", theirs[:60]} {
		_, err := memory.ParseIdentity([]byte(file))
		require.Error(t, err)
	}
}

func TestReservedKeysAreFoundAtAnyDepth(t *testing.T) {
	require.NoError(t, memory.CheckKeys(fabric.Path{"prototype"}, parse(t, `{"Constructor":["constructor"],"toString":"__proto__"}`)))
	require.ErrorIs(t, memory.CheckKeys(fabric.Path{"value", "__proto__", "a"}, parse(t, `1`)), fabric.ErrInvalid)
	for _, text := range []string{`{"constructor":1}`, `[{"a":{"__proto__":{}}}]`, `{"/quote":{"constructor":1}}`, `{"/Future@9":[{"__proto__":1}]}`} {
		require.ErrorIs(t, memory.CheckKeys(nil, parse(t, text)), fabric.ErrInvalid, text)
	}
}
