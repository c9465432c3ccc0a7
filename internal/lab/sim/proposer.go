package sim

import (
	"slices"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/sim/checker"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// What the dishonest do within the rules, beside the table of lies.
const (
	censor         = "attack: censor the first arrival"
	frontRun       = "attack: publish a rival of its own"
	harass         = "attack: keep sending rivals in the calm"
	chooseQuorum   = "attack: choose the quorum"
	chooseLate     = "attack: choose among a validator's reports"
	chooseDirect   = "attack: leave out a command that could be direct"
	stall          = "attack: carry no reports"
	fillShare      = "attack: fill its share"
	silence        = "attack: cast no vote"
	rivalCycle     = "attack: a cycle out of rivals"
	unrelatedCycle = "attack: a cycle out of unrelated commands"
	swapStamps     = "lie: stamp the victims last"
	holdVictims    = "lie: hold only the victims"
	hurryTime      = "lie: through a time far ahead"
	stopTime       = "lie: through a time long past"
)

var tactics = []string{
	censor, frontRun, harass, chooseQuorum, stall, fillShare, silence, rivalCycle, unrelatedCycle, swapStamps, holdVictims, hurryTime, stopTime,
	equivocateLate, chooseLate, chooseDirect,
}

// A draft is a dishonest proposer's block in the making.
type draft struct {
	*world
	proposer int
	// votes make the block's last commit, and reports are those it carries.
	votes            poll
	reports          []*pb.SignedReport
	execute, publish []*command
	// framed, if set, is the address that the header gives as its proposer's.
	framed []byte
}

// plot builds a dishonest proposer's block. If that breaks a rule, it says how.
func (w *world) plot(proposer int) (b *abcitest.Block, cheat string) {
	d := &draft{world: w, proposer: proposer, votes: w.lastVotes()}
	if signers := w.signers(d.votes); w.chance(90) {
		chosen := w.fewest(2, signers)
		d.carry(chosen)
		w.count(chooseQuorum, len(chosen) < len(signers))
	} else if len(w.check.Waiting) > 0 {
		w.play(stall, proposer)
	}
	d.choosePublished()
	cheat = d.mayCheat()
	return d.block(), cheat
}

func (d *draft) mayCheat() string {
	var tries []cheat
	// A height that took several rounds is too rare an opening to leave to chance.
	if d.lastRound() > 0 && d.chance(25) {
		tries = append(tries, otherRound)
	}
	if d.chance(35) {
		for _, i := range d.rng.Perm(len(cheats))[:4] {
			tries = append(tries, cheats[i])
		}
	}
	for _, c := range tries {
		if c.try(d) {
			d.play(c.name, d.proposer)
			return c.name
		}
	}
	return ""
}

// carry takes one report of each signer: its vote, or any that it made since.
func (d *draft) carry(signers []int) {
	d.reports = nil
	for _, i := range signers {
		report := carried(d.votes[i])
		switch late := d.lateOf(i, d.net.Height()); {
		case len(late) > 0 && d.chance(75):
			report = pick(d.world, late...)
			d.count(chooseLate, report != late[len(late)-1])
		case d.faulty[i] && d.check.Protocol(d.net.Height()) > 1 && d.chance(20):
			report = d.lieLate(i).Report
		}
		d.reports = append(d.reports, report)
	}
	d.logf("node %d: carries the reports of %v", d.proposer, signers)
	d.order(d.someDirect())
}

func carried(v abcitypes.ExtendedVoteInfo) *pb.SignedReport {
	return &pb.SignedReport{Validator: v.Validator.Address, Report: v.VoteExtension, Signature: v.ExtensionSignature}
}

// room returns the places left in the proposer's share, in all and among the
// rivals of a command.
func (d *draft) room(c *command) (share, key int) {
	share, taken := d.params.Share, map[string]int{}
	for _, other := range d.commands {
		waits := other.Published != 0 && other.Executed == 0 && other.Publisher == d.proposer && !slices.Contains(d.execute, other)
		if waits || slices.Contains(d.publish, other) {
			share -= other.ordered.Weight
			for _, key := range other.ordered.Exclusive {
				taken[key] += other.ordered.Weight
			}
		}
	}
	key = d.params.ResourceShare
	for i := 0; c != nil && i < len(c.ordered.Exclusive); i++ {
		key = min(key, d.params.ResourceShare-taken[c.ordered.Exclusive[i]])
	}
	return share, key
}

func (d *draft) include(c *command) bool {
	if share, key := d.room(c); c.ordered.Weight > min(share, key) {
		return false
	}
	d.publish = append(d.publish, c)
	return true
}

// choosePublished sees every command from the moment it is made, and publishes
// those it favours, even ones that correct nodes refused.
func (d *draft) choosePublished() {
	unpublished := d.where(func(c *command) bool { return d.unpublished(c) && !slices.Contains(d.execute, c) })
	slices.Reverse(unpublished)
	censoring := d.chance(65)
	for _, c := range unpublished[:min(len(unpublished), 8)] {
		if c.side != victim || !censoring {
			d.include(c)
		} else {
			d.count(censor, true)
		}
	}
	targets := d.where(func(c *command) bool {
		// A rival on one of the team's budgets may need protocol 2.
		return c.Executed == 0 && c.Kind == checker.Reserve && c.side == victim && (d.check.Protocol(d.net.Height()) > 1 || c.policy.member(c.Resource).name == "")
	})
	if len(targets) == 0 {
		return
	}
	rival := func() *command {
		target := pick(d.world, targets...)
		c := target.policy.reserve(target.Resource)
		c.side = favourite
		return c
	}
	switch {
	case d.chance(8):
		for share, _ := d.room(nil); share > 0; share, _ = d.room(nil) {
			if share >= config.UpdatePlaces {
				d.include(d.policies[0].ballast())
			} else if share > 8 || !d.include(rival()) {
				return
			}
		}
		d.play(fillShare, d.proposer)
	case d.chance(25):
		d.count(frontRun, d.include(rival()))
	case d.calm && d.chance(50):
		d.count(harass, d.offer(rival(), d.voters()[0]) == checker.Admitted)
	}
}

func (d *draft) block() *abcitest.Block {
	last := d.lastCommit(d.votes)
	b := &abcitest.Block{Height: d.net.Height(), Time: d.blockTime(d.votes), Proposer: d.net.Nodes[d.proposer].Address, LastCommit: abcitypes.CommitInfo{Round: last.Round}}
	for _, v := range last.Votes {
		b.LastCommit.Votes = append(b.LastCommit.Votes, abcitypes.VoteInfo{Validator: v.Validator, BlockIdFlag: v.BlockIdFlag})
	}
	envelope := &pb.Envelope{Version: 1, Reports: d.reports}
	for _, c := range d.publish {
		envelope.Published = append(envelope.Published, c.Tx)
	}
	if d.framed != nil {
		b.Proposer = d.framed
	}
	b.Txs = [][]byte{d.net.Nodes[d.proposer].Envelope(b.Height, envelope)}
	for _, c := range d.execute {
		b.Txs = append(b.Txs, c.Tx)
	}
	return b
}
