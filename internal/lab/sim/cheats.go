package sim

import (
	"bytes"
	"slices"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/internal/lab/sim/checker"
)

// A cheat breaks one rule of a valid draft, or finds no opening and returns
// false. The rest of the block stays consistent, so that only the check of that
// rule stands in its way.
type cheat struct {
	name string
	try  func(d *draft) bool
}

var cheats = []cheat{
	{"cheat: reorder the commands", func(d *draft) bool {
		slices.Reverse(d.execute)
		return len(d.execute) > 1
	}},
	{"cheat: leave out a command that must execute", func(d *draft) bool {
		if len(d.execute) == 0 {
			return false
		}
		d.execute, d.publish = d.execute[1:], nil
		return true
	}},
	{"cheat: execute a command that must wait", func(d *draft) bool {
		early := d.where(func(c *command) bool { return c.Executed == 0 && !slices.Contains(d.execute, c) })
		if len(early) > 0 {
			d.execute = append(d.execute, pick(d.world, early...))
		}
		return len(early) > 0
	}},
	{"cheat: too few reports", func(d *draft) bool {
		few := d.fewest(1, d.signers(d.votes))
		if len(d.check.Waiting) == 0 || d.thirds(2, d.net.Height()-1, few) {
			return false
		}
		d.publish = nil
		d.carry(few)
		return true
	}},
	{"cheat: forge a report", func(d *draft) bool {
		return d.replace(func(i int) (abcitypes.ExtendedVoteInfo, bool) {
			vote, report := d.votes[i], d.lie(d.proposer)
			changed := !bytes.Equal(vote.VoteExtension, report)
			if vote.VoteExtension = report; d.chance(50) {
				vote.ExtensionSignature = d.net.Nodes[d.proposer].Sign(d.net.Height()-1, d.lastRound(), report).ExtensionSignature
			}
			return vote, changed
		})
	}},
	otherRound,
	{"cheat: replay a report of another height", func(d *draft) bool {
		return d.replace(func(i int) (abcitypes.ExtendedVoteInfo, bool) {
			earlier := d.polls[d.net.Height()-2]
			if int(d.lastRound()) >= len(earlier) {
				return abcitypes.ExtendedVoteInfo{}, false
			}
			vote, ok := earlier[d.lastRound()][i]
			vote.Validator = d.votes[i].Validator
			return vote, ok
		})
	}},
	{"cheat: repeat a signer", func(d *draft) bool {
		if len(d.reports) < 2 {
			return false
		}
		d.reports[len(d.reports)-1], d.publish = d.reports[0], nil
		d.order()
		return true
	}},
	{"cheat: carry a report from outside the commit", func(d *draft) bool {
		if len(d.reports) == 0 {
			return false
		}
		delete(d.votes, d.byAddr[string(d.reports[0].Validator.Address)])
		return true
	}},
	{"cheat: pass its share", func(d *draft) bool {
		for share := 0; share >= 0; share, _ = d.room(nil) {
			d.publish = append(d.publish, d.policies[0].ballast())
		}
		return true
	}},
	{"cheat: spend another's share", func(d *draft) bool {
		for _, i := range d.signers(d.votes) {
			if d.correct(i) {
				d.publish, d.framed = []*command{d.policies[0].ballast()}, d.net.Nodes[i].Address
				return true
			}
		}
		return false
	}},
	{"cheat: publish a command again", func(d *draft) bool {
		again := d.where(func(c *command) bool { return c.Published != 0 && c.ordered.Weight == 1 })
		if len(again) > 0 {
			d.publish = []*command{pick(d.world, again...)}
		}
		return len(again) > 0
	}},
	{"cheat: publish a use of another's reservation", func(d *draft) bool {
		made := d.reservations()
		if len(made) > 0 {
			d.publish = []*command{pick(d.world, made...).settle(checker.Use, "thief")}
		}
		return len(made) > 0
	}},
}

var otherRound = cheat{"cheat: replay a report of another round", func(d *draft) bool {
	return d.replace(func(i int) (abcitypes.ExtendedVoteInfo, bool) {
		for _, earlier := range d.polls[d.net.Height()-1][:d.lastRound()] {
			if vote, ok := earlier[i]; ok {
				return vote, true
			}
		}
		return abcitypes.ExtendedVoteInfo{}, false
	})
}}

// replace swaps each correct validator's report for a false one, where it can.
func (d *draft) replace(falsify func(node int) (abcitypes.ExtendedVoteInfo, bool)) (replaced bool) {
	for at, vote := range d.reports {
		if i := d.byAddr[string(vote.Validator.Address)]; d.correct(i) {
			if fake, ok := falsify(i); ok {
				d.reports[at], replaced = fake, true
			}
		}
	}
	if replaced {
		d.publish = nil
		d.order()
	}
	return replaced
}
