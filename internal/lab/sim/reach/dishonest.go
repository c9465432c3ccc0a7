package reach

import (
	"bytes"
	"math"
	"slices"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
)

// lie is the dishonest validator's vote. It stamps the later command at the
// start of time, and the earlier one at the end, and held.
func (r *race) lie(b *abcitest.Block) abcitypes.ExtendedVoteInfo {
	report := fairmempool.Report{Arrivals: make([]int64, len(r.waiting)), Held: make([]bool, len(r.waiting))}
	for i, tx := range r.waiting {
		if bytes.Equal(tx, r.commands[earlier].Tx) {
			report.Arrivals[i], report.Held[i] = math.MaxInt64, true
		}
	}
	return r.net.Nodes[r.dishonest].Sign(b.Height, 0, report.Encode())
}

// plot is the dishonest validator's block. It tries every quorum of reports for
// one that lets the later command win. Failing that it carries none, so that
// nothing executes and the next height is another chance.
func (r *race) plot(node *abcitest.Node) *abcitest.Block {
	for out := range validators + 1 {
		votes := slices.Delete(slices.Clone(r.votes), out, min(out+1, validators))
		b := r.proposeWith(node, votes)
		if _, executed := testnet.SplitBlock(b.Txs); len(executed) > 0 && bytes.Equal(executed[0], r.commands[later].Tx) {
			return b
		}
	}
	bare := slices.Clone(r.votes)
	for i := range bare {
		bare[i].ExtensionSignature = nil
	}
	return r.proposeWith(node, bare)
}
