package tests

import (
	"context"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/fairbind/fairbind/authz"
)

var leftBlockSync = regexp.MustCompile(`Time to switch to consensus mode!.* height=(\d+)`)

func partitionsHeal(t *testing.T) {
	c := newCluster(t)
	c.start(everyNode...)
	w := newWorkload(openMarket(c), faultSeed(t))
	w.during(func() {
		w.progress(10)
		w.splitInHalves()
		if !testing.Short() {
			w.cutOff(0)
		}
		w.missBlocks(2)
	})
	w.verify()
}

// splitInHalves leaves no quorum, so nothing is decided until it heals.
func (w *workload) splitInHalves() {
	firsts, seconds := w.rivals(4)
	left, _ := w.rivals(1)
	right, _ := w.rivals(1)
	w.partition([]int{0, 1}, []int{2, 3})
	w.admit(firsts, everyNode...)
	w.admit(seconds, everyNode...)
	w.admit(left, 0)
	w.admit(right, 3)
	ctx, cancel := context.WithTimeout(w.t.Context(), time.Second)
	defer cancel()
	if result, err := w.agents.Submit(ctx, firsts[0].Tx); err != nil || result.Outcome != authz.Unknown {
		w.t.Fatalf("without a quorum, got %+v, %v", result, err)
	}
	w.heal()
	w.decided(firsts, authz.Reserved)
	w.decided(seconds, authz.Conflict)
	w.decided(append(left, right...), authz.Reserved)
}

// cutOff leaves one node serving clients from a stale state.
func (w *workload) cutOff(i int) {
	stranded, _ := w.rivals(1)
	witness := allBut(i)[0]
	w.partition(allBut(i))
	w.admit(stranded, i)
	w.reach(w.height(i)+6, witness)
	w.progress(10)
	if behind, ahead := w.height(i), w.height(witness); behind >= ahead {
		w.t.Fatalf("node %d is cut off, yet at height %d of %d", i, behind, ahead)
	}
	w.heal()
	w.decided(stranded, authz.Reserved)
	w.awaitProposal(i)
}

// missBlocks keeps a node down, and wants it back by block sync.
func (w *workload) missBlocks(i int) {
	witness := allBut(i)[0]
	w.reach(w.height(witness), i)
	check(w.t, w.procs[i].stop())
	down := w.height(witness)
	missed := down + int64(rounds(20, 8))
	w.reach(missed, allBut(i)...)
	w.start(i)
	w.reach(missed, i)
	// The log comes through a pipe, and can lag behind RPC.
	var match []string
	eventually(w.t, "the node logs the end of block sync", func() bool {
		match = leftBlockSync.FindStringSubmatch(w.procs[i].printed())
		return match != nil
	})
	next, err := strconv.ParseInt(match[1], 10, 64)
	check(w.t, err)
	// Block sync leaves the last two blocks to consensus.
	if next < missed-1 {
		w.t.Fatalf("node %d missed blocks %d to %d, and left block sync at %d", i, down, missed, next)
	}
	w.awaitProposal(i)
}
