// Package gateway is a reverse proxy that forwards a request only with the
// receipt of a use that is bound to it, and at most once. With a meter, it then
// charges the use what the call really cost.
package gateway

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	"github.com/fairbind/fairbind/internal/remote/links"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// agentPatience is how long an agent has to send its body, and to take each
	// part of the answer.
	agentPatience = time.Minute
	sweepEvery    = time.Minute
)

// A Store is a gateway's memory. A write that returns nil is durable; one that
// fails may or may not have happened.
type Store interface {
	Identity() Identity
	Record(call Key) (r Record, found bool, err error)
	Put(call Key, r Record) error
	Forget(call Key) error
	// Drop drops the records, from before a time, of uses that have no Account. Dropped
	// is the greatest height of any that was ever dropped.
	Drop(beforeMs int64) error
	Dropped() (throughHeight int64, err error)
	Accounts
	NewAnswer(use client.ID) (Spool, error)
	OpenAnswer(use client.ID) (*os.File, error)
	// Sweep drops the answers that are past the limits.
	Sweep() error
}

// A Spool is an answer that can be read while it is being written. Close
// discards it, unless Keep has made it durable.
type Spool interface {
	io.WriteCloser
	io.ReaderAt
	Keep() error
}

// A Gateway is an http.Handler.
type Gateway struct {
	opts  Options
	store Store
	trust *links.Follower
	// keeper is nil if early proofs are not taken.
	keeper   *links.Keeper
	terms    gatewayapi.Terms
	upstream *upstream
	slots    *slots
	// These three are nil without a meter. self is what a use must name.
	self    *pb.Meter
	charger *charger
	watcher *watcher
	tabs    tabs
	counter counter

	mu sync.Mutex
	// turns has a channel for each call that a request is working on. Only that
	// request touches the call's record.
	turns map[Key]chan struct{}
}

// New returns a gateway that honours the owners pinned in its store.
func New(opts Options, store Store) (*Gateway, error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	opts = opts.complete()
	self := store.Identity()
	if len(self.Owners) == 0 {
		return nil, errors.New("no owner is pinned")
	}
	g := &Gateway{
		opts: opts, store: store,
		slots: &slots{limits: opts.Limits, byAgent: map[string]int{}}, turns: map[Key]chan struct{}{},
		tabs: tabs{byUse: map[Key]*tab{}}, counter: counter{outcomes: map[string]uint64{}},
		terms: gatewayapi.Terms{
			Format: gatewayapi.Format, Revision: gatewayapi.Revision, ID: self.ID, Instance: self.Instance, ChainID: self.ChainID, Policy: self.Policy,
			Owners: self.Owners, MaxBodyBytes: opts.MaxBodyBytes, TimeoutMs: opts.Timeout.Milliseconds(),
		},
	}
	g.terms.Headers, g.terms.BoundHeaders = forwarded(opts)
	trust, err := proof.ParseTrust(self.ChainID, opts.Chain.Trust)
	if err != nil {
		return nil, err
	}
	if g.trust, err = links.NewFollower(trust, opts.Chain.Nodes); err != nil {
		return nil, err
	}
	if opts.Chain.Early {
		chain, err := client.New(opts.Chain)
		if err != nil {
			return nil, err
		}
		g.keeper = &links.Keeper{Fetch: chain.VouchedGovernance}
	}
	if g.upstream, err = newUpstream(opts); err != nil {
		return nil, err
	}
	if g.upstream.credential.Get() != "" {
		g.terms.CredentialHeader = strings.ToLower(opts.CredentialHeader)
	}
	opts.warn(g.terms.CredentialHeader != "")
	if opts.Meter != nil {
		if err := g.startMetering(); err != nil {
			return nil, err
		}
	} else if left, err := store.Unsettled(); err == nil && len(left) > 0 {
		opts.Log.Warn("uses await their charges, and stay spent in full until the gateway runs with its meter and key", "uses", len(left))
	}
	return g, nil
}

// Run does what no request waits for, until the context ends: it charges uses, and
// drops answers and records as they grow old.
func (g *Gateway) Run(ctx context.Context) {
	var parts sync.WaitGroup
	if g.charger != nil {
		defer g.charger.chain.Close()
		parts.Go(func() { g.charger.run(ctx) })
		parts.Go(func() { g.watcher.run(ctx) })
		parts.Go(func() { g.watcher.followEpochs(ctx) })
		parts.Go(func() { g.tabs.run(ctx) })
	}
	parts.Go(func() { g.upstream.run(ctx) })
	defer parts.Wait()
	tick := time.NewTicker(sweepEvery)
	defer tick.Stop()
	for {
		g.prune()
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			g.sweep()
		}
	}
}

func (g *Gateway) sweep() {
	if err := g.store.Sweep(); err != nil {
		g.opts.Log.Error("could not drop old answers", "reason", err.Error())
	}
}

// A problem is an answer of the gateway's own.
type problem struct {
	status  int
	outcome string
	// text is for the agent, and cause for the operator alone.
	text  string
	cause error
}

func refuse(status int, err error) *problem {
	return &problem{status: status, outcome: gatewayapi.Refused, text: err.Error()}
}

func unavailable(text string, cause error) *problem {
	return &problem{http.StatusServiceUnavailable, gatewayapi.Unavailable, text, cause}
}

func unreadable(cause error) *problem {
	return unavailable("the gateway cannot read its records", cause)
}

func copyInTheWay() *problem {
	return unavailable("the request ended while an earlier copy of it was being served", nil)
}

func forgotten() *problem {
	return &problem{status: http.StatusBadGateway, outcome: gatewayapi.Unknown, text: "outcome unknown: the use is closed, and the gateway keeps no records that old"}
}

func unknown(why string, cause error) *problem {
	text := "outcome unknown: " + why + "; the request may have taken effect, and will not be sent again"
	return &problem{http.StatusBadGateway, gatewayapi.Unknown, text, cause}
}

func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	r, p := g.belowBase(r)
	var u *use
	var x *exchange
	switch {
	case p != nil:
	case r.URL.Path == gatewayapi.TermsPath && r.Method == http.MethodGet:
		g.serveTerms(w, r)
	case r.URL.Path == gatewayapi.TermsPath && r.Method == http.MethodPost && g.self != nil:
		u, p = g.openTab(w, r)
	case r.URL.Path == gatewayapi.TermsPath && r.Method == http.MethodDelete && g.self != nil:
		p = g.closeTab(w, r)
	case len(r.Header[gatewayapi.TabHeader]) > 0 && !hasReceipt(r):
		x, p = g.onTab(w, r)
	case !hasReceipt(r) && g.monitor().Answer(w, r):
	default:
		if u, p = g.verify(r); p == nil {
			log := g.opts.Log.With("use", u.id.String(), "agent", u.agent, "amount", u.amount)
			x = &exchange{Gateway: g, use: u, book: &single{Gateway: g, use: u}, w: w, r: r, log: log}
		}
	}
	log := g.opts.Log
	if x != nil {
		log, p = x.log, g.serve(x)
	}
	if p == nil {
		return
	}
	if p.outcome == gatewayapi.Refused && u != nil && u.account != nil {
		g.turnDown(*u.account, "it was refused, and costs nothing: "+p.text)
	}
	g.counter.told(p.outcome)
	p.send(w, log)
}

func hasReceipt(r *http.Request) bool { return r.Header.Get(gatewayapi.Prefix+"Fact") != "" }

func (g *Gateway) turnDown(a Account, why string) {
	if t := g.tabs.get(a.Key()); t != nil {
		t.close(why)
	} else {
		g.charger.turnDown(a, why)
	}
}

const unreachable = "the gateway cannot reach its upstream"

func (g *Gateway) serveTerms(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	terms, agent := g.termsFor(query.Get("request")), query.Get("agent")
	if g.self != nil {
		g.quote(&terms, query.Get("request"), query.Get("model"))
	}
	if terms.Early = g.keeper != nil; terms.Early {
		g.keeper.Known(0) // so that it is there when the use is
	}
	full, doomed := g.slots.full(agent), g.upstream.credential.doomed(agent)
	terms.Unavailable, terms.Busy = cmp.Or(full, doomed), g.self != nil && full != "" && doomed == ""
	if terms.Unavailable == "" && !g.upstream.reachable(r.Context(), g.opts.Log) {
		terms.Unavailable = unreachable
	}
	writeJSON(w, http.StatusOK, terms)
}

func (p *problem) send(w http.ResponseWriter, log *slog.Logger) {
	if p.cause != nil {
		log.Error(p.outcome, "reason", p.text, "cause", p.cause.Error())
	} else {
		log.Info(p.outcome, "reason", p.text)
	}
	w.Header().Set(gatewayapi.OutcomeHeader, p.outcome)
	writeJSON(w, p.status, gatewayapi.Problem{Outcome: p.outcome, Error: p.text})
}

func (g *Gateway) termsFor(request string) gatewayapi.Terms {
	terms := g.terms
	terms.Cost = costOf(g.opts.Costs, request)
	return terms
}

func writeJSON[T gatewayapi.Terms | gatewayapi.Problem | gatewayapi.Opened](w http.ResponseWriter, status int, value T) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = json.NewEncoder(agentWriter{w}).Encode(value) // the peer may be gone
}

// takeTurn waits until no other request works on a call. It returns nil if the
// context ends first. The function that it returns may be called again.
func (g *Gateway) takeTurn(ctx context.Context, call Key) (done func()) {
	mine := make(chan struct{})
	for {
		g.mu.Lock()
		other, taken := g.turns[call]
		if !taken {
			g.turns[call] = mine
		}
		g.mu.Unlock()
		if !taken {
			break
		}
		select {
		case <-other:
		case <-ctx.Done():
			return nil
		}
	}
	return sync.OnceFunc(func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		delete(g.turns, call)
		close(mine)
	})
}

// serve keeps a body only in the use's turn, so that one receipt cannot fill the
// gateway's memory however often it is sent. A use that is on record or short of
// the cost takes no slot: an agent may have any number of those.
func (g *Gateway) serve(x *exchange) *problem {
	endTurn := g.takeTurn(x.r.Context(), x.use.key())
	if endTurn == nil {
		return copyInTheWay()
	}
	defer endTurn()
	x.endTurn = endTurn

	record, found, p := x.book.lookUp()
	if p != nil {
		return p
	}
	if found {
		endTurn()
		if p := x.readBody(io.Discard); p != nil {
			return p
		}
		return x.replay(record)
	}
	if p := x.book.enter(); p != nil {
		return p
	}
	defer x.book.leave()
	if refusal := g.slots.take(x.use.agent); refusal != "" {
		return unavailable(refusal, nil)
	}
	defer g.slots.free(x.use.agent)
	var body bytes.Buffer
	if p := x.readBody(&body); p != nil {
		return p
	}
	if g.self != nil {
		return x.dispatchMetered(body.Bytes())
	}
	return x.dispatch(body.Bytes())
}
