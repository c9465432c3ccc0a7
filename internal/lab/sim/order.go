package sim

import (
	"slices"

	"github.com/fairbind/fairbind/fairmempool"
)

// A dishonest proposer executes what the product's rule makes of its reports, so
// that its block is wrong only where it is meant to be.

func (d *draft) unpublished(c *command) bool {
	return c.Published == 0 && d.check.Publishable(c.Command)
}

func (d *draft) waiting() (line []*fairmempool.Command) {
	for _, c := range d.check.Waiting {
		line = append(line, d.byTx[string(c.Tx)].ordered)
	}
	return line
}

// read returns the draft's reports with the last height's total power. One that
// abstains keeps only its power, and is false in counts.
func (d *draft) read() (reports []fairmempool.Report, counts []bool, total int64) {
	h, line := d.net.Height(), d.waiting()
	for _, s := range d.reports {
		signedFor := h - 1
		if s.Late {
			signedFor = h
		}
		r, err := fairmempool.Version(d.check.Protocol(signedFor)).DecodeReport(s.Report, len(line))
		if counts = append(counts, err == nil && !r.Abstains(line)); !counts[len(reports)] {
			r = fairmempool.Report{}
		}
		r.Power = d.check.Powers(h - 1)[d.byAddr[string(s.Validator)]]
		reports = append(reports, r)
	}
	for _, power := range d.check.Powers(h - 1) {
		total += power
	}
	return reports, counts, total
}

// named returns the unpublished commands that a quorum names without exception,
// and those that only some reports do.
func (d *draft) named() (byAll, bySome []*command) {
	reports, counts, total := d.read()
	naming, voting := map[string]int64{}, int64(0)
	for i, r := range reports {
		for _, n := range r.Named {
			naming[n.ID] += r.Power
		}
		if counts[i] {
			voting += r.Power
		}
	}
	for _, c := range d.where(func(c *command) bool { return naming[c.ordered.ID] > 0 && d.unpublished(c) }) {
		if naming[c.ordered.ID] == voting && 3*voting > 2*total {
			byAll = append(byAll, c)
		} else {
			bySome = append(bySome, c)
		}
	}
	return byAll, bySome
}

// someDirect chooses among the commands that may be direct, mostly against the
// victims. It keeps within the smallest limit of a share.
func (d *draft) someDirect() []*command {
	direct, _ := d.named()
	censoring, dropping, room := d.chance(65), pick(d.world, 0, 0, 30), d.params.ResourceShare
	return slices.DeleteFunc(direct, func(c *command) bool {
		if censoring && c.side == victim || d.chance(dropping) {
			d.count(chooseDirect, true)
			return true
		}
		room -= c.ordered.Weight
		return room < 0
	})
}

// order sets what executes, with as many of some direct commands as will.
func (d *draft) order(direct []*command) {
	for before := -1; len(direct) != before; {
		before, d.execute = len(direct), d.output(direct)
		direct = slices.DeleteFunc(direct, func(c *command) bool { return !slices.Contains(d.execute, c) })
	}
}

func (d *draft) output(direct []*command) (execute []*command) {
	reports, counts, total := d.read()
	line := d.waiting()
	for _, c := range direct {
		line = append(line, c.ordered)
	}
	for i, r := range reports {
		if counts[i] {
			reports[i], _ = r.On(line[len(d.check.Waiting):]) // one that does not name them all abstains
			reports[i].Power = r.Power
		}
	}
	room := d.params.MaxExecute
	for _, i := range fairmempool.Order(total, line, reports).Execute {
		if room -= line[i].Weight; room < 0 {
			d.count(blockCut, true)
			break
		}
		execute = append(execute, d.byTx[string(line[i].Tx)])
	}
	return execute
}
