package tests

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/remote/rpc"
)

// reportsIn returns the reports that a block carries, by node, each on the waiting
// commands and then the direct ones.
func (c *cluster) reportsIn(block *cmttypes.Block) map[int]fairmempool.Report {
	c.t.Helper()
	reports := map[int]fairmempool.Report{}
	envelope, commands := testnet.SplitBlock(block.Txs.ToSliceOfBytes())
	var ids []string
	for _, tx := range commands {
		ids = append(ids, string(cmttypes.Tx(tx).Hash()))
	}
	for _, signed := range envelope.GetReports() {
		whole, err := fairmempool.Expand(signed, ids, 1<<16)
		check(c.t, err)
		report, err := fairmempool.DecodeReport(whole, 1<<16)
		check(c.t, err)
		var direct []*fairmempool.Command
		for _, id := range ids {
			if slices.ContainsFunc(report.Named, func(n fairmempool.Named) bool { return n.ID == id }) {
				direct = append(direct, &fairmempool.Command{ID: id})
			}
		}
		reports[slices.IndexFunc(everyNode, func(i int) bool { return c.is(i, signed.Validator) })], _ = report.On(direct)
	}
	return reports
}

// misdeeds counts what a cheat can be seen to have done.
type misdeeds struct {
	// censored counts races in which it published the later command alone.
	censored int
	// rejected counts its proposals that a correct validator refused.
	rejected int
	// lies and holds count its reports on chain.
	lies, holds int
}

func (d *misdeeds) read(c *cluster, cheat int, from, to int64, firsts, seconds []*authz.Command) {
	published := map[string]bool{}
	for height := from; height <= to; height++ {
		block := c.block(0, height)
		envelope, _ := testnet.SplitBlock(block.Txs.ToSliceOfBytes())
		for _, tx := range envelope.GetPublished() {
			published[string(tx)] = true
		}
		for i := range firsts {
			if c.is(cheat, block.ProposerAddress) && !published[string(firsts[i].Tx)] &&
				slices.ContainsFunc(envelope.GetPublished(), func(tx []byte) bool { return bytes.Equal(tx, seconds[i].Tx) }) {
				d.censored++
			}
		}
		reports := c.reportsIn(block)
		told, truth := reports[cheat], reports[0]
		if len(told.Arrivals) < 2 || len(truth.Arrivals) < 2 {
			continue
		}
		if !slices.Contains(told.Held, false) && slices.Contains(truth.Held, false) {
			d.holds++
		}
		first, last := slices.Index(truth.Arrivals, slices.Min(truth.Arrivals)), slices.Index(truth.Arrivals, slices.Max(truth.Arrivals))
		if told.Arrivals[first] > told.Arrivals[last] {
			d.lies++
		}
	}
	d.rejected = strings.Count(c.procs[0].printed(), "rejected a proposal")
}

func firstArrivalBeatsACheat(t *testing.T) {
	const cheat, atOnce = 3, 10
	// A quick heartbeat keeps the turn to propose moving between races.
	c := newCluster(t, "FAIRBIND_CONSENSUS_CREATE_EMPTY_BLOCKS_INTERVAL=80ms", "FAIRBIND_CONSENSUS_TIMEOUT_PROPOSE=3s")
	c.spawn(cheat, c.faulty(cheat, "-cheat", fmt.Sprintf("%x", marketKey(early).Public())))
	c.start(allBut(cheat)...)
	m := openMarket(c)
	// With equal power, validators propose in the order of their addresses.
	turn := 1 + slices.IndexFunc(cmttypes.NewValidatorSet(validatorsOf(c)).Validators, func(v *cmttypes.Validator) bool { return c.is(cheat, v.Address) })

	var seen misdeeds
	races := 0
	for ; races < rounds(100, 20) || min(seen.censored, seen.rejected, seen.lies, seen.holds) == 0; races += atOnce {
		if races+atOnce > marketSize {
			t.Fatalf("in %d races the cheat did only %+v", races, seen)
		}
		firsts, seconds := m.rivals(atOnce)
		// Aim for the cheat's turn to publish, and next time for its turn to order.
		lead := int64(2 + races/atOnce%2)
		from := c.await(0, "nears the cheat's turn", func(s rpc.Status) bool { return int(s.Latest+lead)%4 == turn%4 })
		// The delay keeps each race open until the rival is in it.
		c.delayed(func() {
			m.admit(firsts, everyNode...)
			m.admit(seconds, everyNode...)
		})
		m.decided(firsts, authz.Reserved)
		to := from
		for _, lost := range m.decided(seconds, authz.Conflict) {
			to = max(to, lost.Height)
		}
		seen.read(c, cheat, from, to, firsts, seconds)
	}
	t.Logf("the first arrival won %d of %[1]d races, each loser was decided on chain, and the cheat did %+v", races, seen)

	w := newWorkload(m, faultSeed(t))
	w.during(func() { w.progress(rounds(80, 30)) })
	w.verify()
}

func validatorsOf(c *cluster) (validators []*cmttypes.Validator) {
	for _, v := range c.Genesis.Doc.Validators {
		validators = append(validators, cmttypes.NewValidator(v.PubKey, v.Power))
	}
	return validators
}
