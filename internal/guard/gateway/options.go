package gateway

import (
	"cmp"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/spelling"
	"github.com/fairbind/fairbind/internal/guard/meter"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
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
	// CredentialFile takes its place, and is followed as it changes. Without a
	// header, it is the one that the meter's API wants, or Authorization.
	CredentialHeader, Credential, CredentialFile string
	// BasePath is what a proxy leaves in front of each path.
	BasePath string
	// PassHeaders are forwarded beside the usual ones.
	PassHeaders []string
	Costs       []Cost
	// Meter, if set, finds what each call really cost, and Key signs the charges.
	Meter *meter.Meter
	Key   ed25519.PrivateKey
	Limits
	// PublicMetrics serves /metrics beyond this machine.
	PublicMetrics bool
	Log           *slog.Logger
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
	// UseAge is how old a use that is to be charged may be at its dispatch.
	UseAge time.Duration
	// MaxTab bounds a tab's amount, and 0 opens none. TabAge is how old a tab may be at a
	// dispatch, within UseAge, and TabIdle how long it may go without a call.
	MaxTab          uint64
	TabAge, TabIdle time.Duration
	// RecordAge, if set, is how long the record of a use that is not charged is kept.
	RecordAge time.Duration
}

// DefaultLimits suit a JSON API that may think for a while.
func DefaultLimits() Limits {
	return Limits{
		MaxBodyBytes: 4 << 20, MaxInFlight: 256, MaxPerAgent: 64, Timeout: 5 * time.Minute,
		MaxAnswerBytes: 16 << 20, MaxStoredBytes: 1 << 30, AnswerAge: 24 * time.Hour, UseAge: 2 * time.Minute,
		MaxTab: 1_000_000, TabAge: 30 * time.Second, TabIdle: 3 * time.Second,
	}
}

// complete fills in the headers that the meter knows of its API.
func (o Options) complete() Options {
	if api := o.api(); api != nil {
		o.CredentialHeader, o.PassHeaders = cmp.Or(o.CredentialHeader, api.CredentialHeader), slices.Concat(o.PassHeaders, api.VersionHeaders)
	}
	o.CredentialHeader = cmp.Or(o.CredentialHeader, "Authorization")
	return o
}

// SetMeter makes the meter, which must suit the Costs.
func (o *Options) SetMeter(m meter.Options) (err error) {
	dollars := false
	for _, cost := range o.Costs {
		m.Cost, dollars = max(m.Cost, cost.Amount), dollars || cost.Dollars
	}
	if o.Meter, err = meter.New(m); err != nil {
		return err
	}
	if dollars && o.api() != nil && !o.Meter.Dollars() {
		return errors.New("a --cost is in dollars, and without --prices this meter counts tokens")
	}
	return nil
}

func (o Options) api() *llmapi.API {
	if o.Meter == nil {
		return nil
	}
	return o.Meter.API()
}

var basePath = regexp.MustCompile(`^(/[\w~-][\w.~-]{0,47}){0,16}/?$`)

// Validate says what is wrong with the options, and never shows the credential.
func (o Options) Validate() error {
	o = o.complete()
	u, err := url.Parse(o.Upstream)
	switch {
	case o.Meter != nil && len(o.Key) != ed25519.PrivateKeySize:
		return errors.New("a gateway with a meter needs a key to sign its charges")
	case o.Meter != nil && (o.UseAge < time.Second || o.UseAge > time.Hour):
		return errors.New("the limit on a use's age is not between 1s and 1h")
	case o.Meter != nil && o.MaxTab > 0 && (o.TabAge < time.Second || o.TabAge > time.Hour):
		return errors.New("the limit on a tab's age is not between 1s and 1h")
	case o.MaxTab > authz.MaxAmount/maxTabs:
		return fmt.Errorf("the limit on a tab is over %d", uint64(authz.MaxAmount/maxTabs))
	case o.RecordAge != 0 && o.RecordAge < max(o.AnswerAge, o.Timeout):
		return errors.New("the time to keep records is shorter than that for answers, or than the upstream's timeout")
	case !authz.ValidPolicyName(o.ID):
		return fmt.Errorf("the id %.80q is not 1 to 64 of a-z0-9._-, starting with a letter or digit", o.ID)
	case !authz.ValidPolicyName(o.Policy):
		return fmt.Errorf("%.80q is not a policy's name", o.Policy)
	case err != nil || u.Hostname() == "" || (u.Scheme != "http" && u.Scheme != "https"):
		return errors.New("the upstream is not an http or https URL")
	case u.User != nil || u.RawQuery != "" || u.Fragment != "":
		return errors.New("the upstream's URL has a user, a query or a fragment: a credential belongs in a file or the environment")
	case o.BasePath != "" && !basePath.MatchString(o.BasePath):
		return fmt.Errorf("the base path %.80q is not a plain path, such as /guard", o.BasePath)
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
		if name = http.CanonicalHeaderKey(name); !httpguts.ValidHeaderFieldName(name) || gatewayapi.OwnHeader(name) || name == gatewayapi.IdempotencyKey {
			// What follows a colon may be a secret.
			if name, _, valued := strings.Cut(name, ":"); valued {
				return fmt.Errorf("give the header %.80q by its name alone, without a value", name)
			}
			return fmt.Errorf("%.80q is not a header that a gateway can pass on", name)
		}
	}
	for i, cost := range o.Costs {
		if slices.ContainsFunc(o.Costs[:i], func(c Cost) bool { return route.Shape(c.Route) == route.Shape(cost.Route) }) {
			return fmt.Errorf("the route %q has two costs", cost.Route)
		}
	}
	// A pipe can be read only once.
	if info, err := os.Stat(o.CredentialFile); err == nil && !info.Mode().IsRegular() && !info.IsDir() {
		return nil
	}
	_, err = o.loadCredential()
	return err
}

// warn logs the options that are valid, and cannot do what was meant.
func (o Options) warn(hasCredential bool) {
	for _, cost := range o.Costs {
		if err := gatewayapi.DoubtRoute(cost.Route); err != nil {
			o.Log.Warn("a cost will match no request", "route", cost.Route, "reason", err.Error())
		}
	}
	if hasCredential && slices.ContainsFunc(o.PassHeaders, func(name string) bool { return strings.EqualFold(name, o.CredentialHeader) }) {
		o.Log.Warn("a header is not passed on, as the gateway's credential replaces it", "header", o.CredentialHeader)
	}
	if !hasCredential && !strings.EqualFold(o.CredentialHeader, "Authorization") && o.api() == nil {
		o.Log.Warn("the credential has a header and no value, so none is sent", "header", o.CredentialHeader)
	}
}

// A Cost is the least amount that a use must have spent for a route, which is
// written as an action is.
type Cost struct {
	Route  string
	Amount uint64
	// Dollars says that the amount was written in them.
	Dollars bool
}

// ParseCost reads "POST /v1/chat=60", or "...=$0.04". It refuses a route that no request
// could match, as the requests that it was meant for would then cost 1.
func ParseCost(text string) (Cost, error) {
	at := strings.LastIndex(text, "=")
	amount, ok := spelling.Whole(strings.TrimLeft(text[at+1:], "0"))
	dollars := at >= 0 && strings.HasPrefix(text[at+1:], "$")
	if dollars {
		var err error
		if amount, err = spelling.Dollars(text[at+1:]); err != nil {
			return Cost{}, err
		}
		ok = true
	}
	if at < 0 || !ok || amount < 1 || amount > authz.MaxAmount {
		return Cost{}, fmt.Errorf("it does not end in = and a whole number between 1 and %d", uint64(authz.MaxAmount))
	}
	return Cost{text[:at], uint64(amount), dollars}, gatewayapi.CheckRoute(text[:at])
}

// costOf is listedCost, or 1 if no route matches.
func costOf(costs []Cost, request string) uint64 { return max(listedCost(costs, request), 1) }

// listedCost is the cost of the narrowest route that matches, or 0. Many servers
// take /v1/%63hat, /v1/CHAT and /v1/chat/ for /v1/chat, and
// some take %2F for a slash while others do not, so each reading costs no less.
func listedCost(costs []Cost, request string) uint64 {
	asText := strings.NewReplacer("%2F", "%7C", "%2f", "%7C")
	return max(narrowest(costs, request, func(s string) string { return s }), narrowest(costs, request, loosely),
		narrowest(costs, request, func(s string) string { return loosely(asText.Replace(s)) }))
}

func narrowest(costs []Cost, request string, spell func(string) string) uint64 {
	var best Cost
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
