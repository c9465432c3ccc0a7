package tests

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/base/keyring"
)

func TestBroadcastTxCommitTellsTheVerdict(t *testing.T) {
	t.Parallel()
	n := sharedNetwork(t)
	// The loser is on chain only if it arrives before the winner executes, so
	// the race is run again if it does not.
	var f fixture
	var got [2]txRecord
	eventually(t, "both rivals are admitted", func() bool {
		f = newFixture(t, n.newHome(t), "alice", "bob")
		alice, bob := f.signReserve(t, "alice", f.grant(t, "alice", unit)), f.signReserve(t, "bob", f.grant(t, "bob", unit))
		var replies [2]reply
		var wg sync.WaitGroup
		wg.Go(func() { replies[0] = getTx(n.config.Nodes[0], "broadcast_tx_commit", alice.Tx) })
		wg.Go(func() { replies[1] = postTx(n.config.Nodes[1], "broadcast_tx_commit", bob.Tx) })
		wg.Wait()
		got = [2]txRecord{resultOf[txRecord](t, replies[0]), resultOf[txRecord](t, replies[1])}
		if got[0].Hash != alice.ID.String() || got[1].Hash != bob.ID.String() {
			t.Fatalf("the hashes in %v are not the ids %s and %s", got, alice.ID, bob.ID)
		}
		return got[0].CheckTx.Code == 0 && got[1].CheckTx.Code == 0
	})
	if got[0].TxResult.Code != 0 {
		slices.Reverse(got[:])
	}
	for i, want := range []struct {
		outcome authz.Outcome
		exit    int
	}{{authz.Reserved, 0}, {authz.Conflict, 3}} {
		record := got[i]
		if record.TxResult.Code != want.outcome.Code() || !strings.HasPrefix(record.TxResult.Log, want.outcome.String()) {
			t.Fatalf("got %+v, want %s", record, want.outcome)
		}
		if proven := f.do(t, want.exit, "status", record.Hash); proven.Outcome != want.outcome || proven.Height != record.Height || !proven.Proven {
			t.Errorf("status says %+v of %+v", proven, record)
		}
		record.CheckTx = verdict{}
		for _, node := range n.config.Nodes {
			if byHash := indexed(t, node, record.Hash); byHash != record {
				t.Errorf("/tx says %+v, want %+v", byHash, record)
			}
			found := search(t, node, fmt.Sprintf("fairbind.policy='%s' AND fairbind.outcome='%s'", f.policy, want.outcome))
			if !slices.Equal(found, []txRecord{record}) {
				t.Errorf("tx_search says %+v, want %+v", found, record)
			}
			if all := search(t, node, fmt.Sprint("tx.height=", record.Height)); slices.ContainsFunc(all, func(r txRecord) bool { return strings.HasPrefix(r.TxResult.Log, "envelope") }) {
				t.Errorf("tx_search finds an envelope in %+v", all)
			}
		}
	}
}

func TestCheckTxAdmitsNothing(t *testing.T) {
	t.Parallel()
	n := sharedNetwork(t)
	f := newFixture(t, n.newHome(t), "alice", "bob")
	alice := f.signReserve(t, "alice", f.grant(t, "alice", unit))
	for _, node := range n.config.Nodes {
		eventually(t, node+" would admit alice", func() bool { return resultOf[verdict](t, getTx(node, "check_tx", alice.Tx)).Code == 0 })
	}
	// Had alice been admitted, she would be ahead of bob everywhere.
	f.do(t, 0, "reserve", f.grant(t, "bob", unit), "--key", "bob")
	if r := f.do(t, 4, "status", alice.ID.String()); !strings.Contains(r.Reason, "never sent") {
		t.Errorf("status says %+v", r)
	}
	eventually(t, "check_tx says conflict", func() bool {
		return resultOf[verdict](t, postTx(n.config.Nodes[0], "check_tx", alice.Tx)).Code == authz.Conflict.Code()
	})
}

func TestBadCommandsChangeNothing(t *testing.T) {
	t.Parallel()
	n := sharedNetwork(t)
	node := n.config.Nodes[2]
	f := newFixture(t, n.newHome(t), "alice", "bob")
	grant := f.grant(t, "alice", budget)
	good := f.signReserve(t, "alice", grant)
	first := f.do(t, 0, "reserve", grant, "--key", "alice", "--amount", "7")
	indexed(t, node, first.Tx.String())

	parsed, err := authz.Parse(good.Tx)
	check(t, err)
	key, err := keyring.Load(f.home, "alice")
	check(t, err)
	foreign, err := authz.Sign("another-chain", parsed.Body, key)
	check(t, err)
	forged := bytes.Clone(good.Tx)
	forged[len(forged)-40] ^= 1
	// The first field's length takes two bytes. Here it takes three.
	padded := slices.Concat(good.Tx[:2], []byte{good.Tx[2] | 0x80, 0}, good.Tx[3:])

	for _, c := range []struct {
		name string
		tx   []byte
		want authz.Outcome
		says string
	}{
		{"text", []byte("name=value"), authz.Malformed, "protobuf"},
		{"cut short", good.Tx[:len(good.Tx)/2], authz.Malformed, "protobuf"},
		{"oversized", make([]byte, authz.MaxCommand+1), authz.Malformed, "limit of 4096"},
		{"unknown field", append(bytes.Clone(good.Tx), 0x78, 1), authz.Malformed, "canonical"},
		{"padded length", padded, authz.Malformed, "canonical"},
		{"wrong signature", forged, authz.BadSignature, "signature"},
		{"another chain", foreign.Tx, authz.BadSignature, "chain"},
		{"another's witness", f.signReserve(t, "bob", grant).Tx, authz.BadWitness, "someone else's"},
	} {
		for _, send := range []func(node, method string, tx []byte) reply{getTx, postTx} {
			got := resultOf[txRecord](t, send(node, "broadcast_tx_commit", c.tx))
			if got.CheckTx.Code != c.want.Code() || !strings.Contains(got.CheckTx.Log, c.says) || got.Height != 0 {
				t.Errorf("%s: got %+v, want %s and %q", c.name, got, c.want, c.says)
			}
		}
		f.do(t, 4, "status", fmt.Sprintf("%x", sha256.Sum256(c.tx)))
	}
	if r := postTx(node, "broadcast_tx_sync", make([]byte, 100<<10)); !strings.Contains(r.Error, "Max size is") {
		t.Errorf("100 KiB: got %+v", r)
	}

	if got := resultOf[txRecord](t, getTx(node, "broadcast_tx_commit", good.Tx)); got.Height == 0 || got.TxResult.Code != 0 {
		t.Fatalf("the undamaged command: got %+v", got)
	}
	if r := getTx(node, "broadcast_tx_sync", good.Tx); !strings.Contains(r.Error, "already exists") {
		t.Errorf("a replay: got %s %s", r.Result, r.Error)
	}
	if got := resultOf[verdict](t, getTx(node, "check_tx", good.Tx)); got.Code != authz.Duplicate.Code() {
		t.Errorf("a replay past the cache: got %+v", got)
	}
	f.do(t, 0, "status", good.ID.String())
	if s := f.status(t, grant); s.Held != 8 || s.Used != 0 {
		t.Errorf("want only the reserves of 7 and 1, got %+v", s)
	}
}
