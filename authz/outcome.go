package authz

import (
	"fmt"
	"strings"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// An Outcome is what became of a command. The zero value is not a success.
type Outcome pb.Outcome

// The outcomes. docs/wire.md says what each means.
const (
	Unknown = Outcome(pb.Outcome_OUTCOME_UNKNOWN)

	Reserved  = Outcome(pb.Outcome_OUTCOME_RESERVED)
	Used      = Outcome(pb.Outcome_OUTCOME_USED)
	Claimed   = Outcome(pb.Outcome_OUTCOME_CLAIMED)
	Released  = Outcome(pb.Outcome_OUTCOME_RELEASED)
	Published = Outcome(pb.Outcome_OUTCOME_PUBLISHED)
	Governed  = Outcome(pb.Outcome_OUTCOME_GOVERNED)
	Charged   = Outcome(pb.Outcome_OUTCOME_CHARGED)

	Malformed     = Outcome(pb.Outcome_OUTCOME_MALFORMED)
	BadSignature  = Outcome(pb.Outcome_OUTCOME_BAD_SIGNATURE)
	Duplicate     = Outcome(pb.Outcome_OUTCOME_DUPLICATE)
	Unauthorized  = Outcome(pb.Outcome_OUTCOME_UNAUTHORIZED)
	Conflict      = Outcome(pb.Outcome_OUTCOME_CONFLICT)
	StaleWitness  = Outcome(pb.Outcome_OUTCOME_STALE_WITNESS)
	BadWitness    = Outcome(pb.Outcome_OUTCOME_BAD_WITNESS)
	NoReservation = Outcome(pb.Outcome_OUTCOME_NO_RESERVATION)
	AlreadyUsed   = Outcome(pb.Outcome_OUTCOME_ALREADY_USED)
	Exhausted     = Outcome(pb.Outcome_OUTCOME_EXHAUSTED)
	Expired       = Outcome(pb.Outcome_OUTCOME_EXPIRED)
	Busy          = Outcome(pb.Outcome_OUTCOME_BUSY)
	Irrevocable   = Outcome(pb.Outcome_OUTCOME_IRREVOCABLE)
	InvalidChange = Outcome(pb.Outcome_OUTCOME_INVALID_CHANGE)
	NeedsUpgrade  = Outcome(pb.Outcome_OUTCOME_NEEDS_UPGRADE)
)

const enumPrefix = "OUTCOME_"

// OK reports whether the command did what it asked.
func (o Outcome) OK() bool { return o >= Reserved }

// Code is the outcome's ABCI code, the same from CheckTx and in a block.
func (o Outcome) Code() uint32 {
	if o.OK() {
		return 0
	}
	return uint32(max(o, Malformed))
}

// String returns the name that the command line and events use.
func (o Outcome) String() string {
	return strings.ToLower(strings.TrimPrefix(pb.Outcome(o).String(), enumPrefix))
}

// MarshalText implements encoding.TextMarshaler.
func (o Outcome) MarshalText() ([]byte, error) { return []byte(o.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (o *Outcome) UnmarshalText(text []byte) error {
	read := Outcome(pb.Outcome_value[enumPrefix+strings.ToUpper(string(text))])
	if read.String() != string(text) {
		return fmt.Errorf("unknown outcome %q", text)
	}
	*o = read
	return nil
}

// A Verdict is an outcome with its grounds.
type Verdict struct {
	Outcome Outcome
	// Fact is the key of the fact that the command wrote, or that stood in its
	// way. It may be empty in a refusal.
	Fact string
	// Reason explains a refusal. It is for people, and not part of consensus.
	Reason string
}
