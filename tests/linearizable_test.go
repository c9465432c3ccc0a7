package tests

import (
	"maps"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

// An exchange is one call as its agent saw it.
type exchange struct {
	kind                    client.Kind
	agent, resource, amount int
	// reservation is the one that a reserve would make, or that a use names.
	reservation    client.ID
	sent, answered time.Duration
	result         client.Result
}

// holdings is one resource in the sequential specification, which shares no
// logic with authz.
type holdings map[client.ID]holding

type holding struct {
	agent, amount int
	used          bool
}

func (h holdings) with(id client.ID, value holding) holdings {
	next := maps.Clone(h)
	next[id] = value
	return next
}

// apply returns a call's outcome, the reservation that a success is about, and
// the next state.
func (h holdings) apply(e exchange) (authz.Outcome, client.ID, holdings) {
	if e.kind == client.Use {
		switch held, ok := h[e.reservation]; {
		case !ok || held.agent != e.agent:
			return authz.NoReservation, client.ID{}, h
		case held.used:
			return authz.AlreadyUsed, client.ID{}, h
		default:
			return authz.Used, e.reservation, h.with(e.reservation, holding{held.agent, held.amount, true})
		}
	}
	room, oneShot := capacityOf(e.resource), capacityOf(e.resource) == 1
	for id, held := range h {
		if oneShot && held.agent == e.agent {
			return authz.Reserved, id, h
		}
		room -= held.amount
	}
	switch {
	case e.amount <= room:
		return authz.Reserved, e.reservation, h.with(e.reservation, holding{agent: e.agent, amount: e.amount})
	case oneShot:
		return authz.Conflict, client.ID{}, h
	}
	return authz.Exhausted, client.ID{}, h
}

// unsettled says that a command may execute at any later time, or never.
func (e exchange) unsettled() bool {
	return e.result.Outcome == authz.Unknown || e.result.Outcome == authz.Busy
}

var reservationModel = porcupine.Model{
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		parts := map[int][]porcupine.Operation{}
		for _, op := range history {
			resource := op.Input.(exchange).resource
			parts[resource] = append(parts[resource], op)
		}
		return slices.Collect(maps.Values(parts))
	},
	Init:  func() any { return holdings{} },
	Equal: func(a, b any) bool { return maps.Equal(a.(holdings), b.(holdings)) },
	Step: func(state, input, _ any) (bool, any) {
		e := input.(exchange)
		outcome, reservation, next := state.(holdings).apply(e)
		return e.unsettled() || (e.result.Outcome == outcome && e.result.Reservation == reservation), next
	},
}

func linearizable(history []exchange) porcupine.CheckResult {
	ops := make([]porcupine.Operation, len(history))
	for i, e := range history {
		ops[i] = porcupine.Operation{Input: e, Call: int64(e.sent), Return: int64(e.answered)}
		if e.unsettled() {
			// It never returns. To take effect after all others is to take none.
			ops[i].Return = math.MaxInt64
		}
	}
	return porcupine.CheckOperationsTimeout(reservationModel, ops, patience)
}

func TestLinearizabilityCheckCanFail(t *testing.T) {
	const one, four = 0, 1 // resources, by capacity
	call := func(kind client.Kind, resource, agent int, from, to time.Duration, outcome authz.Outcome) exchange {
		e := exchange{kind, agent, resource, 1 + resource, client.ID{byte(1 + agent)}, from, to, client.Result{Outcome: outcome}}
		if outcome.OK() {
			e.result.Reservation = e.reservation
		}
		return e
	}
	reserve := func(agent int, from, to time.Duration, outcome authz.Outcome) exchange {
		return call(client.Reserve, one, agent, from, to, outcome)
	}
	use := func(agent int, from, to time.Duration, outcome authz.Outcome) exchange {
		return call(client.Use, one, agent, from, to, outcome)
	}
	draw := func(agent int, outcome authz.Outcome) exchange {
		return call(client.Reserve, four, agent, 1, 2, outcome)
	}
	for want, histories := range map[porcupine.CheckResult]map[string][]exchange{
		porcupine.Ok: {
			"either of two at once wins": {reserve(0, 1, 4, authz.Conflict), reserve(1, 2, 3, authz.Reserved)},
			"unknown never executes":     {reserve(0, 1, 2, authz.Unknown), reserve(1, 3, 4, authz.Reserved)},
			"unknown executes late":      {reserve(0, 1, 2, authz.Unknown), use(0, 3, 4, authz.NoReservation), use(0, 5, 6, authz.Used)},
			"busy executes after all":    {reserve(0, 1, 2, authz.Busy), reserve(1, 3, 4, authz.Conflict)},
			"a budget runs out":          {draw(0, authz.Reserved), draw(1, authz.Exhausted), draw(2, authz.Reserved)},
		},
		porcupine.Illegal: {
			"two winners":                 {reserve(0, 1, 4, authz.Reserved), reserve(1, 2, 3, authz.Reserved)},
			"a loss to a later call":      {reserve(0, 1, 2, authz.Conflict), reserve(1, 3, 4, authz.Reserved)},
			"a loss to a later unknown":   {reserve(0, 1, 2, authz.Conflict), reserve(1, 3, 4, authz.Unknown)},
			"a double use":                {reserve(0, 1, 2, authz.Reserved), use(0, 3, 4, authz.Used), use(0, 3, 4, authz.Used)},
			"a lost reservation":          {reserve(0, 1, 2, authz.Reserved), use(0, 3, 4, authz.NoReservation)},
			"unknown both wins and loses": {reserve(0, 1, 2, authz.Unknown), reserve(1, 3, 4, authz.Reserved), use(0, 5, 6, authz.Used)},
			"a budget is overdrawn":       {draw(0, authz.Reserved), draw(1, authz.Reserved), draw(2, authz.Reserved)},
		},
	} {
		for name, history := range histories {
			if got := linearizable(history); got != want {
				t.Errorf("%s: got %s, want %s", name, got, want)
			}
		}
	}
}
