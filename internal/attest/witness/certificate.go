package witness

import (
	"crypto/ed25519"
	"crypto/rand"
	"errors"

	cmted25519 "github.com/cometbft/cometbft/crypto/ed25519"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A certificate is the authority key's signature on a statement and the
// commitment. Validators take the authority's word for what the policy says.
const certificateLabel = "fairbind/certificate/v1"

type certificateKey struct{ key ed25519.PrivateKey }

func newCertificateKey() Key {
	seed := make([]byte, ed25519.SeedSize)
	rand.Read(seed)
	return certificateKey{ed25519.NewKeyFromSeed(seed)}
}

func parseCertificateKey(seed []byte) (Key, error) {
	if len(seed) != ed25519.SeedSize {
		return nil, errors.New("it is not an authority key")
	}
	return certificateKey{ed25519.NewKeyFromSeed(seed)}, nil
}

func (k certificateKey) VerifierKey() []byte { return k.key[ed25519.SeedSize:] }
func (k certificateKey) Encode() []byte      { return k.key.Seed() }

func (k certificateKey) Commit(seed []byte, statements []Statement) Prover {
	return certifier{k.key, wire.Hash("fairbind/certificate/commitment/v1", seed), statements}
}

type certifier struct {
	key        ed25519.PrivateKey
	commitment []byte
	statements []Statement
}

func (c certifier) Commitment() []byte { return c.commitment }

func (c certifier) Prove(i int, ceilings ...uint64) ([]byte, error) {
	s, err := c.statements[i].under(ceilings)
	if err != nil {
		return nil, err
	}
	return ed25519.Sign(c.key, s.hash(certificateLabel, c.commitment)), nil
}

type certificateVerifier struct {
	key        cmted25519.PubKey
	commitment []byte
}

func newCertificateVerifier(e *pb.Epoch) (Verifier, error) {
	if len(e.VerifierKey) != ed25519.PublicKeySize {
		return nil, errors.New("the authority key does not have 32 bytes")
	}
	return certificateVerifier{e.VerifierKey, e.Commitment}, nil
}

func (v certificateVerifier) Verify(s Statement, witness []byte) bool {
	return v.key.VerifySignature(s.hash(certificateLabel, v.commitment), witness)
}
