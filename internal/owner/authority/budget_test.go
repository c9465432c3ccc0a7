package authority

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	ownerusage "github.com/fairbind/fairbind/internal/owner/usage"
	"github.com/fairbind/fairbind/internal/remote/calendar"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

var meter = client.Meter{Gateway: [32]byte(keyOf("gateway")[32:]), Folder: [16]byte{1}}

// noon is an offset at which it is about midday, so that no day ends during a test.
func noon() int32 { return int32(12-time.Now().UTC().Hour()) * 60 }

func teamWorld(t *testing.T, witness, agents, resources string) (*world, *server) {
	w := newWorld(t)
	w.text = fmt.Sprintf("policy: %s\nwitness: %s\nutc_offset: '%+d'\ngateways: {llm: '%x'}\nagents:\n%sresources:\n%s", w.name, witness, noon()/60, meter.Gateway, agents, resources)
	save(t, w.path, w.text)
	return w, w.start(t, w.path)
}

func agentLine(name string) string { return fmt.Sprintf("  %s: '%x'\n", name, keyOf(name).Public()) }

func charge(t *testing.T, use client.Result, cost uint64) client.Result {
	t.Helper()
	r := use.Receipt
	command, err := authz.Sign(chain.ChainID(), &pb.Command{Nonce: []byte(rand.Text()[:authz.NonceSize]), Kind: &pb.Command_Charge{Charge: &pb.Charge{
		Policy: r.Policy, Resource: r.Resource[:], Root: r.Root[:], Reservation: r.Reservation[:], Cost: cost,
	}}}, keyOf("gateway"))
	check(t, err)
	result, err := chain.Submit(t.Context(), command.Tx)
	if check(t, err); result.Outcome != authz.Charged || result.Cost != cost {
		t.Fatalf("the charge gives %+v", result)
	}
	return result
}

func TestNestedBudgetsUnderEachWitness(t *testing.T) {
	t.Parallel()
	for _, witness := range []string{"opening", "certificate", "zk"} {
		t.Run(witness, func(t *testing.T) {
			t.Parallel()
			_, s := teamWorld(t, witness, agentLine("alice")+agentLine("bob"), `  org: {capacity: 9000}
  team: {capacity: 1000, per: day, within: org}
  alice: {capacity: 800, per: day, within: team, hold: 1h, allow: [{agents: alice, action: chat}]}
  bob: {capacity: 800, within: team, allow: [{agents: bob, action: chat}]}
`)
			resets := calendar.Resets(authz.PeriodAt(pb.Per_PER_DAY, s.current.Load().File.UTCOffset, time.Now().UnixMilli()))
			alice, bob := s.request(t, "alice", "alice"), s.request(t, "bob", "bob")
			alice.Amount, alice.Meter, bob.Amount, bob.Meter, bob.Use = 700, meter, 400, meter, true
			hold := do(t, client.Reserve, alice, authz.Reserved)
			if (hold.Grant == nil) != (witness == "opening") {
				t.Fatalf("the renewed grant is %+v", hold.Grant)
			}
			full := func(who client.Request, pending bool) client.Result {
				t.Helper()
				r := do(t, client.Reserve, who, authz.Exhausted)
				if f := r.Full; f.Resource != "team" || f.Resets != resets || f.Pending != pending || !strings.Contains(r.Reason, `"team"`) || !strings.Contains(r.Reason, resets) {
					t.Fatalf("%#v is full: %s", *f, r.Reason)
				}
				return r
			}
			full(bob, true)
			use := do(t, client.Use, alice, authz.Used)
			bill := charge(t, use, 100)
			if fate, err := chain.Fate(t.Context(), use); err != nil || fate.Tx != bill.Tx || fate.Cost != 100 {
				t.Errorf("the use's fate is %+v, %v", fate, err)
			}
			eventually(t, "the authority sees the refund", func() bool {
				g, f, err := chain.Room(t.Context(), bob.Key, client.GrantRequest{Authority: s.url, Policy: s.name, Resource: "bob", Amount: 400})
				check(t, err)
				bob.Grant = g
				return f == nil
			})
			charge(t, do(t, client.Reserve, bob, authz.Used), 750)
			bob.Amount = 40
			charge(t, do(t, client.Reserve, bob, authz.Used), 0)
			alice.Amount = 200
			refusal := full(alice, false)

			for _, r := range []client.Result{hold, use, bill, refusal} {
				file := r.Receipt.Encode()
				read, err := client.ParseReceipt(file)
				check(t, err)
				if check(t, chain.Verify(read)); r.Outcome.OK() && (read.Format != 2 || read.PeriodEnd == "" || read.Root != alice.Grant.Within[1].ResourceID()) {
					t.Errorf("the receipt is %s", file)
				}
			}
			if forged, err := client.ParseReceipt(bytes.Replace(bill.Receipt.Encode(), []byte(`"cost": 100`), []byte(`"cost": 1`), 1)); err != nil || chain.Verify(forged) == nil {
				t.Errorf("another cost verifies, or is not read: %v", err)
			}
			status, err := chain.Status(t.Context(), alice.Grant)
			if check(t, err); status.Used != 100 || *status.Cost != 100 || status.Levels[1].Used != 850 || status.Levels[1].Overage != 350 || status.Levels[2].Resets != "" {
				t.Errorf("the status is %+v", status)
			}
			report, err := ownerusage.Gather(t.Context(), chain, s.current.Load(), 0)
			check(t, err)
			if team := report.Resources["team"]; team.Agents["bob"] != (ownerusage.Agent{Used: 750, Overage: 350, Uses: 2}) || report.Resources["alice"].Left != 150 {
				t.Errorf("the report is %+v", report)
			}
		})
	}
}

func TestEditsOfBudgets(t *testing.T) {
	t.Parallel()
	w, s := teamWorld(t, "certificate", agentLine("alice"), `  team: {capacity: 1000, allow: []}
  alice:
    allow: [{agents: alice, action: chat}]
    hold: 1h
    capacity: 100
    within: team
`)
	do(t, client.Reserve, s.request(t, "alice", "alice"), authz.Reserved)
	w.text = strings.Replace(w.text, fmt.Sprintf("%x", meter.Gateway), fmt.Sprintf("%x", keyOf("other").Public()), 1)
	save(t, w.path, w.text)
	if s.look(t); s.Epoch() != 2 || w.start(t, w.path).Epoch() != 2 {
		t.Fatalf("another gateway leads to epoch %d", w.epoch(t))
	}
	alone := strings.TrimSuffix(w.text, "    within: team\n")
	save(t, w.path, alone)
	if s.look(t); !s.logged("looks half saved") {
		t.Fatal("a file that has lost its last line frees a budget from its parent")
	}
	save(t, w.path, alone+"# end\n")
	s.look(t)
	moved := s.request(t, "alice", "alice")
	if len(moved.Grant.Within) != 0 {
		t.Fatalf("the grant is %+v", moved.Grant)
	}
	do(t, client.Release, moved, authz.Released)
}

func TestACrowdIsNotStarvedByCeilings(t *testing.T) {
	t.Parallel()
	const crowd, teams = 200, 10
	agents, resources := "", "  org: {capacity: $500, per: day}\n"
	for i := range crowd {
		if agents += agentLine(fmt.Sprint("a", i)); i < teams {
			resources += fmt.Sprintf("  t%d: {capacity: $50, per: day, within: org}\n", i)
		}
		resources += fmt.Sprintf("  a%d: {capacity: $10, per: day, within: t%d, allow: [{agents: a%[1]d, action: chat}]}\n", i, i%teams)
	}
	_, s := teamWorld(t, "certificate", agents, resources)
	var renewals atomic.Int32
	counted := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		renewals.Add(1)
		s.ServeHTTP(w, r)
	}))
	defer counted.Close()
	var all sync.WaitGroup
	for i := range crowd {
		name := fmt.Sprint("a", i)
		g, err := s.current.Load().Grant([]byte(keyOf(name)[32:]), name, "")
		check(t, err)
		g.Authority = counted.URL
		all.Go(func() {
			if r, err := chain.Reserve(t.Context(), client.Request{Key: keyOf(name), Grant: g, Amount: 4000, Use: true, Meter: meter}); err != nil || r.Outcome != authz.Used {
				t.Errorf("%s gets %s (%s), %v", name, r.Outcome, r.Reason, err)
			}
		})
	}
	all.Wait()
	t.Logf("%d renewals", renewals.Load())
	if n := renewals.Load(); n > 4*crowd {
		t.Errorf("%d agents needed %d renewals", crowd, n)
	}
}
