package proof

import (
	"bytes"
	"errors"
	"slices"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const maxAttestationBytes = 256

func attestationBytes(chainID string, a pb.Attestation) []byte {
	a.Signature = nil
	return wire.Frame("fairbind/attestation/v1", []byte(chainID), wire.Encode(&a))
}

// PublisherKey returns the key with which a validator signs all but its votes.
func PublisherKey(v *pb.Validator) ed25519.PubKey {
	if len(v.PublisherKey) > 0 {
		return v.PublisherKey
	}
	return v.PublicKey
}

// Attest signs an attestation with the validator's publisher key.
func Attest(chainID string, a *pb.Attestation, key crypto.PrivKey) (err error) {
	a.Signature, err = key.Sign(attestationBytes(chainID, *a))
	return err
}

// CheckAttestation returns an attestation on a command, and the validator of a
// set who signed it. Which node served it does not matter.
func CheckAttestation(chainID string, encoded, command []byte, set *pb.Governance) (*pb.Attestation, *pb.Validator, error) {
	a := new(pb.Attestation)
	if len(encoded) > maxAttestationBytes || wire.Decode(encoded, a) != nil || !bytes.Equal(a.Command, command) {
		return nil, nil, errors.New("the answer is not an attestation on what was asked")
	}
	at := slices.IndexFunc(set.Validators, func(v *pb.Validator) bool { return bytes.Equal(v.PublicKey, a.Validator) })
	if at < 0 {
		return nil, nil, errors.New("the node is not a validator")
	}
	v := set.Validators[at]
	if !PublisherKey(v).VerifySignature(attestationBytes(chainID, *a), a.Signature) {
		return nil, nil, errors.New("the attestation is not signed with the validator's publisher key")
	}
	return a, v, nil
}
