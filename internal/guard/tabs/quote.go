package tabs

import (
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

const (
	maxQuotes = 1024
	// A quote that is used after renewAfter is renewed in the background. After
	// quoteLasts, its call waits for that.
	renewAfter, quoteLasts = 10 * time.Second, 5 * time.Minute
)

type quoteKey struct{ request, model string }

// A quote is what the gateway and the authority have said of one kind of request. An
// outdated one does no harm: the gateway and the chain judge each call for themselves.
type quote struct {
	// ready is closed once the next three are set.
	ready   chan struct{}
	terms   *gatewayapi.Terms
	lane    *lane
	failure *Error

	asked    time.Time
	renewing bool
}

// quote shares one question among the calls that come at once.
func (s *Spender) quote(ctx context.Context, key quoteKey) (*quote, *Error) {
	s.mu.Lock()
	q, known := s.quotes.Get(key)
	switch {
	case s.closed:
		s.mu.Unlock()
		q = newQuote()
		s.fill(ctx, key, q)
		return q, q.failure
	case !known || time.Since(q.asked) > quoteLasts:
		q = newQuote()
		s.quotes.Add(key, q)
		s.chore(func(ctx context.Context) {
			if s.fill(ctx, key, q); q.failure != nil {
				s.quotes.Remove(key)
			}
			close(q.ready)
		})
	case time.Since(q.asked) > renewAfter && !q.renewing:
		q.renewing = true
		s.chore(func(ctx context.Context) { s.renew(ctx, key, q) })
	}
	s.mu.Unlock()
	select {
	case <-q.ready:
		return q, q.failure
	case <-ctx.Done():
		return nil, notReady(ctx.Err())
	}
}

func newQuote() *quote { return &quote{ready: make(chan struct{}), asked: time.Now()} }

// renew keeps the old quote through an outage, but not past a refusal.
func (s *Spender) renew(ctx context.Context, key quoteKey, old *quote) {
	q := newQuote()
	s.fill(ctx, key, q)
	switch close(q.ready); {
	case q.failure == nil:
		s.quotes.Add(key, q)
	case q.failure.Kind != NotReady:
		s.quotes.Remove(key)
	default:
		s.mu.Lock()
		defer s.mu.Unlock()
		old.asked, old.renewing = time.Now(), false
	}
}

func (s *Spender) fill(ctx context.Context, key quoteKey, q *quote) {
	if q.terms, q.failure = s.askTerms(ctx, key); q.failure != nil {
		return
	}
	grant, err := s.opts.Client.FetchGrant(ctx, s.opts.Key, client.GrantRequest{Authority: s.opts.Authority, Policy: s.opts.Policy, Resource: s.opts.Resource, Action: key.request})
	if err != nil {
		q.failure = fromAuthority(fmt.Errorf("%.200q: %w", key.request, err))
		return
	}
	q.lane = s.laneOf(grant)
}

func (s *Spender) terms(ctx context.Context) (*gatewayapi.Terms, *Error) {
	if terms := s.latest.Load(); terms != nil {
		return terms, nil
	}
	return s.askTerms(ctx, quoteKey{request: "GET /"})
}

func (s *Spender) askTerms(ctx context.Context, key quoteKey) (*gatewayapi.Terms, *Error) {
	query := url.Values{"request": {key.request}, "agent": {hex.EncodeToString(s.opts.Key[ed25519.SeedSize:])}, "model": {key.model}}
	terms := new(gatewayapi.Terms)
	_, err := ask(ctx, s, http.MethodGet, "?"+query.Encode(), nil, terms)
	switch {
	case err != nil:
		return nil, notReady(fmt.Errorf("asking the gateway at %s for its terms: %w", address.Shown(s.opts.Gateway), err))
	case !terms.Valid():
		return nil, notReady(fmt.Errorf("%s states no terms that this version reads", address.Shown(s.opts.Gateway)))
	case terms.ChainID != s.opts.Client.ChainID() || terms.Policy != s.opts.Policy:
		return nil, &Error{Kind: Refused, Err: fmt.Errorf("the gateway guards policy %.80q on chain %.80q, not %q on %q", terms.Policy, terms.ChainID, s.opts.Policy, s.opts.Client.ChainID())}
	}
	s.latest.Store(terms)
	return terms, nil
}

// ask sends a request to the gateway's own path, and returns the outcome that it names, if any.
func ask[T gatewayapi.Terms | gatewayapi.Opened](ctx context.Context, s *Spender, method, query string, pass http.Header, answer *T) (outcome string, err error) {
	ctx, cancel := context.WithTimeout(ctx, choreTime)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, method, s.opts.Gateway+gatewayapi.TermsPath+query, nil)
	if err != nil {
		return "", address.Cause(err)
	}
	if pass != nil {
		req.Header = pass
	}
	s.logIn(req)
	res, err := s.opts.Base.RoundTrip(req)
	if err != nil {
		return "", err
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK {
		return res.Header.Get(gatewayapi.OutcomeHeader), errors.New(gatewayapi.Notice(res))
	}
	data, err := io.ReadAll(io.LimitReader(res.Body, gatewayapi.MaxNoticeBytes))
	if err == nil && json.Unmarshal(data, answer) != nil {
		err = errors.New("it does not answer as a gateway does")
	}
	return "", err
}

// logIn is for a proxy in front of the gateway.
func (s *Spender) logIn(req *http.Request) {
	if user := s.gateway.User; user != nil && req.Header.Get("Authorization") == "" {
		password, _ := user.Password()
		req.SetBasicAuth(user.Username(), password)
	}
}
