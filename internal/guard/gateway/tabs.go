package gateway

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	voi "github.com/oasisprotocol/curve25519-voi/primitives/ed25519"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

const (
	// tabTick is how often tabs are checked for their age and idleness.
	tabTick = 250 * time.Millisecond
	// tabLingers is how long a closed tab stays in memory, for the copies of its calls.
	tabLingers = 10 * time.Second
	// maxTabsPerAgent counts those that are open, and maxTabs all agents' open ones.
	maxTabsPerAgent, maxTabs = 16, 4096
)

// tabs are those that are open, or were lately asked for.
type tabs struct {
	// epochHeight is where the latest epoch that the gateway has seen began.
	epochHeight atomic.Int64

	mu    sync.Mutex
	byUse map[Key]*tab
	// opening makes counting an agent's tabs and adding one a single step.
	opening sync.Mutex
}

func (b *tabs) get(use Key) *tab {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.byUse[use]
}

func (b *tabs) put(t *tab) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.byUse[t.account.Key()] = t
}

func (b *tabs) all() []*tab {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Collect(maps.Values(b.byUse))
}

// run closes the tabs whose time is up, and drops closed ones from memory.
func (b *tabs) run(ctx context.Context) {
	tick := time.NewTicker(tabTick)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		for _, t := range b.all() {
			t.mu.Lock()
			t.check(time.Now())
			over := t.closed != "" && t.inFlight == 0 && time.Since(t.lastUsed) > tabLingers
			if t.mu.Unlock(); over {
				b.mu.Lock()
				delete(b.byUse, t.account.Key())
				b.mu.Unlock()
			}
		}
	}
}

// admit adds an open tab, unless its agent or the gateway has too many.
func (b *tabs) admit(t *tab) error {
	b.opening.Lock()
	defer b.opening.Unlock()
	var open, own int
	for _, other := range b.all() {
		if other.mu.Lock(); other.closed == "" {
			if open++; other.account.Tab.Agent == t.account.Tab.Agent {
				own++
			}
		}
		other.mu.Unlock()
	}
	if own >= maxTabsPerAgent || open >= maxTabs {
		return fmt.Errorf("an agent may have %d tabs open, and all agents %d", maxTabsPerAgent, maxTabs)
	}
	t.counter.add(func(n *Counts) {
		n.Tabs, n.OpenTabs, n.TabAmount = n.Tabs+1, n.OpenTabs+1, n.TabAmount+t.account.Amount
	})
	b.put(t)
	return nil
}

// openTab verifies a tab's receipt, which its calls then do without. It may be asked again.
func (g *Gateway) openTab(w http.ResponseWriter, r *http.Request) (*use, *problem) {
	u, p := g.verifyPass(r)
	switch {
	case p != nil:
		return u, p
	case !slices.Equal(u.binding, g.terms.TabBinding(u.salt)):
		return nil, refuse(http.StatusForbidden, errors.New("the use is not a tab at this gateway"))
	case u.account == nil:
		return nil, refuse(http.StatusForbidden, errors.New("only a metered use of a budget can be a tab"))
	}
	endTurn := g.takeTurn(r.Context(), u.key())
	if endTurn == nil {
		return nil, copyInTheWay()
	}
	defer endTurn()
	t := g.tabs.get(u.key())
	if t == nil {
		if t, p = g.newTab(u); p != nil {
			return u, p
		}
	}
	t.mu.Lock()
	t.check(time.Now())
	closed := t.closed
	if t.mu.Unlock(); closed != "" {
		return nil, closedUse(closed)
	}
	endTurn()
	writeJSON(w, http.StatusOK, gatewayapi.Opened{SinceMs: t.account.SinceMs, LeftMs: time.Until(t.ends()).Milliseconds()})
	return u, nil
}

// newTab makes the journal before the account, so an account without one has lost it.
func (g *Gateway) newTab(u *use) (_ *tab, p *problem) {
	t := &tab{
		Gateway: g, account: *u.account, log: g.opts.Log.With("use", u.id.String(), "agent", u.agent, "amount", u.amount),
		action: u.action, height: u.height, calls: map[uint64]*entry{}, declined: map[uint64]bool{},
	}
	t.account.Tab = &TabHolder{Agent: u.agent, Owner: u.owner}
	if u.amount > g.opts.MaxTab {
		return nil, refuse(http.StatusForbidden, fmt.Errorf("the tab holds %d, over the gateway's limit of %d", u.amount, g.opts.MaxTab))
	}
	var err error
	if t.key, err = expand(u.agent); err != nil {
		return nil, refuse(http.StatusForbidden, err)
	}
	if t.release, p = g.charger.enter(t.account); p != nil {
		return nil, p
	}
	file, err := g.store.NewJournal(u.id)
	if err != nil {
		t.release()
		return nil, unavailable("the gateway cannot record the tab", err)
	}
	t.journal = newJournal(file)
	err = g.store.PutAccount(t.account)
	// A slow disk is not the agent's idleness.
	if t.lastUsed = time.Now(); err != nil {
		p = unavailable("the gateway cannot record the tab", err)
	} else if g.charger.isClosing(t.account.Reservation) {
		// Its closing may have stored the account without the tab.
		p = closedUse("that came while it was being opened")
	} else if err = g.tabs.admit(t); err != nil {
		p = refuse(http.StatusForbidden, err)
	} else {
		t.log.Info("opened a tab")
		return t, nil
	}
	t.closed = p.text
	g.charger.close(t.account, p.text)
	t.drained()
	return nil, p
}

func expand(agent string) (*voi.ExpandedPublicKey, error) {
	key, err := keyring.ParsePublic(agent)
	if err != nil {
		return nil, err
	}
	return voi.NewExpandedPublicKey(voi.PublicKey(key))
}

var asCryptoEd25519 = &voi.Options{Verify: voi.VerifyOptionsStdLib}

func (t *tab) verify(slip *gatewayapi.Slip) *problem {
	if !voi.VerifyExpandedWithOptions(t.key, slip.Signed(t.terms.ChainID), slip.Signature[:], asCryptoEd25519) {
		return refuse(http.StatusForbidden, errors.New("the slip is not signed by the agent of the tab"))
	}
	return nil
}

// tabOf returns the tab of a request's slip, once that is verified.
func (g *Gateway) tabOf(r *http.Request) (*tab, *gatewayapi.Slip, *problem) {
	slip, err := gatewayapi.ReadSlip(r.Header)
	if err != nil {
		return nil, nil, refuse(http.StatusForbidden, err)
	}
	use := Key{Use: client.ID(slip.Use), SinceMs: slip.SinceMs}
	t := g.tabs.get(use)
	if t == nil {
		endTurn := g.takeTurn(r.Context(), use)
		if endTurn == nil {
			return nil, nil, copyInTheWay()
		}
		defer endTurn()
		if t = g.tabs.get(use); t == nil {
			t, p := g.loadTab(use, slip)
			return t, slip, p
		}
	}
	return t, slip, t.verify(slip)
}

// loadTab reads a closed tab back, but not for a stranger.
func (g *Gateway) loadTab(use Key, slip *gatewayapi.Slip) (*tab, *problem) {
	a, found, err := g.store.Account(use)
	prunedMs, prunedErr := g.store.Pruned()
	switch err := errors.Join(err, prunedErr); {
	case err != nil:
		return nil, unreadable(err)
	case !found && use.SinceMs <= prunedMs:
		return nil, forgotten()
	case a.Tab == nil:
		return nil, refuse(http.StatusForbidden, errors.New("this gateway has opened no such tab"))
	case g.self == nil:
		return nil, unknown("the gateway has had no meter since it opened this tab", nil)
	}
	t := &tab{Gateway: g, account: a, log: g.opts.Log.With("use", a.Use.String(), "agent", a.Tab.Agent), closed: a.Closed, lastUsed: time.Now()}
	if t.closed == "" {
		t.closed = restarted
	}
	if t.key, err = expand(a.Tab.Agent); err != nil {
		return nil, unreadable(err)
	}
	if p := t.verify(slip); p != nil {
		return nil, p
	}
	if err := g.terms.CheckOwner(a.Tab.Owner); err != nil {
		return nil, refuse(http.StatusForbidden, err)
	}
	if t.calls, t.doubtful, err = loadJournal(g.store, a); err != nil {
		return nil, unreadable(err)
	}
	g.tabs.put(t)
	return t, nil
}

func (g *Gateway) closeTab(w http.ResponseWriter, r *http.Request) *problem {
	t, slip, p := g.tabOf(r)
	if p != nil {
		return p
	}
	if slip.Call != 0 {
		return refuse(http.StatusForbidden, errors.New("a slip that closes a tab has the number 0"))
	}
	t.close("its agent has closed it")
	writeJSON(w, http.StatusOK, gatewayapi.Opened{SinceMs: t.account.SinceMs})
	return nil
}

// onTab is verify for a request with a slip.
func (g *Gateway) onTab(w http.ResponseWriter, r *http.Request) (*exchange, *problem) {
	request, err := gatewayapi.Describe(r.Method, r.URL, r.Header)
	if err != nil {
		return nil, refuse(http.StatusBadRequest, err)
	}
	t, slip, p := g.tabOf(r)
	if p != nil {
		return nil, p
	}
	if slip.Call == 0 {
		return nil, refuse(http.StatusForbidden, errors.New("the calls on a tab count from 1"))
	}
	// A tab from the disk dispatches nothing, and only the very request gets a stored answer.
	if t.journal != nil {
		if err := gatewayapi.CheckAction(t.action, request); err != nil {
			return nil, refuse(http.StatusForbidden, err)
		}
	}
	u := &use{id: t.account.Use, call: slip.Call, agent: t.account.Tab.Agent, request: request, salt: slip.Use[:], binding: slip.Binding[:], account: &t.account}
	return &exchange{Gateway: g, use: u, book: &tabCall{tab: t, number: slip.Call, binding: slip.Binding}, w: w, r: r, log: t.log.With("call", slip.Call)}, nil
}
