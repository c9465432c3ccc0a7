package tabs

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// A tab takes at most one part in share of the room that its budgets have left.
const share = 8

// open returns neither a tab nor an error if the budget is too near its end for one.
func (l *lane) open(ctx context.Context, terms *gatewayapi.Terms, size, least uint64) (*tab, error) {
	grant, size, err := l.fit(ctx, size, least)
	if err != nil {
		return nil, err
	}
	if grant == nil {
		return nil, nil
	}
	// A use that the gateway never sees ties its amount up until it is past its age.
	switch now, failure := l.askTerms(ctx, quoteKey{request: "GET /"}); {
	case failure != nil:
		return nil, failure
	case now.Instance != terms.Instance || now.Meter == nil || now.Meter.Tabs == nil || size > now.Meter.Tabs.MaxAmount:
		return nil, errors.New("the gateway's terms have changed")
	case now.Unavailable != "" && !now.Busy:
		return nil, errors.New(gatewayapi.PlainText(now.Unavailable))
	}
	named, binding := terms.Meter.Named(), terms.TabBinding(grant.ActionSalt[:])
	result, err := l.opts.Client.Reserve(ctx, client.Request{
		Key: l.opts.Key, Grant: grant, Amount: size, Use: true, Binding: client.ID(binding),
		Meter: client.Meter{Gateway: [32]byte(named.Gateway), Folder: [16]byte(named.Folder)},
	})
	switch {
	case err != nil:
		return nil, err
	case result.Outcome == authz.Exhausted:
		return nil, nil
	case result.Outcome != authz.Used:
		return nil, fmt.Errorf("the chain's verdict is %s", result.Outcome)
	}
	pass := &gatewayapi.Pass{
		Action: []byte(grant.Action), ActionSalt: grant.ActionSalt[:],
		Signature: ed25519.Sign(l.opts.Key, gatewayapi.Signed(terms.ChainID, result.Tx[:], binding)),
	}
	opened, asked, err := l.present(ctx, pass, result.Receipt, terms.Early)
	if err != nil {
		return nil, fmt.Errorf("the gateway does not take it: %w", err)
	}
	idle := time.Duration(min(max(terms.Meter.Tabs.IdleMs, 100), 5000)) * time.Millisecond
	life := time.Duration(min(opened.LeftMs, time.Hour.Milliseconds())) * time.Millisecond * 49 / 50
	if life < time.Since(asked)+lead/10 {
		return nil, errors.New("it is too old as it opens: check the gateway's clock and its --max-tab-age")
	}
	return &tab{lane: l, terms: terms, use: result.Tx, sinceMs: opened.SinceMs, amount: size, life: life, idle: idle * 9 / 10, ends: asked.Add(life)}, nil
}

// fit halves a tab's size until it is within its share. A ceiling is no measure of the
// room, so it asks the authority, whose grant then has a ceiling to spare.
func (l *lane) fit(ctx context.Context, size, least uint64) (*client.Grant, uint64, error) {
	for ; ; size = max(size/2, least) {
		wanted := client.GrantRequest{Authority: l.opts.Authority, Policy: l.opts.Policy, Resource: l.resource, Action: l.action, Amount: share * size}
		grant, full, err := l.opts.Client.Room(ctx, l.opts.Key, wanted)
		switch {
		case err != nil:
			return nil, 0, err
		case full == nil:
			l.renewed(grant)
			return grant, size, nil
		case size <= least:
			return nil, 0, nil
		}
	}
}

// present shows the gateway the tab's receipt, which it may be sent any number of times.
func (l *lane) present(ctx context.Context, pass *gatewayapi.Pass, r *client.Receipt, early bool) (opened gatewayapi.Opened, asked time.Time, err error) {
	for wait := 25 * time.Millisecond; ; wait *= 4 {
		if r.Early() && !early {
			if _, r, err = l.opts.Client.Fact(ctx, r.Key); err != nil {
				return opened, asked, err
			}
		}
		if err := pass.SetReceipt(r.Fact, r.Proof); err != nil {
			return opened, asked, err
		}
		header := http.Header{}
		pass.Write(header)
		asked = time.Now()
		outcome, err := ask(ctx, l.Spender, http.MethodPost, "", header, &opened)
		if err == nil || (outcome == gatewayapi.Refused && !r.Early()) || wait > rest {
			return opened, asked, err
		}
		early = false
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return opened, asked, err
		}
	}
}
