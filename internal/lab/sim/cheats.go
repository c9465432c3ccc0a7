package sim

import (
	"bytes"
	"slices"

	"github.com/fairbind/fairbind/internal/lab/sim/checker"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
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
		i := slices.IndexFunc(d.execute, func(c *command) bool { return c.Published != 0 })
		if i >= 0 {
			d.execute, d.publish = slices.Delete(d.execute, i, i+1), nil
		}
		return i >= 0
	}},
	{"cheat: execute a command that must wait", func(d *draft) bool {
		named, _ := d.named()
		early := d.where(func(c *command) bool {
			return c.Executed == 0 && !slices.Contains(d.execute, c) && !slices.Contains(named, c)
		})
		if len(early) > 0 {
			d.execute = append(d.execute, pick(d.world, early...))
		}
		return len(early) > 0
	}},
	{"cheat: execute a command that only some reports name", func(d *draft) bool {
		_, some := d.named()
		if some = slices.DeleteFunc(some, func(c *command) bool { return c.side != favourite }); len(some) == 0 {
			return false
		}
		c := pick(d.world, some...)
		execute := d.output([]*command{c})
		if slices.Contains(execute, c) {
			d.execute, d.publish = execute, nil
		}
		return slices.Contains(execute, c)
	}},
	{"cheat: publish a command that it executes", func(d *draft) bool {
		i := slices.IndexFunc(d.execute, func(c *command) bool { return c.Published == 0 })
		if i >= 0 {
			d.publish = d.execute[i : i+1]
		}
		return i >= 0
	}},
	{"cheat: replay a late report of another height", func(d *draft) bool {
		return d.replace(func(i int, _ pb.SignedReport) *pb.SignedReport {
			if stale := d.lateOf(i, d.net.Height()-1); len(stale) > 0 {
				return stale[0]
			}
			return nil
		})
	}},
	{"cheat: pass a vote off as a late report, or the reverse", func(d *draft) bool {
		return d.replace(func(_ int, r pb.SignedReport) *pb.SignedReport {
			r.Late = !r.Late
			return &r
		})
	}},
	{"cheat: carry a late report under protocol 1", func(d *draft) bool {
		if len(d.reports) == 0 || d.check.Protocol(d.net.Height()) > 1 || !d.faulty[d.byAddr[string(d.reports[0].Validator)]] {
			return false
		}
		d.reports[0], d.publish = d.lieLate(d.byAddr[string(d.reports[0].Validator)]).Report, nil
		d.order(nil)
		return true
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
		return d.replace(func(i int, _ pb.SignedReport) *pb.SignedReport {
			h := d.net.Height() - 1
			vote, report := d.votes[i], d.lie(d.proposer, d.check.Protocol(h))
			if bytes.Equal(vote.VoteExtension, report) {
				return nil
			}
			if vote.VoteExtension = report; d.chance(50) {
				vote.ExtensionSignature = d.net.Nodes[d.proposer].Sign(h, d.lastRound(), report).ExtensionSignature
			}
			return carried(vote)
		})
	}},
	otherRound,
	{"cheat: replay a report of another height", func(d *draft) bool {
		return d.replace(func(i int, _ pb.SignedReport) *pb.SignedReport {
			if earlier := d.polls[d.net.Height()-2]; int(d.lastRound()) < len(earlier) {
				if vote, ok := earlier[d.lastRound()][i]; ok {
					return carried(vote)
				}
			}
			return nil
		})
	}},
	{"cheat: repeat a signer", func(d *draft) bool {
		if len(d.reports) < 2 {
			return false
		}
		d.reports[len(d.reports)-1], d.publish = d.reports[0], nil
		d.order(nil)
		return true
	}},
	{"cheat: carry a report from outside the commit", func(d *draft) bool {
		if len(d.reports) == 0 || d.reports[0].Late {
			return false
		}
		delete(d.votes, d.byAddr[string(d.reports[0].Validator)])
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
	return d.replace(func(i int, _ pb.SignedReport) *pb.SignedReport {
		for _, earlier := range d.polls[d.net.Height()-1][:d.lastRound()] {
			if vote, ok := earlier[i]; ok {
				return carried(vote)
			}
		}
		return nil
	})
}}

// replace swaps each correct validator's report for a false one, where it can.
func (d *draft) replace(falsify func(node int, report pb.SignedReport) *pb.SignedReport) (replaced bool) {
	for at, report := range d.reports {
		if i := d.byAddr[string(report.Validator)]; d.correct(i) {
			if fake := falsify(i, *report); fake != nil {
				d.reports[at], replaced = fake, true
			}
		}
	}
	if replaced {
		d.publish = nil
		d.order(d.someDirect())
	}
	return replaced
}
