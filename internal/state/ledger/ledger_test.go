package ledger_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/state/ledger"
	"github.com/fairbind/fairbind/internal/state/store"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var now = time.Unix(1_900_000_000, 0)

func open(t *testing.T, db store.DB) *ledger.Ledger {
	genesis := abcitest.NewGenesis(t, abcitest.Options{})
	l, err := ledger.Open(genesis, db)
	must(t, err)
	_, err = l.Init(abcitest.InitChainRequest(genesis), nil)
	must(t, err)
	return l
}

func commit(t *testing.T, l *ledger.Ledger, b *ledger.Block) {
	t.Helper()
	_, err := b.Finish(nil, b.OwnTime())
	must(t, err)
	must(t, l.Commit(b, nil))
}

func TestBlockTimeNeverGoesBack(t *testing.T) {
	l := open(t, store.Memory{})
	commit(t, l, l.Begin(1, now))
	commit(t, l, l.Begin(2, now.Add(-time.Hour)))
	if got := l.Store().Head().TimeMs; got != now.UnixMilli() {
		t.Errorf("the time went from %d to %d", now.UnixMilli(), got)
	}
}

func TestValidatorUpdatesAreTheNetChange(t *testing.T) {
	b := open(t, store.Memory{}).Begin(1, now)
	for i, v := range []*pb.Validator{
		{PublicKey: abcitest.Public("passing"), Power: 1}, {PublicKey: abcitest.Public("passing")},
		{PublicKey: abcitest.Public("staying"), Power: 1}, {PublicKey: abcitest.Public("staying"), Power: 2},
	} {
		b.Execute(abcitest.Govern(&pb.Govern{Sequence: uint64(i + 1), Validators: []*pb.Validator{v}}), b.OwnTime())
	}
	res, err := b.Finish(nil, b.OwnTime())
	if err != nil || len(res.ValidatorUpdates) != 1 || res.ValidatorUpdates[0].Power != 2 {
		t.Errorf("the updates are %v, %v", res.ValidatorUpdates, err)
	}
}

// vocdoni-node 280: a legal block was too big for one Badger transaction.
//
// Each command of the block reclaims a lapsed hold, reserves and uses, all under
// the longest names, while a full share of the largest commands is published.
func TestTheLargestBlockCommitsInBadger(t *testing.T) {
	for _, places := range []int{config.DefaultParams().Share, config.MaxPlaces} {
		commitLargestBlock(t, places)
	}
}

func commitLargestBlock(t *testing.T, places int) {
	db, err := store.OpenBadger(t.TempDir())
	must(t, err)
	defer func() { must(t, db.Close()) }()
	l, p := open(t, db), abcitest.NewPolicy(strings.Repeat("p", 64))
	id := make([]byte, 32)
	// Execution checks no signature or witness.
	reserve := func(i int, use bool) *authz.Command {
		r := &pb.Reserve{Amount: authz.MaxAmount, Use: use, Permit: &pb.Permit{
			Policy: p.Epoch.Policy, Epoch: 1, Resource: wire.Hash("resource", wire.Uint64(uint64(i))),
			Action: id, Ceiling: authz.MaxAmount, HoldMs: authz.MaxHoldMs,
		}}
		if use {
			r.Binding = id
		}
		body := &pb.Command{Nonce: id[:authz.NonceSize], Kind: &pb.Command_Reserve{Reserve: r}}
		c, err := authz.Parse(wire.Encode(&pb.Tx{Command: wire.Encode(body), Signatures: []*pb.Signature{{PublicKey: id, Signature: make([]byte, 64)}}}))
		must(t, err)
		return c
	}
	const height = 1 << 40
	if testing.Short() {
		places /= 16
	}
	b := l.Begin(height, now)
	b.Execute(p.Publish(), b.OwnTime())
	for i := range places {
		b.Execute(reserve(i, false), b.OwnTime())
	}
	commit(t, l, b)

	var published []*pb.WaitingCommand
	b = l.Begin(height+1, now.Add(authz.MaxHoldMs*time.Millisecond))
	for i := range places {
		if res := b.Execute(reserve(i, true), b.OwnTime()); res.Code != 0 {
			t.Fatal(res.Log)
		}
		b.View.RemoveWaiting(store.Group{Height: height - int64(i)})
		published = append(published, &pb.WaitingCommand{Height: height + 1, Index: uint32(i), Publisher: id[:20], Tx: make([]byte, authz.MaxAgentCommand)})
	}
	b.View.AddWaiting(published)
	// This stands for the further lapses that a block may record, at under 1 KiB each.
	for i := range 1024 {
		b.View.SetIndex(fmt.Sprint("lapse ", i), make([]byte, 1024))
	}
	commit(t, l, b)
}
