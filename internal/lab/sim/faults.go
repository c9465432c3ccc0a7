package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/state/store"
)

const (
	validatorsFormat = "network: %d validators"
	unequalPower     = "network: unequal power"
	clockSkew        = "network: clock skew"
	validatorJoins   = "network: a validator joins"
	validatorLeaves  = "network: a validator leaves"
	blockCut         = "network: max_execute cuts a block"
	clockStep        = "fault: a clock is reset"
	lostGossip       = "fault: gossip is lost"
	busyRefusal      = "fault: refused as busy"
	fullPools        = "fault: full pools with nothing in common"
	crash            = "fault: crash"
	powerLoss        = "fault: loss of power"
	crashAfterVote   = "fault: restart between precommit and commit"
	tornCommit       = "fault: crash between journal and store"
	partition        = "fault: cut off from consensus"
	abandonedBlock   = "fault: a precommitted block never commits"
	reproposal       = "fault: a block is proposed again"
	slowVote         = "fault: the slow validator misses the quorum"
)

var faults = []string{
	fmt.Sprintf(validatorsFormat, 4), fmt.Sprintf(validatorsFormat, 7), fmt.Sprintf(validatorsFormat, 10),
	unequalPower, clockSkew, validatorJoins, validatorLeaves, blockCut, clockStep, lostGossip, busyRefusal, fullPools,
	crash, powerLoss, crashAfterVote, tornCommit, partition, abandonedBlock, reproposal, slowVote,
}

// tick returns a new true time for something that a node is about to do, so
// that no two events share one and no stamp has to run ahead of its clock.
func (w *world) tick() time.Duration {
	if w.net == nil {
		return 0
	}
	w.net.Advance(2 * time.Microsecond)
	return w.now()
}

// An observed application tells the checker when it starts and commits, which
// also happens out of the simulator's sight, as a node catches up.
type observed struct {
	abcitypes.Application
	w         *world
	node      int
	disk      *disk
	finalized *abcitypes.RequestFinalizeBlock
}

func (w *world) build(opts abci.Options) (abcitypes.Application, error) {
	node, known := w.byAddr[string(opts.Self)]
	if !known {
		node = len(w.byAddr)
		w.byAddr[string(opts.Self)] = node
	}
	o, at := &observed{w: w, node: node, disk: &disk{DB: opts.DB}}, w.tick()
	opts.DB = o.disk
	app, err := abci.New(opts)
	if err != nil {
		return nil, err
	}
	o.Application = app
	info, err := app.Info(context.Background(), &abcitypes.RequestInfo{})
	w.check.Opened(node, info.GetLastBlockHeight(), at)
	return o, err
}

func (o *observed) FinalizeBlock(ctx context.Context, req *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	o.finalized = req
	return o.Application.FinalizeBlock(ctx, req)
}

func (o *observed) Commit(ctx context.Context, req *abcitypes.RequestCommit) (*abcitypes.ResponseCommit, error) {
	o.w.check.Committed(o.node, o.finalized.Hash, o.finalized.Txs, o.w.tick())
	return o.Application.Commit(ctx, req)
}

type disk struct {
	store.DB
	broken bool
}

var errDisk = errors.New("the disk is gone")

func (d *disk) Write(entries map[string][]byte) error {
	if d.broken {
		return errDisk
	}
	return d.DB.Write(entries)
}

func (w *world) setClock(i int) {
	w.net.Nodes[i].Skew = pick(w, 0, w.epsilon, w.upTo(w.epsilon))
	w.logf("node %d: its clock is %v ahead", i, w.net.Nodes[i].Skew)
}

// upset breaks and repairs correct nodes between two heights.
func (w *world) upset() {
	for _, i := range w.nodes(w.correct) {
		switch node := w.net.Nodes[i]; {
		case !w.running(i) || node.Lagging:
			if w.chance(60) {
				w.repair(i)
			}
		case w.chance(3):
			w.play(partition, i)
			node.Lagging = true
		case w.epsilon > 0 && w.chance(3):
			w.play(clockStep, i)
			w.setClock(i)
		}
	}
}

// mayCrash sometimes kills a correct node, which may come straight back.
func (w *world) mayCrash() {
	up := w.nodes(w.running)
	if w.calm || len(up) == 0 || !w.chance(12) {
		return
	}
	w.kill(up[0])
	if w.chance(50) {
		w.repair(up[0])
	}
}

func (w *world) kill(i int) {
	node := w.net.Nodes[i]
	node.Stop()
	if w.chance(50) {
		w.play(crash, i)
		return
	}
	w.play(powerLoss, i)
	written, _ := node.Journal.Load() // a journal in memory always loads
	node.Journal.LosePower()
	kept, _ := node.Journal.Load()
	for _, lost := range written[len(kept):] {
		w.check.Lost(i, lost.Tx)
	}
}

// tear kills a node after its journal has taken a decided block, and before its
// store has.
func (w *world) tear(i int, b *abcitest.Block) {
	w.play(tornCommit, i)
	node := w.net.Nodes[i]
	node.Finalize(b)
	node.App.(*observed).disk.broken = true
	if _, err := node.App.Commit(context.Background(), &abcitypes.RequestCommit{}); !errors.Is(err, errDisk) {
		w.check.Fail(operation, "node %d answered a failed write with %v", i, err)
	}
	w.kill(i)
}

func (w *world) repair(i int) {
	if node := w.net.Nodes[i]; !w.running(i) {
		w.logf("node %d: restarts", i)
		node.Restart()
	} else if node.Lagging {
		w.logf("node %d: catches up", i)
		node.CatchUp()
	}
}

func (w *world) heal() {
	for _, i := range w.nodes(w.correct) {
		w.repair(i)
	}
}

type delivery struct {
	at   time.Duration
	node int
	c    *command
}

// post has a command reach a node after a delay, unless it is lost.
func (w *world) post(c *command, node int, delay time.Duration) {
	if w.chance(w.loss) {
		w.count(lostGossip, true)
		if w.chance(50) {
			return
		}
		delay += w.upTo(80 * time.Millisecond) // the client sends it again
	}
	w.gossip = append(w.gossip, delivery{w.now() + delay, node, c})
	slices.SortStableFunc(w.gossip, func(a, b delivery) int { return cmp.Compare(a.at, b.at) })
}

// pass lets time go by, and delivers the gossip that falls due.
func (w *world) pass(d time.Duration) {
	end := w.now() + d
	for len(w.gossip) > 0 && w.gossip[0].at <= end {
		next := w.gossip[0]
		w.gossip = w.gossip[1:]
		w.net.Advance(max(0, next.at-w.now()))
		w.offer(next.c, next.node)
	}
	w.net.Advance(max(0, end-w.now()))
}

func (w *world) drain() {
	if n := len(w.gossip); n > 0 {
		w.pass(w.gossip[n-1].at - w.now())
	}
}

// offer hands a command to a node now, and returns why it was not admitted.
func (w *world) offer(c *command, i int) (refusal string) {
	if !w.running(i) {
		return "down"
	}
	at := w.tick()
	res := w.net.Nodes[i].CheckTx(c.Tx)
	switch {
	case res.Code == 0:
		w.check.Admitted(i, c.Command, at)
	case res.Code == authz.Busy.Code():
		w.count(busyRefusal, true)
	case strings.Contains(res.Log, "keeps the command's place"):
		w.check.Kept(i, c.Command, at)
	case len(res.Data) > 0 && !strings.HasPrefix(string(res.Data), "verdict/"):
		w.check.Doomed(c.Command)
	}
	w.logf("node %d: #%d %s", i, c.ID(), cmp.Or(res.Log, "admitted"))
	return res.Log
}
