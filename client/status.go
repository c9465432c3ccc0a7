package client

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/witness"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// Status is how a grant and its resource stand. Absence cannot be proved, so
// the totals are advice; only Receipt is proof.
type Status struct {
	// State is "free", "reserved" or "used" for a one-shot resource. A budget is
	// "free", "available" once part of it is taken, or "exhausted".
	State  string `json:"state"`
	Height int64  `json:"height"`
	Policy string `json:"policy"`
	// Epoch is the policy's. The grant is stale if GrantEpoch is less.
	Epoch      uint64 `json:"epoch"`
	GrantEpoch uint64 `json:"grant_epoch"`
	Held       uint64 `json:"held"`
	Used       uint64 `json:"used"`
	Ceiling    uint64 `json:"ceiling"`
	// Levels has the resource and each budget that it lies within, if it is periodic
	// or nested, or has overage or uncharged uses. The totals above are the first's.
	Levels []Level `json:"levels,omitzero"`
	// Outcome is what became of the agent's latest reservation: reserved,
	// used, released or expired. It is left out if the agent has made none.
	Outcome authz.Outcome `json:"outcome,omitzero"`
	// Cost is what the gateway has charged for that use, if it has.
	Cost *uint64 `json:"cost,omitzero"`
	// Open lists the agent's reservations that it can still use.
	Open []ID `json:"open"`
	// Holds are those of Open that lapse.
	Holds []Hold `json:"holds,omitzero"`
	// Refusal and Reason say why a new reserve would fail now, if it would.
	Refusal authz.Outcome `json:"refusal,omitzero"`
	Reason  string        `json:"reason,omitzero"`
	// Full is the one of Levels that has no room, if any.
	Full *Full `json:"full,omitzero"`
	// Receipt proves the agent's latest reservation, or its use or release.
	Receipt *Receipt `json:"-"`
}

// A Hold is an open reservation with a deadline.
type Hold struct {
	Reservation ID `json:"reservation"`
	// Deadline is in RFC 3339.
	Deadline string `json:"deadline"`
	// Overdue says that the deadline has passed by the local clock. The chain
	// counts the hold until its next block, which is too late to use it.
	Overdue bool `json:"overdue"`
}

// Status asks the nodes how a grant stands.
func (c *Client) Status(ctx context.Context, g *Grant) (Status, error) {
	if err := c.check(g); err != nil {
		return Status{}, err
	}
	agent, err := hex.DecodeString(g.Agent)
	if err != nil {
		return Status{}, err
	}
	holder := g.holder(agent)
	all, err := c.standings(ctx, holder)
	if err != nil {
		return Status{}, err
	}
	s := credible(all, c.enough)
	status := Status{
		State: "free", Height: s.height, Policy: g.Policy, Epoch: s.Epoch, GrantEpoch: g.Epoch,
		Held: s.Account.GetHeld(), Used: s.Account.GetUsed(), Ceiling: g.Ceiling, Open: []ID{},
	}
	if err := c.addLevels(ctx, g, &status); err != nil {
		return Status{}, err
	}
	for _, id := range s.Open {
		status.Open = append(status.Open, idOf(id))
	}
	if len(s.Latest) > 0 {
		if status.Receipt, err = c.lastWord(ctx, holder, idOf(s.Latest)); err != nil {
			return Status{}, err
		}
		status.Outcome = status.Receipt.Outcome
		if status.Outcome == authz.Reserved && len(s.Open) < maxOpen && !slices.Contains(status.Open, status.Receipt.Tx) {
			status.Outcome = authz.Expired
		}
		if now, err := c.charge(ctx, done(&proven{receipt: status.Receipt}, true)); err != nil {
			return Status{}, err
		} else if now.Outcome == authz.Charged {
			status.Cost = &now.Cost
		}
	}
	if status.Holds, err = c.holds(ctx, status.Open); err != nil {
		return Status{}, err
	}
	if status.judge(); status.Full != nil {
		status.Full.AtCapacity = witness.IsOpening(g.Witness)
	}
	if g.Authority != "" && (status.Refusal == authz.Exhausted || status.Refusal == authz.StaleWitness) {
		status.Reason += ", unless the authority renews the grant"
	} else if status.Refusal == authz.Exhausted {
		status.Reason += "; if the capacity is hidden, the owner can make a grant with a higher --ceiling"
	}
	if reason, err := c.flaw(ctx, g, agent); err != nil {
		return Status{}, err
	} else if reason != "" {
		status.Refusal, status.Reason = authz.BadWitness, reason
	}
	return status, nil
}

// Fate brings the result of an earlier reserve up to date. It returns the result of
// the use or release that has settled the reservation, or Expired if its deadline
// has passed by the local clock. For a metered use it returns the result of the
// charge, once there is one. Any other result comes back as it is.
func (c *Client) Fate(ctx context.Context, r Result) (Result, error) {
	if r.Outcome != authz.Reserved {
		return c.charge(ctx, r)
	}
	p, err := c.anyFact(ctx, authz.SettlementKey(r.Reservation[:]))
	switch {
	case err == nil:
		return done(p, true), nil
	case !errors.Is(err, ErrNotFound):
		return r, err
	case r.Deadline != "" && r.Deadline <= timeText(time.Now().UnixMilli()):
		r.Outcome, r.Proven, r.Reason = authz.Expired, false, reasons[authz.Expired]
	}
	return r, nil
}

// charge is Fate for a use. Without its receipt, any use may be a metered one.
func (c *Client) charge(ctx context.Context, r Result) (Result, error) {
	if r.Outcome != authz.Used || r.Reservation == (ID{}) || r.Receipt != nil && r.Receipt.Gateway == "" {
		return r, nil
	}
	p, err := c.anyFact(ctx, authz.BillKey(r.Reservation[:]))
	switch {
	case err == nil:
		return done(p, true), nil
	case errors.Is(err, ErrNotFound):
		return r, nil
	}
	return r, err
}

// holds proves the deadlines of open reservations, which come first to lapse first.
func (c *Client) holds(ctx context.Context, open []ID) (holds []Hold, err error) {
	for _, id := range open {
		p, err := c.anyFact(ctx, authz.ReservationKey(id[:]))
		switch {
		case errors.Is(err, ErrNotFound):
			continue
		case err != nil:
			return nil, err
		case p.receipt.Deadline == "":
			return holds, nil
		}
		holds = append(holds, Hold{id, p.receipt.Deadline, p.receipt.Deadline <= timeText(time.Now().UnixMilli())})
	}
	return holds, nil
}

// Account returns a resource's totals, and the height that they are from. They
// rest on the nodes' agreement.
func (c *Client) Account(ctx context.Context, policy string, resource ID) (*pb.Account, int64, error) {
	all, err := c.standings(ctx, &pb.Holder{Policy: policy, Resource: resource[:]})
	if err != nil {
		return nil, 0, err
	}
	s := credible(all, c.enough)
	return s.Account, s.height, nil
}

// flaw says why a grant was never valid, if so. A damaged grant names a
// resource that nobody holds, which would otherwise just look free.
func (c *Client) flaw(ctx context.Context, g *Grant, agent []byte) (string, error) {
	epoch, err := c.anyFact(ctx, authz.EpochKey(g.Policy, g.Epoch))
	switch {
	case errors.Is(err, ErrNotFound):
		return fmt.Sprintf("the nodes know no epoch %d of policy %q", g.Epoch, g.Policy), nil
	case err != nil:
		return "", err
	case !authz.VAuth(g.ChainID, epoch.GetEpoch(), agent, g.Permit()):
		return "the grant does not match the policy's commitment: it is damaged", nil
	}
	return "", nil
}

// maxOpen is the most open reservations that a node lists.
const maxOpen = 64

// totals are what one node says has been taken.
type totals interface {
	fmt.Stringer
	taken() uint64
}

func (s standing) taken() uint64 { return s.Account.GetHeld() + s.Account.GetUsed() }

// credible picks the newest answer that enough nodes share, or failing that
// the one with the median total, which a liar cannot move far.
func credible[T totals](newestFirst []T, enough int) T {
	votes := map[string]int{}
	for _, s := range newestFirst {
		votes[s.String()]++
	}
	for _, s := range newestFirst {
		if votes[s.String()] >= enough {
			return s
		}
	}
	byTotal := slices.SortedFunc(slices.Values(newestFirst), func(a, b T) int { return cmp.Compare(a.taken(), b.taken()) })
	return byTotal[(len(byTotal)-1)/2]
}

func (s *Status) judge() {
	full := s.Held+s.Used >= s.Ceiling && s.Levels == nil
	switch s.Full = fullest(s.Levels); {
	case s.Full != nil:
		s.State, s.Refusal, s.Reason = "exhausted", authz.Exhausted, s.Full.String()
	case full && s.Ceiling > 1:
		s.State, s.Refusal = "exhausted", authz.Exhausted
		s.Reason = fmt.Sprintf("%d held and %d used reach the grant's ceiling of %d", s.Held, s.Used, s.Ceiling)
	case full && s.Used > 0:
		s.State = "used"
	case full:
		s.State = "reserved"
	case s.Held+s.Used > 0:
		s.State = "available"
	}
	if full && s.Ceiling == 1 {
		if s.Outcome == authz.Reserved || s.Outcome == authz.Used {
			return
		}
		s.Refusal, s.Reason = authz.Conflict, "another reservation holds the resource"
	}
	if s.GrantEpoch < s.Epoch {
		s.Refusal, s.Reason = authz.StaleWitness, fmt.Sprintf("the grant is for epoch %d, the policy is at %d", s.GrantEpoch, s.Epoch)
	}
}

// lastWord proves a holder's reservation, or its settlement if there is one.
func (c *Client) lastWord(ctx context.Context, holder *pb.Holder, id ID) (*Receipt, error) {
	p, err := c.anyFact(ctx, authz.SettlementKey(id[:]))
	if errors.Is(err, ErrNotFound) {
		p, err = c.anyFact(ctx, authz.ReservationKey(id[:]))
	}
	if err != nil {
		return nil, err
	}
	if !p.receipt.of(holder) {
		return nil, fmt.Errorf("%w: reservation %s is not this agent's", ErrNotFound, id)
	}
	return p.receipt, nil
}

// findReservation returns the holder's first open reservation. With none open
// it returns the latest, for the chain to say what became of it.
func (c *Client) findReservation(ctx context.Context, holder *pb.Holder) (ID, error) {
	all, err := c.standings(ctx, holder)
	if err != nil {
		return ID{}, err
	}
	// Any node may be behind or lying, so each candidate is proved, and ranked
	// by what its proof shows before the number of nodes that name it.
	const latest, open, unlapsed = 1, 1 << 10, 1 << 20
	ranks := map[ID]int{}
	for _, s := range all {
		if len(s.Open) > 0 {
			ranks[idOf(s.Open[0])] += open
		} else if len(s.Latest) > 0 {
			ranks[idOf(s.Latest)] += latest
		}
	}
	var best ID
	for id := range ranks {
		r, err := c.lastWord(ctx, holder, id)
		switch {
		case errors.Is(err, ErrNotFound):
			continue
		case err != nil:
			return ID{}, err
		case r.Outcome != authz.Reserved:
			ranks[id] = ranks[id]%open + ranks[id]/open
		case r.Deadline == "" || r.Deadline > timeText(time.Now().UnixMilli()):
			ranks[id] += unlapsed
		}
		if ranks[id] > ranks[best] || best == (ID{}) {
			best = id
		}
	}
	if best != (ID{}) {
		return best, nil
	}
	if len(all) < c.enough {
		return ID{}, errors.New("too few nodes answered to find the reservation")
	}
	return ID{}, ErrNoReservation
}
