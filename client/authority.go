package client

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/remote/authorityapi"
	"github.com/fairbind/fairbind/internal/remote/calendar"
	"github.com/fairbind/fairbind/internal/remote/route"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// An authority's refusals. They rest on its word, which is its owner's.
var (
	// ErrDenied does not say whether the resource exists.
	ErrDenied = errors.New("the authority denies this")
	// ErrSpent means that another agent has used the one-shot resource.
	ErrSpent = errors.New("the authority says that the resource has been used")
	// ErrAmbiguous means that several of the agent's permissions fit.
	ErrAmbiguous = errors.New("the agent has several such permissions: name both the resource and the action")
)

// ErrBadURL is for an address that the client cannot use.
var ErrBadURL = authorityapi.ErrBadURL

// maxRefreshes bounds how often one reserve is tried with a newer grant.
const maxRefreshes = 32

// A GrantRequest names a permission at an authority.
type GrantRequest struct {
	// Authority is the base URL of a "fairbind authority".
	Authority string
	Policy    string
	// Resource or Action may be empty if the other names one permission. The
	// action may also be a request that a permission's action matches.
	Resource, Action string
	// Amount is what the agent means to reserve. Zero is 1.
	Amount uint64
}

// FetchGrant proves the agent's key to an authority, and returns its grant.
func (c *Client) FetchGrant(ctx context.Context, key ed25519.PrivateKey, r GrantRequest) (*Grant, error) {
	g, _, err := c.fetchGrant(ctx, key, r, 0)
	return g, err
}

// Room is FetchGrant, and also returns the budget whose capacity has no room for the
// amount as things stand, or nil. That rests on the authority's word.
func (c *Client) Room(ctx context.Context, key ed25519.PrivateKey, r GrantRequest) (*Grant, *Full, error) {
	return c.fetchGrant(ctx, key, r, 0)
}

func checkAuthority(url string) error { return authorityapi.CheckURL(url) }

func (c *Client) fetchGrant(ctx context.Context, key ed25519.PrivateKey, r GrantRequest, height int64) (g *Grant, full *Full, err error) {
	request := &authorityapi.Request{Policy: r.Policy, Resource: r.Resource, Action: r.Action, Amount: cmp.Or(r.Amount, 1), Height: height}
	answer, err := c.askAuthority(ctx, key, r.Authority, request)
	switch {
	case err != nil:
		return nil, nil, err
	case answer.Refusal == authorityapi.Spent:
		return nil, nil, ErrSpent
	case answer.Refusal == authorityapi.Ambiguous:
		return nil, nil, ErrAmbiguous
	case answer.Refusal != "":
		return nil, nil, ErrDenied
	}
	if g, err = ParseGrant(answer.Grant); err != nil {
		return nil, nil, fmt.Errorf("the authority's answer is %w", err)
	}
	if g.ChainID != request.ChainID || g.Policy != r.Policy || g.Agent != hex.EncodeToString(request.Agent) {
		return nil, nil, errors.New("the authority answers with a grant for another chain, policy or agent")
	}
	if resource, action := normal(r.Resource), normal(r.Action); (resource != "" && g.Resource != resource) ||
		(action != "" && g.Action != action && !route.Match(g.Action, action)) {
		return nil, nil, errors.New("the authority answers with a grant for another resource or action")
	}
	g.Authority = r.Authority
	if answer.Fits {
		return g, nil, nil
	}
	full = &Full{Resource: g.Resource}
	if said := answer.Full; said != nil && said.Level >= 0 && said.Level <= len(g.Within) {
		full = &Full{Resource: g.Levels()[said.Level].Resource, Level: said.Level, Pending: said.Pending, AtCapacity: true}
		if said.ResetsMs != 0 {
			full.Resets = calendar.Resets(&pb.Period{EndMs: said.ResetsMs})
		}
	}
	return g, full, nil
}

// normal spells a name as a policy file does.
func normal(text string) string { return norm.NFC.String(strings.TrimSpace(text)) }

// A Permission is something for which an authority would give the agent a grant.
type Permission struct {
	Resource, Action string
	// Budget is false for a one-shot resource.
	Budget bool
	// HoldMs is as in a Grant.
	HoldMs uint64
	// Per is as in a Grant, and Within names the budget's parent.
	Per, Within string
}

// Permissions asks an authority what its policy allows the agent. The list is cut
// at about 56 KiB, and more says whether it was.
func (c *Client) Permissions(ctx context.Context, key ed25519.PrivateKey, authority, policy string) (list []Permission, more bool, err error) {
	answer, err := c.askAuthority(ctx, key, authority, &authorityapi.Request{Policy: policy, List: true})
	for _, p := range answer.Permissions {
		list = append(list, Permission(p))
	}
	return list, answer.More, err
}

// askAuthority completes a request, signs it, and opens its answer.
func (c *Client) askAuthority(ctx context.Context, key ed25519.PrivateKey, authority string, r *authorityapi.Request) (answer authorityapi.Answer, err error) {
	if err := checkAuthority(authority); err != nil {
		return answer, err
	}
	if len(key) != ed25519.PrivateKeySize {
		return answer, errors.New("the request has no Ed25519 key")
	}
	// JSON would change other bytes, and so break the signature.
	if !utf8.ValidString(r.Policy) || !utf8.ValidString(r.Resource) || !utf8.ValidString(r.Action) {
		return answer, errors.New("the policy, the resource or the action is not UTF-8")
	}
	r.ChainID = c.trust.ChainID
	open, err := r.Sign(key, time.Now())
	if err != nil {
		return answer, err
	}
	path := authorityapi.Path
	if r.List {
		path = authorityapi.ListPath
	}
	sealed, err := c.post(ctx, strings.TrimSuffix(authority, "/")+path, r)
	if err == nil {
		answer, err = open(sealed)
	}
	if err != nil {
		return authorityapi.Answer{}, fmt.Errorf("asking the authority at %s: %w", address.Shown(authority), address.Cause(err))
	}
	return answer, nil
}

// passing are the statuses of an authority that is busy or between two epochs,
// and of a proxy that limits its rate or finds it restarting.
var passing = []int{http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout}

// post waits out what is passing. A request to an authority spends nothing.
func (c *Client) post(ctx context.Context, url string, request *authorityapi.Request) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	body, err := json.Marshal(request)
	if err != nil {
		return nil, err
	}
	var refusal error
	for wait := 50 * time.Millisecond; ; wait = min(2*wait, time.Second) {
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
		if err != nil {
			return nil, err
		}
		req.Header.Set("Content-Type", "application/json")
		res, err := c.http.Do(req)
		if err != nil && ctx.Err() != nil {
			return nil, cmp.Or(refusal, err)
		}
		if err != nil {
			return nil, err
		}
		data, err := io.ReadAll(io.LimitReader(res.Body, authorityapi.MaxBytes))
		if res.Body.Close(); err != nil || res.StatusCode == http.StatusOK {
			return data, err
		}
		// A proxy's page says no more than its status, and may repeat the URL.
		refusal = fmt.Errorf("status %d (%s)", res.StatusCode, http.StatusText(res.StatusCode))
		if !strings.Contains(res.Header.Get("Content-Type"), "html") {
			refusal = fmt.Errorf("status %d: %.300q", res.StatusCode, bytes.TrimSpace(data))
		}
		if !slices.Contains(passing, res.StatusCode) || !pause(ctx, wait) {
			return nil, refusal
		}
	}
}

// refresh returns a grant with which a refused reserve may yet succeed, or nil.
// The refusal is final, so trying again cannot spend twice.
func (c *Client) refresh(ctx context.Context, r Request, refusal Result) (*Grant, error) {
	old := r.Grant
	if old.Authority == "" || (refusal.Outcome != authz.StaleWitness && refusal.Outcome != authz.Exhausted) {
		return nil, nil
	}
	wanted := GrantRequest{Authority: old.Authority, Policy: old.Policy, Resource: old.Resource, Action: old.Action, Amount: r.Amount}
	for start := time.Now(); ; {
		g, full, err := c.fetchGrant(ctx, r.Key, wanted, refusal.Height)
		switch {
		case err != nil:
			return nil, err
		case g.Resource != old.Resource || g.Action != old.Action:
			return nil, ErrDenied
		case g.Epoch > old.Epoch || (refusal.Outcome == authz.Exhausted && full == nil):
			return g, nil
		case refusal.Outcome == authz.Exhausted:
			return nil, noRoomError{full}
		case time.Since(start) > patience || !pause(ctx, 100*time.Millisecond):
			return nil, fmt.Errorf("the authority is still at epoch %d", g.Epoch)
		}
	}
}
