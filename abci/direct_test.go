package abci_test

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	fairpb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// couriered returns a chain whose nodes exchange late reports.
func couriered(t testing.TB, opts abcitest.Options) (*abcitest.Net, *abcitest.Policy) {
	t.Helper()
	net, p := start(t, opts)
	for _, node := range net.Nodes {
		node.Couriered = true
		node.Restart()
	}
	return net, p
}

func reportAll(net *abcitest.Net, from ...*abcitest.Node) (reports []*fairpb.SignedReport) {
	for _, node := range from {
		var late fairpb.LateReport
		if wire.Decode(node.ReportLate(net.Nodes...), &late) == nil && late.Report != nil {
			reports = append(reports, late.Report)
		}
	}
	return reports
}

func copiesIn(d *abcitest.Decided, c *authz.Command) int {
	return bytes.Count(slices.Concat(d.Txs...), c.Tx)
}

func TestACommandOnAnIdleChainTakesOneBlock(t *testing.T) {
	net, p := couriered(t, abcitest.Options{})
	first, second := p.Reserve("alice", unit), p.Reserve("bob", unit)
	net.Send(first)
	net.Send(second)
	reportAll(net, net.Nodes[:3]...)
	d := net.Step(net.Nodes[3])
	wantExecuted(t, d, first, second)
	if copiesIn(d, first) != 1 || bytes.Contains(d.Txs[0], first.ID) {
		t.Error("the block has the command twice, or spells out its id")
	}
	want(t, net, first, authz.Reserved)
	for _, node := range net.Nodes {
		if node.Restart(); node.ReportLate() != nil {
			t.Errorf("%v still has something to name", node)
		}
	}
	net.AddNode(nil)
}

func TestVotesNameWhatLateReportsMiss(t *testing.T) {
	net, p := couriered(t, abcitest.Options{})
	c := p.Reserve("alice", unit)
	net.Send(c)
	if d := net.Step(net.Nodes[0]); copiesIn(d, c) != 0 {
		t.Fatal("a young command is published")
	}
	wantExecuted(t, net.Step(net.Nodes[1]), c)
}

func TestOnlyABlockThatExecutesStopsLateReports(t *testing.T) {
	net, _ := couriered(t, abcitest.Options{})
	p := abcitest.NewPolicy("budget", abcitest.Permission{Agent: "alice", Resource: unit, Ceiling: 1000})
	net.Run(p.Publish())
	for _, executes := range []bool{false, true} {
		for range 20 {
			net.Send(p.Reserve("alice", unit))
		}
		d := net.Step(net.Nodes[0])
		net.Send(p.Reserve("alice", unit))
		if reports := net.Nodes[1].ReportLate() != nil; len(d.Txs) > 1 != executes || reports == executes {
			t.Errorf("after a block of %d transactions, a validator reports: %t", len(d.Txs), reports)
		}
	}
}

func TestWhatNoQuorumNamesIsPublished(t *testing.T) {
	net, p := couriered(t, abcitest.Options{})
	first, second := p.Reserve("alice", unit), p.Reserve("bob", unit)
	net.Send(first, net.Nodes[:2]...)
	net.Send(second)
	var copies []int
	for range 4 {
		reportAll(net, net.Nodes...)
		copies = append(copies, copiesIn(net.Step(net.Nodes[0]), first))
	}
	// The second is direct at once in a quorum that has one report of the first.
	if fmt.Sprint(copies) != "[0 0 1 1]" || net.Outcome(first) == authz.Unknown || net.Outcome(second) == authz.Unknown {
		t.Errorf("the blocks have %v copies of it, and the outcomes are %s and %s", copies, net.Outcome(first), net.Outcome(second))
	}
}

// Each node has a command of its own before it hears of the others' last.
func TestRivalsThatCanNeverBeDirectArePublishedAtOnce(t *testing.T) {
	net, _ := couriered(t, abcitest.Options{})
	p := abcitest.NewPolicy("budget", abcitest.Permission{Agent: "alice", Resource: unit, Ceiling: 1000})
	net.Run(p.Publish())
	var ticks [][]*authz.Command
	for block := range 8 {
		for range 4 {
			var own []*authz.Command
			for _, node := range net.Nodes {
				own = append(own, p.Reserve("alice", unit))
				net.Send(own[len(own)-1], node)
			}
			for _, c := range slices.Concat(ticks[max(len(ticks)-1, 0):]...) {
				net.Send(c)
			}
			ticks = append(ticks, own)
		}
		reportAll(net, net.Nodes...)
		net.Step(net.Nodes[block%4])
		if block >= 3 && net.Outcome(ticks[4*(block-1)][0]) != authz.Reserved {
			t.Errorf("block %d leaves undecided what came before the block before", block)
		}
	}
}

func TestALiarThatNamesNothingIsLeftOut(t *testing.T) {
	net, p := couriered(t, abcitest.Options{})
	c := p.Reserve("alice", unit)
	net.Send(c, net.Nodes[:3]...)
	net.Step(net.Nodes[0])
	wantExecuted(t, net.Step(net.Nodes[1]), c)
}

func TestBlocksThatMisuseNamedCommandsAreRejected(t *testing.T) {
	type scene struct {
		net                  *abcitest.Net
		first, second, third *authz.Command
		reports              []*fairpb.SignedReport
	}
	txs := func(commands ...*authz.Command) (all [][]byte) {
		for _, c := range commands {
			all = append(all, c.Tx)
		}
		return all
	}
	lie := func(s scene, height int64, r fairmempool.Report) *fairpb.SignedReport {
		late, err := fairmempool.SignLate(abcitest.ChainID, height, s.net.Nodes[3].Address, r.Encode(), s.net.Nodes[3].Key)
		if err != nil {
			t.Fatal(err)
		}
		return late.Report
	}
	names := func(commands ...*authz.Command) (r fairmempool.Report) {
		for i, c := range commands {
			r.Named = append(r.Named, fairmempool.Named{ID: string(c.ID), Stamp: int64(i)})
		}
		return r
	}
	for name, test := range map[string]struct {
		valid bool
		block func(scene) (*fairpb.Envelope, [][]byte)
	}{
		"all in their order": {true, func(s scene) (*fairpb.Envelope, [][]byte) {
			return &fairpb.Envelope{Reports: s.reports}, txs(s.first, s.second, s.third)
		}},
		"only the first": {true, func(s scene) (*fairpb.Envelope, [][]byte) { return &fairpb.Envelope{Reports: s.reports}, txs(s.first) }},
		"another order": {false, func(s scene) (*fairpb.Envelope, [][]byte) {
			return &fairpb.Envelope{Reports: s.reports}, txs(s.second, s.first)
		}},
		"the first left out": {false, func(s scene) (*fairpb.Envelope, [][]byte) { return &fairpb.Envelope{Reports: s.reports}, txs(s.second) }},
		"the first left out, behind the latest rival": {false, func(s scene) (*fairpb.Envelope, [][]byte) {
			return &fairpb.Envelope{Reports: s.reports}, txs(s.second, s.third)
		}},
		"one twice": {false, func(s scene) (*fairpb.Envelope, [][]byte) {
			return &fairpb.Envelope{Reports: s.reports}, txs(s.first, s.first)
		}},
		"also published": {false, func(s scene) (*fairpb.Envelope, [][]byte) {
			return &fairpb.Envelope{Reports: s.reports, Published: txs(s.first)}, txs(s.first)
		}},
		"too few reports": {false, func(s scene) (*fairpb.Envelope, [][]byte) {
			return &fairpb.Envelope{Reports: s.reports[:2]}, txs(s.first)
		}},
		"a liar completes the quorum": {true, func(s scene) (*fairpb.Envelope, [][]byte) {
			return &fairpb.Envelope{Reports: append(s.reports[:2], lie(s, s.net.Height(), names(s.second, s.first)))}, txs(s.first, s.second)
		}},
		"a report that does not name it": {false, func(s scene) (*fairpb.Envelope, [][]byte) {
			return &fairpb.Envelope{Reports: append(s.reports, lie(s, s.net.Height(), names(s.second)))}, txs(s.first)
		}},
		"a quorum only with one that abstains": {false, func(s scene) (*fairpb.Envelope, [][]byte) {
			return &fairpb.Envelope{Reports: append(s.reports[:2], lie(s, s.net.Height(), names(s.first, s.first)))}, txs(s.first)
		}},
		"a late report of another height": {false, func(s scene) (*fairpb.Envelope, [][]byte) {
			return &fairpb.Envelope{Reports: append(s.reports[:2], lie(s, s.net.Height()-1, names(s.first)))}, txs(s.first)
		}},
		"a late report passed off as a vote": {false, func(s scene) (*fairpb.Envelope, [][]byte) {
			s.reports[0].Late = false
			return &fairpb.Envelope{Reports: s.reports}, txs(s.first)
		}},
		"a position past the block": {false, func(s scene) (*fairpb.Envelope, [][]byte) {
			s.reports[0].Positions = []byte{0, 0, 0, 2}
			return &fairpb.Envelope{Reports: s.reports}, txs(s.first)
		}},
	} {
		net, p := couriered(t, abcitest.Options{})
		s := scene{net: net, first: p.Reserve("alice", unit), second: p.Reserve("bob", unit), third: p.Reserve("carol", unit)}
		net.Send(s.first)
		net.Send(s.second)
		net.Send(s.third)
		s.reports = reportAll(net, net.Nodes[:3]...)
		b := net.Nodes[3].Propose(net.LastCommit())
		envelope, commands := test.block(s)
		envelope.Version = 1
		if b.Txs = append([][]byte{net.Nodes[3].Envelope(b.Height, envelope)}, commands...); net.Nodes[0].Process(b) != test.valid {
			t.Errorf("%s: accepted %t", name, !test.valid)
		}
	}
}

func TestProtocol1NamesNothing(t *testing.T) {
	net, p := couriered(t, abcitest.Options{Tune: atProtocol1})
	c := p.Reserve("alice", unit)
	net.Send(c)
	if reportAll(net, net.Nodes...) != nil {
		t.Error("a late report is made")
	}
	if envelope, _ := testnet.SplitBlock(net.Step(net.Nodes[0]).Txs); len(envelope.GetPublished()) != 1 {
		t.Error("the command is not published at once")
	}
}

func TestANodeKeepsOnlyLateReportsThatAreNews(t *testing.T) {
	net, p := couriered(t, abcitest.Options{})
	from, to := net.Nodes[0], net.Nodes[1]
	net.Send(p.Reserve("alice", unit))
	older := from.ReportLate()
	net.Send(p.Reserve("bob", unit))
	newer := from.ReportLate()
	forged := slices.Clone(newer)
	forged[len(forged)/3] ^= 1
	for i, step := range []struct {
		message     []byte
		news, fault bool
	}{{forged, false, true}, {older, true, false}, {newer, true, false}, {older, false, false}, {newer, false, false}, {make([]byte, to.Late.MaxBytes()+1), false, true}} {
		if news, err := to.Late.Take(step.message); news != step.news || (err != nil) != step.fault {
			t.Errorf("message %d: news %t, %v", i, news, err)
		}
	}
	net.Settle()
	if news, _ := to.Late.Take(newer); news || from.ReportLate() != nil {
		t.Error("a report outlives its height")
	}
	sentry := net.AddNode(nil)
	sentry.Couriered = true
	if sentry.Restart(); from.Late.Relays() || !sentry.Late.Relays() {
		t.Error("a validator relays, or a sentry does not")
	}
}

func TestTheStampsOfALateReportSurviveALossOfPower(t *testing.T) {
	net, p := couriered(t, abcitest.Options{})
	node := net.Nodes[0]
	net.Send(p.Reserve("alice", unit))
	stamp := func() int64 {
		report, err := fairmempool.DecodeReport(reportAll(net, node)[0].Report, 0)
		if err != nil {
			t.Fatal(err)
		}
		return report.Named[0].Stamp
	}
	before := stamp()
	node.Stop()
	node.Journal.LosePower()
	if node.Restart(); stamp() != before {
		t.Error("the stamp has changed")
	}
}
