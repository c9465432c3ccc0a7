package explain

import (
	"fmt"
	"slices"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

// Self returns the command that the race was asked about.
func (r *Race) Self() Command { return r.Commands[r.place(r.Tx)] }

func (r *Race) place(id client.ID) int {
	return slices.IndexFunc(r.Commands, func(c Command) bool { return c.Tx == id })
}

// effects say what an earlier command did to a refused one.
var effects = map[authz.Outcome]string{
	authz.Conflict:      "took it first",
	authz.Exhausted:     "was the last to fit: too little was left under the ceiling",
	authz.StaleWitness:  "had changed the policy",
	authz.AlreadyUsed:   "had used the reservation",
	authz.NoReservation: "had released the reservation",
	authz.Duplicate:     "had already done the same",
}

func (r *Race) reason(cause *runner) string {
	self, at := r.Self(), r.place(r.Tx)
	switch {
	case r.Outcome == authz.Expired:
		return "The hold had lapsed by the time of this block."
	case r.Outcome == authz.Exhausted && cause != nil && cause.Kind() == "publish":
		return "The amount is over the ceiling of the grant."
	case cause != nil && effects[r.Outcome] != "":
		other := r.Commands[r.place(client.ID(cause.ID))]
		return fmt.Sprintf("%s %s. %s", other.Label, effects[r.Outcome], r.whyBefore(other, self))
	case r.Outcome == authz.Exhausted:
		return "Too little was left under the ceiling."
	case !r.Outcome.OK():
		return fmt.Sprintf("It was refused as %s, whatever the order.", r.Outcome)
	case len(r.Commands) == 1:
		return "It had no rival."
	case at == len(r.Commands)-1:
		return "Its rivals executed before it, and none stood in its way."
	}
	return r.whyBefore(self, r.Commands[at+1])
}

func (r *Race) whyBefore(first, second Command) string {
	var ahead, behind, heard int64
	for _, v := range r.Validators {
		a := slices.IndexFunc(v.Arrivals, func(a Arrival) bool { return a.Label == first.Label })
		b := slices.IndexFunc(v.Arrivals, func(a Arrival) bool { return a.Label == second.Label })
		if a < 0 || b < 0 {
			continue
		}
		heard += v.Power
		if v.Arrivals[a].Stamp < v.Arrivals[b].Stamp {
			ahead += v.Power
		} else if v.Arrivals[a].Stamp > v.Arrivals[b].Stamp {
			behind += v.Power
		}
	}
	tally := fmt.Sprintf("Validators with %d of %d voting power received %s before %s", ahead, heard, first.Label, second.Label)
	switch {
	case heard == 0:
		return fmt.Sprintf("%s executed in an earlier block than %s.", first.Label, second.Label)
	case first.Height != second.Height && ahead <= behind:
		return fmt.Sprintf("%s. %s executed in an earlier block, whose reports had no majority for making it wait.", tally, first.Label)
	case first.Height != second.Height || first.Batch != second.Batch:
		return tally + "."
	case ahead == behind:
		return fmt.Sprintf("%s, and as much the reverse. Such a tie is one batch, in which the median stamp decides, and then the id.", tally)
	}
	return fmt.Sprintf("%s. With other rivals they form a cycle, one batch of %d, in which the median stamp decides.", tally, first.BatchSize)
}
