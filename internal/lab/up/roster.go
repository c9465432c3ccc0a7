package up

import (
	"crypto/ed25519"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/guard/proxy"
	"github.com/fairbind/fairbind/internal/guard/tabs"
	"github.com/fairbind/fairbind/internal/owner/homekeys"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/page"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
)

// A Change is what an edit did. An agent whose key changed is among the added.
type Change struct {
	Epoch          uint64
	Added, Removed []string
}

// A roster keeps the proxy's agents as the policy has them. But for the policy, it
// belongs to Start and then to Run.
type roster struct {
	policy atomic.Pointer[issuer.Policy]
	proxy  *proxy.Proxy
	// served has the key of each agent at the proxy, which knows it by that key's name.
	served  map[string]homekeys.Key
	changed func(Change)
}

func (s *Stack) serving(p *issuer.Policy) {
	old := s.roster.policy.Swap(p)
	fresh := old == nil || old.Number() != p.Number()
	budget := slices.ContainsFunc(p.File.Resources, func(r policyfile.Resource) bool { return !r.OneShot() })
	if fresh && budget && s.opts.Gateway.Meter.Dollars() && inDollars(p.File) == nil {
		s.opts.Progress("warning: the gateway counts dollars, so a plain capacity is in millionths of a dollar; write it as in $5")
	}
	if old == nil {
		return // the proxy has yet to start
	}
	change, err := s.enrol()
	if err != nil {
		s.opts.Log.Error("the proxy cannot serve every agent", "reason", err.Error())
	}
	// An agent with no permission yet changes no epoch.
	if fresh || len(change.Added)+len(change.Removed) > 0 {
		s.roster.changed(change)
	}
}

// enrol goes on after a fault, so that no removed agent is still served.
func (s *Stack) enrol() (Change, error) {
	r, p := &s.roster, s.roster.policy.Load()
	change := Change{Epoch: p.Number()}
	for _, name := range slices.Sorted(maps.Keys(r.served)) {
		if key := r.served[name]; !p.File.Agents[name].Equal(key.Private.Public()) {
			r.proxy.Remove(key.Name)
			delete(r.served, name)
			if p.File.Agents[name] == nil {
				change.Removed = append(change.Removed, name)
			}
		}
	}
	held, faults := s.home.Held(p.File.Agents)
	if r.served == nil {
		r.served = map[string]homekeys.Key{}
	}
	for _, name := range slices.Sorted(maps.Keys(p.File.Agents)) {
		switch key, here := held[name]; {
		case r.served[name].Name != "":
		case !here:
			s.opts.Progress(fmt.Sprintf("warning: agent %q has its key in another home, so it needs a proxy of its own", name))
		default:
			if _, err := r.proxy.Add(key.Name, key.Private); err != nil {
				faults = errors.Join(faults, fmt.Errorf("agent %q: %w", name, err))
				continue
			}
			r.served[name], change.Added = key, append(change.Added, name)
		}
	}
	return change, errors.Join(faults, s.retire(p.File))
}

// retire replaces the API keys of agents that are no longer listed, so that each stays dead if
// its agent comes back. An edit may have come while nothing ran, so a file has a line for each
// agent that was served: its public key in hex, and that key's name.
func (s *Stack) retire(file *policyfile.File) error {
	list := filepath.Join(s.opts.Home, "up-agents", file.Name)
	before, err := userfile.Read(list, 2*policyfile.MaxFileBytes)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	listed, lines := map[string]bool{}, map[string]bool{}
	for _, key := range file.Agents {
		listed[hex.EncodeToString(key)] = true
	}
	for _, key := range s.roster.served {
		lines[fmt.Sprintf("%x %s\n", key.Private.Public(), key.Name)] = true
	}
	var faults error
	for line := range strings.Lines(string(before)) {
		public, name, _ := strings.Cut(strings.TrimSpace(line), " ")
		if listed[public] {
			lines[line] = true
			continue
		}
		path, err := keyring.APIKeyPath(s.opts.Home, name)
		if err == nil {
			err = keyring.ReplaceAPIKey(path)
		}
		if err != nil {
			faults, lines[line] = errors.Join(faults, userfile.InFile(list, err)), true
		}
	}
	return errors.Join(faults, userfile.Replace(list, []byte(strings.Join(slices.Sorted(maps.Keys(lines)), "")), 0o600))
}

// Agents returns each agent's access, by its name in the policy. During Run, call it
// and Text only from changed.
func (s *Stack) Agents() map[string]proxy.Access {
	byKey, agents := s.roster.proxy.Agents(), map[string]proxy.Access{}
	for name, key := range s.roster.served {
		agents[name] = byKey[key.Name]
	}
	return agents
}

// Text gives the access of those agents, ready to paste into a shell.
func (s *Stack) Text(names []string) string {
	var text strings.Builder
	for _, name := range names {
		key := s.roster.served[name].Name
		if key != name {
			name += ", whose key is " + key
		}
		text.WriteString("# " + name + strings.TrimPrefix(s.roster.proxy.Text(key), "# "+key))
	}
	return text.String()
}

// refused tells the owner's page, as many refusals never reach the authority.
func (s *Stack) refused(agent ed25519.PublicKey, request string, e *tabs.Error) {
	r := page.Refusal{Agent: s.roster.policy.Load().AgentName(agent), Subject: request, Detail: e.Error(), ByProxy: true}
	switch {
	case r.Agent == "" || e.Kind == tabs.NotReady || e.Kind == tabs.Unknown:
		return
	case e.Kind == tabs.Denied:
		r.Kind, r.Detail = page.Denied, issuer.ErrDenied.Error()
	case e.Kind == tabs.Refused:
		r.Kind = page.Refused
	case e.Full == nil:
		r.Kind = page.Spent
	default:
		r.Kind, r.Subject, r.Detail = page.NoRoom, e.Full.Resource, "for "+request
	}
	s.authority.Page.Note(r)
}
