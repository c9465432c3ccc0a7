package engine

import (
	"testing"
	"time"

	cmtcons "github.com/cometbft/cometbft/proto/tendermint/consensus"
)

func TestOnlyAValidatorHoldsBackAnothersLargeBlock(t *testing.T) {
	type scene struct {
		voted, proposed, stored, parts int64
		fed                            bool
	}
	now := time.Unix(1, 0)
	setUp := func(change func(*scene)) (*relayPeer, *cmtcons.BlockPart) {
		s := scene{voted: 6, proposed: 4, stored: 6, parts: 2, fed: true}
		change(&s)
		p := &relayPeer{relay: relay{after: relayAfter(800 * time.Millisecond), signed: new(lastSigned), stored: func() int64 { return s.stored }}}
		p.relay.signed.vote.Store(s.voted)
		p.relay.signed.proposal.Store(s.proposed)
		p.fed.Store(s.fed)
		part := &cmtcons.BlockPart{Height: 7}
		part.Part.Proof.Total = s.parts
		return p, part
	}
	for name, change := range map[string]func(*scene){
		"a small block":                      func(s *scene) { s.parts = 1 },
		"its own block":                      func(s *scene) { s.proposed = 7 },
		"a decided block":                    func(s *scene) { s.stored = 7 },
		"a block, on a sentry":               func(s *scene) { s.voted = 0 },
		"a block, on a former validator":     func(s *scene) { s.voted = 5 },
		"a block, from a peer that it feeds": func(s *scene) { s.fed = false },
	} {
		if p, part := setUp(change); p.holds(part, now) {
			t.Errorf("it holds back %s", name)
		}
	}
	p, part := setUp(func(*scene) {})
	if !p.holds(part, now) || !p.holds(part, now.Add(100*time.Millisecond-1)) {
		t.Error("it passes on at once what the proposer is sending")
	}
	if part.Round++; p.holds(part, now.Add(100*time.Millisecond)) {
		t.Error("it holds one height back for too long")
	}
}
