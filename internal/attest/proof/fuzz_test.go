package proof

import (
	"bytes"
	"slices"
	"testing"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A proof has one encoding, and verifies only for the fact that is in the log,
// at its own place, under the header that the trusted validators signed.
func FuzzProof(f *testing.F) {
	first, second := newSigners("first"), newSigners("second")
	genuine, appHash := provenFact(f)
	var seeds [][]byte
	for _, p := range []pb.Proof{
		{Header: first.sign(f, 3, first, appHash)},
		{Header: second.sign(f, 4, second, appHash), Links: []*pb.SignedHeader{first.sign(f, 3, second, nil)}},
	} {
		p.Index, p.Size_, p.Path, p.Parts = genuine.Index, genuine.Size_, genuine.Path, genuine.Parts
		seeds = append(seeds, wire.Encode(&p))
		f.Add(wire.Encode(&p), key, value)
	}
	trust := Trust{"test", [][]byte{first.Hash()}}
	f.Fuzz(func(t *testing.T, data []byte, claimedKey string, claimed []byte) {
		isFact := claimedKey == key && bytes.Equal(claimed, value)
		p, err := Decode(data)
		if err == nil {
			if !bytes.Equal(wire.Encode(p), data) {
				t.Fatal("the proof has a second encoding")
			}
			_, err = trust.Check(p, claimedKey, claimed)
		}
		if err != nil {
			if isFact && slices.ContainsFunc(seeds, func(seed []byte) bool { return bytes.Equal(seed, data) }) {
				t.Fatal(err)
			}
			return
		}
		header, err := CheckHeader("test", p.Header)
		must(t, err)
		if p.Header, p.Links = nil, nil; !isFact || !bytes.Equal(header.AppHash, appHash) || !bytes.Equal(wire.Encode(p), wire.Encode(genuine)) {
			t.Fatalf("%v proves %q to be %q", p, claimedKey, claimed)
		}
	})
}
