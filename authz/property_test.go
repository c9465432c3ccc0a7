package authz_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A history is a random run of one policy, whose epochs change ceilings, holds,
// periods and nesting at will. Commands execute late, out of order, or never.
type history struct {
	*world
	rng      *rand.Rand
	epochs   []*abcitest.Policy
	reserves []signedReserve
	// pending commands are publishable and have no verdict.
	pending, executed []*authz.Command
	doomed            map[*authz.Command]bool
	// metering adds periods, nesting and charges, and a midnight half way.
	metering bool
}

type signedReserve struct {
	agent   string
	command *authz.Command
}

var agents, resources = []string{"alice", "bob"}, []string{"r", "s"}

func pick[T any](rng *rand.Rand, from []T) T { return from[rng.IntN(len(from))] }

func newHistory(t *testing.T, seed uint64) *history {
	h := &history{world: newWorld(t), rng: rand.New(rand.NewPCG(seed, 0)), doomed: map[*authz.Command]bool{}}
	if h.metering = seed%2 == 1; h.metering {
		h.nowMs = 24*3_600_000 - 80
		h.upgrade()
	}
	for i := range 5 {
		var permissions []abcitest.Permission
		for _, resource := range resources {
			ceiling, hold := pick(h.rng, []uint64{1, 1, 3}), pick(h.rng, []uint64{0, 20})
			allowed := abcitest.Permission{Resource: resource, Ceiling: ceiling, HoldMs: hold}
			if h.metering && h.rng.IntN(3) == 0 {
				allowed.Per = pb.Per_PER_HOUR
			}
			if h.metering && resource == "s" && h.rng.IntN(2) == 0 {
				allowed.Within = []abcitest.Parent{{Resource: "r", Ceiling: 3, Per: pick(h.rng, []pb.Per{pb.Per_PER_EVER, pb.Per_PER_DAY})}}
			}
			for _, agent := range agents {
				allowed.Agent = agent
				permissions = append(permissions, allowed)
			}
		}
		if i == 0 {
			h.epochs = append(h.epochs, abcitest.NewPolicy("api", permissions...))
			if h.metering {
				h.epochs[0].Gateways("llm")
			}
		} else {
			h.epochs = append(h.epochs, h.epochs[i-1].Next(permissions...))
		}
	}
	h.want(h.epochs[0].Publish(), authz.Published)
	return h
}

func (h *history) command() *authz.Command {
	current := int(authz.CurrentEpoch(h, "api"))
	p, agent, resource := h.epochs[max(current-1-h.rng.IntN(5)/4, 0)], pick(h.rng, agents), pick(h.rng, resources)
	switch n := h.rng.IntN(20); {
	case h.metering && len(h.reserves) > 0 && h.rng.IntN(4) == 0:
		return p.Charge("llm", pick(h.rng, h.reserves).command, h.rng.Uint64N(4))
	case h.metering && h.rng.IntN(4) == 0:
		return p.Metered(agent, resource, pick(h.rng, []uint64{1, 1, 2}), h.rng.IntN(4) > 0, "llm")
	case n < 2:
		return p.Claim(agent, resource)
	case n < 4:
		return publishAs(pick(h.rng, []string{"owner", "owner", "heir"}), h.epochs[min(current-1+h.rng.IntN(3), 4)], ownedBy(pick(h.rng, []string{"owner", "owner", "heir"})))
	case n < 5:
		return abcitest.NewPolicy(fmt.Sprint("p", h.rng.Uint64())).Publish()
	case n < 7:
		g := &pb.Govern{Sequence: max(1, authz.CurrentGovernance(h).Sequence+h.rng.Uint64N(3)), Registrars: registrar(pick(h.rng, []string{"owner", "heir"}))}
		g.Validators = validator(pick(h.rng, []string{"v0", "v1"}), h.rng.Int64N(3))
		return p.Sign("admin", &pb.Command{Kind: &pb.Command_Govern{Govern: g}})
	case n < 12 && len(h.reserves) > 0:
		r := pick(h.rng, h.reserves)
		return pick(h.rng, []func(string, *authz.Command) *authz.Command{p.Use, p.Release})(r.agent, r.command)
	}
	return p.Take(agent, resource, pick(h.rng, []uint64{1, 1, 1, 2}), h.rng.IntN(4) == 0)
}

func (h *history) step() {
	if c := h.command(); h.Publishable(h, c) == nil {
		h.pending = append(h.pending, c)
	}
	h.nowMs += h.rng.Int64N(6)
	if len(h.pending) == 0 || h.rng.IntN(5) == 0 {
		return
	}
	i := max(h.rng.IntN(len(h.pending)), h.rng.IntN(len(h.pending)))
	c, before := h.pending[i], len(h.log)
	h.pending, h.executed = slices.Delete(h.pending, i, i+1), append(h.executed, c)
	if refusal := h.Publishable(h, c); refusal != nil {
		h.t.Fatalf("a %s is no longer publishable: %v", c.Kind(), refusal)
	}

	// A twin that has only the log must do just the same.
	twin := emptyWorld(h.t)
	for _, f := range h.log {
		authz.Record(twin, f)
	}
	twin.nowMs = h.nowMs
	sweep := h.rng.IntN(3) == 0
	for _, w := range []*world{h.world, twin} {
		b := w.block()
		if b.Execute(c); sweep {
			b.Sweep()
		}
	}
	if !slices.EqualFunc(h.log[before:], twin.log[before:], func(a, b *pb.Fact) bool { return bytes.Equal(wire.Encode(a), wire.Encode(b)) }) {
		h.t.Fatalf("a %s wrote %v, and on the rebuilt state %v", c.Kind(), h.log[before:], twin.log[before:])
	}
	for _, agent := range agents {
		if h.Fact(authz.ReservationKey(c.ID)) != nil && bytes.Equal(c.Signer(), abcitest.Public(agent)) {
			h.reserves = append(h.reserves, signedReserve{agent, c})
		}
	}
}

// checkDoomed tries every pending command that is, or ever was, refused.
func (h *history) checkDoomed(seen map[string]bool) {
	for _, c := range h.pending {
		refusal := h.Doomed(h, c)
		if refusal != nil {
			h.doomed[c], seen[fmt.Sprint(c.Kind(), " ", refusal.Outcome)] = true, true
			f := h.Fact(refusal.Fact)
			if f == nil {
				h.t.Fatalf("a %s is doomed by no fact: %v", c.Kind(), refusal)
			}
			if again, _ := authz.Refute(h.ChainID, c, f); again == nil || *again != *refusal {
				h.t.Fatalf("a %s is doomed as %v, and refuted as %v", c.Kind(), refusal, again)
			}
		}
		if h.doomed[c] {
			w := h.clone()
			v := w.block().Execute(c)
			// Reclaiming lapsed holds is the passing of time, not the command's doing.
			written := slices.DeleteFunc(w.log[len(h.log):], func(f *pb.Fact) bool { return f.GetLapse() != nil })
			if v.Outcome.OK() || len(written) != 1 {
				h.t.Fatalf("a doomed %s is %v, and wrote %v", c.Kind(), v.Outcome, written)
			}
		}
	}
}

// checkRefute holds every fact against every success.
func (h *history) checkRefute() {
	for _, c := range h.executed {
		verdict := h.Fact(authz.VerdictKey(c.ID))
		if !authz.Outcome(verdict.GetVerdict().Outcome).OK() {
			continue
		}
		earlier := true
		for _, f := range h.log {
			earlier = earlier && f != verdict
			if refusal, conclusive := authz.Refute(h.ChainID, c, f); refusal != nil && (conclusive || earlier) {
				h.t.Fatalf("a %s that succeeded is refuted as %v (conclusive: %t) by %v", c.Kind(), refusal, conclusive, f)
			}
		}
	}
}

func TestRefusalsHoldInRandomHistories(t *testing.T) {
	seeds := uint64(120)
	if testing.Short() {
		seeds = 30
	}
	seen := map[string]bool{}
	for seed := range seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			h := newHistory(t, seed)
			for range 60 {
				h.step()
				h.checkDoomed(seen)
			}
			h.checkRefute()
		})
	}
	for _, refusal := range []string{
		"reserve conflict", "reserve duplicate", "reserve stale_witness", "reserve exhausted", "reserve already_used",
		"charge duplicate", "use already_used", "release irrevocable", "claim duplicate", "publish conflict", "govern conflict", "govern invalid_change",
	} {
		if !seen[refusal] {
			t.Errorf("no history met %q", refusal)
		}
	}
}
