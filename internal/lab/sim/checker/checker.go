// Package checker judges a simulated run against the guarantees of
// docs/protocol.md. It is told what really happened, and when. It shares no
// logic with the product: its conflict relation, its batches and its verdicts
// are its own, and it imports only the generated wire types.
package checker

import (
	"cmp"
	"fmt"
	"math"
	"time"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// The properties that a run can break.
const (
	Safety       = "authorization safety"
	Verdicts     = "verdict model"
	FirstArrival = "first arrival"
	BatchOrder   = "batch order"
	Separation   = "separation"
	FirstK       = "first k"
	Liveness     = "liveness"
	Evidence     = "report evidence"
	TimelyUse    = "timely use"
	Room         = "room"
	// Totals is that what a node says is used of a budget is what its uses cost.
	Totals = "totals"
	// Refusals is that a correct node has a documented reason for each answer.
	Refusals = "justified refusals"
	// Recovery is that stamps follow a clock that has been corrected.
	Recovery = "clock recovery"
)

// A Violation is one breach of a property.
type Violation struct{ Property, Detail string }

// Counts says how often each named thing happened.
type Counts map[string]int

// A Kind is what a command asks for.
type Kind string

// The kinds of command.
const (
	Reserve Kind = "reserve"
	Use     Kind = "use"
	Release Kind = "release"
	Claim   Kind = "claim"
	// Charge has the gateway as its Agent, and the cost as its Amount.
	Charge Kind = "charge"
	// Register is a policy's first epoch, and Publish a later one.
	Register Kind = "register"
	Publish  Kind = "publish"
	Govern   Kind = "govern"
)

// A Command is what its author meant by a transaction.
type Command struct {
	Tx   []byte
	Kind Kind
	// Owner is that of the policy, and empty for a Govern.
	Owner, Policy, Resource, Agent string
	// Number is the epoch, or the sequence number of a Govern.
	Number                  uint64
	Amount, Ceiling, HoldMs uint64
	// WithUse marks a reserve that carries its use.
	WithUse bool
	// Per, Offset and Within are as in a permit. Gateway is the one that a reserve
	// names, or that an epoch lists.
	Per     pb.Per
	Offset  int32
	Within  []Level
	Gateway string
	// Target is the reserve that a use, release or charge is about.
	Target *Command
	// A Govern suspends or restores its Policy, or else moves to protocol 2 no
	// sooner than height UpgradeAt, or else gives Validator its Power.
	Suspend   bool
	UpgradeAt int64
	Validator int
	Power     int64
	// DeadlineMs is what the chain tells the holder of a reserve's reservation.
	DeadlineMs int64

	// The checker fills in the rest. Heights are 0 until it happens.
	Published, Executed int64
	Publisher           int
	Outcome             string
	// Direct says that it never waited. Published is then the height of its verdict.
	Direct bool

	id, position int
	// born is the height at which it was made, and ripe the last block after which
	// a node admitted it at a place that it had kept.
	born, ripe int64
	// A node's place for it is no earlier than seen, and no later than a receipt.
	seen     map[int]time.Duration
	receipts map[int][]receipt
	// astray is set if a clock that had jumped stamped it, and checkedLate if a node
	// voted while checking it.
	doomed, astray, checkedLate bool
}

func (c *Command) String() string {
	switch c.Kind {
	case Reserve:
		return fmt.Sprintf("#%d(%s reserves %d/%d of %s/%s, epoch %d, hold %d ms, use %t, %v within %v, gateway %q)",
			c.id, c.Agent, c.Amount, c.Ceiling, c.Policy, c.Resource, c.Number, c.HoldMs, c.WithUse, c.Per, c.Within, c.Gateway)
	case Charge:
		return fmt.Sprintf("#%d(%s charges %d for #%d)", c.id, c.Agent, c.Amount, c.Target.id)
	case Use, Release:
		return fmt.Sprintf("#%d(%s %ss #%d of %s)", c.id, c.Agent, c.Kind, c.Target.id, c.Resource)
	case Claim:
		return fmt.Sprintf("#%d(%s claims %s, epoch %d)", c.id, c.Agent, c.Resource, c.Number)
	case Register, Publish:
		return fmt.Sprintf("#%d(epoch %d of %s)", c.id, c.Number, c.Policy)
	}
	switch {
	case c.Policy != "":
		return fmt.Sprintf("#%d(change %d: %s is suspended: %t)", c.id, c.Number, c.Policy, c.Suspend)
	case c.UpgradeAt != 0:
		return fmt.Sprintf("#%d(change %d: protocol 2 from height %d)", c.id, c.Number, c.UpgradeAt)
	default:
		return fmt.Sprintf("#%d(change %d: node %d gets power %d)", c.id, c.Number, c.Validator, c.Power)
	}
}

// ID is the command's number in the run.
func (c *Command) ID() int { return c.id }

func (c *Command) signer() string { return cmp.Or(c.Agent, c.Owner) }

// rulesPolicy reports whether a command is an update, a suspension or its end.
func (c *Command) rulesPolicy() bool { return c.Kind == Publish || c.Kind == Govern && c.Policy != "" }

// rivals is the table of conflicts, by pairs of kinds and not by keys.
func rivals(a, b *Command) bool {
	switch {
	case a == b:
		return false
	case a.Kind == Govern && b.Kind == Govern:
		return true
	case a.Policy != b.Policy:
		return false
	case a.Kind == Register || b.Kind == Register:
		return a.Kind == b.Kind
	case a.rulesPolicy():
		return b.rulesPolicy() || b.Kind == Reserve
	case b.rulesPolicy():
		return a.Kind == Reserve
	default:
		return a.contends(b) && (a.Kind == Claim) == (b.Kind == Claim)
	}
}

// A Setting is what a run starts from.
type Setting struct {
	// Genesis is where the true times that the checker is told count from.
	Genesis  time.Time
	Protocol uint32
	Founders map[int]int64
	Faulty   map[int]bool
	// Correct clocks stay within Epsilon ahead of the true time, unless one jumps.
	Epsilon time.Duration
	Limits  Limits
}

// A Checker follows one run. Nodes go by their index.
type Checker struct {
	Setting
	Violations []Violation
	Counts     Counts
	// Waiting is the waiting list after the last block.
	Waiting []*Command

	commands []*Command
	byTx     map[string]*Command
	executed int
	// sets holds each height's powers, from height 0 to two past the chain, and
	// terms what held after each, from height 0.
	sets   []map[int]int64
	terms  []terms
	blocks []*tally
	model  model

	room      room
	desks     map[int]*desk
	firstVote map[blockAt]instant
	cast      map[voteAt]string
	late      map[lateAt]bool
}

// New starts at genesis.
func New(s Setting) *Checker {
	k := &Checker{
		Setting: s, Counts: Counts{}, byTx: map[string]*Command{},
		sets: []map[int]int64{s.Founders, s.Founders, s.Founders},
		room: newRoom(s.Limits), desks: map[int]*desk{}, firstVote: map[blockAt]instant{}, cast: map[voteAt]string{}, late: map[lateAt]bool{},
	}
	k.model = newModel(s, k.count)
	k.terms = []terms{k.model.clone()}
	return k
}

// Add introduces a command, before anyone has seen it.
func (k *Checker) Add(c *Command) {
	c.id, c.born, c.position = len(k.commands), k.height(), math.MaxInt
	c.seen, c.receipts = map[int]time.Duration{}, map[int][]receipt{}
	k.commands, k.byTx[string(c.Tx)] = append(k.commands, c), c
}

// Fail records a violation.
func (k *Checker) Fail(property, format string, args ...any) {
	k.Violations = append(k.Violations, Violation{property, fmt.Sprintf(format, args...)})
}

// height is the height being decided.
func (k *Checker) height() int64 { return int64(len(k.blocks)) + 1 }

// Powers returns the validators of a height, up to two past the chain.
func (k *Checker) Powers(height int64) map[int]int64 { return k.sets[height] }

// Epoch returns a policy's current epoch.
func (k *Checker) Epoch(policy string) uint64 { return k.model.epochs[policy] }

// Changes returns how many changes the admins have made.
func (k *Checker) Changes() uint64 { return k.model.changes }

// Reserved reports whether a command made a reservation.
func (k *Checker) Reserved(c *Command) bool { return k.model.byReserve[c] != nil }

// Open reports whether it made one that is neither settled nor freed.
func (k *Checker) Open(c *Command) bool {
	r := k.model.byReserve[c]
	return r != nil && r.settler == nil && len(r.freedIn) == 0
}

// Protocol returns that of a height, up to the one being decided.
func (k *Checker) Protocol(height int64) uint32 { return k.terms[max(height-1, 0)].protocol }

// Upgrading reports whether an upgrade is scheduled.
func (k *Checker) Upgrading() bool { return k.model.upgradeAt != 0 }

// Suspended reports whether a policy is.
func (k *Checker) Suspended(policy string) bool { return k.model.suspended[policy] }

// Publishable reports whether the next block may publish a command that none has.
func (k *Checker) Publishable(c *Command) bool {
	switch p := k.past(k.height() - 1); {
	case p.tooNew(c):
		return false
	case c.Kind == Charge:
		return k.model.byReserve[c.Target].chargeableBy(c)
	case c.Target != nil:
		return k.Reserved(c.Target) && c.Target.Agent == c.Agent
	case c.asks():
		return !p.early(c)
	default:
		return true
	}
}
