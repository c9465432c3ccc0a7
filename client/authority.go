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
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/remote/authorityapi"
	"github.com/fairbind/fairbind/internal/remote/route"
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

func checkAuthority(address string) error { return authorityapi.CheckURL(address) }

func (c *Client) fetchGrant(ctx context.Context, key ed25519.PrivateKey, r GrantRequest, height int64) (g *Grant, fits bool, err error) {
	if err := checkAuthority(r.Authority); err != nil {
		return nil, false, err
	}
	if len(key) != ed25519.PrivateKeySize {
		return nil, false, errors.New("the request has no Ed25519 key")
	}
	// JSON would change other bytes, and so break the signature.
	if !utf8.ValidString(r.Policy) || !utf8.ValidString(r.Resource) || !utf8.ValidString(r.Action) {
		return nil, false, errors.New("the policy, the resource or the action is not UTF-8")
	}
	request := &authorityapi.Request{ChainID: c.trust.ChainID, Policy: r.Policy, Resource: r.Resource, Action: r.Action, Amount: cmp.Or(r.Amount, 1), Height: height}
	open, err := request.Sign(key, time.Now())
	if err != nil {
		return nil, false, err
	}
	sealed, err := c.askAuthority(ctx, r.Authority, request)
	if err != nil {
		return nil, false, fmt.Errorf("asking the authority: %w", err)
	}
	answer, err := open(sealed)
	switch {
	case err != nil:
		return nil, false, fmt.Errorf("asking the authority: %w", err)
	case answer.Refusal == authorityapi.Spent:
		return nil, false, ErrSpent
	case answer.Refusal == authorityapi.Ambiguous:
		return nil, false, ErrAmbiguous
	case answer.Refusal != "":
		return nil, false, ErrDenied
	}
	if g, err = ParseGrant(answer.Grant); err != nil {
		return nil, false, fmt.Errorf("the authority's answer is %w", err)
	}
	if g.ChainID != request.ChainID || g.Policy != r.Policy || g.Agent != hex.EncodeToString(request.Agent) {
		return nil, false, errors.New("the authority answers with a grant for another chain, policy or agent")
	}
	if resource, action := normal(r.Resource), normal(r.Action); (resource != "" && g.Resource != resource) ||
		(action != "" && g.Action != action && !route.Match(g.Action, action)) {
		return nil, false, errors.New("the authority answers with a grant for another resource or action")
	}
	g.Authority = r.Authority
	return g, answer.Fits, nil
}

// normal spells a name as a policy file does.
func normal(text string) string { return norm.NFC.String(strings.TrimSpace(text)) }

// askAuthority waits out an authority that is busy or between two epochs.
func (c *Client) askAuthority(ctx context.Context, address string, request *authorityapi.Request) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	body, err := json.Marshal(request)
	if err != nil {
		return nil, err
	}
	for wait := 50 * time.Millisecond; ; wait = min(2*wait, time.Second) {
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, strings.TrimSuffix(address, "/")+authorityapi.Path, bytes.NewReader(body))
		if err != nil {
			return nil, err
		}
		req.Header.Set("Content-Type", "application/json")
		res, err := c.http.Do(req)
		if err != nil {
			return nil, err
		}
		data, err := io.ReadAll(io.LimitReader(res.Body, authorityapi.MaxBytes))
		if res.Body.Close(); err != nil || res.StatusCode == http.StatusOK {
			return data, err
		}
		if res.StatusCode != http.StatusServiceUnavailable || !pause(ctx, wait) {
			return nil, fmt.Errorf("status %d: %.300q", res.StatusCode, bytes.TrimSpace(data))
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
		g, fits, err := c.fetchGrant(ctx, r.Key, wanted, refusal.Height)
		switch {
		case err != nil:
			return nil, err
		case g.Resource != old.Resource || g.Action != old.Action:
			return nil, ErrDenied
		case g.Epoch > old.Epoch || (refusal.Outcome == authz.Exhausted && fits):
			return g, nil
		case refusal.Outcome == authz.Exhausted:
			return nil, errors.New("the authority has no higher ceiling with room for the amount")
		case time.Since(start) > patience || !pause(ctx, 100*time.Millisecond):
			return nil, fmt.Errorf("the authority is still at epoch %d", g.Epoch)
		}
	}
}
