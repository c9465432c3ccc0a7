package mcpserver

import (
	"errors"
	"fmt"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

// The outcomes that are not the ledger's.
const (
	answered  = "answered"
	pending   = "pending"
	denied    = "denied"
	overLimit = "over_limit"
	invalid   = "invalid"
	failed    = "failed"
)

// The values of Result.Spent.
const (
	spentNo      = "no"
	spentYes     = "yes"
	spentEarlier = "earlier"
	spentUnknown = "unknown"
)

// A Result is what each tool but "grants" returns.
type Result struct {
	Outcome     string  `json:"outcome" jsonschema:"what happened, such as reserved, used, released, answered, pending, conflict, exhausted, denied or unknown"`
	Spent       string  `json:"spent" jsonschema:"yes: a use is on the ledger; earlier: an earlier command made it, and nothing more was spent; no; or unknown"`
	Next        string  `json:"next" jsonschema:"what to do now"`
	Reason      string  `json:"reason,omitempty"`
	Proven      bool    `json:"proven" jsonschema:"whether the ledger's part of the outcome rests on a verified proof"`
	Resource    string  `json:"resource,omitempty"`
	Action      string  `json:"action,omitempty"`
	Tx          string  `json:"tx,omitempty" jsonschema:"the command's id"`
	Reservation string  `json:"reservation,omitempty"`
	Amount      uint64  `json:"amount,omitempty"`
	Cost        *uint64 `json:"cost,omitempty" jsonschema:"what the gateway has charged for the use; the rest of the amount is given back"`
	Full        *Full   `json:"full,omitempty"`
	Lapses      string  `json:"lapses,omitempty" jsonschema:"when the reservation lapses, unless it is used"`
	Signed      string  `json:"signed,omitempty" jsonschema:"the unsettled command itself, which settle needs only after this server restarts"`
	Resume      string  `json:"resume,omitempty" jsonschema:"give this to the same call, to get its answer without spending again"`
	Budget      *Budget `json:"budget,omitempty"`
	Yours       *Yours  `json:"yours,omitempty"`
	Answer      *Answer `json:"answer,omitempty"`
}

// Yours is the agent's own part of a resource.
type Yours struct {
	Open     []string          `json:"open" jsonschema:"reservations that can still be used"`
	Lapses   map[string]string `json:"lapses,omitempty" jsonschema:"the deadline of each open reservation that has one"`
	Overdue  []string          `json:"overdue,omitempty" jsonschema:"reservations that the ledger still counts, but whose deadline has passed"`
	Latest   string            `json:"latest,omitempty" jsonschema:"what became of the latest reservation: reserved, used, released or expired"`
	LatestTx string            `json:"latest_tx,omitempty" jsonschema:"the command that did that"`
}

// A stop is a reason to send nothing, with its outcome.
type stop struct{ outcome, reason string }

func (s *stop) Error() string { return s.reason }

func invalidf(format string, args ...any) error { return &stop{invalid, fmt.Sprintf(format, args...)} }

var advice = map[string]string{
	"used":           "The use is on the ledger. Do not repeat it.",
	"charged":        "The use has been charged what it really cost. Do not repeat it.",
	"released":       "The reservation is given back, and others can take it.",
	"conflict":       `Another reservation has the resource. Try again only if "status" shows it free.`,
	"exhausted":      `The budget has no room for this amount. Ask for less, or wait until "status" shows that holds have lapsed.`,
	"stale_witness":  "The policy has changed, and the grant could not be renewed. Ask the user for a new grant.",
	"bad_witness":    "The grant is not valid. Ask the user for a new one.",
	"no_reservation": `This agent has no such reservation. "status" lists the open ones, and "reserve" makes one.`,
	"already_used":   "The reservation was used before, and cannot be used again. Do not retry.",
	"expired":        "The hold has lapsed. Reserve again if it is still needed.",
	"irrevocable":    "This reservation cannot be given back. It stays this agent's to use.",
	"refused":        "The request was not forwarded, and repeating it will not help. Change it as the reason says, or tell the user.",
	denied:           `This agent may not do this, and retrying will not help. "grants" lists what it has.`,
	overLimit:        "Only the user can raise this limit. Do not split the amount to get around it.",
	invalid:          "Nothing was sent. Correct the arguments as the reason says.",
	failed:           "Nothing was spent by this attempt. It is safe to try again later with the same arguments.",
}

// unsent reports a failure from before any command was sent.
func unsent(err error) Result {
	outcome := failed
	if s, ok := errors.AsType[*stop](err); ok {
		outcome = s.outcome
	} else if errors.Is(err, client.ErrDenied) || errors.Is(err, client.ErrSpent) {
		outcome = denied
	} else if errors.Is(err, client.ErrAmbiguous) {
		outcome = invalid
	}
	return Result{Outcome: outcome, Spent: spentNo, Reason: err.Error(), Next: advice[outcome]}
}

func idText(id client.ID) string {
	if id == (client.ID{}) {
		return ""
	}
	return id.String()
}

// parseID takes an argument that may be left out.
func parseID(name, text string) (id client.ID, err error) {
	if text == "" {
		return id, nil
	}
	// The zero id stands for none, which would spend something else.
	if id, err = client.ParseID(text); err != nil || id == (client.ID{}) {
		return id, invalidf("%s is not an id from an earlier result, of 64 hex digits", name)
	}
	return id, nil
}

// report describes what the ledger did, and remembers a command that is unsettled.
func (s *server) report(r client.Result) Result {
	out := Result{
		Outcome: r.Outcome.String(), Spent: spentNo, Next: advice[r.Outcome.String()], Reason: r.Reason, Proven: r.Proven,
		Tx: idText(r.Tx), Reservation: idText(r.Reservation), Amount: r.Amount, Signed: r.Signed,
	}
	if r.Signed != "" {
		s.unsettled.Add(r.Tx, r.Signed)
	}
	switch {
	case r.Outcome == authz.Unknown || r.Outcome == authz.Busy:
		out.Spent = spentUnknown
		out.Next = fmt.Sprintf(`The command may still take effect, so do not make a new one. Run "settle" with tx %s until it gives another outcome.`, r.Tx)
	case r.Outcome == authz.Charged:
		out.Spent, out.Cost = spentEarlier, &r.Cost
	case r.Full != nil:
		out.noRoom(r.Full)
	case r.Outcome == authz.Used && r.Repeat:
		out.Spent = spentEarlier
	case r.Outcome == authz.Used:
		out.Spent = spentYes
	case r.Outcome == authz.Reserved:
		out.Lapses, out.Next = r.Deadline, `Give this reservation to "call" for an API request, or else to "use". `
		if r.Deadline == "" {
			out.Next += "It never lapses, and cannot be given back."
		} else {
			out.Next += `Do so before it lapses, or "release" it.`
		}
	case out.Next == "":
		out.Next = "This outcome is final. Tell the user."
	}
	return out
}
