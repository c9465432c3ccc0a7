package issuer

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/remote/authorityapi"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

var nested = []string{"policy: ops", "policy: ops\nwitness: certificate", "  tokens: {capacity: 10,", "  team: {capacity: 1000, per: day}\n  tokens: {capacity: 900, per: hour, within: team,"}

func TestEachTermOfABudgetIsCommitted(t *testing.T) {
	seen := map[string]bool{}
	for _, edit := range [][]string{
		{}, {"capacity: 10,", "capacity: 10, per: day,"}, {"capacity: 10,", "capacity: 10, per: week,"},
		{"capacity: 10,", "capacity: 10, per: day,", "policy: ops", "policy: ops\nutc_offset: +1"},
		nested[2:], {nested[2], "  team: {capacity: 1001, per: day}\n  tokens: {capacity: 900, per: hour, within: team,"},
		{"resources:", fmt.Sprintf("gateways: {g: '%x'}\nresources:", agent(3))}, {"resources:", fmt.Sprintf("gateways: {g: '%x'}\nresources:", agent(4))},
	} {
		p := compile(t, "chain", file(t, edit...), Secret{1}, 1)
		if seen[string(p.epoch.Commitment)] || !bytes.Contains(unitGrant(t, p, alice).Encode(), []byte(`"format": 1`)) {
			t.Errorf("%q keeps an earlier commitment, or changes the format of a plain grant", edit)
		}
		seen[string(p.epoch.Commitment)] = true
	}
	if !seen[string(compile(t, "chain", file(t, "resources:", "gateways: {}\nresources:", "capacity: 10,", "capacity: $0.00001,"), Secret{1}, 1).epoch.Commitment)] {
		t.Error("another spelling changes the commitment")
	}
}

func TestANestedGrantIsFormat2(t *testing.T) {
	g, err := compile(t, "chain", file(t, nested...), Secret{1}, 1).Grant(alice, "tokens", "chat")
	check(t, err)
	again, err := client.ParseGrant(g.Encode())
	if check(t, err); !reflect.DeepEqual(again, g) || !bytes.Contains(g.Encode(), []byte(`"format": 2`)) {
		t.Errorf("%s is read as %+v", g.Encode(), again)
	}
	for old, bad := range map[string]string{`"day"`: `"daily"`, `"team"`: `""`, `"per": "hour"`: `"utc_offset": "noon"`} {
		if _, err := client.ParseGrant(bytes.Replace(g.Encode(), []byte(old), []byte(bad), 1)); err == nil {
			t.Errorf("a grant with %s is read", bad)
		}
	}
}

func TestCeilingsFollowEachLevelsPeriod(t *testing.T) {
	const hour, day = 3600_000, 24 * 3600_000
	p, err := compile(t, "chain", file(t, nested...), Secret{1}, 1).Find(alice, "tokens", "chat")
	check(t, err)
	for name, c := range map[string]struct {
		own, team pb.Tally
		at        int64
		amount    uint64
		want      []uint64
		full      *authorityapi.Full
	}{
		"steps":           {pb.Tally{Used: 300}, pb.Tally{Used: 400, Held: 100}, 0, 10, []uint64{448, 640}, nil},
		"a new hour":      {pb.Tally{Used: 900}, pb.Tally{Used: 900}, hour, 10, []uint64{256, 1000}, nil},
		"a new day":       {pb.Tally{Used: 900}, pb.Tally{Used: 900}, day, 10, []uint64{256, 256}, nil},
		"overage":         {pb.Tally{Used: 5000}, pb.Tally{Used: 5000}, 0, 10, []uint64{900, 1000}, &authorityapi.Full{Level: 1, ResetsMs: day}},
		"in flight":       {pb.Tally{}, pb.Tally{Used: 1000, Uncharged: 10}, 0, 10, []uint64{256, 1000}, &authorityapi.Full{Level: 1, ResetsMs: day, Pending: true}},
		"the one spent":   {pb.Tally{Used: 900}, pb.Tally{Used: 900, Held: 100}, 0, 10, []uint64{900, 1000}, &authorityapi.Full{ResetsMs: hour}},
		"never fits":      {pb.Tally{}, pb.Tally{}, 0, 1001, []uint64{256, 256}, &authorityapi.Full{}},
		"fits above only": {pb.Tally{}, pb.Tally{}, 0, 901, []uint64{256, 256}, &authorityapi.Full{}},
	} {
		c.own.Period, c.team.Period = &pb.Period{EndMs: hour}, &pb.Period{EndMs: day}
		u := &pb.Usage{Periods: []*pb.Tally{&c.own, &c.team}}
		got, full := p.Ceilings([]Demand{p.DemandAt(p.Levels[0], u, c.at), p.DemandAt(p.Levels[1], u, c.at)}, c.amount)
		if !slices.Equal(got, c.want) || !reflect.DeepEqual(full, c.full) {
			t.Errorf("%s: got %d and %+v", name, got, full)
		}
	}
}

func TestACrowdNeverShowsTheCapacity(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for range 100000 {
		capacity := 2 + random.Uint64N(1<<random.UintN(62))
		demand := random.Uint64N(2 * capacity)
		ceiling := crowdCeiling(capacity, demand)
		if ceiling >= capacity || ceiling < min(demand, capacity/2) || ceiling != step(capacity, demand) && ceiling&(ceiling-1) != 0 {
			t.Fatalf("a demand for %d of %d gets the ceiling %d", demand, capacity, ceiling)
		}
	}
}
