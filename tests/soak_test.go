//go:build soak

package tests

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
)

var soakFor = flag.Duration("soak.for", 10*time.Minute, "how long the soak lasts")

// The survivor is never killed, so that a leak would show. It also prunes.
const survivor = 0

func TestSoak(t *testing.T) {
	c, engineMetrics := soakCouncil(t), freeGuideAddress(t)
	c.env[survivor] = append(c.env[survivor], "FAIRBIND_APP_RETAIN_BLOCKS=200", "FAIRBIND_APP_SNAPSHOT_INTERVAL=5s",
		"FAIRBIND_INSTRUMENTATION_PROMETHEUS=true", "FAIRBIND_INSTRUMENTATION_PROMETHEUS_LISTEN_ADDR="+engineMetrics)
	c.start(everyNode...)
	seed := faultSeed(t)
	random, began := rand.New(rand.NewPCG(seed, 0)), time.Now()
	spenders := openBudget(openMarket(c.cluster))

	ctx, stop := context.WithCancel(t.Context())
	var background sync.WaitGroup
	defer background.Wait()
	defer stop()
	for lane := range uint64(16) {
		background.Go(func() { spenders.spend(ctx, rand.New(rand.NewPCG(seed, lane+1))) })
	}
	var samples []usage
	background.Go(func() { samples = c.watch(ctx, engineMetrics) })

	changes := [][]string{{"power", fmt.Sprintf("%x", c.key(1)), "12"}, {"upgrade"}, {"power", fmt.Sprintf("%x", c.key(2)), "11"}}
	kills, made := 0, 0
	for round := 0; time.Since(began) < *soakFor || made < len(changes); round++ {
		w := newWorkload(openMarketAs(c.cluster, fmt.Sprint("round", round)), seed)
		w.during(func() {
			w.progress(1 + random.IntN(100))
			// Two at once stop the chain until one is back.
			victims := allBut(survivor)
			random.Shuffle(len(victims), func(i, j int) { victims[i], victims[j] = victims[j], victims[i] })
			victims = victims[:1+random.IntN(4)/3]
			c.kill(victims...)
			if kills += len(victims); len(victims) == 1 {
				w.progress(1 + random.IntN(100))
			}
			c.start(victims...)
			c.reach(c.height(survivor)+1, everyNode...)
			if made < len(changes) && time.Since(began) > *soakFor*time.Duration(made+1)/4 {
				result, _ := c.change(changes[made]...)
				t.Logf("%s is %s at height %d", changes[made][0], result.Outcome, result.Height)
				made++
			}
			w.progress(200)
		})
		w.verify()
	}
	stop()
	background.Wait()
	t.Logf("%s, %d kills, height %d", time.Since(began).Round(time.Second), kills, c.height(survivor))

	spenders.verify()
	mentions(t, expect(t, 0, c.home, "validator", "list").stdout, "after change 3", fmt.Sprint("protocol: ", authz.NewestProtocol))
	levelsOff(t, samples)
	report, err := command(t.Context(), c.home, "audit").CombinedOutput()
	t.Logf("audit:\n%s", report)
	check(t, err)
}

// soakCouncil is a chain at the first protocol, with blocks of the usual size.
func soakCouncil(t *testing.T) *council {
	c := newCouncil(t)
	params := c.Genesis.Params
	params.Protocol, params.MaxExecute = 1, config.DefaultParams().MaxExecute
	c.refound(params)
	return c
}

// spenders draw on one budget with holds, and count what they were told they used.
type spenders struct {
	*market
	request        client.Request
	used, commands atomic.Uint64
}

func openBudget(m *market) *spenders {
	text := fmt.Appendf(nil, "policy: budget\nagents: {a: \"%x\"}\nresources:\n  all: {capacity: 1000000000000, hold: 1h, allow: [{agents: [a], action: go}]}\n", marketKey(0).Public())
	file, err := policyfile.Parse("budget.yaml", text)
	check(m.t, err)
	policy, result, err := issuer.Owner{Home: m.t.TempDir(), Client: m.agents}.Publish(m.t.Context(), file, marketKey(marketAgents))
	check(m.t, err)
	m.reach(result.Height+1, everyNode...)
	grant, err := policy.Grant(file.Agents["a"], "all", "")
	check(m.t, err)
	return &spenders{market: m, request: client.Request{Key: marketKey(0), Grant: grant}}
}

// spend settles each reservation that it makes, also once ctx has ended.
func (s *spenders) spend(ctx context.Context, random *rand.Rand) {
	for ctx.Err() == nil && !s.t.Failed() {
		request := s.request
		request.Amount = 1 + random.Uint64N(100)
		request.Reservation = s.must(client.Reserve, request, authz.Reserved).Reservation
		if random.IntN(4) == 0 {
			s.must(client.Release, request, authz.Released)
			continue
		}
		s.must(client.Use, request, authz.Used)
		s.used.Add(request.Amount)
	}
}

// must sends one command until it has an outcome, which must be the one wanted.
func (s *spenders) must(kind client.Kind, request client.Request, want authz.Outcome) (result client.Result) {
	command, err := s.agents.Sign(s.t.Context(), kind, request)
	for err == nil && s.t.Context().Err() == nil && (result.Outcome == authz.Unknown || result.Outcome == authz.Busy) && !s.t.Failed() {
		result, err = s.agents.Submit(s.t.Context(), command.Tx)
	}
	if s.commands.Add(1); err != nil || result.Outcome != want || !result.Proven {
		s.t.Errorf("want %s, got %+v, %v", want, result, err)
	}
	return result
}

func (s *spenders) verify() {
	s.agree()
	s.reach(s.height(survivor)+1, everyNode...)
	for _, i := range everyNode {
		status, err := s.clientOf(i).Status(s.t.Context(), s.request.Grant)
		if err != nil || status.Used != s.used.Load() || status.Held != 0 {
			s.t.Errorf("the agents were told that they used %d, and node %d says %+v, %v", s.used.Load(), i, status, err)
		}
	}
	s.t.Logf("%d commands on the budget used %d units", s.commands.Load(), s.used.Load())
}

// A usage is one reading of each of the gauges.
type usage [len(gauges)]float64

// A gauge's floor may rise by a fifth, and by its slack. That of the heap is one
// memtable of the store, whose buffers grow in such steps.
var gauges = [...]struct {
	name  string
	slack float64
}{{"go_memstats_heap_alloc_bytes", 32 << 20}, {"go_goroutines", 10}, {"process_open_fds", 10}}

// watch reads the survivor's gauges every second, as a monitor would, with its page.
func (c *cluster) watch(ctx context.Context, address string) (samples []usage) {
	for tick := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return samples
		case <-tick:
		}
		if len(samples)%10 == 0 {
			visitURL("http://" + c.Settings[survivor].App.StatusAddress + "/")
		}
		text := visitURL("http://" + address + "/metrics").body
		var sample usage
		for i, gauge := range gauges {
			found := regexp.MustCompile(`(?m)^` + gauge.name + ` (\S+)$`).FindStringSubmatch(text)
			if found == nil {
				c.t.Errorf("the survivor serves no %s", gauge.name)
				return samples
			}
			sample[i], _ = strconv.ParseFloat(found[1], 64) // Prometheus wrote it
		}
		samples = append(samples, sample)
	}
}

// levelsOff compares the last quarter of the run with the second. It takes the
// lowest tenth of each: load and garbage come and go, and a leak lifts the floor.
func levelsOff(t *testing.T, samples []usage) {
	if len(samples) < 40 {
		t.Fatalf("there are only %d samples", len(samples))
	}
	for i, gauge := range gauges {
		var floors [4]float64
		for quarter := range floors {
			var values []float64
			for _, sample := range samples[quarter*len(samples)/4 : (quarter+1)*len(samples)/4] {
				values = append(values, sample[i])
			}
			slices.Sort(values)
			floors[quarter] = values[len(values)/10]
		}
		if t.Logf("%s in each quarter: %.0f", gauge.name, floors); floors[3] > floors[1]*1.2+gauge.slack {
			t.Errorf("%s does not level off", gauge.name)
		}
	}
}
