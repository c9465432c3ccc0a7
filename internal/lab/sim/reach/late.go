package reach

import (
	"slices"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
)

// A lateReport goes straight to the proposer: validators do not pass it on.
type lateReport struct {
	from    int
	made    time.Duration
	message []byte
}

// reportLate has a correct validator report, if it has news and no block is under way.
func (r *race) reportLate(i int, now time.Duration) {
	if !r.fair || i == r.dishonest {
		return
	}
	if message := r.net.Nodes[i].ReportLate(); message != nil {
		r.late = append(r.late, lateReport{i, now, message})
	}
}

// beginReports starts the late reports of a height.
func (r *race) beginReports() {
	r.late = nil
	for i, at := range r.committed {
		r.reportLate(i, at)
	}
	if r.fair && r.dishonest != nobody && len(r.tactic) > 0 {
		r.late = append(r.late, r.lieLate(r.tactic, max(r.committed[r.dishonest], r.ready())))
	}
}

// advance has every report made that would reach a validator by a time.
func (r *race) advance(to int, now time.Duration) {
	for from := range validators {
		r.at(from, now-r.delay(from, to))
	}
}

func (r *race) deliver(to *abcitest.Node, report lateReport) {
	if _, err := to.Late.Take(report.message); err != nil {
		r.tb.Fatalf("%v refused a late report: %v", to, err)
	}
}

// awaitReports is a correct proposer's block, and when it is sent. An application
// waits in real time, so the race does that for it: while its block would execute
// nothing and leave a command unpublished, it tries again with each report that comes.
func (r *race) awaitReports(i int, start time.Duration, votes []abcitypes.ExtendedVoteInfo) (*abcitest.Block, time.Duration) {
	deadline := start + r.patience(i)
	tries := []time.Duration{start, deadline}
	for from := range validators {
		for _, made := range []time.Duration{r.committed[from], r.arrivals[earlier][from], r.arrivals[later][from]} {
			tries = append(tries, max(start, made+r.delay(from, i)))
		}
	}
	slices.Sort(tries)
	node, taken := r.net.Nodes[i], map[int]bool{}
	for tries = slices.Compact(tries); ; tries = tries[1:] {
		now := tries[0]
		r.advance(i, now)
		for n, report := range r.late {
			if !taken[n] && report.made+r.delay(report.from, i) <= now {
				r.deliver(node, report)
				taken[n] = true
			}
		}
		b := r.proposeWith(node, votes)
		envelope, executed := testnet.SplitBlock(b.Txs)
		if now == deadline || len(executed) > 0 || len(node.App.(*abci.App).Unpublished()) == len(envelope.GetPublished()) {
			return b, now
		}
	}
}
