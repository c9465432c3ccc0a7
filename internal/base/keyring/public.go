package keyring

import (
	"crypto/ed25519"
	"encoding/hex"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/oasisprotocol/curve25519-voi/curve"
)

// ParsePublic reads an Ed25519 public key from 64 hex digits of either case,
// ignoring space around them. It refuses keys for which nobody can sign, and
// those of small order, for which anybody can.
func ParsePublic(text string) (ed25519.PublicKey, error) {
	text = strings.TrimSpace(text)
	if n := utf8.RuneCountInString(text); n != 2*ed25519.PublicKeySize {
		// Only the start is quoted: 128 digits are likely a private key.
		return nil, fmt.Errorf("public key starting %.16q has %d characters, expected 64 hex digits", text, n)
	}
	key, err := hex.DecodeString(text)
	if err != nil {
		return nil, fmt.Errorf("public key %q has characters that are not hex digits", text)
	}
	compressed := curve.CompressedEdwardsY(key)
	point, err := curve.NewEdwardsPoint().SetCompressedY(&compressed)
	if err != nil || !compressed.IsCanonicalVartime() {
		return nil, fmt.Errorf("public key %q is not an Ed25519 curve point; check it for a typo", text)
	}
	if point.IsSmallOrder() {
		return nil, fmt.Errorf("public key %q has small order, so anyone could sign for it; use a key from `fairbind key new`", text)
	}
	return key, nil
}
