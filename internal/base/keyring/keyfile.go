package keyring

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/fairbind/fairbind/internal/base/userfile"
)

const (
	format       = 1
	maxFileBytes = 64 << 10
)

func encode(key ed25519.PrivateKey) []byte {
	return fmt.Appendf(nil, `{"format":%d,"public_key":"%x","seed":"%x"}`+"\n", format, key.Public(), key.Seed())
}

// decode never quotes the file in its errors, which end up in logs.
func decode(text []byte) (ed25519.PrivateKey, error) {
	if userfile.CheckJSON(text) != nil {
		return nil, damaged("it is not valid JSON, or repeats a field")
	}
	// The format is read alone, as a newer one may change every other field.
	var header struct {
		Format int `json:"format"`
	}
	if json.Unmarshal(text, &header) != nil || header.Format < 1 {
		return nil, damaged(`it has no valid "format"`)
	}
	if header.Format > format {
		return nil, fmt.Errorf("key file has format %d, newer than the %d this version reads; upgrade fairbind", header.Format, format)
	}
	var file struct {
		PublicKey string `json:"public_key"`
		Seed      string `json:"seed"`
	}
	if json.Unmarshal(text, &file) != nil {
		return nil, damaged(`"public_key" and "seed" must be strings`)
	}
	seed, err := hex.DecodeString(file.Seed)
	if err != nil || len(seed) != ed25519.SeedSize {
		return nil, damaged(`"seed" is not 64 hex digits`)
	}
	key := ed25519.NewKeyFromSeed(seed)
	public, err := hex.DecodeString(file.PublicKey)
	if err != nil || !bytes.Equal(public, key[ed25519.SeedSize:]) {
		return nil, damaged("the public key does not match the seed")
	}
	return key, nil
}

func damaged(cause string) error {
	return errors.New("damaged key file: " + cause + "; restore it from a backup")
}
