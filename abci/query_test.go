package abci_test

import (
	"bytes"
	"testing"

	"github.com/cometbft/cometbft/crypto/merkle"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func TestProofsAtEveryHeight(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	alice := p.Reserve("alice", unit)
	run(t, net, alice, authz.Reserved)
	run(t, net, p.Use("alice", alice), authz.Used)
	n := net.Nodes[0]
	n.Restart()
	for _, key := range []string{authz.GovernanceKey(0), authz.EpochKey("api", 1), authz.VerdictKey(alice.ID), authz.SettlementKey(alice.ID)} {
		written := n.Fact(key).Height
		for height := range net.Height() {
			res := n.Query(rpc.PathFact, []byte(key), height)
			if absent := height != 0 && height < written; res.Code != 0 || absent != (res.Value == nil) || (height != 0 && res.Height != height) {
				t.Fatalf("%s, written at %d, asked at %d: %v", key, written, height, res)
			}
			if res.Value == nil {
				continue
			}
			appHash := net.Chain[res.Height-1].Result.AppHash
			path := merkle.KeyPath{}.AppendKey([]byte("facts"), merkle.KeyEncodingURL).AppendKey([]byte(key), merkle.KeyEncodingURL)
			if err := merkle.DefaultProofRuntime().VerifyValue(res.ProofOps, appHash, path.String(), res.Value); err != nil {
				t.Errorf("%s at %d: CometBFT's verifier says %v", key, height, err)
			}
			compact, err := proof.FromOps(res.ProofOps)
			if err == nil {
				err = proof.CheckFact(compact, key, res.Value, appHash)
			}
			if err != nil {
				t.Errorf("%s at %d: %v", key, height, err)
			}
		}
	}
}

func TestQueryPrefersAHeightWhoseHeaderExists(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	n, alice := net.Nodes[0], p.Reserve("alice", unit)
	net.Send(alice)
	net.Step(n)
	written := net.Step(n).Height
	for range 2 {
		if res := n.Query(rpc.PathFact, []byte(authz.VerdictKey(alice.ID)), 0); res.Height != written || res.Value == nil {
			t.Errorf("with %d blocks the answer is from %d, want %d", len(net.Chain), res.Height, written)
		}
		net.Step(n)
	}
}

func TestQueryLatestAndStanding(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	n, alice := net.Nodes[0], p.Reserve("alice", unit)
	run(t, net, alice, authz.Reserved)
	run(t, net, p.Next().Publish(), authz.Published)
	for data, key := range map[string]string{"epoch/api": authz.EpochKey("api", 2), "governance": authz.GovernanceKey(0)} {
		if res := n.Query(rpc.PathLatest, []byte(data), 0); string(res.Key) != key || res.Value == nil {
			t.Errorf("the latest %s is %q, want %q", data, res.Key, key)
		}
	}
	var s pb.Standing
	err := wire.Decode(n.Query(rpc.PathStanding, wire.Encode(alice.Holder()), 0).Value, &s)
	if err != nil || s.Epoch != 2 || s.Account.Held != 1 || len(s.Open) != 1 || !bytes.Equal(s.Open[0], alice.ID) {
		t.Errorf("Alice's standing is %v, %v", &s, err)
	}
}

func TestBadQueriesAreRefused(t *testing.T) {
	net, _ := start(t, abcitest.Options{})
	for _, q := range []struct {
		path, data string
		height     int64
	}{
		{"/nowhere", "", 0}, {rpc.PathFact, "x", -1}, {rpc.PathFact, "x", net.Height()},
		{rpc.PathFact, string(make([]byte, 513)), 0}, {rpc.PathLatest, "x", 0}, {rpc.PathStanding, "\xff", 0},
	} {
		if res := net.Nodes[0].Query(q.path, []byte(q.data), q.height); res.Code != authz.Malformed.Code() || res.Log == "" {
			t.Errorf("%s %.10q at %d: %v", q.path, q.data, q.height, res)
		}
	}
}
