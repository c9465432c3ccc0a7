// Package checker judges a simulated run against the guarantees of
// docs/protocol.md. It is told what really happened, and when. It shares no
// logic with the product: its conflict relation, its batches and its verdicts
// are its own, and it imports only the generated wire types.
package checker

import (
	"fmt"
	"math"
	"time"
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
	Publish Kind = "publish"
	Govern  Kind = "govern"
)

// A Command is what its author meant by a transaction.
type Command struct {
	Tx                      []byte
	Kind                    Kind
	Policy, Resource, Agent string
	// Number is the epoch, or the sequence number of a Govern.
	Number                  uint64
	Amount, Ceiling, HoldMs uint64
	// WithUse marks a reserve that carries its use.
	WithUse bool
	// Target is the reserve that a use or release settles.
	Target *Command
	// Validator gets Power from a Govern.
	Validator int
	Power     int64

	// The checker fills in the rest. Heights are 0 until it happens.
	Published, Executed int64
	Publisher           int
	Outcome             string

	id, position int
	born         int64
	// These are true times, by node. Its place in line is no earlier than seen,
	// and no later than received.
	seen, received, admitted map[int]time.Duration
	doomed                   bool
}

func (c *Command) String() string {
	switch c.Kind {
	case Reserve:
		return fmt.Sprintf("#%d(%s reserves %d/%d of %s, epoch %d, hold %d ms, use %t)", c.id, c.Agent, c.Amount, c.Ceiling, c.Resource, c.Number, c.HoldMs, c.WithUse)
	case Use, Release:
		return fmt.Sprintf("#%d(%s %ss #%d of %s)", c.id, c.Agent, c.Kind, c.Target.id, c.Resource)
	case Claim:
		return fmt.Sprintf("#%d(%s claims %s, epoch %d)", c.id, c.Agent, c.Resource, c.Number)
	case Publish:
		return fmt.Sprintf("#%d(epoch %d of %s)", c.id, c.Number, c.Policy)
	default:
		return fmt.Sprintf("#%d(change %d: node %d gets power %d)", c.id, c.Number, c.Validator, c.Power)
	}
}

// ID is the command's number in the run.
func (c *Command) ID() int { return c.id }

// rivals is the table of conflicts, by pairs of kinds and not by keys.
func rivals(a, b *Command) bool {
	spends := func(c *Command) bool { return c.Kind == Reserve || c.Kind == Use || c.Kind == Release }
	switch {
	case a == b:
		return false
	case a.Kind == Govern || b.Kind == Govern:
		return a.Kind == b.Kind
	case a.Policy != b.Policy:
		return false
	case a.Kind == Publish:
		return b.Kind == Publish || b.Kind == Reserve
	case b.Kind == Publish:
		return a.Kind == Reserve
	default:
		return a.Resource == b.Resource && spends(a) == spends(b)
	}
}

// A Checker follows one run. Nodes go by their index.
type Checker struct {
	Violations []Violation
	Counts     Counts
	// Waiting is the waiting list after the last block.
	Waiting []*Command

	faulty   map[int]bool
	epsilon  time.Duration
	commands []*Command
	byTx     map[string]*Command
	executed int
	// sets holds each height's powers, from height 0 to two past the chain.
	sets   []map[int]int64
	blocks []*tally
	model  model

	firstVote map[blockAt]time.Duration
	lastVote  map[int]time.Duration
	cast      map[voteAt]string
}

// New starts at genesis. Correct clocks stay within epsilon of each other.
func New(powers map[int]int64, faulty map[int]bool, epsilon time.Duration) *Checker {
	return &Checker{
		Counts: Counts{}, faulty: faulty, epsilon: epsilon, byTx: map[string]*Command{},
		sets: []map[int]int64{powers, powers, powers}, model: newModel(powers),
		firstVote: map[blockAt]time.Duration{}, lastVote: map[int]time.Duration{}, cast: map[voteAt]string{},
	}
}

// Add introduces a command, before anyone has seen it.
func (k *Checker) Add(c *Command) {
	c.id, c.born, c.position = len(k.commands), k.height(), math.MaxInt
	c.seen = map[int]time.Duration{}
	c.received, c.admitted = map[int]time.Duration{}, map[int]time.Duration{}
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

// Changes returns how often the validator set has changed.
func (k *Checker) Changes() uint64 { return k.model.changes }

// Reserved reports whether a command made a reservation.
func (k *Checker) Reserved(c *Command) bool { return k.model.byReserve[c] != nil }
