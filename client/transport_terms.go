package client

import (
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	"github.com/fairbind/fairbind/internal/remote/route"
)

// maxBaseDepth is how many segments of a URL are tried as the gateway's own.
const maxBaseDepth = 4

// findBases lists the paths at which the gateway may be, the shortest first.
func (c *call) findBases() error {
	u := c.req.URL
	if c.Gateway != "" {
		g, err := url.Parse(c.Gateway)
		if err != nil || g.Scheme != u.Scheme || g.Host != u.Host {
			return fmt.Errorf("the gateway %.200q is %w at the request's host", address.Shown(c.Gateway), ErrBadURL)
		}
		c.bases = []string{strings.TrimSuffix(g.EscapedPath(), "/")}
		if _, ok := gatewayapi.Below(u, c.bases[0]); !ok {
			return fmt.Errorf("the request's address is %w below the gateway's, %.200q", ErrBadURL, address.Shown(c.Gateway))
		}
		return nil
	}
	segments := strings.Split(u.EscapedPath(), "/")
	for n := 1; n <= min(max(len(segments)-1, 1), 1+maxBaseDepth); n++ {
		c.bases = append(c.bases, strings.Join(segments[:n], "/"))
	}
	return nil
}

// A strangerError is an answer that has no terms, so the gateway may be further down the path.
type strangerError struct {
	status int
	// words are a gateway's, if one answered after all.
	words string
}

func (e *strangerError) Error() string {
	return fmt.Sprintf("status %d (%s)%s", e.status, http.StatusText(e.status), e.words)
}

// askTerms finds the gateway, and so learns which part of the URL is the request.
func (c *call) askTerms(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, c.Client.timeout)
	defer cancel()
	var telling *strangerError
	for _, base := range c.bases {
		err := c.askTermsAt(ctx, base, "")
		e, ok := errors.AsType[*strangerError](err)
		if !ok {
			return err
		}
		// Where no gateway is, a proxy says 404. Anything else tells more.
		if telling == nil || (telling.words == "" && (e.words != "" || e.status != http.StatusNotFound)) {
			telling = e
		}
	}
	return fmt.Errorf("%s does not answer as a gateway does: %w", c.req.URL.Host, telling)
}

func (c *call) askTermsAt(ctx context.Context, base, model string) (err error) {
	below, _ := gatewayapi.Below(c.req.URL, base) // findBases has seen to that
	if c.request, err = gatewayapi.Describe(c.method(), below, c.header); err != nil {
		return err
	}
	query := url.Values{"request": {c.request}, "agent": {hex.EncodeToString(c.Key[ed25519.SeedSize:])}}
	if model != "" {
		query.Set("model", model)
	}
	host := url.URL{Scheme: c.req.URL.Scheme, Host: c.req.URL.Host}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, host.String()+base+gatewayapi.TermsPath+"?"+query.Encode(), nil)
	if err != nil {
		return err
	}
	req.Host = c.req.Host
	maps.Copy(req.Header, c.forProxy)
	res, err := c.base().RoundTrip(req)
	if err != nil {
		return err
	}
	defer res.Body.Close()
	if res.Header.Get(gatewayapi.OutcomeHeader) != "" {
		return &strangerError{res.StatusCode, ": " + gatewayapi.Notice(res)}
	}
	var t gatewayapi.Terms
	err = json.NewDecoder(io.LimitReader(res.Body, gatewayapi.MaxNoticeBytes)).Decode(&t)
	switch {
	case res.StatusCode == http.StatusOK && t.Format > gatewayapi.MeteredFormat:
		return fmt.Errorf("they have format %d, and this version reads %d", t.Format, gatewayapi.MeteredFormat)
	case res.StatusCode != http.StatusOK || err != nil || !t.Valid():
		return &strangerError{status: res.StatusCode}
	}
	c.terms, c.bases = t, []string{base}
	return nil
}

func (c *call) checkTerms() error {
	policy := c.Policy
	if c.Grant != nil {
		policy = c.Grant.Policy
	}
	if c.terms.ChainID != c.Client.ChainID() || c.terms.Policy != policy {
		return fmt.Errorf("the gateway guards policy %.80q on chain %.80q, not %q on %q", c.terms.Policy, c.terms.ChainID, policy, c.Client.ChainID())
	}
	return nil
}

// futile says why a request that the action allows would be paid for in vain.
func (c *call) futile() error {
	if name := route.Unfilled(c.grant.Action, c.request); name != "" {
		return fmt.Errorf("the path still has the parameter %.80s: put a value in its place", name)
	}
	if c.terms.Revision == 0 && !route.Literal(c.grant.Action, c.request) {
		return fmt.Errorf("the gateway is too old to match the action %.200q: its operator must upgrade it", c.grant.Action)
	}
	dropped := slices.DeleteFunc(c.terms.Dropped(c.header), func(name string) bool {
		return len(c.forProxy[name]) > 0 || (!c.StrictHeaders && !gatewayapi.SelectsAPI(name))
	})
	switch {
	case len(dropped) == 0:
		return nil
	case slices.Contains(dropped, gatewayapi.IdempotencyKey):
		return fmt.Errorf("the gateway would replace the header %s with the tx of the use: leave it out", gatewayapi.IdempotencyKey)
	}
	return fmt.Errorf("the gateway would drop the header %.300s: leave it out, or have the gateway's operator add --pass-header %.300s",
		strings.Join(dropped, " and "), strings.Join(dropped, " --pass-header "))
}
