// Package tabs is the agent's side of a gateway for a program that makes many calls.
// It pays for them with tabs, which take the chain off the path of a call, and with
// single calls where a tab is not possible or not fair.
package tabs

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/remote/authorityapi"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// DefaultPatience outlasts another agent's idle tab several times over.
const DefaultPatience = 15 * time.Second

// Options configure a Spender.
type Options struct {
	// Client may be shared, and stays the caller's to close.
	Client *client.Client
	Key    ed25519.PrivateKey
	// Authority and Gateway are base URLs. Resource is needed only if several of
	// the agent's permissions allow a request.
	Authority, Gateway, Policy, Resource string
	// MaxTab lowers the gateway's limit on what one tab holds. Zero leaves it.
	MaxTab uint64
	// NoTabs pays for every call by itself.
	NoTabs bool
	// Patience is how long a call waits for room that is tied up, and tries a gateway
	// whose connection fails. Zero is DefaultPatience.
	Patience time.Duration
	// Base reaches the gateway. If it is nil, the Spender keeps connections of its own.
	Base http.RoundTripper
	// Log may be nil. It hears no hidden name.
	Log *slog.Logger
}

// A Request is one call. The Spender changes none of it.
type Request struct {
	Method string
	// Target is the path and query below the gateway's URL, as URL.RequestURI gives them.
	Target string
	// Header may hold more than the gateway forwards. Leave out the agent's API key.
	Header http.Header
	Body   []byte
}

// A Ticket names a call that was paid for. The zero value names none.
type Ticket struct {
	// Use is the tx of the call's use, or of its tab.
	Use client.ID
	// Call counts from 1 within a tab, and is 0 for a single call.
	Call uint64

	grant *client.Grant
	// slip and terms are those of a call on a tab.
	slip  string
	terms *gatewayapi.Terms
}

// Counts are what a Spender has done since it was made.
type Counts struct {
	// TabCalls and SingleCalls had an answer, or may have reached the upstream.
	TabCalls, SingleCalls uint64
	// Tabs were opened, and OpenTabs still are.
	Tabs     uint64
	OpenTabs int
}

// A Spender makes one agent's calls through one gateway. It is safe for concurrent use.
type Spender struct {
	opts    Options
	gateway *url.URL
	// own is nil if the options have a Base.
	own *http.Transport

	latest atomic.Pointer[gatewayapi.Terms]
	quotes *lru.Cache[quoteKey, *quote]

	// life ends with Close, which waits for the chores.
	life   context.Context
	end    context.CancelFunc
	chores sync.WaitGroup

	// mu also guards every lane, tab and quote.
	mu     sync.Mutex
	lanes  map[laneKey]*lane
	counts Counts
	// closed says that no further tab is opened, and no further chore starts.
	closed bool
}

// New checks the options, and does not connect.
func New(opts Options) (*Spender, error) {
	gateway, err := url.Parse(strings.TrimSuffix(opts.Gateway, "/"))
	switch {
	case opts.Client == nil || len(opts.Key) != ed25519.PrivateKeySize || opts.Policy == "":
		return nil, errors.New("a spender needs a client, an Ed25519 key and a policy")
	case err != nil || gateway.Host == "" || (gateway.Scheme != "http" && gateway.Scheme != "https") || gateway.RawQuery != "" || gateway.Fragment != "":
		return nil, fmt.Errorf("the gateway %.200q is not an http or https URL without a query", address.Shown(opts.Gateway))
	case opts.Patience < 0:
		return nil, errors.New("the time to wait for room is negative")
	}
	if err := authorityapi.CheckURL(opts.Authority); err != nil {
		return nil, err
	}
	opts.Gateway, opts.Patience, opts.Log = gateway.String(), cmp.Or(opts.Patience, DefaultPatience), cmp.Or(opts.Log, slog.New(slog.DiscardHandler))
	s := &Spender{opts: opts, gateway: gateway, lanes: map[laneKey]*lane{}}
	if opts.Base == nil {
		// The gateway drops a connection after an idle minute.
		s.own = &http.Transport{Proxy: http.ProxyFromEnvironment, MaxIdleConnsPerHost: 256, IdleConnTimeout: 45 * time.Second, DisableCompression: true}
		s.opts.Base = s.own
	}
	s.quotes, _ = lru.New[quoteKey, *quote](maxQuotes) // fails only for size 0
	s.life, s.end = context.WithCancel(context.Background())
	return s, nil
}

// Do pays for a request, and returns the upstream's answer, whatever its status. The
// caller must close its body; client.CallCost gives its cost. Every error is an
// *Error. The ticket is set with an answer, and with an error of the kind Unknown.
func (s *Spender) Do(ctx context.Context, r Request) (*http.Response, Ticket, error) {
	c, failure := s.newCall(r)
	if failure != nil {
		return nil, Ticket{}, failure
	}
	res, failure := c.run(ctx)
	if failure == nil || failure.Kind == Unknown {
		s.count(c.ticket)
	} else {
		c.ticket = Ticket{}
	}
	if failure != nil {
		return nil, c.ticket, failure
	}
	return res, c.ticket, nil
}

// Again sends the very same request under its ticket, and spends nothing more. It gets
// the stored answer, or the first one if the request never arrived. NotReady means that
// it did not arrive and its tab has closed, so that Do is safe.
func (s *Spender) Again(ctx context.Context, r Request, t Ticket) (*http.Response, error) {
	c, failure := s.newCall(r)
	if failure != nil {
		return nil, failure
	}
	c.ticket = t
	res, failure := c.again(ctx)
	if failure != nil {
		return nil, failure
	}
	return res, nil
}

// Terms returns the gateway's, as it last stated them. It asks only if it has none.
// Meter.API names the API of a gateway that counts tokens. The error is an *Error.
func (s *Spender) Terms(ctx context.Context) (gatewayapi.Terms, error) {
	terms, failure := s.terms(ctx)
	if failure != nil {
		return gatewayapi.Terms{}, failure
	}
	return *terms, nil
}

// Counts returns the counts as they stand.
func (s *Spender) Counts() Counts {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.counts
}

func (s *Spender) count(t Ticket) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if t.Call == 0 {
		s.counts.SingleCalls++
	} else {
		s.counts.TabCalls++
	}
}

// Close has the gateway close the tabs, and waits for that until the context ends. The
// gateway closes any that are left once they are idle. Calls under way go on, and
// later ones are single calls.
func (s *Spender) Close(ctx context.Context) {
	s.mu.Lock()
	for _, l := range s.lanes {
		l.shut()
	}
	s.closed = true // only now, as closing a tab is a chore
	s.mu.Unlock()
	defer context.AfterFunc(ctx, s.end)()
	s.chores.Wait()
	if s.end(); s.own != nil {
		s.own.CloseIdleConnections()
	}
}

// choreTime bounds what no call's context does.
const choreTime = 30 * time.Second

// chore does something in the background. Call it under the lock.
func (s *Spender) chore(do func(context.Context)) {
	if s.closed {
		return
	}
	s.chores.Go(func() {
		ctx, cancel := context.WithTimeout(s.life, choreTime)
		defer cancel()
		do(ctx)
	})
}
