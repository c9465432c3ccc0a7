package witness

import (
	"errors"
	"fmt"

	"github.com/consensys/gnark-crypto/ecc/bn254"
	"github.com/consensys/gnark-crypto/ecc/bn254/fr"
	groth16 "github.com/consensys/gnark/backend/groth16/bn254"
	lru "github.com/hashicorp/golang-lru/v2"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// Keys and proofs are fixed rows of compressed points. gnark's own encodings
// carry lengths, which a stranger could set to anything.
const (
	g1Size, g2Size = bn254.SizeOfG1AffineCompressed, bn254.SizeOfG2AffineCompressed
	// alpha; beta, gamma and delta; a point for the constant and each input.
	verifyingKeySize = g1Size + 3*g2Size + (1+publicInputs)*g1Size
	// A, B and C.
	proofSize = g1Size + g2Size + g1Size
)

type point interface {
	SetBytes(data []byte) (int, error)
	IsInfinity() bool
}

// readPoints accepts only compressed, finite points of the right subgroup.
func readPoints(data []byte, points ...point) error {
	for _, p := range points {
		size := g1Size
		if _, ok := p.(*bn254.G2Affine); ok {
			size = g2Size
		}
		if _, err := p.SetBytes(data[:size]); err != nil || p.IsInfinity() {
			return errors.New("a point is not a finite member of its group")
		}
		data = data[size:]
	}
	return nil
}

func encodeVerifyingKey(vk *groth16.VerifyingKey) []byte {
	alpha := vk.G1.Alpha.Bytes()
	out := alpha[:]
	for _, p := range []bn254.G2Affine{vk.G2.Beta, vk.G2.Gamma, vk.G2.Delta} {
		encoded := p.Bytes()
		out = append(out, encoded[:]...)
	}
	for _, p := range vk.G1.K {
		encoded := p.Bytes()
		out = append(out, encoded[:]...)
	}
	return out
}

// verifyingKeys saves the subgroup checks and a pairing on each proof.
var verifyingKeys, _ = lru.New[string, *groth16.VerifyingKey](256) // fails only for size 0

func decodeVerifyingKey(data []byte) (*groth16.VerifyingKey, error) {
	if vk, ok := verifyingKeys.Get(string(data)); ok {
		return vk, nil
	}
	if len(data) != verifyingKeySize {
		return nil, fmt.Errorf("it has %d bytes, not %d", len(data), verifyingKeySize)
	}
	vk := new(groth16.VerifyingKey)
	vk.G1.K = make([]bn254.G1Affine, 1+publicInputs)
	points := []point{&vk.G1.Alpha, &vk.G2.Beta, &vk.G2.Gamma, &vk.G2.Delta}
	for i := range vk.G1.K {
		points = append(points, &vk.G1.K[i])
	}
	if err := readPoints(data, points...); err != nil {
		return nil, err
	}
	if vk.G2.Gamma.Equal(&vk.G2.Delta) {
		return nil, errors.New("gamma equals delta, so anyone could forge proofs")
	}
	if err := vk.Precompute(); err != nil {
		return nil, err
	}
	verifyingKeys.Add(string(data), vk)
	return vk, nil
}

type zkVerifier struct {
	key        *groth16.VerifyingKey
	commitment fr.Element
}

func newZKVerifier(e *pb.Epoch) (Verifier, error) {
	key, err := decodeVerifyingKey(e.VerifierKey)
	if err != nil {
		return nil, fmt.Errorf("the verifying key is invalid: %w", err)
	}
	v := zkVerifier{key: key}
	if v.commitment.SetBytesCanonical(e.Commitment) != nil {
		return nil, errors.New("the commitment is not an element of the field")
	}
	return v, nil
}

func (v zkVerifier) Verify(s Statement, witness []byte) bool {
	ceilings := s.Ceilings()
	if len(witness) != len(ceilings)*proofSize {
		return false
	}
	for level, ceiling := range ceilings {
		var proof groth16.Proof
		if readPoints(witness[level*proofSize:], &proof.Ar, &proof.Bs, &proof.Krs) != nil ||
			groth16.Verify(&proof, v.key, fr.Vector{v.commitment, s.permission(level), fr.NewElement(ceiling)}) != nil {
			return false
		}
	}
	return true
}
