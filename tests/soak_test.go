//go:build soak

package tests

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/validator/node"
)

var soakFor = flag.Duration("soak.for", 10*time.Minute, "how long the soak lasts")

// The survivor is never killed, so that a leak would show. It also prunes. The
// leaver is replaced by a new validator.
const survivor, leaver = 0, 3

func TestSoak(t *testing.T) {
	c := soakCouncil(t)
	c.env[survivor] = append(c.env[survivor], "FAIRBIND_APP_RETAIN_BLOCKS=200")
	probe := c.attachProbe(survivor)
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
	background.Go(func() { samples = probe.watch(ctx, &spenders.commands) })

	changes := []func(){
		func() { c.announce("upgrade") },
		func() { c.replace(leaver) },
		func() { c.announce("power", fmt.Sprintf("%x", c.key(1)), "12") },
	}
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
				changes[made]()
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
	mentions(t, expect(t, 0, c.home, "validator", "list").stdout, "after change 4", fmt.Sprint("protocol: ", authz.NewestProtocol))
	levelsOff(t, samples)
	report, err := command(t.Context(), c.home, "audit").CombinedOutput()
	t.Logf("audit:\n%s", report)
	check(t, err)
}

// soakCouncil is a chain at the first protocol, with blocks of the usual size.
func soakCouncil(t *testing.T) *council {
	c := newCouncil(t, "FAIRBIND_APP_SNAPSHOT_INTERVAL=5s")
	params := c.Genesis.Params
	params.Protocol, params.MaxExecute = 1, config.DefaultParams().MaxExecute
	c.refound(params)
	return c
}

// announce makes a change, and returns its height.
func (c *council) announce(args ...string) int64 {
	result, _ := c.change(args...)
	c.t.Logf("%s is %s at height %d", args[0], result.Outcome, result.Height)
	return result.Height
}

// replace has a new validator join by state sync, removes node i, and gives the
// new one its place in the cluster. Clients that are running are not told.
func (c *council) replace(i int) {
	t, o := c.t, newOrganisation(c.t, "new")
	// The survivor would soon lose the header that the new node trusts.
	unpruned := c.Client
	unpruned.Nodes = slices.Delete(slices.Clone(unpruned.Nodes), survivor, survivor+1)
	check(t, os.WriteFile(filepath.Join(o.home, "client.toml"), unpruned.Encode(), 0o644))
	expect(t, 0, o.home, "validator", "sync")
	settings, err := config.LoadSettings(o.home, nil)
	check(t, err)
	self, err := node.LoadIdentity(settings)
	check(t, err)
	url := strings.Replace(settings.RPC.ListenAddress, "tcp", "http", 1)

	old := c.procs[i]
	t.Cleanup(func() { check(t, old.stop()) })
	c.Settings[i], c.Client.Nodes = settings, slices.Replace(slices.Clone(c.Client.Nodes), i, i+1, url)
	c.nodes[i], err = rpc.NewNode(url, web)
	check(t, err)
	c.start(i)
	c.reach(c.height(survivor), i)
	c.await(i, "has come from a snapshot", func(s rpc.Status) bool { return s.Earliest > 1 })

	height := c.announce("add", o.File)
	eventually(t, "the new validator proposes", func() bool {
		height++
		return bytes.Equal(c.block(i, height).ProposerAddress, self.Validator.Address())
	})
	height = c.announce("remove", fmt.Sprintf("%x", c.key(i))) + 2
	c.reach(height, i)
	set, err := c.nodes[i].Validators(t.Context(), height)
	check(t, err)
	if len(set) != len(everyNode) || slices.ContainsFunc(set, func(v *cmttypes.Validator) bool { return c.is(i, v.Address) }) {
		t.Fatalf("after the removal the set is %v", set)
	}
	check(t, old.stop())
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
