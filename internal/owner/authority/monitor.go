package authority

import (
	"errors"
	"fmt"
	"maps"
	"sync"

	"github.com/fairbind/fairbind/internal/base/httpserve"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/page"
	"github.com/fairbind/fairbind/internal/remote/authorityapi"
)

var errNoEpoch = errors.New("this authority does not have the policy's current epoch")

// A status is what the metrics and the owner's page say of the authority itself.
type status struct {
	mu      sync.Mutex
	answers map[string]uint64
	// broken is why the file's last edit was not taken, and behind why the last step
	// with the chain failed. Both may have hidden names.
	broken, behind string
}

func newStatus() *status {
	return &status{answers: map[string]uint64{
		"granted": 0, "no_room": 0, "listed": 0, "invalid": 0, "failed": 0, authorityapi.Denied: 0, authorityapi.Spent: 0, authorityapi.Ambiguous: 0,
	}}
}

func (s *status) count(answer string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.answers[answer]++
}

// set takes one of the status's own fields, and reports whether it has changed.
func (s *status) set(field *string, fault error) (changed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := *field
	if *field = ""; fault != nil {
		*field = fault.Error()
	}
	return *field != old
}

func (s *status) alarms() (alarms []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.broken != "" {
		alarms = append(alarms, "The last edit is broken, so the old policy stays: "+s.broken)
	}
	if s.behind != "" {
		alarms = append(alarms, "The authority is out of step with the chain: "+s.behind)
	}
	return alarms
}

func (a *Authority) health() (string, error) {
	if epoch := a.Epoch(); epoch > 0 {
		return fmt.Sprintf("epoch %d", epoch), nil
	}
	return "", errNoEpoch
}

func (a *Authority) metrics() []httpserve.Metric {
	s := a.status
	s.mu.Lock()
	defer s.mu.Unlock()
	flag := func(fault string) float64 { return float64(min(len(fault), 1)) }
	return []httpserve.Metric{
		{Name: "fairbind_authority_epoch", Help: "The epoch being served, or 0.", Value: float64(a.Epoch())},
		{Name: "fairbind_authority_edit_broken", Help: "1 while the policy file holds an edit that was not taken.", Value: flag(s.broken)},
		{Name: "fairbind_authority_out_of_step", Help: "1 while the authority cannot follow the chain, or publish an edit.", Value: flag(s.behind)},
		{Name: "fairbind_authority_requests_total", Help: "Requests for grants and lists, by their answer.", Label: "answer", By: maps.Clone(s.answers)},
	}
}

// refuse tells the owner's page. Anyone can make a key, so what strangers ask is left out.
func (a *Authority) refuse(p *issuer.Policy, r *authorityapi.Request, kind page.Kind, subject, detail string) {
	refusal := page.Refusal{Kind: kind, Detail: "the policy does not list them"}
	if name := p.AgentName(r.Agent); name != "" {
		refusal = page.Refusal{Agent: name, Kind: kind, Subject: subject, Detail: detail}
	}
	a.Page.Note(refusal)
}

// noteRoom leaves out two requests that end in no refusal. One finds room that is only
// tied up, and waits. The other names its permission in full with no refusal behind it,
// as a proxy does to find how large a tab may be.
func (a *Authority) noteRoom(p *issuer.Policy, r *authorityapi.Request, permission issuer.Permission, demands []issuer.Demand) {
	amount := max(r.Amount, 1)
	_, full := permission.Ceilings(demands, amount)
	if full == nil || (full.Pending && !permission.Plain()) || (r.Height == 0 && r.Resource != "" && r.Action != "") {
		return
	}
	l := permission.Levels[full.Level]
	a.refuse(p, r, page.NoRoom, l.Name, "asked for "+l.Amount(amount))
}
