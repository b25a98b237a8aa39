// Package didkey names Ed25519 keys as decentralised identifiers.
package didkey

import (
	"crypto/ed25519"

	"github.com/mr-tron/base58"
)

// Of returns the did:key of a public key.
func Of(key ed25519.PublicKey) string {
	return "did:key:z" + base58.Encode(append([]byte{0xed, 0x01}, key...))
}
