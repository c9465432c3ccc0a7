package witness

import (
	"bytes"
	"math/big"
	"slices"
	"sync"
	"testing"

	"github.com/consensys/gnark-crypto/ecc"
	"github.com/consensys/gnark-crypto/ecc/bn254"
	"github.com/consensys/gnark-crypto/ecc/bn254/fp"
	"github.com/consensys/gnark-crypto/ecc/bn254/fr"
	"github.com/consensys/gnark/frontend"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

var budget = Statement{
	ChainID: "chain", Policy: "ops", Epoch: 2, Resource: []byte("resource"), Agent: []byte("alice"),
	Action: []byte("action"), Ceiling: 1000, HoldMs: 30,
}

// zkFixture has been through Encode and ParseKey, as an owner's key has.
var zkFixture = sync.OnceValues(func() (Key, error) {
	key, err := NewKey(pb.Scheme_SCHEME_ZK, func(string) {})
	if err != nil {
		return nil, err
	}
	return ParseKey(pb.Scheme_SCHEME_ZK, key.Encode())
})

func keyOf(tb testing.TB, scheme pb.Scheme) Key {
	tb.Helper()
	key, err := zkFixture()
	if scheme != pb.Scheme_SCHEME_ZK {
		key, err = NewKey(scheme, nil)
	}
	if err != nil {
		tb.Fatal(err)
	}
	return key
}

func commit(tb testing.TB, scheme pb.Scheme) (Prover, *pb.Epoch) {
	tb.Helper()
	key, other := keyOf(tb, scheme), budget
	other.Agent = []byte("bob")
	p := key.Commit([]byte("seed"), []Statement{other, budget})
	return p, &pb.Epoch{Scheme: scheme, Commitment: p.Commitment(), VerifierKey: key.VerifierKey()}
}

func verifies(e *pb.Epoch, s Statement, witness []byte) bool {
	v, err := NewVerifier(e)
	return err == nil && v.Verify(s, witness)
}

func proveUnder(tb testing.TB, p Prover, ceiling uint64) (Statement, []byte) {
	tb.Helper()
	witness, err := p.Prove(1, ceiling)
	if err != nil {
		tb.Fatal(err)
	}
	s := budget
	s.Ceiling = ceiling
	return s, witness
}

func TestAHidingWitnessFailsForAnyOtherInput(t *testing.T) {
	for _, scheme := range []pb.Scheme{pb.Scheme_SCHEME_CERTIFICATE, pb.Scheme_SCHEME_ZK} {
		p, epoch := commit(t, scheme)
		s, witness := proveUnder(t, p, 256)
		if !verifies(epoch, s, witness) {
			t.Fatalf("%s: a true witness fails", scheme)
		}
		for name, change := range map[string]func(*Statement){
			"chain": func(s *Statement) { s.ChainID += "2" }, "policy": func(s *Statement) { s.Policy += "2" },
			"epoch": func(s *Statement) { s.Epoch++ }, "resource": func(s *Statement) { s.Resource = nil },
			"agent": func(s *Statement) { s.Agent = []byte("bob") }, "action": func(s *Statement) { s.Action = nil },
			"higher ceiling": func(s *Statement) { s.Ceiling++ }, "lower ceiling": func(s *Statement) { s.Ceiling-- },
			"hold": func(s *Statement) { s.HoldMs = 0 },
		} {
			other := s
			if change(&other); verifies(epoch, other, witness) {
				t.Errorf("%s: it verifies with another %s", scheme, name)
			}
		}
		otherEpoch := *epoch
		otherEpoch.Commitment = slices.Clone(epoch.Commitment)
		otherEpoch.Commitment[31] ^= 1
		if verifies(&otherEpoch, s, witness) {
			t.Errorf("%s: it verifies under another commitment", scheme)
		}
		for i := range witness {
			damaged := slices.Clone(witness)
			if damaged[i] ^= 1 << (i % 8); verifies(epoch, s, damaged) || verifies(epoch, s, witness[:i]) {
				t.Errorf("%s: it verifies with byte %d changed or cut", scheme, i)
			}
		}
		if verifies(epoch, s, append(witness, 0)) {
			t.Errorf("%s: it verifies with a trailing byte", scheme)
		}
		for _, ceiling := range []uint64{0, budget.Ceiling + 1} {
			if _, err := p.Prove(1, ceiling); err == nil {
				t.Errorf("%s: it attests a ceiling of %d", scheme, ceiling)
			}
		}
	}
}

// The prover's own check is bypassed here: only the circuit stands in the way.
func TestNoProofAboveTheCapacity(t *testing.T) {
	prover, _ := commit(t, pb.Scheme_SCHEME_ZK)
	p := prover.(zkProver)
	solves := func(p zkProver, i int, change func(*circuit)) bool {
		c := p.assign(i, 0, 1)
		change(c)
		values, err := frontend.NewWitness(c, ecc.BN254.ScalarField())
		if err != nil {
			t.Fatal(err)
		}
		return p.key.system.IsSolved(values) == nil
	}
	below := func(n int64) *big.Int { return new(big.Int).Sub(fr.Modulus(), big.NewInt(n)) }
	if !solves(p, 1, func(c *circuit) { c.Ceiling = 1000 }) {
		t.Fatal("the capacity itself cannot be proved")
	}
	for name, change := range map[string]func(*circuit){
		"one above":                    func(c *circuit) { c.Ceiling = 1001 },
		"the largest amount":           func(c *circuit) { c.Ceiling = uint64(1) << 62 },
		"2^64 - 1":                     func(c *circuit) { c.Ceiling = ^uint64(0) },
		"a ceiling that wraps to -1":   func(c *circuit) { c.Ceiling = below(1) },
		"a capacity that is not bound": func(c *circuit) { c.Ceiling, c.Capacity = 2000, 2000 },
		"a position beyond the tree":   func(c *circuit) { c.Position = c.Position.(int) + MaxLeaves },
	} {
		if solves(p, 1, change) {
			t.Errorf("the circuit accepts %s", name)
		}
	}

	// Even a committed capacity of -1 is no huge one.
	var minusOne fr.Element
	minusOne.SetBigInt(below(1))
	p.statements = []Statement{budget}
	p.tree = newTree([]byte("seed"), []node{hashMiMC(budget.permission(0), minusOne, zkSalt([]byte("seed"), 0))}, joinMiMC)
	if solves(p, 0, func(c *circuit) { c.Capacity, c.Ceiling = below(1), below(2) }) || solves(p, 0, func(c *circuit) { c.Capacity = below(1) }) {
		t.Error("the circuit accepts a capacity that wraps around")
	}
}

func TestProofsAreUnlinkable(t *testing.T) {
	p, epoch := commit(t, pb.Scheme_SCHEME_ZK)
	s, first := proveUnder(t, p, 1000)
	if _, second := proveUnder(t, p, 1000); bytes.Equal(first[:g1Size], second[:g1Size]) || !verifies(epoch, s, second) {
		t.Error("two proofs of one statement are not both random and valid")
	}
}

// outsideSubgroup returns a point of the twist that is not in G2.
func outsideSubgroup(t *testing.T) []byte {
	t.Helper()
	var u bn254.E2
	u.A0 = fp.NewElement(7)
	p := bn254.MapToCurve2(&u)
	if !p.IsOnCurve() || p.IsInSubGroup() {
		t.Fatal("the point is not what the test needs")
	}
	encoded := p.Bytes()
	return encoded[:]
}

func TestHostileKeysAndProofs(t *testing.T) {
	p, epoch := commit(t, pb.Scheme_SCHEME_ZK)
	s, proof := proveUnder(t, p, 16)
	with := func(data []byte, at int, part []byte) []byte {
		data = slices.Clone(data)
		copy(data[at:], part)
		return data
	}
	zero1, zero2 := new(bn254.G1Affine).Bytes(), new(bn254.G2Affine).Bytes()
	key, gamma := epoch.VerifierKey, g1Size+g2Size
	for name, hostile := range map[string][]byte{
		"no bytes": nil, "one short": key[1:], "one long": append(slices.Clone(key), 0),
		"zeros": make([]byte, len(key)), "ones": bytes.Repeat([]byte{0xff}, len(key)),
		"infinite alpha": with(key, 0, zero1[:]), "infinite gamma": with(key, gamma, zero2[:]),
		"an unbound input": with(key, len(key)-g1Size, zero1[:]), "gamma as delta": with(key, gamma+g2Size, key[gamma:gamma+g2Size]),
		"beta outside its group": with(key, g1Size, outsideSubgroup(t)),
	} {
		if _, err := NewVerifier(&pb.Epoch{Scheme: epoch.Scheme, Commitment: epoch.Commitment, VerifierKey: hostile}); err == nil {
			t.Errorf("a key with %s is accepted", name)
		}
	}
	alias := new(big.Int).Add(new(big.Int).SetBytes(epoch.Commitment), fr.Modulus()).FillBytes(make([]byte, 32))
	if _, err := NewVerifier(&pb.Epoch{Scheme: epoch.Scheme, Commitment: alias, VerifierKey: key}); err == nil {
		t.Error("a commitment above the modulus is accepted")
	}
	for name, hostile := range map[string][]byte{
		"zeros": make([]byte, proofSize), "infinities": slices.Concat(zero1[:], zero2[:], zero1[:]),
		"B outside its group": with(proof, g1Size, outsideSubgroup(t)),
	} {
		if verifies(epoch, s, hostile) {
			t.Errorf("a proof of %s verifies", name)
		}
	}
}

func TestAnEmptyPolicyHasAValidCommitment(t *testing.T) {
	key, err := zkFixture()
	if err != nil {
		t.Fatal(err)
	}
	for seed := range byte(16) {
		if _, err := NewVerifier(&pb.Epoch{Scheme: pb.Scheme_SCHEME_ZK, Commitment: key.Commit([]byte{seed}, nil).Commitment(), VerifierKey: key.VerifierKey()}); err != nil {
			t.Fatal(err)
		}
	}
}

func FuzzZK(f *testing.F) {
	p, epoch := commit(f, pb.Scheme_SCHEME_ZK)
	s, proof := proveUnder(f, p, 16)
	f.Add(epoch.VerifierKey, proof)
	f.Fuzz(func(t *testing.T, key, witness []byte) {
		higher := s
		higher.Ceiling = budget.Ceiling + 1
		if verifies(&pb.Epoch{Scheme: epoch.Scheme, Commitment: epoch.Commitment, VerifierKey: key}, higher, witness) {
			t.Error("a ceiling above the capacity verifies")
		}
	})
}

func BenchmarkZK(b *testing.B) {
	p, epoch := commit(b, pb.Scheme_SCHEME_ZK)
	s, proof := proveUnder(b, p, 16)
	b.Run("prove", func(b *testing.B) {
		for b.Loop() {
			proveUnder(b, p, 16)
		}
	})
	b.Run("verify", func(b *testing.B) {
		for b.Loop() {
			if !verifies(epoch, s, proof) {
				b.Fatal("the proof fails")
			}
		}
	})
}

func TestEveryWitnessBindsEachLevelAndPeriod(t *testing.T) {
	nested := budget
	nested.Per, nested.UTCOffset = pb.Per_PER_DAY, -120
	nested.Within = []*pb.Parent{{Resource: []byte("group"), Ceiling: 2000}, {Resource: []byte("team"), Ceiling: 5000, Per: pb.Per_PER_MONTH}}
	for _, scheme := range []pb.Scheme{pb.Scheme_SCHEME_OPENING, pb.Scheme_SCHEME_CERTIFICATE, pb.Scheme_SCHEME_ZK} {
		key := keyOf(t, scheme)
		p, ceilings := key.Commit([]byte("seed"), []Statement{nested, budget}), []uint64{512, 512, 4096}
		if scheme == pb.Scheme_SCHEME_OPENING {
			ceilings = nested.Ceilings()
		}
		epoch := &pb.Epoch{Scheme: scheme, Commitment: p.Commitment(), VerifierKey: key.VerifierKey()}
		witness, err := p.Prove(0, ceilings...)
		if err != nil || len(witness) > MaxSize || !verifies(epoch, nested.with(ceilings), witness) {
			t.Fatalf("%s: a true witness of %d bytes fails: %v", scheme, len(witness), err)
		}
		for name, change := range map[string]func(*Statement){
			"period": func(s *Statement) { s.Per = pb.Per_PER_HOUR }, "offset": func(s *Statement) { s.UTCOffset = 120 },
			"parent": func(s *Statement) { s.Within[0].Resource = nil }, "parent's ceiling": func(s *Statement) { s.Within[0].Ceiling++ },
			"root's ceiling": func(s *Statement) { s.Within[1].Ceiling++ }, "root's period": func(s *Statement) { s.Within[1].Per = pb.Per_PER_HOUR },
			"order": func(s *Statement) { slices.Reverse(s.Within) }, "depth": func(s *Statement) { s.Within = s.Within[:1] },
			"nesting": func(s *Statement) { s.Within = nil },
		} {
			other := nested.with(ceilings)
			change(&other)
			if verifies(epoch, other, witness) || verifies(epoch, other, witness[:min(len(witness), proofSize*len(other.Ceilings()))]) {
				t.Errorf("%s: it verifies with another %s", scheme, name)
			}
		}
		// The first two levels have the same ceiling, and other capacities.
		if scheme == pb.Scheme_SCHEME_ZK && verifies(epoch, nested.with(ceilings), slices.Concat(witness[proofSize:2*proofSize], witness[proofSize:])) {
			t.Error("a parent's proof serves for its child")
		}
		for _, wrong := range [][]uint64{{512}, {512, 2001, 4096}, {512, 512, 0}} {
			if _, err := p.Prove(0, wrong...); err == nil {
				t.Errorf("%s: it attests the ceilings %v", scheme, wrong)
			}
		}
	}
}
