package fairmempool_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// A draft is a valid block 8 by validator 0, taken apart. The line is b, a, c
// and d; they arrived as a, b, c, d; and two commands fit a block.
type draft struct {
	fairmempool.Block
	envelope pb.Envelope
	trailer  []byte
	execute  []string
	// signer and signedHeight make the envelope's signature.
	signer       int
	signedHeight int64
}

var trueReport = fairmempool.Report{Arrivals: []int64{2, 1, 3, 4}}.Encode()

func signedReport(signer int, chainID string, height int64, round int32, report []byte) *pb.SignedReport {
	v := signVote(keys[signer], chainID, height, round, report)
	return &pb.SignedReport{Validator: v.Validator.Address, Report: report, Signature: v.ExtensionSignature}
}

func (d *draft) publish(texts ...string) {
	for _, text := range texts {
		d.envelope.Published = append(d.envelope.Published, []byte(text))
	}
}

func checkDraft(change func(*draft)) (*fairmempool.Step, error) {
	rules := newRules(fairmempool.Limits{Share: 4, KeyShare: 2, MaxExecute: 2})
	rules.Chain = executed{"done": true}
	rules.Line = append(waiting(0, "b x:k", "a x:k", "c x:m"), waiting(1, "d x:m")...)
	d := &draft{envelope: pb.Envelope{Version: 1}, execute: []string{"a x:k", "b x:k"}, signedHeight: 8}
	d.Block = fairmempool.Block{Height: 8, Proposer: address(0), LastCommit: abci.CommitInfo{Round: 2}}
	for i := range 4 {
		d.LastCommit.Votes = append(d.LastCommit.Votes, abci.VoteInfo{Validator: abci.Validator{Address: address(i), Power: 10}, BlockIdFlag: cmtproto.BlockIDFlagCommit})
		if i < 3 {
			d.envelope.Reports = append(d.envelope.Reports, signedReport(i, "test", 7, 2, trueReport))
		}
	}
	change(d)
	if d.envelope.Signature == nil {
		if err := fairmempool.Sign(&d.envelope, "test", d.signedHeight, d.Proposer, keys[d.signer]); err != nil {
			return nil, err
		}
	}
	d.Txs = [][]byte{append(wire.Encode(&d.envelope), d.trailer...)}
	for _, text := range d.execute {
		d.Txs = append(d.Txs, []byte(text))
	}
	return rules.Check(d.Block)
}

func TestCheck(t *testing.T) {
	resign := func(signer int, chainID string, height int64, round int32, report []byte) func(*draft) {
		return func(d *draft) { d.envelope.Reports[0] = signedReport(signer, chainID, height, round, report) }
	}
	flag := func(i int, flag cmtproto.BlockIDFlag) func(*draft) {
		return func(d *draft) { d.LastCommit.Votes[i].BlockIdFlag = flag }
	}
	for _, tc := range []struct {
		name, broken string
		change       func(*draft)
	}{
		{"5: in another's name", "publisher", func(d *draft) { d.publish("e"); d.signer = 3 }},
		{"5: signed for another height", "publisher", func(d *draft) { d.publish("e"); d.signedHeight = 7 }},
		{"5: unsigned", "publisher", func(d *draft) { d.publish("e"); d.envelope.Signature = []byte{} }},
		{"5: signed for nothing", "publisher", func(d *draft) { d.envelope.Signature = make([]byte, 64) }},
		{"5: a command added to what was signed", "publisher", func(d *draft) {
			d.publish("e")
			must(t, fairmempool.Sign(&d.envelope, "test", 8, d.Proposer, keys[0]))
			d.publish("f")
		}},
		{"as drafted", "", func(*draft) {}},
		{"another version", "envelope", func(d *draft) { d.envelope.Version = 2 }},
		{"an unknown field", "envelope", func(d *draft) { d.trailer = []byte{0x80, 1, 1} }},
		{"a trailing byte", "envelope", func(d *draft) { d.trailer = []byte{0} }},
		{"more reports than validators", "envelope", func(d *draft) { d.envelope.Reports = slices.Repeat(d.envelope.Reports, 2) }},

		{"1: the fourth voted nil", "", flag(3, cmtproto.BlockIDFlagNil)},
		{"1: the fourth is absent", "", flag(3, cmtproto.BlockIDFlagAbsent)},
		{"1: a signer voted nil", "report", flag(0, cmtproto.BlockIDFlagNil)},
		{"1: a signer is absent", "report", flag(0, cmtproto.BlockIDFlagAbsent)},
		{"1: a repeated signer", "report", resign(1, "test", 7, 2, trueReport)},
		{"1: a signer outside the commit", "report", resign(4, "test", 7, 2, trueReport)},
		{"1: another chain", "report", resign(0, "other", 7, 2, trueReport)},
		{"1: another height", "report", resign(0, "test", 6, 2, trueReport)},
		{"1: another round", "report", resign(0, "test", 7, 1, trueReport)},
		{"1: an altered report", "report", func(d *draft) { d.envelope.Reports[0].Report = nil }},
		{"1: a signer with no known key", "report", func(d *draft) {
			d.envelope.Reports[0].Validator, d.LastCommit.Votes[0].Validator.Address = []byte("who"), []byte("who")
		}},
		{"1: junk abstains", "", resign(0, "test", 7, 2, []byte("junk"))},
		{"1: the wrong length abstains", "", resign(0, "test", 7, 2, fairmempool.Report{Arrivals: []int64{1, 2}}.Encode())},

		{"2: half the power", "quorum", func(d *draft) { d.envelope.Reports = d.envelope.Reports[:2] }},
		{"2: exactly two thirds", "quorum", func(d *draft) { d.LastCommit.Votes[3].Validator.Power = 15 }},
		{"2: just over two thirds", "", func(d *draft) { d.LastCommit.Votes[3].Validator.Power = 14 }},
		{"2: no reports, and nothing executes", "", func(d *draft) { d.envelope.Reports, d.execute = nil, nil }},
		{"2: no reports, yet commands execute", "order", func(d *draft) { d.envelope.Reports = nil }},

		{"3: reordered", "order", func(d *draft) { slices.Reverse(d.execute) }},
		{"3: one left out", "order", func(d *draft) { d.execute = d.execute[:1] }},
		{"3: past the limit", "order", func(d *draft) { d.execute = append(d.execute, "c x:m") }},
		{"3: one that never waited", "order", func(d *draft) { d.execute[1] = "new" }},
		{"3: power decides", "", func(d *draft) {
			resign(0, "test", 7, 2, fairmempool.Report{Arrivals: []int64{1, 2, 3, 4}}.Encode())(d)
			d.LastCommit.Votes[0].Validator.Power = 21
			slices.Reverse(d.execute)
		}},

		{"4: not publishable", "publish", func(d *draft) { d.publish("done") }},
		{"4: waiting", "publish", func(d *draft) { d.publish("d x:m") }},
		{"4: executing", "publish", func(d *draft) { d.publish("a x:k") }},
		{"4: twice", "publish", func(d *draft) { d.publish("e", "e") }},
		{"4: the room that this block frees", "", func(d *draft) { d.publish("e x:k", "f x:k", "g x:m") }},
		{"4: over the share", "share", func(d *draft) { d.publish("e", "f", "g", "h") }},
		{"4: over the share of a key", "share", func(d *draft) { d.publish("e x:m", "f x:m") }},
		{"4: too heavy ever to execute", "share", func(d *draft) { d.publish("heavy") }},
		{"4: quotas are not consensus", "", func(d *draft) { d.publish("e q:k", "f q:k", "g q:k") }},
	} {
		_, err := checkDraft(tc.change)
		if v, _ := errors.AsType[*fairmempool.Violation](err); (err == nil) != (tc.broken == "") || (err != nil && (v == nil || v.Rule != tc.broken)) {
			t.Errorf("%s: got %v, want rule %q broken", tc.name, err, tc.broken)
		}
	}
}

func TestAnAbstentionHasNoSayInTheTimeOfAnEmptyLine(t *testing.T) {
	rules := newRules(fairmempool.Limits{Share: 4, KeyShare: 2, MaxExecute: 2})
	rules.Version, rules.LastVersion = fairmempool.Version2, fairmempool.Version2
	b, envelope := fairmempool.Block{Height: 8}, pb.Envelope{Version: 1}
	for i, report := range [][]byte{[]byte("junk"), fairmempool.Report{Through: 5}.Encode(), fairmempool.Report{Through: 6}.Encode(), fairmempool.Report{Through: 7}.Encode()} {
		b.LastCommit.Votes = append(b.LastCommit.Votes, abci.VoteInfo{Validator: abci.Validator{Address: address(i), Power: 10}, BlockIdFlag: cmtproto.BlockIDFlagCommit})
		envelope.Reports = append(envelope.Reports, signedReport(i, "test", 7, 0, report))
	}
	b.Txs = [][]byte{wire.Encode(&envelope)}
	step, err := rules.Check(b)
	if must(t, err); step.Through != 6 {
		t.Errorf("the time is %d, and not the median of the three that report", step.Through)
	}
}

func TestCheckReturnsTheNextLine(t *testing.T) {
	step, err := checkDraft(func(d *draft) { d.publish("e") })
	must(t, err)
	want := slices.Concat(waiting(0, "c x:m"), waiting(1, "d x:m"), waiting(0, "e"))
	want[2].Height = 8
	if !bytes.Equal(step.Line.Hash(), want.Hash()) || len(step.Published) != 1 || step.Published[0].Height != 8 {
		t.Errorf("the line is %v, and published is %v", step.Line, step.Published)
	}
	for _, other := range []fairmempool.Line{want[:2], waiting(0, "c x:m", "d x:m", "e"), {want[1], want[0], want[2]}} {
		if bytes.Equal(other.Hash(), want.Hash()) {
			t.Errorf("%v has the same hash", other)
		}
	}
}

func TestProposeShedsAnOversizedReportDownToAQuorum(t *testing.T) {
	rules := newRules(roomy)
	rules.Line = waiting(1, "a", "b", "c", "d")
	for junk := 1; junk <= 2; junk++ {
		req := &abci.RequestPrepareProposal{Height: 8, MaxTxBytes: 1 << 20}
		for i := range 4 {
			report := trueReport
			if i < junk {
				report = make([]byte, 1000)
			}
			req.LocalLastCommit.Votes = append(req.LocalLastCommit.Votes, signVote(keys[i], "test", 7, 0, report))
		}
		step, err := rules.Check(blockOf(req, rules.Propose(req, nil, nil)))
		if err != nil || len(step.Votes) != 3 || len(step.Execute) != 4 {
			t.Errorf("with %d oversized reports: %+v, %v", junk, step, err)
		}
	}
}

func randomVote(rng *rand.Rand, signer int, height int64, round int32, n int) abci.ExtendedVoteInfo {
	var report fairmempool.Report
	for range n {
		report.Arrivals, report.Held = append(report.Arrivals, rng.Int64N(50)), append(report.Held, rng.IntN(8) == 0)
	}
	extension := report.Encode()
	if rng.IntN(8) == 0 {
		extension = make([]byte, rng.IntN(2000))
	}
	v := signVote(keys[signer], "test", height, round, extension)
	v.Validator.Power = 5 + rng.Int64N(10)
	switch rng.IntN(20) {
	case 0:
		v.BlockIdFlag = cmtproto.BlockIDFlagNil
	case 1:
		v.ExtensionSignature = nil
	}
	return v
}

func TestCheckAcceptsWhateverProposeBuilds(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	rules := newRules(fairmempool.Limits{Share: 40, KeyShare: 8, MaxExecute: 12})
	executions := 0
	for height := int64(1); height <= 300; height++ {
		proposer := rng.IntN(4)
		req := &abci.RequestPrepareProposal{Height: height, ProposerAddress: address(proposer), MaxTxBytes: rng.Int64N(4 << rng.IntN(14))}
		req.LocalLastCommit.Round = rng.Int32N(3)
		for i := range 4 {
			req.LocalLastCommit.Votes = append(req.LocalLastCommit.Votes, randomVote(rng, i, height-1, req.LocalLastCommit.Round, len(rules.Line)))
		}
		var pool []*fairmempool.Command
		for i := range rng.IntN(30) {
			pool = append(pool, command(fmt.Sprint(height, "/", i, []string{"", " heavy", " x:k", " s:k", " x:m"}[rng.IntN(5)])))
		}
		txs := rules.Propose(req, pool, keys[proposer])
		must(t, cmttypes.ToTxs(txs).Validate(req.MaxTxBytes))
		step, err := rules.Check(blockOf(req, txs))
		if err != nil {
			t.Fatalf("block %d: %v", height, err)
		}
		for i, w := range step.Published {
			if w.ID != pool[i].ID {
				t.Fatalf("block %d does not publish oldest first", height)
			}
		}
		rules.Line, executions = step.Line, executions+len(step.Execute)
	}
	if executions < 100 {
		t.Errorf("only %d commands executed", executions)
	}
}
