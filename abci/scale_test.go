package abci_test

import (
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/state/ledger"
	"github.com/fairbind/fairbind/internal/state/store"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	scalePolicy   = "scale"
	scaleReserves = 1000
)

// BenchmarkScale runs the same blocks on a store of 100,000 facts and on one of
// a million, in turn, and reports medians. A block is all that a validator does
// to publish and then execute 1,000 reserves, with synced writes. Admission is
// timed apart, as its signatures would hide the store. Each round adds 2,000
// facts to both stores, so keep them few: -benchtime 15x.
func BenchmarkScale(b *testing.B) {
	small, large := newScaled(b, 100_000), newScaled(b, 1_000_000)
	var policy *abcitest.Policy
	var ratios []float64
	for round := 0; b.Loop(); round++ {
		var permissions []abcitest.Permission
		for i := range scaleReserves {
			permissions = append(permissions, abcitest.Permission{Agent: "agent", Resource: fmt.Sprint(round, "/", i)})
		}
		if policy == nil {
			policy = abcitest.NewPolicy(scalePolicy, permissions...)
		} else {
			policy = policy.Next(permissions...)
		}
		var reserves []*authz.Command
		for _, p := range permissions {
			reserves = append(reserves, policy.Reserve(p.Agent, p.Resource))
		}
		publish := policy.Publish()
		for turn := range 2 {
			[]*scaled{small, large}[(round+turn)%2].round(publish, reserves)
		}
		ratios = append(ratios, large.blockMs[round]/small.blockMs[round])
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(ratios), "block-ratio")
	for name, s := range map[string]*scaled{"100k": small, "1M": large} {
		b.ReportMetric(median(s.blockMs), "block-ms@"+name)
		b.ReportMetric(median(s.admitMs), "admit-ms@"+name)
		b.ReportMetric(s.openMs, "open-ms@"+name)
		b.ReportMetric(s.newMs, "new-ms@"+name)
	}
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func msSince(start time.Time) float64 { return time.Since(start).Seconds() * 1000 }

// scaled is a chain of one validator, on Badger and a journal file.
type scaled struct {
	b    *testing.B
	net  *abcitest.Net
	node *abcitest.Node
	// openMs is what opening Badger took, and newMs what abci.New then took.
	openMs, newMs    float64
	admitMs, blockMs []float64
}

func (s *scaled) must(err error) {
	s.b.Helper()
	if err != nil {
		s.b.Fatal(err)
	}
}

func (s *scaled) open(dir string) store.DB {
	db, err := store.OpenBadger(dir)
	s.must(err)
	return db
}

func newScaled(b *testing.B, facts int64) *scaled {
	net := abcitest.New(b, abcitest.Options{Powers: []int64{10}, Admission: config.Admission{AgentLimit: scaleReserves}})
	s, dir := &scaled{b: b, net: net, node: net.Nodes[0]}, b.TempDir()
	s.fill(filepath.Join(dir, "store"), facts)

	start := time.Now()
	db := s.open(filepath.Join(dir, "store"))
	s.openMs = msSince(start)
	b.Cleanup(func() { s.must(db.Close()) })
	journal, _, err := fairmempool.OpenJournal(filepath.Join(dir, "journal"))
	s.must(err)
	b.Cleanup(func() { s.must(journal.Close()) })
	s.node.Build = func(opts abci.Options) (abcitypes.Application, error) {
		opts.DB, opts.Journal = db, journal
		start := time.Now()
		app, err := abci.New(opts)
		s.newMs = msSince(start)
		return app, err
	}
	s.node.Restart()
	return s
}

// fill records what past reserves would have, a reservation and a verdict each,
// with keys that fall among those to come. It stays at height 0, so that the
// chain needs no blocks to match.
func (s *scaled) fill(dir string, facts int64) {
	db := s.open(dir)
	l, err := ledger.Open(s.net.Genesis, db)
	s.must(err)
	nothingWaits := fairmempool.Line{}.Hash()
	_, err = l.Init(abcitest.InitChainRequest(s.net.Genesis), nothingWaits)
	s.must(err)
	agent, now := abcitest.Public("agent"), s.net.Now.UnixMilli()
	for size := l.Store().Head().Size_; size < facts; size = l.Store().Head().Size_ {
		block := l.Begin(0, s.net.Now)
		for i := range int64(scaleReserves) {
			hash := func(what string) []byte { return wire.Hash(what, wire.Uint64(uint64(size+i))) }
			id, holder := hash("command"), &pb.Holder{Policy: scalePolicy, Resource: hash("resource"), Agent: agent, Action: hash("action")}
			reservation := &pb.Reservation{Holder: holder, Epoch: 1, Amount: 1, Sequence: 1, Firm: 1}
			key := authz.Record(block.View, &pb.Fact{TimeMs: now, Tx: id, Kind: &pb.Fact_Reservation{Reservation: reservation}})
			verdict := &pb.Verdict{Outcome: pb.Outcome(authz.Reserved), Fact: key}
			authz.Record(block.View, &pb.Fact{TimeMs: now, Tx: id, Kind: &pb.Fact_Verdict{Verdict: verdict}})
		}
		_, err := block.Finish(nothingWaits, block.OwnTime())
		s.must(err)
		s.must(l.Commit(block, nil))
	}
	s.must(db.Close())
}

func (s *scaled) round(publish *authz.Command, reserves []*authz.Command) {
	s.net.Send(publish)
	s.net.Step(s.node)
	s.net.Step(s.node)

	start := time.Now()
	for _, c := range reserves {
		if res, err := s.node.App.CheckTx(s.b.Context(), &abcitypes.RequestCheckTx{Tx: c.Tx}); err != nil || !res.IsOK() {
			s.b.Fatalf("a reserve got %v, %v", res, err)
		}
	}
	s.admitMs = append(s.admitMs, msSince(start))

	start = time.Now()
	published, executed := s.net.Step(s.node), s.net.Step(s.node)
	s.blockMs = append(s.blockMs, msSince(start))

	results := executed.Result.TxResults
	if len(results) != 1+scaleReserves || slices.ContainsFunc(results, (*abcitypes.ExecTxResult).IsErr) {
		s.b.Fatalf("block %d does not grant all %d reserves", executed.Height, scaleReserves)
	}
	// A validator keeps no blocks in memory.
	published.Txs, executed.Txs, executed.Result.TxResults = nil, nil, nil
}
