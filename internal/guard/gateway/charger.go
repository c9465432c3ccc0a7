package gateway

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// maxSending bounds the charges that await their verdicts at once.
	maxSending = 256
	// A step of a charge that fails is tried again, at first soon.
	firstRetry, lastRetry = 50 * time.Millisecond, 5 * time.Second
)

// A charger lets calls in against accounts, closes the accounts, and sees each one's
// charge to its verdict. No answer waits for a charge.
type charger struct {
	store Store
	chain *client.Client
	key   ed25519.PrivateKey
	log   *slog.Logger
	// sending has an entry for each charge on its way.
	sending chan struct{}
	counter *counter

	mu sync.Mutex
	// active has the accounts with calls under way, or being charged, by reservation.
	active map[client.ID]*activity
	// closing waits for run, which wake tells of it.
	closing []Account
	wake    chan struct{}
}

// An activity is what the disk does not say of an account. The charger's lock guards it.
type activity struct {
	calls int
	// closed is as in Account. Once it is set, drained is closed when no calls are left.
	closed  string
	drained chan struct{}
	// unwritten has the last records of calls, where writing them failed.
	unwritten map[Key]Record
	// cost is set for a tab that this run has served.
	cost *uint64
}

// activity must be called under the lock.
func (c *charger) activity(a Account) *activity {
	if c.active[a.Reservation] == nil {
		c.active[a.Reservation] = &activity{drained: make(chan struct{})}
	}
	return c.active[a.Reservation]
}

func closedUse(why string) *problem {
	return refuse(http.StatusForbidden, fmt.Errorf("the use is closed: %s", why))
}

// enter admits a call. The account's charge waits until leave, which may be called again.
func (c *charger) enter(a Account) (leave func(), p *problem) {
	c.mu.Lock()
	now := c.activity(a)
	closed := now.closed
	if closed == "" {
		now.calls++
	}
	c.mu.Unlock()
	if closed != "" {
		return nil, closedUse(closed)
	}
	leave = sync.OnceFunc(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		switch now.calls--; {
		case now.calls > 0:
		case now.closed != "":
			close(now.drained)
		default:
			delete(c.active, a.Reservation)
		}
	})
	if p = c.closedOnDisk(a); p != nil {
		leave()
		return nil, p
	}
	return leave, nil
}

func (c *charger) closedOnDisk(a Account) *problem {
	// In this order, an account that is being pruned shows in one or the other.
	stored, found, err := c.store.Account(a.Key())
	prunedMs, prunedErr := c.store.Pruned()
	switch err := errors.Join(err, prunedErr); {
	case err != nil:
		return unreadable(err)
	case stored.Closed != "":
		return closedUse(stored.Closed)
	case !found && a.SinceMs <= prunedMs:
		return forgotten()
	}
	return nil
}

// keep takes a call's last record, which could not be written. Call it before leave.
func (c *charger) keep(a Account, call Key, r Record) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.activity(a)
	if now.unwritten == nil {
		now.unwritten = map[Key]Record{}
	}
	now.unwritten[call] = r
}

// total takes a tab's cost, which its journal may have failed to. Call it before leave.
func (c *charger) total(a Account, cost uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.activity(a).cost = &cost
}

// close lets no further call in, and has the account charged.
func (c *charger) close(a Account, why string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.activity(a)
	if now.closed != "" {
		return
	}
	if now.closed, a.Closed = why, why; now.calls == 0 {
		close(now.drained)
	}
	c.counter.add(func(n *Counts) { n.Closing++ })
	c.closing = append(c.closing, a)
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// turnDown closes an account that is still open.
func (c *charger) turnDown(a Account, why string) {
	if leave, p := c.enter(a); p == nil {
		c.close(a, why)
		leave()
	}
}

func (c *charger) isClosing(reservation client.ID) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.active[reservation] != nil && c.active[reservation].closed != ""
}

const restarted = "the gateway has restarted"

// resume closes what the last run left. A use with no call may yet bring its request.
func (c *charger) resume() error {
	accounts, err := c.store.Unsettled()
	if err != nil {
		return err
	}
	for _, a := range accounts {
		calls, _, err := c.store.Total(a.Key())
		if err != nil {
			return err
		}
		if calls > 0 || a.Closed != "" || a.Tab != nil {
			c.close(a, cmp.Or(a.Closed, restarted))
		}
	}
	return nil
}

// run charges the accounts as they close, until the context ends.
func (c *charger) run(ctx context.Context) {
	var charges sync.WaitGroup
	defer charges.Wait()
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.wake:
		}
		c.mu.Lock()
		closing := c.closing
		c.closing = nil
		c.mu.Unlock()
		for _, a := range closing {
			charges.Go(func() { c.settle(ctx, a) })
		}
	}
}

// A settlement is one account on its way to a verdict.
type settlement struct {
	*charger
	Account
	activity *activity
	log      *slog.Logger
	result   client.Result
}

// settle repeats each step until it succeeds. A restart begins again at the first,
// since what a failed write shows to a reader may not be durable.
func (c *charger) settle(ctx context.Context, a Account) {
	c.mu.Lock()
	s := &settlement{charger: c, Account: a, activity: c.active[a.Reservation], log: c.log.With("use", a.Use.String())}
	c.mu.Unlock()
	for _, step := range []func(context.Context) error{s.load, s.save, s.drain, s.sign, s.save, s.shelve, s.send, s.save} {
		if !s.persist(ctx, step) {
			return
		}
	}
	c.mu.Lock()
	delete(c.active, a.Reservation)
	c.mu.Unlock()
	s.report()
}

func (s *settlement) persist(ctx context.Context, step func(context.Context) error) bool {
	for wait := firstRetry; ; wait = min(2*wait, lastRetry) {
		err := step(ctx)
		if err == nil || ctx.Err() != nil {
			return err == nil
		}
		if wait == firstRetry {
			s.log.Error("a charge is held up, and will be tried again", "reason", err.Error())
		}
		select {
		case <-ctx.Done():
			return false
		case <-time.After(wait):
		}
	}
}

func (s *settlement) load(context.Context) error {
	stored, found, err := s.store.Account(s.Key())
	if err == nil && found {
		stored.Closed = cmp.Or(stored.Closed, s.Closed)
		s.Account = stored
	}
	return err
}

func (s *settlement) save(context.Context) error { return s.store.PutAccount(s.Account) }

func (s *settlement) drain(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-s.activity.drained:
	}
	for call, r := range s.activity.unwritten {
		if err := s.store.Put(call, r); err != nil {
			return err
		}
	}
	return nil
}

func (s *settlement) sign(context.Context) (err error) {
	if s.Charge != nil {
		return nil
	}
	if !s.key.Public().(ed25519.PublicKey).Equal(ed25519.PublicKey(s.Gateway)) {
		return fmt.Errorf("the use names the key %x, and stays spent in full until the gateway runs with that", s.Gateway)
	}
	if s.Cost, err = s.sum(); err != nil {
		return err
	}
	charge := &pb.Charge{Policy: s.Policy, Resource: s.Resource, Root: s.Root, Reservation: s.Reservation[:], Cost: s.Cost}
	body := &pb.Command{Nonce: make([]byte, authz.NonceSize), Kind: &pb.Command_Charge{Charge: charge}}
	rand.Read(body.Nonce)
	command, err := authz.Sign(s.chain.ChainID(), body, s.key)
	if err == nil {
		s.Charge = command.Tx
	}
	return err
}

func (s *settlement) sum() (cost uint64, err error) {
	if s.activity.cost != nil {
		return *s.activity.cost, nil
	}
	if s.Tab == nil {
		_, cost, err = s.store.Total(s.Key())
		return cost, err
	}
	calls, doubtful, err := loadJournal(s.store, s.Account)
	for _, e := range calls {
		cost += min(e.Cost, authz.MaxAmount-cost)
	}
	if doubtful {
		s.log.Error("a tab's journal is damaged or missing, so the tab is charged in full")
		cost = max(cost, s.Amount)
	}
	return cost, err
}

func (s *settlement) shelve(context.Context) error { return s.store.Shelve(s.Use) }

func (s *settlement) send(ctx context.Context) (err error) {
	if s.Verdict != "" {
		return nil
	}
	select {
	case <-ctx.Done():
		return ctx.Err()
	case s.sending <- struct{}{}:
		defer func() { <-s.sending }()
	}
	if s.result, err = s.chain.Submit(ctx, s.Charge); err != nil {
		return err
	}
	if !s.result.Proven {
		return fmt.Errorf("%s: %s", s.result.Outcome, s.result.Reason)
	}
	s.Verdict = s.result.Outcome.String()
	return nil
}

func (s *settlement) report() {
	switch {
	case !s.result.Proven:
		// A node that is behind has listed a use that was settled before.
	case s.result.Outcome != authz.Charged:
		s.log.Error("the chain refuses a charge, so its use stays spent in full", "outcome", s.Verdict, "reason", s.result.Reason)
		s.counter.add(func(n *Counts) { n.RefusedCharges++ })
	default:
		s.log.Info("charged", "cost", s.Cost, "amount", s.Amount, "tx", s.result.Tx.String())
		s.counter.add(func(n *Counts) {
			n.Charges, n.Cost, n.Overage = n.Charges+1, n.Cost+s.Cost, n.Overage+s.Cost-min(s.Cost, s.Amount)
		})
	}
	s.counter.add(func(n *Counts) { n.Closing-- })
}
