package memory

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"strings"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/didkey"
	"github.com/fabricfs/fabricfs/internal/textenc"
)

// Identity is the key that sessions are signed with.
type Identity struct{ key ed25519.PrivateKey }

// ParseIdentity reads a key file. Common Fabric's look like PEM, but have an M
// before their base64. Real PEM is taken too.
func ParseIdentity(file []byte) (Identity, error) {
	text, _ := textenc.Decode(file)
	_, body, _ := strings.Cut(string(text), "-----BEGIN PRIVATE KEY-----")
	body, _, _ = strings.Cut(body, "-----END PRIVATE KEY-----")
	body = strings.TrimRight(strings.Join(strings.Fields(body), ""), "=")
	for _, encoded := range [...]string{body, strings.TrimPrefix(body, "M")} {
		der, _ := base64.RawStdEncoding.DecodeString(encoded) // a truncated key does not parse
		parsed, _ := x509.ParsePKCS8PrivateKey(der)
		if key, ok := parsed.(ed25519.PrivateKey); ok {
			return Identity{key}, nil
		}
	}
	return Identity{}, errors.New("it is no Ed25519 key in PKCS#8; `cf id new` makes one")
}

// DID names the identity.
func (i Identity) DID() string { return didkey.Of(ed25519.PublicKey(i.key[ed25519.SeedSize:])) }

func (i Identity) sign(v *fabric.Value) *fabric.Value {
	return Object("/Bytes@1", fabric.NewString(base64.RawURLEncoding.EncodeToString(ed25519.Sign(i.key, Hash(v)))))
}
