package sim

import (
	"context"
	"errors"
	"fmt"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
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
	defaultRoom      = "network: the default shares and limits"
	upgraded         = "network: moves from protocol 1 to 2"
	clockJump        = "fault: a clock jumps far ahead"
	jumpAndRestart   = "fault: a clock is corrected across a restart"
	lateCommit       = "fault: a voter is late to commit"
	slowProposer     = "fault: a height takes seconds"
	heavyFlood       = "fault: a flood of updates and registrations"
	rivalFlood       = "fault: a flood of rivals"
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
	unequalPower, clockSkew, validatorJoins, validatorLeaves, blockCut, clockStep, lostGossip, fullPools,
	crash, powerLoss, crashAfterVote, tornCommit, partition, abandonedBlock, reproposal, slowVote,
	defaultRoom, upgraded, clockJump, jumpAndRestart, lateCommit, slowProposer, heavyFlood, rivalFlood,
	noCourier, staleLate, replayedLate,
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
	*abci.App
	w            *world
	node         int
	disk         *disk
	late         *abci.LateReports
	finalized    *abcitypes.RequestFinalizeBlock
	proposalTime time.Time
}

func (w *world) build(opts abci.Options) (abcitypes.Application, error) {
	node, known := w.byAddr[string(opts.Self)]
	if !known {
		node = len(w.byAddr)
		w.byAddr[string(opts.Self)] = node
	}
	o, at := &observed{w: w, node: node, disk: &disk{DB: opts.DB}}, w.tick()
	if opts.DB = o.disk; node != w.uncouriered {
		opts.Courier = o
	}
	app, err := abci.New(opts)
	if err != nil {
		return nil, err
	}
	o.App = app
	info, err := app.Info(context.Background(), &abcitypes.RequestInfo{})
	w.check.Opened(node, info.GetLastBlockHeight(), app.Unpublished(), at)
	return o, err
}

func (o *observed) FinalizeBlock(ctx context.Context, req *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	o.finalized = req
	return o.App.FinalizeBlock(ctx, req)
}

// PrepareProposal gives the application the block's time as CometBFT would.
func (o *observed) PrepareProposal(ctx context.Context, req *abcitypes.RequestPrepareProposal) (*abcitypes.ResponsePrepareProposal, error) {
	req.Time = o.proposalTime
	return o.App.PrepareProposal(ctx, req)
}

func (o *observed) Commit(ctx context.Context, req *abcitypes.RequestCommit) (*abcitypes.ResponseCommit, error) {
	at := o.w.tick()
	o.w.check.Committing(o.node, o.finalized.Hash, o.finalized.Height, at)
	res, err := o.App.Commit(ctx, req)
	if err == nil {
		o.w.check.Committed(o.node, o.Unpublished(), at)
	}
	return res, err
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
		case w.jumped(i):
			if w.chance(60) {
				w.correctClock(i)
			}
		case w.chance(1):
			w.play(clockJump, i)
			w.skew(i, time.Hour)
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
