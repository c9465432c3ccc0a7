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
	lru "github.com/hashicorp/golang-lru/v2"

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

// A zkProver's tree has a leaf for each level of each statement.
type zkProver struct {
	key        *zkKey
	tree       *tree
	statements []Statement
	// first has the index of each statement's first leaf.
	first []int
	// proofs saves proving a level again when only another's ceiling has moved.
	proofs *lru.Cache[provedLeaf, []byte]
}

type provedLeaf struct {
	leaf    int
	ceiling uint64
}

func (k *zkKey) Commit(seed []byte, statements []Statement) Prover {
	p := zkProver{key: k, statements: statements}
	p.proofs, _ = lru.New[provedLeaf, []byte](4096) // fails only for size 0
	var leaves []node
	for _, s := range statements {
		p.first = append(p.first, len(leaves))
		for level, capacity := range s.Ceilings() {
			leaves = append(leaves, hashMiMC(s.permission(level), fr.NewElement(capacity), zkSalt(seed, len(leaves))))
		}
	}
	p.tree = newTree(seed, leaves, joinMiMC)
	return p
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

func (p zkProver) Prove(i int, ceilings ...uint64) (witness []byte, err error) {
	if _, err := p.statements[i].under(ceilings); err != nil {
		return nil, err
	}
	for level, ceiling := range ceilings {
		at := provedLeaf{p.first[i] + level, ceiling}
		proof, ok := p.proofs.Get(at)
		if !ok || len(ceilings) == 1 {
			if proof, err = p.key.prove(p.assign(i, level, ceiling)); err != nil {
				return nil, err
			}
			p.proofs.Add(at, proof)
		}
		witness = append(witness, proof...)
	}
	return witness, nil
}

func (p zkProver) assign(i, level int, ceiling uint64) *circuit {
	leaf, s := p.first[i]+level, p.statements[i]
	position, siblings := p.tree.path(leaf)
	c := &circuit{
		Commitment: element(p.Commitment()), Permission: s.permission(level), Ceiling: ceiling,
		Capacity: s.Ceilings()[level], Salt: zkSalt(p.tree.seed, leaf), Position: position,
	}
	for height := range siblings {
		c.Siblings[height] = element(siblings[height][:])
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
