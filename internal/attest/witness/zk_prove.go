package witness

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/consensys/gnark-crypto/ecc"
	"github.com/consensys/gnark-crypto/ecc/bn254/fr"
	groth16 "github.com/consensys/gnark/backend/groth16/bn254"
	cs "github.com/consensys/gnark/constraint/bn254"
	"github.com/consensys/gnark/frontend"
	"github.com/consensys/gnark/frontend/cs/r1cs"
	"github.com/consensys/gnark/logger"

	"github.com/fairbind/fairbind/internal/attest/wire"
)

// gnark would log each proof to stdout.
func init() { logger.Disable() }

// A zkKey is the outcome of one Groth16 setup. It holds the compiled circuit,
// since the proving key fits no other compilation of it. Whoever runs a setup
// could forge proofs under it; that is the owner, who could as well change the
// policy.
type zkKey struct {
	system    *cs.R1CS
	proving   groth16.ProvingKey
	verifying []byte
}

func newZKKey(progress func(step string)) (Key, error) {
	progress("compiling the zero-knowledge circuit")
	compiled, err := frontend.Compile(ecc.BN254.ScalarField(), r1cs.NewBuilder, new(circuit))
	if err != nil {
		return nil, err
	}
	system, ok := compiled.(*cs.R1CS)
	if !ok {
		return nil, errors.New("the circuit did not compile to R1CS on BN254")
	}
	progress(fmt.Sprintf("running the Groth16 setup for %d constraints, which takes a few seconds", system.GetNbConstraints()))
	k := &zkKey{system: system}
	var verifying groth16.VerifyingKey
	if err := groth16.Setup(system, &k.proving, &verifying); err != nil {
		return nil, err
	}
	k.verifying = encodeVerifyingKey(&verifying)
	progress("the setup is done")
	return k, nil
}

func (k *zkKey) VerifierKey() []byte { return k.verifying }

func (k *zkKey) Encode() []byte {
	out := bytes.NewBuffer(slices.Clone(k.verifying))
	for _, write := range []func(io.Writer) (int64, error){k.system.WriteTo, k.proving.WriteRawTo} {
		if _, err := write(out); err != nil {
			panic(err) // a Buffer takes everything
		}
	}
	return out.Bytes()
}

// parseZKKey skips the subgroup checks: the key is the owner's own, and its
// file has a checksum.
func parseZKKey(data []byte) (Key, error) {
	if len(data) < verifyingKeySize {
		return nil, errors.New("it is not a proving key")
	}
	k := &zkKey{system: new(cs.R1CS), verifying: slices.Clone(data[:verifyingKeySize])}
	rest := bytes.NewReader(data[verifyingKeySize:])
	for _, read := range []func(io.Reader) (int64, error){k.system.ReadFrom, k.proving.UnsafeReadFrom} {
		if _, err := read(rest); err != nil {
			return nil, fmt.Errorf("it is not a proving key: %w", err)
		}
	}
	return k, nil
}

type zkProver struct {
	key        *zkKey
	tree       *tree
	statements []Statement
}

func (k *zkKey) Commit(seed []byte, statements []Statement) Prover {
	leaves := make([]node, len(statements))
	for i, s := range statements {
		leaves[i] = hashMiMC(s.permission(), fr.NewElement(s.Ceiling), zkSalt(seed, i))
	}
	return zkProver{k, newTree(seed, leaves, joinMiMC), statements}
}

func zkSalt(seed []byte, i int) fr.Element {
	return element(wire.Hash("fairbind/zk/salt/v1", seed, wire.Uint64(uint64(i))))
}

// Commitment reduces the root, which in an empty tree is mere padding.
func (p zkProver) Commitment() []byte {
	root := p.tree.root()
	reduced := element(root[:])
	return reduced.Marshal()
}

func (p zkProver) Prove(i int, ceiling uint64) ([]byte, error) {
	if _, err := p.statements[i].under(ceiling); err != nil {
		return nil, err
	}
	return p.key.prove(p.assign(i, ceiling))
}

func (p zkProver) assign(i int, ceiling uint64) *circuit {
	position, siblings := p.tree.path(i)
	c := &circuit{
		Commitment: element(p.Commitment()), Permission: p.statements[i].permission(), Ceiling: ceiling,
		Capacity: p.statements[i].Ceiling, Salt: zkSalt(p.tree.seed, i), Position: position,
	}
	for level := range siblings {
		c.Siblings[level] = element(siblings[level][:])
	}
	return c
}

func (k *zkKey) prove(assignment *circuit) ([]byte, error) {
	values, err := frontend.NewWitness(assignment, ecc.BN254.ScalarField())
	if err != nil {
		return nil, err
	}
	proof, err := groth16.Prove(k.system, &k.proving, values)
	if err != nil {
		// gnark's error would quote the hidden values.
		return nil, errors.New("the statement does not satisfy the circuit")
	}
	a, b, c := proof.Ar.Bytes(), proof.Bs.Bytes(), proof.Krs.Bytes()
	return slices.Concat(a[:], b[:], c[:]), nil
}
