package authority

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/page"
	"github.com/fairbind/fairbind/internal/remote/authorityapi"
)

const (
	// maxWait bounds a request's wait for the chain and for its turn to be proved.
	maxWait = 20 * time.Second
	// denyAfter hides whether rules ran, which they do only for a resource that exists.
	denyAfter = 25 * time.Millisecond
)

func (a *Authority) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p := a.current.Load()
	switch {
	case a.monitor.Answer(w, r):
	case strings.HasPrefix(r.URL.Path, page.Prefix):
		a.Page.ServeHTTP(w, r)
	case r.URL.Path != authorityapi.Path && r.URL.Path != authorityapi.ListPath:
		http.NotFound(w, r)
	case p == nil:
		http.Error(w, errNoEpoch.Error(), http.StatusServiceUnavailable)
	case r.Method != http.MethodPost:
		w.Header().Set("Allow", http.MethodPost)
		http.Error(w, "a grant is asked for by POST", http.StatusMethodNotAllowed)
	default:
		sealed, status, err := a.handle(r, p)
		if err != nil {
			if status == http.StatusServiceUnavailable {
				a.status.count("failed")
			} else {
				a.status.count("invalid")
			}
			http.Error(w, err.Error(), status)
			return
		}
		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header().Set("Cache-Control", "no-store")
		_, _ = w.Write(sealed) // the peer may be gone
	}
}

// handle's errors go to the caller in the clear, so they say nothing of the policy.
func (a *Authority) handle(r *http.Request, p *issuer.Policy) (sealed []byte, status int, err error) {
	body, err := io.ReadAll(http.MaxBytesReader(nil, r.Body, authorityapi.MaxBytes))
	if err != nil {
		return nil, http.StatusRequestEntityTooLarge, fmt.Errorf("the request is cut short, or over the limit of %d bytes", authorityapi.MaxBytes)
	}
	var request authorityapi.Request
	if err := userfile.DecodeJSON(body, authorityapi.Format, &request); err != nil {
		return nil, http.StatusBadRequest, fmt.Errorf("not a grant request: %w", err)
	}
	respond := a.answer
	if request.List = r.URL.Path == authorityapi.ListPath; request.List {
		respond = a.list
	}
	if err := request.Verify(time.Now()); err != nil {
		return nil, http.StatusUnauthorized, err
	}
	if chainID := a.Owner.Client.ChainID(); request.ChainID != chainID || request.Policy != a.name {
		return nil, http.StatusBadRequest, fmt.Errorf("this authority serves policy %q on chain %q", a.name, chainID)
	}
	ctx, cancel := context.WithTimeout(r.Context(), maxWait)
	defer cancel()
	answer, err := respond(ctx, &request, p)
	if err != nil {
		a.Log.Error("could not make a grant", "reason", err.Error())
		return nil, http.StatusServiceUnavailable, errors.New("the authority is busy, or cannot reach the chain")
	}
	if sealed, err = request.Seal(answer); err == nil {
		a.status.count(label(&request, answer))
	}
	return sealed, http.StatusBadRequest, err
}

func label(r *authorityapi.Request, answer authorityapi.Answer) string {
	switch {
	case r.List:
		return "listed"
	case answer.Fits:
		return "granted"
	}
	return cmp.Or(answer.Refusal, "no_room")
}

func (a *Authority) answer(ctx context.Context, r *authorityapi.Request, p *issuer.Policy) (authorityapi.Answer, error) {
	agent, due := hex.EncodeToString(r.Agent), time.Now().Add(denyAfter)
	permission, err := p.Find(r.Agent, r.Resource, r.Action)
	if errors.Is(err, issuer.ErrAmbiguous) {
		a.refuse(p, r, page.Refused, cmp.Or(r.Action, r.Resource), "several of the agent's permissions fit")
		return authorityapi.Answer{Refusal: authorityapi.Ambiguous}, nil
	}
	if err != nil {
		a.Log.Info("denied", "agent", agent, "resource", fmt.Sprintf("%.128s", r.Resource), "action", fmt.Sprintf("%.128s", r.Action), "reason", err.Error())
		a.refuse(p, r, page.Denied, cmp.Or(r.Action, r.Resource), err.Error())
		time.Sleep(time.Until(due))
		return authorityapi.Answer{Refusal: authorityapi.Denied}, nil
	}
	demands, usedBy, err := a.usage.demands(ctx, permission, r.Height)
	if err != nil {
		return authorityapi.Answer{}, err
	}
	// Its user may still ask, so as to find its receipt again.
	if usedBy != "" && usedBy != agent {
		a.refuse(p, r, page.Spent, permission.Levels[0].Name, "another agent has used it")
		return authorityapi.Answer{Refusal: authorityapi.Spent}, nil
	}
	if usedBy == "" {
		a.noteRoom(p, r, permission, demands)
	}
	return a.grant(ctx, r, permission, demands)
}

func (a *Authority) grant(ctx context.Context, r *authorityapi.Request, p issuer.Permission, demands []issuer.Demand) (authorityapi.Answer, error) {
	amount := max(r.Amount, 1)
	if _, full := p.Ceilings(demands, amount); full == nil && !p.Plain() {
		for _, l := range p.Levels {
			a.crowd.join(l.ID, r)
		}
	}
	select {
	case a.proving <- struct{}{}:
		defer func() { <-a.proving }()
	case <-ctx.Done():
		return authorityapi.Answer{}, ctx.Err()
	}
	// Those who have come meanwhile count too.
	for i, l := range p.Levels {
		demands[i].Crowd = a.crowd.wants(l.ID)
	}
	ceilings, full := p.Ceilings(demands, amount)
	grant, err := p.Grant(ceilings...)
	if err != nil {
		return authorityapi.Answer{}, err
	}
	answer := authorityapi.Answer{Grant: grant.Encode(), Fits: full == nil}
	if !p.Plain() {
		answer.Full = full
	}
	return answer, nil
}
