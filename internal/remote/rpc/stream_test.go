package rpc

import (
	"bytes"
	"slices"
	"testing"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// Each side of a stream holds a bounded number of parts, none of them missing.
func FuzzStreamMessages(f *testing.F) {
	f.Add(wire.Encode(&pb.Offers{Offers: []*pb.Offer{{Tx: []byte("a"), Prove: true}, {}}}))
	f.Add(wire.Encode(&pb.Answers{Height: 3, Confirmation: &pb.Confirmation{Height: 3}, Decisions: []*pb.Decision{{Facts: []*pb.ProvenFact{{Fact: []byte("f")}}}}}))
	for _, part := range []string{"\x0a\x00", "\x1a\x00", "\x1a\x02\x12\x00"} {
		f.Add(bytes.Repeat([]byte(part), 2*MaxOffers+1))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if offers, ok := DecodeOffers(data); ok && (len(offers) > MaxOffers || slices.Contains(offers, nil)) {
			t.Fatalf("%d offers are taken", len(offers))
		}
		answers, ok := decodeAnswers(data)
		if !ok {
			return
		}
		facts := 0
		for _, d := range answers.Decisions {
			facts += len(d.Facts)
		}
		if most := max(len(answers.Admissions), len(answers.Decisions), facts); most > 2*MaxOffers || slices.Contains(answers.Admissions, nil) {
			t.Fatalf("%d parts are taken", most)
		}
	})
}
