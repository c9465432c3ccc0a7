package authz_test

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// withGateway is withPolicy under protocol 2, and lists the gateways "llm" and "spare".
func withGateway(t *testing.T, permissions ...abcitest.Permission) (*world, *abcitest.Policy) {
	w, p := newWorld(t), abcitest.NewPolicy("api", permissions...).Gateways("llm", "spare")
	w.upgrade()
	w.want(p.Publish(), authz.Published)
	return w, p
}

// wantFull checks that a reserve is not refused early, and then finds no room.
func (w *world) wantFull(c *authz.Command) *pb.Shortfall {
	w.t.Helper()
	if refusal := w.Doomed(w, c); refusal != nil {
		w.t.Fatalf("the reserve is doomed: %v", refusal)
	}
	w.want(c, authz.Exhausted)
	return w.Fact(authz.VerdictKey(c.ID)).GetVerdict().Shortfall
}

// wantTotals checks each period of a resource, or its one total if it has none.
func (w *world) wantTotals(p *abcitest.Policy, resource string, want ...string) {
	w.t.Helper()
	u := authz.UsageOf(w, &pb.UsageQuery{Policy: p.Epoch.Policy, Resource: p.ResourceID(resource)}, w.nowMs)
	if len(u.Periods) == 0 {
		u.Periods = []*pb.Tally{u.Lifetime}
	}
	var got []string
	for _, t := range u.Periods {
		got = append(got, fmt.Sprintf("%d held, %d used, %d over, %d uncharged", t.Held, t.Used, t.Overage, t.Uncharged))
	}
	if !slices.Equal(got, want) {
		w.t.Fatalf("%s has %q, want %q", resource, got, want)
	}
}

func TestAChargeReturnsTheDifferenceOnce(t *testing.T) {
	w, p := withGateway(t, abcitest.Permission{Agent: "alice", Resource: "r", Ceiling: 10})
	uncharged := func() [][]byte {
		return authz.UnchargedOf(w, &pb.UnchargedQuery{Meter: abcitest.Meter("llm"), BeforeMs: w.nowMs + 1}).Reservations
	}
	w.want(p.Metered("alice", "r", 10, true, "unlisted"), authz.Unauthorized)
	call := p.Metered("alice", "r", 10, true, "llm")
	w.want(p.Charge("llm", call, 3), authz.NoReservation)
	w.want(call, authz.Used)
	if s := w.wantFull(p.Metered("alice", "r", 1, true, "llm")); s.Pending != 10 || len(uncharged()) != 1 || !bytes.Equal(uncharged()[0], call.ID) {
		t.Errorf("the shortfall is %v, and %X await a charge", s, uncharged())
	}
	w.want(p.Charge("spare", call, 0), authz.Unauthorized)
	w.want(p.Charge("alice", call, 0), authz.Unauthorized)

	// The use's own epoch says who may charge it.
	p = p.Next(abcitest.Permission{Agent: "alice", Resource: "r", Ceiling: 10}).Gateways("spare")
	w.want(p.Publish(), authz.Published)
	w.want(p.Metered("alice", "r", 1, true, "llm"), authz.Unauthorized)
	w.want(p.Charge("llm", call, 3), authz.Charged)
	w.want(p.Charge("llm", call, 0), authz.Duplicate)
	if w.wantTotals(p, "r", "0 held, 3 used, 0 over, 0 uncharged"); len(uncharged()) != 0 {
		t.Error("a charged use still awaits its charge")
	}
	plain := p.Take("alice", "r", 7, true)
	w.want(plain, authz.Used)
	w.want(p.Charge("spare", plain, 0), authz.Unauthorized)
}

func TestOverageCountsAndSaturates(t *testing.T) {
	w, p := withGateway(t, abcitest.Permission{Agent: "alice", Resource: "r", Ceiling: authz.MaxAmount})
	var calls []*authz.Command
	for _, amount := range []uint64{1, 1, 1, 1, 1, authz.MaxAmount - 5} {
		calls = append(calls, p.Metered("alice", "r", amount, true, "llm"))
		w.want(calls[len(calls)-1], authz.Used)
	}
	for _, call := range calls[:5] {
		w.want(p.Charge("llm", call, authz.MaxAmount), authz.Charged)
		w.wantFull(p.Metered("alice", "r", authz.MaxAmount, true, "llm"))
	}
	w.want(p.Charge("llm", calls[5], 0), authz.Charged)
	w.wantFull(p.Metered("alice", "r", 1, true, "llm"))
	w.wantTotals(p, "r", fmt.Sprintf("0 held, %d used, %d over, 0 uncharged", authz.MaxAmount+5, authz.MaxAmount))
}

func TestAOneShotResourceIsNeverCharged(t *testing.T) {
	w, p := withGateway(t, slices.Concat(abcitest.OneShot("r", "alice", "bob"), abcitest.OneShot("s", "alice"))...)
	call, earlier := p.Metered("alice", "r", 1, true, "llm"), p.Reserve("alice", "s")
	w.want(call, authz.Used)
	w.want(earlier, authz.Reserved)
	w.want(p.Metered("alice", "s", 1, true, "llm"), authz.Used)
	for _, reserve := range []*authz.Command{call, earlier} {
		w.want(p.Charge("llm", reserve, 0), authz.Irrevocable)
	}
	w.want(p.Reserve("bob", "r"), authz.Conflict)
}

func TestNoPeriodsBudgetCanBeBanked(t *testing.T) {
	w, p := withGateway(t, abcitest.Permission{Agent: "alice", Resource: "banked", Ceiling: 5}, abcitest.Permission{Agent: "alice", Resource: "held", Ceiling: 5, HoldMs: 900},
		abcitest.Permission{Agent: "alice", Resource: "hourly", Ceiling: 5, HoldMs: 900, Per: pb.Per_PER_HOUR})
	for resource, later := range map[string]int64{"banked": 0, "held": 500, "hourly": 200} {
		w.nowMs = (w.nowMs/3_600_000+2)*3_600_000 - 200
		reserve, reserved := p.Metered("alice", resource, 2, false, "llm"), w.nowMs
		w.want(reserve, authz.Reserved)
		w.nowMs += 500
		w.want(p.Use("alice", reserve), authz.Used)
		if since := w.Fact(authz.SettlementKey(reserve.ID)).GetSettlement().Metering.SinceMs; since != reserved+later {
			t.Errorf("the %s use ages from %d ms after its reserve", resource, since-reserved)
		}
	}
}

func TestANestedReserveTakesFromEveryLevelOrNone(t *testing.T) {
	team, group := abcitest.Parent{Resource: "team", Ceiling: 10, Per: pb.Per_PER_MONTH}, abcitest.Parent{Resource: "group", Ceiling: 7}
	w, p := withGateway(t,
		abcitest.Permission{Agent: "alice", Resource: "a", Ceiling: 6, HoldMs: 100, Per: pb.Per_PER_DAY, Within: []abcitest.Parent{group, team}},
		abcitest.Permission{Agent: "bob", Resource: "b", Ceiling: 20, Within: []abcitest.Parent{team}})
	held := p.Take("alice", "a", 6, false)
	w.want(held, authz.Reserved)
	w.want(p.Take("bob", "b", 11, true), authz.Exhausted)
	if s := w.wantFull(p.Take("bob", "b", 5, true)); s.Level != 1 || s.Taken != 6 || s.Pending != 6 {
		t.Errorf("the shortfall is %v", s)
	}
	w.wantTotals(p, "b", "0 held, 0 used, 0 over, 0 uncharged")

	rootless := *p.Use("alice", held).Body.GetUse()
	rootless.Root = nil
	w.want(p.Sign("alice", &pb.Command{Kind: &pb.Command_Use{Use: &rootless}}), authz.NoReservation)

	// A sibling frees the hold in the team alone. That ends it, even for a use with an earlier time.
	w.nowMs += 100
	w.want(p.Take("bob", "b", 10, true), authz.Used)
	w.nowMs -= 50
	w.want(p.Use("alice", held), authz.Expired)
	w.nowMs += 50
	w.block().Sweep()
	w.wantTotals(p, "group", "0 held, 0 used, 0 over, 0 uncharged")
	w.wantTotals(p, "team", "0 held, 10 used, 0 over, 0 uncharged")

	for _, c := range []*authz.Command{held, p.Use("alice", held), p.Release("alice", held), p.Charge("llm", held, 1), p.Reserve("bob", "b")} {
		if exclusive, _ := c.ConflictKeys(); !slices.Contains(exclusive, "resource/api/"+string(p.ResourceID("team"))) {
			t.Errorf("a %s does not hold its root", c.Kind())
		}
	}
}

func TestBudgetsOfProtocol2NeedIt(t *testing.T) {
	w, p := withPolicy(t, abcitest.Permission{Agent: "alice", Resource: "plain", Ceiling: 5}, abcitest.Permission{Agent: "alice", Resource: "daily", Per: pb.Per_PER_DAY},
		abcitest.Permission{Agent: "alice", Resource: "nested", Within: []abcitest.Parent{{Resource: "plain", Ceiling: 5}}})
	nested := p.Reserve("alice", "nested")
	for _, c := range []*authz.Command{
		p.Reserve("alice", "daily"), p.Claim("alice", "daily"), nested, p.Use("alice", nested), p.Metered("alice", "plain", 1, true, "llm"),
		p.Charge("llm", nested, 1), p.Next().Gateways("llm").Publish(),
	} {
		w.want(c, authz.NeedsUpgrade)
	}
}

func TestTheLargestReserveFitsACommand(t *testing.T) {
	parents := []abcitest.Parent{{Resource: "group", Ceiling: authz.MaxAmount, Per: pb.Per_PER_WEEK}, {Resource: "team", Ceiling: authz.MaxAmount, Per: pb.Per_PER_MONTH}}
	p := abcitest.NewPolicy(strings.Repeat("p", 64), abcitest.Permission{
		Agent: "alice", Resource: "r", Ceiling: authz.MaxAmount, HoldMs: authz.MaxHoldMs, Per: pb.Per_PER_DAY, UTCOffset: -authz.MaxUTCOffset, Within: parents,
	})
	largest := func() *pb.Reserve {
		r := &pb.Reserve{Permit: p.Permit("alice", "r"), Amount: authz.MaxAmount, Use: true, Binding: make([]byte, 32), Meter: abcitest.Meter("llm")}
		r.Permit.Epoch, r.Permit.Within = math.MaxInt64, []*pb.Parent{new(*r.Permit.Within[0]), new(*r.Permit.Within[1])}
		return r
	}
	for want, change := range map[string]func(*pb.Reserve){
		"":                    func(*pb.Reserve) {},
		"4 levels":            func(r *pb.Reserve) { r.Permit.Within = append(r.Permit.Within, new(pb.Parent)) },
		"within itself":       func(r *pb.Reserve) { r.Permit.Within[1].Resource = r.Permit.Resource },
		"ceiling 0":           func(r *pb.Reserve) { r.Permit.Within[0].Ceiling = 0 },
		"no period of kind 5": func(r *pb.Reserve) { r.Permit.Within[0].Per = 5 },
		"841 minutes":         func(r *pb.Reserve) { r.Permit.UtcOffset = 841 },
		"only a periodic":     func(r *pb.Reserve) { r.Permit.Per, r.Permit.Within = pb.Per_PER_EVER, nil },
		"gateway folder":      func(r *pb.Reserve) { r.Meter.Folder = nil },
	} {
		r := largest()
		change(r)
		_, err := authz.Sign(abcitest.ChainID, &pb.Command{Nonce: make([]byte, authz.NonceSize), Kind: &pb.Command_Reserve{Reserve: r}}, abcitest.Key("alice"))
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
