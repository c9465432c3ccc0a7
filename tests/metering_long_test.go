//go:build long

package tests

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

func TestLongTwoHundredAgentsInTenTeamsAtTwoGateways(t *testing.T) {
	t.Parallel()
	const teams, members = 10, 20
	// The agents would spend twice what the company has, and the first teams run out before it does.
	capacity := map[string]uint64{"company": 100_000}
	var agents []string
	policy := "resources:\n  company: {capacity: 100000}\n"
	for i := range teams {
		team := fmt.Sprintf("team%d", i)
		capacity[team] = uint64(4000 + 2000*i)
		policy += fmt.Sprintf("  %s: {capacity: %d, within: company}\n", team, capacity[team])
		for j := range members {
			name := fmt.Sprintf("agent%d-%d", i, j)
			agents, capacity[name] = append(agents, name), uint64(1000+50*j)
			policy += fmt.Sprintf("  %s: {capacity: %d, within: %s, allow: [{agents: [%[1]s], action: POST /v1/*}]}\n", name, capacity[name], team)
		}
	}
	g, api := newMetered(t, policy, agents...), newMock(t)
	second := g.meterOptions(t, "anthropic", api.url)
	second.Key = g.keys["other"]
	gateways := []embedded{g.embedded(t, t.TempDir(), g.meterOptions(t, "openai", api.url), nil), g.embedded(t, t.TempDir(), second, nil)}

	ids := map[string]client.ID{}
	var answered, refused atomic.Uint64
	var crowd sync.WaitGroup
	for i, name := range agents {
		agent := g.spender(t, name, name)
		for _, level := range agent.Grant.Levels() {
			ids[level.Resource] = level.ResourceID()
		}
		crowd.Go(func() {
			for n := i; n < i+2; n++ {
				prompt := map[int]string{0: "mock:extra=900", 1: "mock:status=429"}[n%23] + " mock:output=480 mock:cached=5"
				got := post(t, agent, gateways[n%2].url+[]string{chatPath, "/v1/messages"}[n%2], chatBody(prompt, n%9 == 0))
				switch {
				case got.err == nil:
					answered.Add(1)
				case got.result.Outcome == authz.Exhausted && got.result.Full.Resource != "":
					refused.Add(1)
					return
				default:
					t.Errorf("%s: %v", name, got.err)
				}
			}
		})
	}
	crowd.Wait()
	var charged uint64
	for _, e := range gateways {
		charged += e.idle(t).Cost
	}
	sums, overage := map[byte]uint64{}, uint64(0)
	for name, id := range ids {
		tally := g.tallies(t, id)[0]
		if sums[name[0]] += tally.GetUsed(); tally.GetUsed() > capacity[name]+tally.GetOverage() {
			t.Errorf("%s has used %d of %d, with an overage of %d", name, tally.Used, capacity[name], tally.Overage)
		}
		overage += tally.GetOverage()
	}
	t.Logf("%d calls were answered and %d refused, for %d tokens", answered.Load(), refused.Load(), api.Tokens())
	if want := api.Tokens(); sums['c'] != want || sums['t'] != want || sums['a'] != want || charged != want || answered.Load() != api.Calls() {
		t.Errorf("the API counts %d tokens in %d calls, the gateways %d, the company %d, the teams %d and the agents %d",
			want, api.Calls(), charged, sums['c'], sums['t'], sums['a'])
	}
	if refused.Load() == 0 || overage == 0 || api.Tokens() < capacity["company"]/2 {
		t.Errorf("the budgets were not put to the test: the overage is %d", overage)
	}
}

// The chain's clock is the real one, and an offset can only end an hour at a whole
// minute. So the calls start before t.Parallel, and that minute passes during other tests.
func TestLongCallsInFlightAcrossAPeriodsEnd(t *testing.T) {
	sharedNetwork(t)
	end := time.Now().Add(8 * time.Second).Truncate(time.Minute).Add(time.Minute)
	g := newMetered(t, fmt.Sprintf(`utc_offset: "-00:%02d"
resources:
  team: {capacity: 100000, per: hour}
  alice: {capacity: 5000, per: hour, within: team, allow: [{agents: [alice], action: POST /v1/*}]}
`, end.UTC().Minute()), "alice")
	api, alice := newMock(t), g.spender(t, "alice", "alice")
	opts := g.meterOptions(t, "openai", api.url)
	opts.Timeout = time.Hour
	e := g.embedded(t, t.TempDir(), opts, nil)
	start := func(prompt string) (finish func(*testing.T) served) {
		answer := make(chan served, 1)
		release := api.hold(t, func() { go func() { answer <- post(t, alice, e.url+chatPath, chatBody(prompt, true)) }() })
		return func(t *testing.T) served {
			release()
			return (<-answer).want(t, http.StatusOK, "answered", "[DONE]")
		}
	}
	finishCheap, finishDear := start("hello"), start("mock:extra=2000")
	if time.Now().After(end) {
		t.Skip("the period ended before the calls had started")
	}
	t.Parallel()
	// A parallel subtest goes to the back of the line.
	t.Run("after the end", func(t *testing.T) {
		t.Parallel()
		eventually(t, "the period has ended", func() bool { return time.Now().After(end.Add(time.Second)) })

		later := post(t, alice, e.url+chatPath, chatBody("hello again", false)).want(t, http.StatusOK, "answered", "")
		cheap, dear := finishCheap(t), finishDear(t)
		e.idle(t)
		overage := uint64(dear.cost) - dear.result.Amount
		for _, level := range alice.Grant.Levels() {
			periods := g.tallies(t, level.ResourceID())
			if len(periods) != 2 || periods[0].Period.EndMs != end.UnixMilli() ||
				periods[0].Used != uint64(cheap.cost)+dear.result.Amount || periods[0].Overage != 0 ||
				periods[1].Used != uint64(later.cost)+overage || periods[1].Overage != overage || periods[0].Used+periods[1].Used != api.Tokens() {
				t.Errorf("%s has the periods %v, for costs of %d, %d and %d", level.Resource, periods, cheap.cost, dear.cost, later.cost)
			}
		}
		full := post(t, alice, e.url+chatPath, strings.Replace(chatBody("hello", false), "500", "4000", 1)).wantError(t, "exhausted", false, "resets at").Full
		if resets, err := time.Parse(time.RFC3339, full.Resets); err != nil || !resets.Equal(end.Add(time.Hour)) || full.Resource != "alice" || full.Pending {
			t.Errorf("the refusal has %+v", full)
		}
	})
}
