package gateway

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	"github.com/fairbind/fairbind/internal/remote/route"
)

// Options configure a Gateway.
type Options struct {
	ID, Policy string
	// Chain gives the chain's id and the trusted validators. Its nodes are asked
	// only for the links to a validator set that is not yet known.
	Chain    client.Config
	Upstream string
	// Credential, if set, goes upstream as the whole value of CredentialHeader.
	CredentialHeader, Credential string
	// PassHeaders are forwarded beside the usual ones.
	PassHeaders []string
	Costs       []Cost
	Limits
	Log *slog.Logger
}

// Limits bound what a gateway takes and keeps.
type Limits struct {
	MaxBodyBytes int64
	// MaxInFlight bounds the dispatches under way, and MaxPerAgent one agent's.
	MaxInFlight, MaxPerAgent int
	// Timeout is the upstream's, for its whole answer.
	Timeout time.Duration
	// An answer is kept if it is within MaxAnswerBytes, for AnswerAge, and for
	// as long as it and all newer ones are within MaxStoredBytes.
	MaxAnswerBytes, MaxStoredBytes int64
	AnswerAge                      time.Duration
}

// DefaultLimits suit a JSON API that may think for a while.
func DefaultLimits() Limits {
	return Limits{
		MaxBodyBytes: 4 << 20, MaxInFlight: 256, MaxPerAgent: 64, Timeout: 5 * time.Minute,
		MaxAnswerBytes: 16 << 20, MaxStoredBytes: 1 << 30, AnswerAge: 24 * time.Hour,
	}
}

// Validate says what is wrong with the options, and never shows the credential.
func (o Options) Validate() error {
	u, err := url.Parse(o.Upstream)
	switch {
	case !authz.ValidPolicyName(o.ID):
		return fmt.Errorf("the id %.80q is not 1 to 64 of a-z0-9._-, starting with a letter or digit", o.ID)
	case !authz.ValidPolicyName(o.Policy):
		return fmt.Errorf("%.80q is not a policy's name", o.Policy)
	case err != nil || u.Hostname() == "" || (u.Scheme != "http" && u.Scheme != "https"):
		return errors.New("the upstream is not an http or https URL")
	case u.User != nil || u.RawQuery != "" || u.Fragment != "":
		return errors.New("the upstream's URL has a user, a query or a fragment: a credential belongs in a file or the environment")
	case !httpguts.ValidHeaderFieldValue(o.Credential):
		return errors.New("the credential has a line break or a control character")
	case o.MaxBodyBytes < 0 || o.MaxBodyBytes > 1<<30:
		return errors.New("the limit on a body is not between 0 and 1 GiB")
	case o.Timeout < time.Millisecond || o.Timeout > 24*time.Hour:
		return errors.New("the upstream's timeout is not between 1ms and 24h")
	case min(o.MaxInFlight, o.MaxPerAgent) < 1 || max(o.MaxInFlight, o.MaxPerAgent) > 65536:
		return errors.New("a limit on requests in flight is not between 1 and 65536")
	case o.AnswerAge <= 0:
		return errors.New("the time to keep answers is not positive")
	case o.MaxAnswerBytes < 0 || o.MaxAnswerBytes > o.MaxStoredBytes:
		return errors.New("the limit on one answer is over the limit on all stored answers")
	}
	for _, name := range append([]string{o.CredentialHeader}, o.PassHeaders...) {
		if name = http.CanonicalHeaderKey(name); !httpguts.ValidHeaderFieldName(name) || ownHeader(name) || name == idempotencyKey {
			return fmt.Errorf("%.80q is not a header that a gateway can pass on", name)
		}
	}
	for i, cost := range o.Costs {
		if slices.ContainsFunc(o.Costs[:i], func(c Cost) bool { return c.Route == cost.Route }) {
			return fmt.Errorf("the route %q has two costs", cost.Route)
		}
	}
	return nil
}

// A Cost is the least amount that a use must have spent for a route, which is
// written as an action is.
type Cost struct {
	Route  string
	Amount uint64
}

// ParseCost reads "POST /v1/chat=60". It refuses a route that no request could
// match, as the requests that it was meant for would then cost 1.
func ParseCost(text string) (Cost, error) {
	at := strings.LastIndex(text, "=")
	amount, err := strconv.ParseUint(text[at+1:], 10, 64)
	if at < 0 || err != nil || amount == 0 || amount > authz.MaxAmount {
		return Cost{}, fmt.Errorf("it does not end in = and a whole number between 1 and %d", uint64(authz.MaxAmount))
	}
	cost := Cost{text[:at], amount}
	method, target, _ := strings.Cut(cost.Route, " ")
	u, err := url.ParseRequestURI(target)
	if err != nil {
		return Cost{}, errors.New(`it does not start with a method and a path, as "POST /v1/chat=60" does`)
	}
	request, err := gatewayapi.Describe(method, u, nil)
	switch {
	case err != nil:
		return Cost{}, err
	case request != cost.Route:
		return Cost{}, fmt.Errorf("a request would spell that route %q", request)
	case strings.Contains(strings.TrimSuffix(u.Path, "/*"), "*"):
		return Cost{}, errors.New("a * can only be the last segment of the path")
	}
	return cost, nil
}

// costOf is the cost of the narrowest route that matches, or 1. Many servers
// take /v1/%63hat, /v1/CHAT and /v1/chat/ for /v1/chat, so those cost no less.
func costOf(costs []Cost, request string) uint64 {
	return max(narrowest(costs, request, func(s string) string { return s }), narrowest(costs, request, loosely))
}

func narrowest(costs []Cost, request string, spell func(string) string) uint64 {
	best := Cost{Amount: 1}
	request = spell(request)
	for _, c := range costs {
		if c.Route = spell(c.Route); !route.Match(c.Route, request) {
			continue
		}
		if order := route.Narrower(c.Route, best.Route); best.Route == "" || order < 0 || (order == 0 && c.Amount > best.Amount) {
			best = c
		}
	}
	return best.Amount
}

func loosely(request string) string {
	path, query, asks := strings.Cut(request, "?")
	if decoded, err := url.PathUnescape(path); err == nil {
		path = strings.ReplaceAll(decoded, "?", "%3f")
	}
	if path = strings.TrimSuffix(strings.ToLower(path), "/"); asks {
		return path + "?" + query
	}
	return path
}
