package web

import (
	"cmp"
	"slices"

	"github.com/fairbind/fairbind/internal/inspect/explain"
	"github.com/fairbind/fairbind/internal/validator/metrics"
)

// A timeline has this many columns. Arrivals at different times are at least
// two apart, which on a phone is the width of a marker.
const columns = 24

// captionColumns is the width of the time under a marker.
const captionColumns = 5

type raceView struct {
	*explain.Race
	// Succeeded counts among the commands shown. Several can, as on a budget.
	Succeeded int
	// Winner is set if one alone succeeded, and it had rivals.
	Winner *explain.Command
	Lanes  []lane
}

// A lane is one validator's timeline.
type lane struct {
	explain.Validator
	Name  string
	Marks []mark
	// Dissents is set if it reported two commands against their final order.
	Dissents bool
}

type mark struct {
	explain.Arrival
	// Percent is the place along the lane.
	Percent float64
	// After is the time since the lane's first arrival, in seconds.
	After float64
	// Timed is set where there is room to write After.
	Timed bool
}

// Size counts the command and all its rivals.
func (v *raceView) Size() int { return len(v.Commands) + v.MoreRivals }

func viewOf(race *explain.Race, known []metrics.Validator) *raceView {
	view := &raceView{Race: race}
	var succeeded []explain.Command
	for _, c := range race.Commands {
		if c.Outcome.OK() {
			succeeded = append(succeeded, c)
		}
	}
	if view.Succeeded = len(succeeded); view.Succeeded == 1 && len(race.Commands) > 1 {
		// Unless it took a one-shot resource, rivals not shown may have succeeded.
		if c := succeeded[0]; race.MoreRivals == 0 || (c.Command == "reserve" && c.Amount == 0) {
			view.Winner = &c
		}
	}
	for _, v := range race.Validators {
		l := lane{Validator: v}
		if at := slices.IndexFunc(known, func(k metrics.Validator) bool { return k.Address == v.Address }); at >= 0 {
			l.Name = known[at].Name
		}
		positions, free := v.Positions(columns), 0
		for i, a := range v.Arrivals {
			m := mark{Arrival: a, Percent: 100 * float64(positions[i]) / columns, After: (float64(a.Stamp) - float64(v.Arrivals[0].Stamp)) / 1e6}
			if m.After > 0 && positions[i] >= free {
				m.Timed, free = true, positions[i]+captionColumns
			}
			l.Marks = append(l.Marks, m)
			// Labels follow the final order, and equal stamps keep it.
			l.Dissents = l.Dissents || (i > 0 && a.Label < v.Arrivals[i-1].Label)
		}
		view.Lanes = append(view.Lanes, l)
	}
	slices.SortFunc(view.Lanes, func(a, b lane) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Address, b.Address)) })
	return view
}
