package issuer

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/witness"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	keyFormat   = 1
	maxKeyBytes = 64 << 20
)

var schemes = map[string]pb.Scheme{
	policyfile.WitnessOpening:     pb.Scheme_SCHEME_OPENING,
	policyfile.WitnessCertificate: pb.Scheme_SCHEME_CERTIFICATE,
	policyfile.WitnessZK:          pb.Scheme_SCHEME_ZK,
}

// A keyFile holds an authority key or a proving key. Its name follows from the
// public part, so a new key never replaces an old one.
type keyFile struct {
	Format int       `json:"format"`
	SHA256 client.ID `json:"sha256"`
	Key    []byte    `json:"key"`
}

func keyPath(home, policy string, verifierKey []byte) string {
	sum := sha256.Sum256(verifierKey)
	return filepath.Join(home, "policies", fmt.Sprintf("%s.%x.witness-key", policy, sum[:6]))
}

// keyOf returns the key that an epoch was published with.
func (o Owner) keyOf(e *pb.Epoch) (witness.Key, error) {
	if len(e.VerifierKey) == 0 {
		return witness.ParseKey(e.Scheme, nil)
	}
	path := keyPath(o.Home, e.Policy, e.VerifierKey)
	data, err := userfile.Read(path, maxKeyBytes)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrSecret, err)
	}
	var file keyFile
	if err := userfile.DecodeJSON(data, keyFormat, &file); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrSecret, userfile.InFile(path, err))
	}
	if sha256.Sum256(file.Key) == file.SHA256 {
		if key, err := witness.ParseKey(e.Scheme, file.Key); err == nil && bytes.Equal(key.VerifierKey(), e.VerifierKey) {
			return key, nil
		}
	}
	return nil, fmt.Errorf("%w: %s is damaged", ErrSecret, path)
}

// newKey makes a key, and saves it before any epoch can name it.
func (o Owner) newKey(file *policyfile.File) (witness.Key, error) {
	key, err := witness.NewKey(schemes[file.Witness], func(step string) {
		if o.Progress != nil {
			o.Progress(step)
		}
	})
	if err != nil || len(key.VerifierKey()) == 0 {
		return key, err
	}
	encoded := key.Encode()
	data, err := json.Marshal(keyFile{keyFormat, sha256.Sum256(encoded), encoded})
	return key, errors.Join(err, userfile.Create(keyPath(o.Home, file.Name, key.VerifierKey()), data))
}
