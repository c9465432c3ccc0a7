package witness

import (
	"bytes"
	"slices"
	"testing"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func TestAnOpeningProvesItsOwnStatementOnly(t *testing.T) {
	var statements []Statement
	for i := range 40 {
		statements = append(statements, Statement{ChainID: "test", Policy: "api", Epoch: 1, Agent: []byte{byte(i)}, Ceiling: 1})
	}
	o := NewOpenings([]byte("seed"), statements)
	v, err := NewVerifier(&pb.Epoch{Scheme: pb.Scheme_SCHEME_OPENING, Commitment: o.Commitment()})
	if err != nil {
		t.Fatal(err)
	}
	for i, s := range statements {
		if w := o.Open(i); len(w) != MaxSize || !v.Verify(s, w) || v.Verify(statements[(i+1)%40], w) {
			t.Errorf("opening %d has %d bytes, or proves the wrong statement", i, len(w))
		}
	}
	w := o.Open(0)
	for i := range w {
		altered := bytes.Clone(w)
		altered[i] ^= 1 << (i % 8)
		if v.Verify(statements[0], altered) || v.Verify(statements[0], w[:i]) {
			t.Errorf("byte %d is not checked", i)
		}
	}
	if v.Verify(statements[0], append(w, 0)) {
		t.Error("a trailing byte is accepted")
	}
	if !bytes.Equal(NewOpenings([]byte("seed"), statements).Commitment(), o.Commitment()) {
		t.Error("the same inputs give another commitment")
	}
	if bytes.Equal(NewOpenings([]byte("other"), statements).Commitment(), o.Commitment()) {
		t.Error("the commitment can be computed without the seed")
	}
}

func TestAPathDoesNotShowEmptySubtrees(t *testing.T) {
	seen := map[node]bool{}
	for _, seed := range []string{"one", "two"} {
		_, siblings := NewOpenings([]byte(seed), make([]Statement, 1)).tree.path(0)
		for level, sibling := range siblings {
			if seen[sibling] {
				t.Errorf("the padding at level %d can be recognized", level)
			}
			seen[sibling] = true
		}
	}
}

func TestAFullTreeUsesEveryPositionOnce(t *testing.T) {
	positions := scatter([]byte("seed"), MaxLeaves)
	if slices.IsSorted(positions) {
		t.Error("positions give away the order of the policy file")
	}
	for want, got := range slices.Sorted(slices.Values(positions)) {
		if got != want {
			t.Fatalf("position %d is skipped or repeated", want)
		}
	}
}

func TestNewVerifierRefusesOddEpochs(t *testing.T) {
	for _, e := range []*pb.Epoch{{}, {Scheme: 99}, {Scheme: pb.Scheme_SCHEME_OPENING, VerifierKey: []byte{1}}} {
		if _, err := NewVerifier(e); err == nil {
			t.Errorf("%v has a verifier", e)
		}
	}
}
