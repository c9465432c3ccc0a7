// Package explain rebuilds, from the blocks, the race that a command ran.
package explain

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// maxShown bounds the commands in a race; the nearest rivals are kept.
	maxShown = 8
	// Rivals are looked for in this many blocks on either side.
	nearbyBlocks = 3
	// maxWaits bounds the blocks of waiting that are explained.
	maxWaits = 16
)

// A Race is a command, its rivals, and what each validator said of them.
type Race struct {
	Tx      client.ID     `json:"tx"`
	Outcome authz.Outcome `json:"outcome"`
	Height  int64         `json:"height"`
	// Published is the height from which the command waited. A direct command did
	// not wait, and has its own height here.
	Published int64  `json:"published"`
	Direct    bool   `json:"direct"`
	Reason    string `json:"reason"`
	// Full is the level that refused a periodic, nested or metered reserve.
	Full *Full `json:"full,omitzero"`
	// Commands are in order of execution, and include the one asked about.
	Commands []Command `json:"commands"`
	// MoreRivals counts those in nearby blocks that Commands leaves out.
	MoreRivals int         `json:"more_rivals"`
	Validators []Validator `json:"validators"`
	Waits      []Wait      `json:"waits"`
}

// A Command is one runner in a race.
type Command struct {
	// Label is a letter, from A.
	Label   string    `json:"label"`
	Tx      client.ID `json:"tx"`
	Command string    `json:"command"`
	Signer  string    `json:"signer"`
	Amount  uint64    `json:"amount,omitzero"`
	// Cost is that of a charge.
	Cost    *uint64       `json:"cost,omitzero"`
	Outcome authz.Outcome `json:"outcome"`
	Height  int64         `json:"height"`
	// Batch counts from 1 within the command's block.
	Batch     int `json:"batch"`
	BatchSize int `json:"batch_size"`
}

// A Validator is one validator's account of a race.
type Validator struct {
	Address string `json:"address"`
	Power   int64  `json:"power"`
	// Arrivals are sorted by stamp. A command is missing if its block carries no
	// report from this validator, or one that abstains.
	Arrivals  []Arrival `json:"arrivals"`
	Abstained bool      `json:"abstained"`
}

// An Arrival is a stamp, in microseconds on its validator's own clock.
type Arrival struct {
	Label string `json:"label"`
	Stamp int64  `json:"stamp"`
}

// A Wait is a block in which the command could not yet execute.
type Wait struct {
	Height int64  `json:"height"`
	Reason string `json:"reason"`
}

// Facts returns a fact that is known to be the chain's.
type Facts func(ctx context.Context, key string) (*pb.Fact, error)

// runner is a command with the round in which it executed.
type runner struct {
	waiting
	round        *round
	index, place int
}

func (r *round) runner(index int) runner {
	return runner{r.line[index], r, index, slices.Index(r.ordering.Execute, index)}
}

func (r runner) compare(other runner) int {
	return cmp.Or(cmp.Compare(r.round.height, other.round.height), cmp.Compare(r.place, other.place))
}

// Explain returns the race of a command that has a verdict.
func Explain(ctx context.Context, source Source, facts Facts, id client.ID) (*Race, error) {
	r := &reader{source: source, blocks: map[int64]*block{}, rounds: map[int64]*round{}}
	verdict, err := facts(ctx, authz.VerdictKey(id[:]))
	if err != nil {
		return nil, err
	}
	self, err := r.runner(ctx, verdict)
	if err != nil {
		return nil, err
	}
	race := &Race{Tx: id, Outcome: authz.Outcome(verdict.GetVerdict().GetOutcome()), Height: verdict.Height, Published: cmp.Or(self.published, verdict.Height), Direct: self.published == 0}
	field, err := r.nearbyRivals(ctx, self)
	if err != nil {
		return nil, err
	}
	cause, err := r.cause(ctx, facts, verdict)
	if err != nil {
		return nil, err
	}
	field, race.MoreRivals = choose(field, self, cause)
	for i, c := range field {
		its, err := facts(ctx, authz.VerdictKey(c.ID))
		if err != nil {
			return nil, err
		}
		race.Commands = append(race.Commands, describe(c, string(rune('A'+i)), its))
	}
	race.Validators = accounts(field, race.Commands)
	if race.Waits, err = r.waits(ctx, self); err != nil {
		return nil, err
	}
	race.Reason = race.reason(cause)
	return race, race.addBudget(ctx, facts, self.Command, verdict.GetVerdict())
}

// runner finds the command that wrote a fact.
func (r *reader) runner(ctx context.Context, f *pb.Fact) (runner, error) {
	round, err := r.round(ctx, f.Height)
	if err != nil {
		return runner{}, err
	}
	if round != nil {
		if index := round.find(f.Tx); index >= 0 {
			if found := round.runner(index); found.place >= 0 {
				return found, nil
			}
		}
	}
	return runner{}, fmt.Errorf("the reports in block %d do not let %X execute: audit the chain", f.Height, f.Tx)
}

// cause returns the command whose fact stood in a refused command's way.
func (r *reader) cause(ctx context.Context, facts Facts, verdict *pb.Fact) (*runner, error) {
	v := verdict.GetVerdict()
	if authz.Outcome(v.Outcome).OK() || v.Fact == "" {
		return nil, nil
	}
	f, err := facts(ctx, v.Fact)
	if err != nil || len(f.Tx) == 0 {
		return nil, err
	}
	found, err := r.runner(ctx, f)
	if errors.Is(err, rpc.ErrPruned) {
		return nil, nil
	}
	return &found, err
}

func (r *reader) nearbyRivals(ctx context.Context, self runner) ([]runner, error) {
	var found []runner
	for height := max(self.round.height-nearbyBlocks, 2); height <= self.round.height+nearbyBlocks; height++ {
		round, err := r.round(ctx, height)
		switch {
		case errors.Is(err, rpc.ErrNotYet):
			return found, nil
		case errors.Is(err, rpc.ErrPruned) || (err == nil && round == nil):
			continue
		case err != nil:
			return nil, err
		}
		for place, index := range round.ordering.Execute[:min(round.executed, len(round.ordering.Execute))] {
			// A use comes after its reserve by nature, and races nobody for it.
			if w := round.line[index]; rivals(self.item, w.item) && (settles(w) == settles(self.waiting) || height == self.round.height) {
				found = append(found, runner{w, round, index, place})
			}
		}
	}
	return found, nil
}

func settles(w waiting) bool {
	return w.Body.GetUse() != nil || w.Body.GetRelease() != nil || w.Body.GetCharge() != nil
}

// choose keeps the command, its cause and its nearest rivals, in order.
func choose(others []runner, self runner, cause *runner) (field []runner, more int) {
	field = []runner{self}
	if cause != nil {
		field = append(field, *cause)
		others = slices.DeleteFunc(others, func(r runner) bool { return bytes.Equal(r.ID, cause.ID) })
	}
	at, _ := slices.BinarySearchFunc(others, self, runner.compare)
	room := min(maxShown-len(field), len(others))
	from := min(max(at-room/2, 0), len(others)-room)
	field = append(field, others[from:from+room]...)
	slices.SortFunc(field, runner.compare)
	return field, len(others) - room
}

func describe(r runner, label string, verdict *pb.Fact) Command {
	c := Command{
		Label: label, Tx: client.ID(r.ID), Command: r.Kind(), Signer: hex.EncodeToString(r.Signer()),
		Outcome: authz.Outcome(verdict.GetVerdict().GetOutcome()), Height: r.round.height,
	}
	if reserve := r.Body.GetReserve(); reserve != nil && !oneShot(reserve.Permit) {
		c.Amount = reserve.Amount
	}
	if charge := r.Body.GetCharge(); charge != nil {
		c.Cost = &charge.Cost
	}
	batches := r.round.ordering.Batches
	c.Batch = 1 + slices.IndexFunc(batches, func(batch []int) bool { return slices.Contains(batch, r.index) })
	c.BatchSize = len(batches[c.Batch-1])
	return c
}

func accounts(field []runner, commands []Command) []Validator {
	var all []Validator
	for i, r := range field {
		for j, v := range r.round.validators {
			at := slices.IndexFunc(all, func(known Validator) bool { return known.Address == v.Address.String() })
			if at < 0 {
				at, all = len(all), append(all, Validator{Address: v.Address.String(), Power: v.VotingPower, Arrivals: []Arrival{}})
			}
			if report := r.round.reports[j]; r.round.counts(report) {
				all[at].Arrivals = append(all[at].Arrivals, Arrival{commands[i].Label, report.Arrivals[r.index]})
			} else if report.Power > 0 {
				all[at].Abstained = true
			}
		}
	}
	for _, v := range all {
		slices.SortStableFunc(v.Arrivals, func(a, b Arrival) int { return cmp.Compare(a.Stamp, b.Stamp) })
	}
	return all
}

func (r *reader) waits(ctx context.Context, self runner) ([]Wait, error) {
	waits := []Wait{}
	for height := max(self.published+1, self.round.height-maxWaits); self.published > 0 && height < self.round.height; height++ {
		round, err := r.round(ctx, height)
		if err != nil {
			return nil, err
		}
		reason := "the proposer carried no reports"
		if round != nil {
			index := round.find(self.ID)
			if index < 0 {
				return nil, fmt.Errorf("the reports in block %d do not fit the waiting list", height)
			}
			switch held, counted := round.held(index); {
			case 2*held >= counted:
				reason = fmt.Sprintf("validators with %d of %d voting power held it for an earlier rival that was not yet published", held, counted)
			case slices.Contains(round.ordering.Execute, index):
				reason = "the block was full"
			default:
				reason = "it stood behind an earlier rival that was held"
			}
		}
		waits = append(waits, Wait{height, reason})
	}
	return waits, nil
}
