package authz_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/state/store"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// books is a chain of blocks on a real store, which counts its reads and writes.
type books struct {
	testing.TB
	store *store.Store
	db    *countingDB
	now   int64
}

type countingDB struct {
	store.DB
	operations int
}

func (c *countingDB) Get(key string) ([]byte, error) {
	c.operations++
	return c.DB.Get(key)
}

func (c *countingDB) Scan(from, to string, visit func(string, []byte) bool) error {
	return c.DB.Scan(from, to, func(key string, value []byte) bool {
		c.operations++
		return visit(key, value)
	})
}

func (c *countingDB) Write(entries map[string][]byte) error {
	c.operations += len(entries)
	return c.DB.Write(entries)
}

func openBooks(tb testing.TB, db store.DB, p *abcitest.Policy) *books {
	b := &books{TB: tb, db: &countingDB{DB: db}, now: 1000}
	var err error
	if b.store, err = store.Open(b.db); err != nil {
		tb.Fatal(err)
	}
	b.commit(true, func(block *authz.Block) {
		if err := block.Genesis([]*pb.Validator{{PublicKey: abcitest.Public("v"), Power: 1}}, &pb.Registrars{Anyone: true}); err != nil {
			tb.Fatal(err)
		}
	})
	b.want(p.Publish(), authz.Published)
	return b
}

func onDisk(tb testing.TB) store.DB {
	db, err := store.OpenScratch(tb.TempDir())
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = db.Close() })
	return db
}

func (b *books) commit(sweep bool, run func(*authz.Block)) {
	view, head := b.store.View(), &pb.Head{Height: b.store.Head().Height + 1, TimeMs: b.now}
	block := authz.Machine{ChainID: abcitest.ChainID}.Begin(view, head.Height, b.now)
	if run(block); sweep {
		block.Sweep()
	}
	head.Size_, head.FactsRoot = view.Root()
	if err := b.store.Commit(view, head); err != nil {
		b.Fatal(err)
	}
}

func (b *books) block(sweep bool, commands ...*authz.Command) (outcomes []authz.Outcome) {
	b.commit(sweep, func(block *authz.Block) {
		for _, c := range commands {
			outcomes = append(outcomes, block.Execute(c).Outcome)
		}
	})
	return outcomes
}

func (b *books) want(c *authz.Command, want authz.Outcome) {
	b.Helper()
	if got := b.block(false, c)[0]; got != want {
		b.Fatalf("%s at %d ms is %s, not %s", c.Kind(), b.now, got, want)
	}
}

func (b *books) account(c *authz.Command) *pb.Account {
	return authz.StandingOf(b.store.View(), c.Holder(), b.now).Account
}

// sums adds up the log's facts on their own: a reservation is held until it is
// settled or its deadline comes.
func (b *books) sums(resource []byte) (held, used, unswept uint64) {
	encoded, err := b.store.Facts(0, math.MaxInt64)
	if err != nil {
		b.Fatal(err)
	}
	open := map[string]*pb.Reservation{}
	for _, data := range encoded {
		var f pb.Fact
		if err := wire.Decode(data, &f); err != nil {
			b.Fatal(err)
		}
		if r := f.GetReservation(); string(r.GetHolder().GetResource()) == string(resource) {
			open[string(f.Tx)], unswept = r, unswept+r.Amount
		} else if l := f.GetLapse(); string(l.GetResource()) == string(resource) {
			unswept -= l.Amount
		} else if s := f.GetSettlement(); string(s.GetHolder().GetResource()) == string(resource) {
			r := open[string(s.Reservation)]
			if r == nil || r.Amount != s.Amount || (r.DeadlineMs != 0 && f.TimeMs >= r.DeadlineMs) {
				b.Fatalf("%v settles what is not open", s)
			}
			delete(open, string(s.Reservation))
			if unswept -= s.Amount; authz.Outcome(s.Outcome) == authz.Used {
				used += s.Amount
			}
		}
	}
	for _, r := range open {
		if r.DeadlineMs == 0 || b.now < r.DeadlineMs {
			held += r.Amount
		}
	}
	return held, used, unswept
}

func TestTotalsAreTheSumOfTheFactsAndStayUnderTheCeiling(t *testing.T) {
	seen := map[authz.Outcome]int{}
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		scale := []uint64{1, authz.MaxAmount / 64}[seed%2]
		terms := func() (permissions []abcitest.Permission) {
			for _, resource := range []string{"r", "s"} {
				ceiling, hold := scale*(1+random.Uint64N(64)), []uint64{0, 5, 40}[random.IntN(3)]
				permissions = append(permissions, abcitest.Permission{Agent: "alice", Resource: resource, Ceiling: ceiling, HoldMs: hold})
			}
			return permissions
		}
		p := abcitest.NewPolicy("p", terms()...)
		b := openBooks(t, store.Memory{}, p)
		var made []*authz.Command
		for range 80 {
			b.now += random.Int64N(6)
			c := p.Take("alice", []string{"r", "s"}[random.IntN(2)], scale*(1+random.Uint64N(12)), random.IntN(8) == 0)
			switch pick := random.IntN(10); {
			case pick == 0:
				p = p.Next(terms()...)
				b.want(p.Publish(), authz.Published)
				continue
			case pick < 3 && len(made) > 0:
				c = p.Use("alice", made[max(0, len(made)-1-random.IntN(4))])
			case pick < 5 && len(made) > 0:
				c = p.Release("alice", made[max(0, len(made)-1-random.IntN(4))])
			}
			heldBefore, usedBefore, _ := b.sums(c.Holder().Resource)
			outcome := b.block(random.IntN(3) == 0, c)[0]
			seen[outcome]++
			if r := c.Body.GetReserve(); r != nil && r.Permit.Ceiling > 1 {
				if fits := heldBefore+usedBefore+r.Amount <= r.Permit.Ceiling; fits != outcome.OK() {
					t.Fatalf("seed %d: %d more on %d held and %d used, under %d, is %s", seed, r.Amount, heldBefore, usedBefore, r.Permit.Ceiling, outcome)
				}
				if outcome.OK() {
					made = append(made, c)
				}
			}
			held, used, unswept := b.sums(c.Holder().Resource)
			stored := authz.StandingOf(b.store.View(), c.Holder(), 0).Account
			if a := b.account(c); a.Held != held || a.Used != used || stored.Held != unswept {
				t.Fatalf("seed %d: the account is %v, and the facts give %d held, %d unswept, %d used", seed, a, held, unswept, used)
			}
		}
	}
	for _, outcome := range []authz.Outcome{authz.Reserved, authz.Used, authz.Released, authz.Exhausted, authz.Expired, authz.Irrevocable, authz.AlreadyUsed} {
		if seen[outcome] == 0 {
			t.Errorf("no command ended as %s", outcome)
		}
	}
}

func TestAmountsOutOfRangeAreMalformed(t *testing.T) {
	p := abcitest.NewPolicy("p", abcitest.Permission{Agent: "alice", Resource: "r", Ceiling: authz.MaxAmount})
	for _, amount := range []uint64{0, authz.MaxAmount + 1, 1 << 63, math.MaxUint64 - 1, math.MaxUint64} {
		body := &pb.Command{Nonce: make([]byte, authz.NonceSize), Kind: &pb.Command_Reserve{Reserve: &pb.Reserve{Permit: p.Permit("alice", "r"), Amount: amount}}}
		if _, err := authz.Sign(abcitest.ChainID, body, abcitest.Key("alice")); err == nil || !strings.Contains(err.Error(), "is not between 1 and") {
			t.Errorf("amount %d: %v", amount, err)
		}
	}
	b := openBooks(t, store.Memory{}, p)
	b.want(p.Take("alice", "r", authz.MaxAmount, false), authz.Reserved)
	b.want(p.Take("alice", "r", authz.MaxAmount, false), authz.Exhausted)
}

func TestACapacityChangesAndRevokesNothing(t *testing.T) {
	budget := func(n uint64) abcitest.Permission {
		return abcitest.Permission{Agent: "alice", Resource: "r", Ceiling: n}
	}
	p := abcitest.NewPolicy("p", budget(100))
	b := openBooks(t, store.Memory{}, p)
	first, second := p.Take("alice", "r", 60, false), p.Take("alice", "r", 30, false)
	b.block(true, first, second)

	p = p.Next(budget(10))
	b.want(p.Publish(), authz.Published)
	b.want(p.Take("alice", "r", 1, false), authz.Exhausted)
	b.want(p.Use("alice", second), authz.Used)
	if a := b.account(first); a.Held != 60 || a.Used != 30 {
		t.Errorf("the account is %v", a)
	}

	p = p.Next(budget(120))
	b.want(p.Publish(), authz.Published)
	b.want(p.Take("alice", "r", 31, false), authz.Exhausted)
	b.want(p.Take("alice", "r", 30, false), authz.Reserved)
}

func TestAHoldAtItsDeadline(t *testing.T) {
	for _, sweep := range []bool{false, true} {
		for offset := int64(-1); offset <= 1; offset++ {
			for _, rivalFirst := range []bool{false, true} {
				p := abcitest.NewPolicy("p", abcitest.Permission{Agent: "alice", Resource: "r", HoldMs: 500}, abcitest.Permission{Agent: "bob", Resource: "r", HoldMs: 500})
				b := openBooks(t, store.Memory{}, p)
				hold := p.Reserve("alice", "r")
				b.want(hold, authz.Reserved)
				b.now += 500 + offset
				b.block(sweep)
				use, rival := authz.Expired, authz.Reserved
				if offset < 0 {
					use, rival = authz.Used, authz.Conflict
				}
				if rivalFirst {
					b.want(p.Reserve("bob", "r"), rival)
				}
				b.want(p.Use("alice", hold), use)
				if !rivalFirst {
					b.want(p.Reserve("bob", "r"), rival)
				}
			}
		}
	}
}

func TestAnAgentCannotChooseItsHold(t *testing.T) {
	p := abcitest.NewPolicy("p", abcitest.Permission{Agent: "alice", Resource: "r", HoldMs: 500})
	for hold, want := range map[uint64]bool{500: true, 501: false, 0: false} {
		permit := p.Permit("alice", "r")
		if permit.HoldMs = hold; authz.VAuth(abcitest.ChainID, p.Epoch, abcitest.Public("alice"), permit) != want {
			t.Errorf("a hold of %d ms: want %t", hold, want)
		}
	}
}

// withHolds returns books with that many holds of one unit, spread over some
// resources, which all lapse after a second.
func withHolds(tb testing.TB, holds, resources int) (*books, *abcitest.Policy) {
	var permissions []abcitest.Permission
	for i := range resources {
		permissions = append(permissions, abcitest.Permission{Agent: "alice", Resource: fmt.Sprint(i), Ceiling: uint64(holds / resources), HoldMs: 1000})
	}
	p := abcitest.NewPolicy("p", permissions...)
	b := openBooks(tb, onDisk(tb), p)
	for done := 0; done < holds; {
		var commands []*authz.Command
		for ; done < holds && len(commands) < 2000; done++ {
			commands = append(commands, p.Reserve("alice", fmt.Sprint(done%resources)))
		}
		b.block(true, commands...)
	}
	return b, p
}

func TestManyHoldsLapsingTogetherCostBoundedWork(t *testing.T) {
	holds := 10000
	if testing.Short() {
		holds = 1000
	}
	for _, resources := range []int{1, holds} {
		b, p := withHolds(t, holds, resources)
		b.now += 1000
		// The last resource has all its room again at once, before any sweep.
		all := p.Take("alice", fmt.Sprint(resources-1), uint64(holds/resources), true)
		commands, lapses := []*authz.Command{all}, int64(-3)
		for size := int64(0); size != b.store.Head().Size_; commands = nil {
			size, b.db.operations = b.store.Head().Size_, 0
			if outcomes := b.block(true, commands...); commands != nil && outcomes[0] != authz.Used {
				t.Fatalf("the whole capacity is %s", outcomes[0])
			}
			if lapses += b.store.Head().Size_ - size; b.db.operations > 450 {
				t.Fatalf("on %d resources, a block reads and writes %d entries", resources, b.db.operations)
			}
		}
		if lapses != int64(resources) {
			t.Errorf("%d lapses on %d resources", lapses, resources)
		}
	}
}

func TestAReserveReclaimsBoundedWork(t *testing.T) {
	const holds = 600
	p := abcitest.NewPolicy("p", abcitest.Permission{Agent: "alice", Resource: "r", Ceiling: holds, HoldMs: 1000})
	b := openBooks(t, onDisk(t), p)
	for range holds {
		b.now++
		b.want(p.Reserve("alice", "r"), authz.Reserved)
	}
	b.now += 1000
	before := b.store.Head().Size_
	b.want(p.Take("alice", "r", holds, false), authz.Exhausted)
	if lapses := b.store.Head().Size_ - before - 1; lapses != 513 {
		t.Errorf("one block took %d steps", lapses)
	}
	b.want(p.Take("alice", "r", holds, false), authz.Reserved)
}

// BenchmarkLapse times a block of 500 reserves, with and without 10,000 holds
// on as many resources lapsing at its start.
func BenchmarkLapse(b *testing.B) {
	for name, wait := range map[string]int64{"none": 0, "10000": 1000} {
		b.Run(name, func(b *testing.B) {
			books, _ := withHolds(b, 10000, 10000)
			p := abcitest.NewPolicy("q", abcitest.Permission{Agent: "alice", Resource: "r", Ceiling: 1 << 40})
			books.want(p.Publish(), authz.Published)
			var commands []*authz.Command
			for range 500 {
				commands = append(commands, p.Reserve("alice", "r"))
			}
			for b.Loop() {
				block := authz.Machine{}.Begin(books.store.View(), 100, books.now+wait)
				for _, c := range commands {
					block.Execute(c)
				}
				block.Sweep()
			}
		})
	}
}
