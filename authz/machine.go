package authz

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/fairbind/fairbind/internal/attest/witness"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A Machine is the authorization object of one chain.
type Machine struct {
	ChainID string
	Params  *pb.Params
}

// VAuth is the paper's witness verifier: whether the permit shows that the
// policy behind an epoch's commitment allows the agent its action.
func VAuth(chainID string, epoch *pb.Epoch, agent []byte, p *pb.Permit) bool {
	if epoch.Policy != p.Policy || epoch.Number != p.Epoch {
		return false
	}
	verifier, err := witness.NewVerifier(epoch)
	if err != nil {
		return false
	}
	return verifier.Verify(witness.Statement{
		ChainID: chainID, Policy: p.Policy, Epoch: p.Epoch, Resource: p.Resource, Agent: agent, Action: p.Action,
		Ceiling: p.Ceiling, HoldMs: p.HoldMs, Per: p.Per, UTCOffset: p.UtcOffset, Within: p.Within,
	}, p.Witness)
}

// Publishable returns nil if the command may go on chain, or else a refusal.
// It holds all the costly checks. What is publishable stays so in every later
// state, so whatever a validator admits can be given a verdict.
func (m Machine) Publishable(r Reader, c *Command) *Verdict {
	if !c.SignedFor(m.ChainID) {
		return &Verdict{BadSignature, "", fmt.Sprintf("the signature is not valid on chain %q: the command was altered, or signed for another chain", m.ChainID)}
	}
	if c.Protocol() > 1 {
		if refusal := c.TooNew(CurrentCharter(r)); refusal != nil {
			return refusal
		}
	}
	if p := c.permit(); p != nil {
		key := EpochKey(p.Policy, p.Epoch)
		epoch := r.Fact(key).GetEpoch()
		if epoch == nil {
			return &Verdict{BadWitness, "", fmt.Sprintf("policy %q has no epoch %d", p.Policy, p.Epoch)}
		}
		if !VAuth(m.ChainID, epoch, c.Signer(), p) {
			return badWitness(key)
		}
		return nil
	}
	if s := c.settle(); s != nil {
		key := ReservationKey(s.Reservation)
		reservation := r.Fact(key).GetReservation()
		if reservation == nil {
			return &Verdict{NoReservation, "", "no such reservation is on record"}
		}
		return foreignReservation(c, key, reservation)
	}
	if charge := c.Body.GetCharge(); charge != nil {
		return publishableCharge(r, c, charge)
	}
	if e := c.Body.GetPublish(); e != nil {
		return publishableEpoch(r, c.Signer(), e)
	}
	return m.signedByAdmins(r, c)
}

func badWitness(epochKey string) *Verdict {
	return &Verdict{BadWitness, epochKey, "the witness does not allow this agent this action: it is damaged, or someone else's"}
}

func foreignReservation(c *Command, key string, r *pb.Reservation) *Verdict {
	switch {
	case !sameHolder(r.Holder, c.Holder()):
		return &Verdict{NoReservation, key, "the reservation is for another agent, action or resource"}
	case !bytes.Equal(Root(r.Levels), c.settle().Root):
		return &Verdict{NoReservation, key, "the reservation is within another budget than the command names"}
	}
	return nil
}

func containsKey(keys [][]byte, key []byte) bool {
	_, found := slices.BinarySearchFunc(keys, key, bytes.Compare)
	return found
}

// A Block executes commands at one height and time.
type Block struct {
	machine Machine
	state   State
	height  int64
	timeMs  int64
	// These are of the command in progress. shortfall is nil unless draw has set it.
	at        Timing
	shortfall *pb.Shortfall
	// reclaims is how many more lapses the block's reserves may share.
	reclaims int
}

// Begin starts a block. Its time must not be before the last block's.
func (m Machine) Begin(s State, height, timeMs int64) *Block {
	return &Block{machine: m, state: s, height: height, timeMs: timeMs, reclaims: maxReclaims}
}

// A Timing is what the validators agree on about the time, at one point of a
// block, in milliseconds since the Unix epoch. Unlike a block's time it can run
// backwards, so safety rests on Lapse facts, which cannot.
type Timing struct {
	// ArrivedMs is when the command arrived, which decides whether it is in time.
	ArrivedMs int64
	// HorizonMs is the last deadline whose holds may be freed. No use that came in
	// time for one of those is still to execute.
	HorizonMs int64
	// NowMs is the same for the whole block, and no earlier than any horizon in it.
	NowMs int64
}

// Execute is ExecuteAt with the block's time for all, as under protocol 1.
func (b *Block) Execute(c *Command) Verdict {
	return b.ExecuteAt(c, Timing{b.timeMs, b.timeMs, b.timeMs})
}

// ExecuteAt gives a publishable command its verdict, and records that. A command
// that has a verdict must not be executed again.
func (b *Block) ExecuteAt(c *Command, at Timing) Verdict {
	b.at, b.shortfall = at, nil
	var v Verdict
	switch k := c.Body.Kind.(type) {
	case *pb.Command_Reserve:
		v = b.reserve(c, k.Reserve)
	case *pb.Command_Use:
		v = b.settle(c, k.Use.Reservation, Used, k.Use.Binding)
	case *pb.Command_Release:
		v = b.settle(c, k.Release.Reservation, Released, nil)
	case *pb.Command_Claim:
		v = b.claim(c, k.Claim)
	case *pb.Command_Charge:
		v = b.charge(c, k.Charge)
	case *pb.Command_Publish:
		v = b.publish(c, k.Publish)
	case *pb.Command_Govern:
		v = b.govern(c, k.Govern)
	}
	b.record(c.ID, &pb.Fact{Kind: &pb.Fact_Verdict{Verdict: &pb.Verdict{Outcome: pb.Outcome(v.Outcome), Fact: v.Fact, Shortfall: b.shortfall}}})
	return v
}

func (b *Block) record(tx []byte, f *pb.Fact) string {
	f.Height, f.TimeMs, f.Tx = b.height, b.timeMs, tx
	return Record(b.state, f)
}
