package page

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	maxRefusals = 100
	// maxOfAgent keeps one agent from pushing the others off the list.
	maxOfAgent = 10
	// maxText bounds each text, in characters.
	maxText = 200
)

// A Kind is why an agent was refused.
type Kind string

// The page shows these words.
const (
	NoRoom  Kind = "no room"
	Denied  Kind = "denied"
	Spent   Kind = "spent"
	Refused Kind = "refused"
)

// A Refusal is counted with others of the same agent, kind and subject.
type Refusal struct {
	// Agent is empty for a key that the policy does not list.
	Agent string
	Kind  Kind
	// Subject is the resource, or else the request.
	Subject, Detail string
	// ByProxy says that a proxy reports it. The authority may report it too.
	ByProxy bool
}

type repeated struct {
	Refusal
	last                 time.Time
	byAuthority, byProxy uint64
}

// refusals has the latest first.
type refusals struct {
	mu   sync.Mutex
	list []repeated
}

// Note adds a refusal to the page.
func (p *Page) Note(r Refusal) {
	short := func(text string) string { return fmt.Sprintf("%.*s", maxText, strings.ToValidUTF8(text, "\uFFFD")) }
	r.Subject, r.Detail = short(r.Subject), short(r.Detail)
	p.refusals.add(r, time.Now())
}

func (l *refusals) add(r Refusal, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var entry repeated
	others := 0
	l.list = slices.DeleteFunc(l.list, func(old repeated) bool {
		switch {
		case old.Agent != r.Agent:
			return false
		case old.Kind == r.Kind && old.Subject == r.Subject:
			entry = old
			return true
		}
		others++
		return others >= maxOfAgent
	})
	if entry.Refusal, entry.last = r, now; r.ByProxy {
		entry.byProxy++
	} else {
		entry.byAuthority++
	}
	l.list = slices.Insert(l.list[:min(len(l.list), maxRefusals-1)], 0, entry)
}

func (l *refusals) latest() []repeated {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.list)
}
